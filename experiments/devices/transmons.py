"""What the benchmarks on the transmon simulator share: circuits, and one run of the main job."""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
from qiskit.transpiler import generate_preset_pass_manager

from qiskit_tn_noise import NoiseProfile, TEMEstimator, TNNoiseWarning, learn_noise
from qiskit_tn_noise.simulation import TransmonSimulator

from ..circuits import Case, clifford_brickwork, exact_value, on, trotter, trotter_with_cx

#: The kind of circuit, its two-qubit layers, and how many such circuits each device runs.
Job = tuple[str, int, int]

PRECISION = 0.007
# A fractional gate's angle is part of its layer, so all circuits share one coupling.
RZZ_COUPLING = 0.6
# The package's methods and constants were chosen on devices with seeds below these.
FIRST_SEEDS = {"Heron-like": 200, "Heron-like, fractional": 300, "Eagle-like": 200}
FAMILIES = {
    "Heron-like": TransmonSimulator.heron_like,
    "Heron-like, fractional": partial(TransmonSimulator.heron_like, fractional=True),
    "Eagle-like": TransmonSimulator.eagle_like,
}


def unseen_seeds(family: str, count: int) -> range:
    return range(FIRST_SEEDS[family], FIRST_SEEDS[family] + count)


def draw_cases(kind: str, width: int, depth: int, count: int, seed: int) -> list[Case]:
    """Random circuits of ``depth`` two-qubit layers: "Clifford", "Ising" or "Ising, rzz"."""
    if kind == "Clifford":
        return [clifford_brickwork(width, depth, 1000 * seed + depth + k) for k in range(count)]
    rng, cases = np.random.default_rng([seed, depth]), []
    for _ in range(count):
        # A weak field leaves much of the magnetization, so that there is a signal to get wrong.
        field, coupling = rng.uniform(0.1, 0.4), rng.uniform(0.5, 0.9)
        if kind == "Ising":
            circuit, _ = trotter_with_cx(width, depth // 4, field, coupling)
        else:
            circuit, _ = trotter(width, depth // 2, field, RZZ_COUPLING)
        cases.append((circuit, on(width, "Z", rng.integers(width))))
    return cases


def transpiled(cases: Sequence[Case], device: TransmonSimulator) -> list[Case]:
    layout = list(range(device.num_qubits))
    manager = generate_preset_pass_manager(1, device, initial_layout=layout, seed_transpiler=0)
    return [(manager.run(circuit), observable) for circuit, observable in cases]


def learn(cases: Sequence[Case], device: TransmonSimulator, seed: int, **options) -> NoiseProfile:
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):  # marks are counted
        circuits = [circuit for circuit, _ in transpiled(cases, device)]
        return learn_noise(circuits, device, seed=seed, **options)


def mitigate(
    cases: Sequence[Case],
    device: TransmonSimulator,
    noise: NoiseProfile,
    seed: int,
    precision: float = PRECISION,
) -> dict:
    """The whole error of each value that ``TEMEstimator`` returns, its bar and its shots."""
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):
        estimator = TEMEstimator(device, noise, seed=seed)
        results = estimator.run(transpiled(cases, device), precision=precision).result()
    exact = np.array([exact_value(*case) for case in cases])
    return {
        "error": [result.data.evs for result in results] - exact,
        "raw": [result.metadata["evs_unmitigated"] for result in results] - exact,
        "std": [result.data.stds for result in results],
        "model": [result.metadata["error_budget"]["model"] for result in results],
        "shots": [result.metadata["shots"] for result in results],
    }


def main_job(device: TransmonSimulator, jobs: Sequence[Job], seed: int, **options) -> dict:
    """Learn the layers of all jobs' circuits once, and mitigate each job's."""
    cases = [draw_cases(kind, device.num_qubits, *sizes, seed) for kind, *sizes in jobs]
    noise = learn([case for own in cases for case in own], device, seed, **options)
    return {
        "good": noise.report.quality == "good",
        "problems": noise.report.problems,
        "learning shots": noise.report.details["shots"],
        "jobs": [mitigate(own, device, noise, seed) for own in cases],
    }


def gather(runs: Sequence[dict], key: str) -> np.ndarray:
    return np.concatenate([run[key] for run in runs])
