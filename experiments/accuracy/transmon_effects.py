"""Each effect of the transmon simulator alone, at its usual size and at five times that."""

from functools import partial

from qiskit_tn_noise import TNNoiseError
from qiskit_tn_noise.simulation import TransmonSimulator
from qiskit_tn_noise.simulation.transmon.values import OFF_BY_DEFAULT

from ..devices.transmons import FAMILIES, PRECISION, Job, gather, main_job, unseen_seeds
from ..harness import Run, rms, table

WIDTH = 4
JOBS: dict[str, list[Job]] = {
    "Heron-like": [("Clifford", 40, 2), ("Ising", 40, 2)],
    "Heron-like, fractional": [("Ising, rzz", 40, 4)],
    "Eagle-like": [("Clifford", 20, 2), ("Ising", 20, 2)],
}
SIZES = (1, 5)


def measure(family: str, effect: str, size: int, quick: bool, seed: int) -> dict:
    # Drift and most others of these change the usual effects, and have nothing to act on alone.
    others = {} if effect in OFF_BY_DEFAULT else dict.fromkeys(TransmonSimulator.EFFECTS, 0)
    device = FAMILIES[family](WIDTH, seed=seed, **{**others, effect: size})
    if quick:
        return main_job(device, [("Clifford", 6, 1)], seed, num_settings=60)
    try:
        return main_job(device, JOBS[family], seed)
    except TNNoiseError as error:
        if "max_overhead" not in str(error):
            raise
        return {"refused": True}


def main() -> None:
    run, rows = Run("transmon_effects", __doc__), []
    effects = [("Heron-like", effect) for effect in TransmonSimulator.EFFECTS]
    effects += [("Heron-like, fractional", "leakage"), ("Eagle-like", "zz")]
    for family, effect in effects[:1] if run.quick else effects:
        seeds = unseen_seeds(family, 1 if run.quick else 2)
        row: list = [f"`{effect}`" + ("" if family == "Heron-like" else f", {family}")]
        for size in SIZES:
            compute = partial(measure, family, effect, size, run.quick)
            runs = [run.case(f"{family} {effect} {size} {s}", partial(compute, s)) for s in seeds]
            if any("refused" in own for own in runs):
                row += ["refused", None, None]
                continue
            values = [job for own in runs for job in own["jobs"]]
            error, std = gather(values, "error"), gather(values, "std")
            row += [rms(error), rms(error / std), sum(own["good"] for own in runs)]
        rows.append(row)
    columns = ["Error", "Error / bar", "Good fits"]
    run.write(
        table(["Effect", *(f"{name}, {size}x" for size in SIZES for name in columns)], rows),
        f"Rms over {len(seeds)} devices of {WIDTH} qubits, each with two Clifford and two Ising "
        f"circuits at `precision={PRECISION}`: Heron-like with 40 layers, or Eagle-like with 20. "
        "With fractional gates, all four circuits are Ising. A refusal is for the sampling "
        "overhead, and comes before the circuit runs. "
        "`drift` acts on all the other effects at their usual size, with mitigation straight after "
        "learning.",
    )


if __name__ == "__main__":
    main()
