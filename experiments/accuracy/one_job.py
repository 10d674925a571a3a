"""The README's GHZ example on FakeTorino: one call, beside learning first."""

from functools import partial

import numpy as np
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_tn_noise import TEMEstimator, learn_noise
from qiskit_tn_noise.execution.local import LocalSampler

from ..harness import Run, rms, table

PRECISION = 0.01
# The package's methods and constants were chosen with seeds below this.
FIRST_SEED = 700
WAYS = {"One call": False, "`learn_noise` first": True}


class Counting(BaseSamplerV2):
    """The default sampler, which also keeps the shots of each job."""

    def __init__(self, backend: FakeTorino, seed: int) -> None:
        self.inner = LocalSampler(backend, seed)
        self.jobs: list[int] = []

    def run(self, pubs, *, shots=None):
        self.jobs.append(sum(len(values) * own for _, values, own in pubs))
        return self.inner.run(pubs, shots=shots)


def measure(backend: FakeTorino, learns_first: bool, seed: int) -> list[float]:
    circuit = QuantumCircuit(4)
    circuit.h(1)
    circuit.cx([1, 1, 2], [2, 0, 3])
    isa = generate_preset_pass_manager(2, backend, seed_transpiler=1).run(circuit)
    pub = isa, SparsePauliOp("XXXX").apply_layout(isa.layout)
    sampler = Counting(backend, seed)
    noise = learn_noise([isa], backend, sampler=sampler, seed=seed) if learns_first else None
    estimator = TEMEstimator(backend, noise, sampler=sampler, seed=seed)
    (result,) = estimator.run([pub], precision=PRECISION).result()
    return [len(sampler.jobs), sum(sampler.jobs), result.data.evs - 1, result.data.stds]


def main() -> None:
    run, backend, rows = Run("one_job", __doc__), FakeTorino(), []
    seeds = range(FIRST_SEED, FIRST_SEED + (1 if run.quick else 40))
    for name, learns_first in list(WAYS.items())[: 1 if run.quick else 2]:
        cases = [run.case(f"{name} {s}", partial(measure, backend, learns_first, s)) for s in seeds]
        jobs, shots, errors, stds = np.transpose(cases)
        figures = [rms(errors), rms(stds), stds.max(), rms(errors / stds)]
        rows.append([name, int(jobs.max()), f"{shots.max():,.0f}", *figures])
    header = ["Way", "Jobs", "Shots in all", "Error", "Error bar", "Largest bar", "Error / bar"]
    run.write(
        table(header, rows),
        f"XXXX of a 4-qubit GHZ state on FakeTorino at `precision={PRECISION}`. Errors and bars "
        f"are rms over {len(seeds)} seeds, and jobs and shots are the most that any took.",
    )


if __name__ == "__main__":
    main()
