"""A step of a 4-qubit VQE, beside Qiskit's estimator on the same simulator at the same shots."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from qiskit import generate_preset_pass_manager
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_tn_noise import TEMEstimator, learn_noise
from qiskit_tn_noise.simulation import (
    ProfileSimulator,
    TransmonSimulator,
    brickwork_layers,
    realistic_noise,
)

from ..harness import Run, table

PRECISION = 0.02
BONDS = [("ZZ", [site, site + 1], -1.0) for site in range(3)]
ENERGY = SparsePauliOp.from_sparse_list(BONDS + [("X", [site], -0.7) for site in range(4)], 4)
# Qiskit's estimator takes 1 / precision^2 shots in each of the energy's two bases.
BASES = 2
SIMULATORS: dict[str, Callable] = {
    "Aer with FakeManila's noise": lambda: AerSimulator.from_backend(FakeManilaV2()),
    "`FakeManilaV2`": FakeManilaV2,
    "`TransmonSimulator`": partial(TransmonSimulator.heron_like, 4, seed=1),
    "`ProfileSimulator`": lambda: ProfileSimulator(realistic_noise(brickwork_layers(4), seed=1)),
}


def measure(name: str, steps: int, num_settings: int) -> list[float]:
    """The median shots of a step, and its seconds for each estimator."""
    backend = SIMULATORS[name]()
    manager = generate_preset_pass_manager(
        1, backend, initial_layout=[0, 1, 2, 3], seed_transpiler=1
    )
    isa = manager.run(efficient_su2(4, reps=2, entanglement="pairwise"))
    energy = ENERGY.apply_layout(isa.layout)
    noise = learn_noise([isa], backend, num_settings=num_settings, seed=1)
    fixed, tracking = (TEMEstimator(backend, noise, seed=1, track_drift=t) for t in (False, True))
    theirs = BackendEstimatorV2(backend=backend)
    rows = []
    for values in np.random.default_rng(0).uniform(-np.pi, np.pi, (steps + 1, isa.num_parameters)):
        pubs = [(isa, energy, values)]
        times = [time.perf_counter()]
        shots = fixed.run(pubs, precision=PRECISION).result()[0].metadata["shots"]
        times.append(time.perf_counter())
        theirs.run(pubs, precision=(shots / BASES) ** -0.5).result()
        times.append(time.perf_counter())
        tracking.run(pubs, precision=PRECISION).result()
        rows.append([shots, *np.diff([*times, time.perf_counter()])])
    return np.median(rows[1:], axis=0).tolist()  # the first step fills caches


def main() -> None:
    run, rows = Run("speed_vqe", __doc__), []
    steps, num_settings = (1, 120) if run.quick else (15, 900)
    for name in list(SIMULATORS)[: 1 if run.quick else None]:
        shots, *seconds = run.case(name, partial(measure, name, steps, num_settings))
        rows.append([name, f"{round(shots, -3):,.0f}", *seconds])
    header = ["Simulator", "Shots", "`TEMEstimator`", "`BackendEstimatorV2`", "With `track_drift`"]
    run.write(
        table(header, rows),
        f"Median seconds for {steps} steps of an Ising energy on `efficient_su2(4, reps=2)` at "
        f"`precision={PRECISION}`, with a profile. Qiskit's estimator does not mitigate, and runs "
        "two circuits where this one runs about 300 twirls.",
        timed=True,
    )


if __name__ == "__main__":
    main()
