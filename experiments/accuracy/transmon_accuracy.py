"""`learn_noise` and `TEMEstimator` at default settings, on transmons with all effects but drift."""

from functools import partial

import numpy as np

from ..devices.transmons import FAMILIES, PRECISION, Job, gather, main_job, unseen_seeds
from ..harness import Run, rms, table

DEVICES = 10
FEWER_DEVICES = {("Eagle-like", 6): 4}
# Deep circuits on six qubits take most of the simulator's time, so there are fewer of them.
JOBS: dict[tuple[str, int], list[Job]] = {
    ("Heron-like", 4): [
        ("Clifford", 40, 5),
        ("Ising", 40, 5),
        ("Clifford", 100, 2),
        ("Ising", 100, 2),
    ],
    ("Heron-like", 6): [
        ("Clifford", 40, 3),
        ("Ising", 40, 3),
        ("Clifford", 100, 1),
        ("Ising", 100, 1),
    ],
    ("Eagle-like", 4): [("Clifford", 20, 4), ("Ising", 20, 4)],
    ("Eagle-like", 6): [("Clifford", 20, 2), ("Ising", 20, 2)],
    ("Heron-like, fractional", 4): [("Ising, rzz", 40, 4)],
    ("Heron-like, fractional", 6): [("Ising, rzz", 40, 3)],
}
QUICK_JOBS: dict[tuple[str, int], list[Job]] = {("Heron-like", 3): [("Clifford", 6, 1)]}


def runs_on(run: Run, family: str, width: int) -> list[dict]:
    """The result of ``main_job`` on each device."""
    jobs = (QUICK_JOBS if run.quick else JOBS)[family, width]
    options = {"num_settings": 60} if run.quick else {}

    def measure(seed: int) -> dict:
        return main_job(FAMILIES[family](width, seed=seed), jobs, seed, **options)

    devices = 1 if run.quick else FEWER_DEVICES.get((family, width), DEVICES)
    seeds = unseen_seeds(family, devices)
    return [run.case(f"{family} {width} {seed}", partial(measure, seed)) for seed in seeds]


def main() -> None:
    run, rows = Run("transmon_accuracy", __doc__), []
    for (family, width), jobs in (QUICK_JOBS if run.quick else JOBS).items():
        runs = runs_on(run, family, width)
        good = f"{sum(own['good'] for own in runs)} of {len(runs)}"
        for index, (kind, depth, _) in enumerate(jobs):
            values = [own["jobs"][index] for own in runs]
            raw, error, std = (gather(values, key) for key in ("raw", "error", "std"))
            shots = f"{round(np.median(gather(values, 'shots')), -3):,.0f}"
            figures = [len(error), rms(raw), rms(error), rms(std), rms(error / std), shots]
            rows.append([family, width, kind, depth, *figures, good])
    header = ["Device", "Qubits", "Circuits", "Layers", "Values", "Raw error", "Error", "Error bar"]
    run.write(
        table([*header, "Error / bar", "Shots a value", "Fits marked good"], rows),
        f"Errors and bars are rms, and shots are medians, at `precision={PRECISION}`. Learning "
        f"took {runs[0]['learning shots']:,} shots on each device, for its two layers and SPAM.",
    )


if __name__ == "__main__":
    main()
