"""What the benchmarks of drift share: transmons that change between two calls, and circuits."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from qiskit_tn_noise import NoiseProfile, TEMEstimator, TNNoiseWarning
from qiskit_tn_noise.simulation import TransmonSimulator

from ..circuits import Case, exact_value
from .transmons import draw_cases, transpiled

PRECISION = 0.007
# The package's methods and constants were chosen on devices with seeds below this.
FIRST_SEED = 700
HOUR = 3600.0


def sudden_change(device: TransmonSimulator) -> TransmonSimulator:
    """Every two-qubit gate's error rises by 40%, and one qubit's T1 falls threefold."""
    values = device.values
    errors = {pair: device.target["cz"][pair].error for pair in values["gate_noise"]}
    return device.with_values(
        gate_noise={pair: own + 0.4 * errors[pair] for pair, own in values["gate_noise"].items()},
        t1={2: values["t1"][2] / 3},
    )


def an_hour_later(device: TransmonSimulator) -> TransmonSimulator:
    later = device.scaled()
    later.clock += HOUR
    return later


#: For each kind of change, the scale of the device's own drift, and what happens between calls.
CHANGES: dict[str, tuple[float, Callable[[TransmonSimulator], TransmonSimulator]]] = {
    "Sudden change": (0.0, sudden_change),
    "Slow drift": (1.0, an_hour_later),
}


def cases_for(width: int, depth: int, each: int, seed: int) -> list[Case]:
    """Clifford and Ising circuits. An Ising step has four layers, so its depth is rounded up."""
    ising = draw_cases("Ising", width, 4 * -(-depth // 4), each, seed)
    return draw_cases("Clifford", width, depth, each, seed) + ising


def one_call(
    cases: Sequence[Case],
    device: TransmonSimulator,
    noise: NoiseProfile | None,
    seed: int,
    precision: float,
    track_drift: bool | None = None,
) -> tuple[dict, NoiseProfile]:
    """The whole error of each value, its bar, and what the call cost."""
    start = device.clock
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):  # marks are counted
        estimator = TEMEstimator(device, noise, track_drift=track_drift, seed=seed)
        results = estimator.run(transpiled(cases, device), precision=precision).result()
    exact = np.array([exact_value(*case) for case in cases])
    found = {
        "error": [result.data.evs for result in results] - exact,
        "raw": [result.metadata["evs_unmitigated"] for result in results] - exact,
        "std": [result.data.stds for result in results],
        "shots": sum(result.metadata["shots"] for result in results),
        "learning shots": results[0].metadata["learning_shots"],
        "seconds": device.clock - start,
        "good": estimator.noise.report.quality == "good",
    }
    return found, estimator.noise
