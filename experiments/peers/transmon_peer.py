"""Mitigation on transmons with our model, beside that of qiskit-noise-learning at equal shots."""

from functools import partial

from qiskit_tn_noise import LayerTomography

from ..accuracy.transmon_accuracy import DEVICES, JOBS, QUICK_JOBS
from ..devices.transmons import (
    FAMILIES,
    Job,
    draw_cases,
    gather,
    main_job,
    mitigate,
    transpiled,
    unseen_seeds,
)
from ..harness import Run, rms, table
from .pauli_learner import is_peer_missing, learn_with_peer

# The fewest that give the peer at least the shots of our default experiment.
RANDOMIZATIONS = 34


def measure(family: str, width: int, jobs: list[Job], quick: bool, seed: int) -> list[dict]:
    """The same circuits on the same device, mitigated with our model and with the peer's."""
    device = FAMILIES[family](width, seed=seed)
    ours = main_job(device, jobs, seed, **({"num_settings": 60} if quick else {}))
    cases = [draw_cases(kind, width, *sizes, seed) for kind, *sizes in jobs]
    circuits = [circuit for circuit, _ in transpiled(cases[0], device)]
    layers = LayerTomography.for_circuits(circuits, device).layers
    noise, shots = learn_with_peer(layers, device, 2 if quick else RANDOMIZATIONS, seed)
    mitigated = [mitigate(own, device, noise, seed) for own in cases]
    return [ours, {"learning shots": shots, "jobs": mitigated}]


def main() -> None:
    run, rows = Run("transmon_peer", __doc__), []
    if is_peer_missing():
        return
    devices = [("Heron-like", 4), ("Heron-like", 6), ("Eagle-like", 4)]
    for family, width in QUICK_JOBS if run.quick else devices:
        jobs = (QUICK_JOBS if run.quick else JOBS)[family, width][:2]
        compute = partial(measure, family, width, jobs, run.quick)
        seeds = unseen_seeds(family, 1 if run.quick else DEVICES)
        pairs = [run.case(f"{family} {width} {seed}", partial(compute, seed)) for seed in seeds]
        both = list(zip(*pairs, strict=True))
        for index, (kind, depth, _) in enumerate(jobs):
            values = [[own["jobs"][index] for own in runs] for runs in both]
            errors = [rms(gather(own, "error")) for own in values]
            scores = [rms(gather(own, "error") / gather(own, "std")) for own in values]
            rows.append([family, width, kind, depth, *errors, errors[0] / errors[1], *scores])
    header = ["Device", "Qubits", "Circuits", "Layers", "Error, our model", "Error, the peer's"]
    run.write(
        table([*header, "Ratio", "Error / bar, ours", "Error / bar, the peer's"], rows),
        "Rms over the devices and circuits of `transmon_accuracy`. Both models go through "
        "`TEMEstimator`, twirled, at the same precision. Learning took {:,} shots for ours and "
        "{:,} for the peer's, which has no uncertainty to add to the bar.".format(
            *(runs[0]["learning shots"] for runs in both)
        ),
    )


if __name__ == "__main__":
    main()
