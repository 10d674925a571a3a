"""Two calls on transmons that change in between, with and without tracking."""

from functools import partial

import numpy as np

from qiskit_tn_noise.simulation import TransmonSimulator

from ..devices.drifting import CHANGES, FIRST_SEED, PRECISION, cases_for, one_call
from ..devices.transmons import gather
from ..harness import Run, rms, table

DEPTH = 30
# For each width, the devices, and the circuits of each kind that a call runs.
SIZES = {4: (20, 2), 6: (10, 1)}
CALLS = ("First", "Second, tracked", "Second, not tracked")


def measure(change: str, width: int, depth: int, each: int, precision: float, seed: int) -> list:
    drift, between = CHANGES[change]
    device = TransmonSimulator.heron_like(width, seed=seed, drift=drift)
    cases = cases_for(width, depth, each, seed)
    first, noise = one_call(cases, device, None, seed, precision)
    later = (
        one_call(cases, between(device), noise, seed + 1000, precision, track_drift)[0]
        for track_drift in (True, False)
    )
    return [first, *later]


def main() -> None:
    run, rows = Run("drift_tracking", __doc__), []
    sizes, depth, precision = ({3: (1, 1)}, 4, 0.05) if run.quick else (SIZES, DEPTH, PRECISION)
    largest_share = 0.0
    for change in CHANGES:
        for width, (devices, each) in sizes.items():
            work = partial(measure, change, width, depth, each, precision)
            seeds = range(FIRST_SEED, FIRST_SEED + devices)
            runs = [run.case(f"{change} {width} {seed}", partial(work, seed)) for seed in seeds]
            shares = [own[1]["learning shots"] / own[0]["learning shots"] for own in runs]
            largest_share = max(largest_share, *shares)
            for name, calls in zip(CALLS, zip(*runs, strict=True), strict=True):
                raw, error, std = (gather(calls, key) for key in ("raw", "error", "std"))
                figures = [len(error), rms(raw), rms(error), rms(std), rms(error / std)]
                shots = [
                    np.median([own[key] for own in calls]) for key in ("learning shots", "shots")
                ]
                good = f"{sum(own['good'] for own in calls)} of {len(calls)}"
                rows.append(
                    [change, width, name, *figures, *(f"{round(n, -3):,.0f}" for n in shots), good]
                )
    header = [
        "Device",
        "Qubits",
        "Call",
        "Values",
        "Raw error",
        "Error",
        "Error bar",
        "Error / bar",
    ]
    run.write(
        table([*header, "Shots for the noise", "Shots for the circuits", "Fits marked good"], rows),
        f"Heron-like transmons, with Clifford circuits of {DEPTH} layers and Ising circuits of 32 "
        f"at `precision={PRECISION}`. Errors and bars are rms, and shots are medians for a call. "
        "In the sudden change every gate's error rises by 40%, and one T1 falls threefold. Slow "
        "drift is `drift=1`, during the jobs and for an hour between them. On no device did "
        f"tracking take more than {largest_share:.0%} of the first call's learning shots.",
    )


if __name__ == "__main__":
    main()
