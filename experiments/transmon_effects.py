"""Each effect of the transmon simulator alone, at its usual size and at five times that."""

from functools import partial

from qiskit_tn_noise.simulation import TransmonSimulator

from .harness import Run, table
from .repeats import rms
from .transmons import FAMILIES, FIRST_SEED, PRECISION, gather, main_job

WIDTH = 4
DEPTHS = {"Heron-like": 40, "Eagle-like": 20}
SIZES = (1, 5)


def measure(family: str, effect: str, size: int, quick: bool, seed: int) -> dict:
    # Drift changes the other effects, so it has nothing to act on alone.
    others = {} if effect == "drift" else dict.fromkeys(TransmonSimulator.EFFECTS, 0)
    device = FAMILIES[family](WIDTH, seed=seed, **{**others, effect: size})
    if quick:
        return main_job(device, [("Clifford", 6, 1)], seed, num_settings=60)
    return main_job(device, [(kind, DEPTHS[family], 2) for kind in ("Clifford", "Ising")], seed)


def main() -> None:
    run, rows = Run("transmon_effects", __doc__), []
    effects = [("Heron-like", effect) for effect in TransmonSimulator.EFFECTS]
    effects.append(("Eagle-like", "zz"))
    seeds = range(FIRST_SEED, FIRST_SEED + (1 if run.quick else 2))
    for family, effect in effects[:1] if run.quick else effects:
        row: list = [f"`{effect}`" + ("" if family == "Heron-like" else f", {family}")]
        for size in SIZES:
            compute = partial(measure, family, effect, size, run.quick)
            runs = [run.case(f"{family} {effect} {size} {s}", partial(compute, s)) for s in seeds]
            values = [job for own in runs for job in own["jobs"]]
            error, std = gather(values, "error"), gather(values, "std")
            row += [rms(error), rms(error / std), sum(own["good"] for own in runs)]
        rows.append(row)
    columns = ["Error", "Error / bar", "Good fits"]
    run.write(
        table(["Effect", *(f"{name}, {size}x" for size in SIZES for name in columns)], rows),
        f"Rms over {len(seeds)} devices of {WIDTH} qubits, each with two Clifford and two Ising "
        f"circuits at `precision={PRECISION}`: Heron-like with 40 layers, or Eagle-like with 20. "
        "`drift` acts on all the other effects at their usual size, with mitigation straight after "
        "learning.",
    )


if __name__ == "__main__":
    main()
