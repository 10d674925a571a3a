"""The upload and the memory of a large call with amplified noise, through Runtime's client.

The service is the tests' mock, with a chain of 100 qubits. It keeps the jobs queued.
"""

import json
import multiprocessing
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit

from qiskit_tn_noise import TEMEstimator, TNNoiseWarning

from ..harness import HERE, Run, peak_gigabytes, table
from ..scrambling_circuits import chain, mean_z, pauli_noise

# The precision is adjusted so often, to reach the number of bindings.
_ROUNDS = 4


def mock_service(width: int):
    sys.path.insert(0, str(HERE.parent / "tests"))
    from execution import rest_api, rest_device

    rest_device.WIDTH = width
    rest_device.PAIRS[:] = [pair for k in range(width - 1) for pair in ([k, k + 1], [k + 1, k])]
    rest_device.SINGLES[:] = [[qubit] for qubit in range(width)]

    class Forgetful(rest_api.Api):
        """It keeps only each job's size, so that its own memory does not count."""

        sizes: list[int] = []  # noqa: RUF012 (there is one in a process)

        def _create(self, instance, payload):
            self.sizes.append(len(json.dumps(payload)))
            payload["params"] = {}
            name = f"job{len(self.jobs)}"
            self.jobs.append(rest_api.Job(name, instance, payload, 0.0, rest_api.FOREVER, ""))
            return 200, {"id": name, "backend": payload["backend"]}

    return Forgetful().install()


def ising(width: int, depth: int, is_disordered: bool) -> QuantumCircuit:
    rng = np.random.default_rng(0)
    circuit = QuantumCircuit(width)
    for time_ in range(depth):
        for qubit in range(width):
            circuit.rx(0.5, qubit)
            circuit.rz(rng.uniform(0, 0.5) if is_disordered else 0.1, qubit)
        circuit.barrier()
        circuit.rzz(1.0, *zip(*chain(width)[time_ % 2], strict=True))
        circuit.barrier()
    return circuit


def measure(width: int, depth: int, bindings: int, is_disordered: bool) -> list:
    warnings.simplefilter("ignore", TNNoiseWarning)
    api, circuit = mock_service(width), ising(width, depth, is_disordered)
    pubs, precision = [(circuit, mean_z(width))], 0.002
    with tempfile.TemporaryDirectory() as folder:
        noise = pauli_noise(circuit, seed=0)
        estimator = TEMEstimator(api.backend(), noise, method="amplified", folder=folder, seed=0)
        (cost,) = estimator.dry_run(pubs, precision=precision)
        for _ in range(_ROUNDS):
            if abs(cost.settings / bindings - 1) > 0.05:
                precision *= np.sqrt(cost.settings / bindings)
                (cost,) = estimator.dry_run(pubs, precision=precision)
        start = time.process_time()
        job = estimator.run(pubs, precision=precision)
        seconds, memory = time.process_time() - start, peak_gigabytes()
        on_disk = sum(path.stat().st_size for path in Path(folder).rglob("*.zip"))
        job.cancel()
    sizes = [round(own / 1e6) for own in (sum(api.sizes), max(api.sizes), on_disk)]
    return [f"{cost.settings:,}", len(api.sizes), *sizes, memory, round(seconds)]


def in_a_new_process(*arguments) -> list:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def main() -> None:
    run = Run("speed_upload", __doc__)
    sizes = (4, 4, 600) if run.quick else (100, 60, 20_000)
    kinds = {"The same everywhere": False, "All different": True}
    rows = [
        [name, *run.case(name, lambda own=own: in_a_new_process(*sizes, own))]
        for name, own in list(kinds.items())[: 1 if run.quick else 2]
    ]
    header = ["One-qubit gates", "Bindings", "Jobs", "Upload, MB", "Largest job, MB", "Folder, MB"]
    run.write(
        f"A kicked Ising chain of {sizes[0]} qubits and {sizes[1]} layers, up to its submission.",
        table([*header, "Peak memory, GB", "CPU seconds"], rows),
        timed=True,
    )


if __name__ == "__main__":
    main()
