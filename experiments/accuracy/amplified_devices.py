"""Amplified noise, learned in the same call, on simulated transmons and on 51 qubits of Stim."""

import warnings
from functools import partial

import numpy as np
from qiskit import QuantumCircuit

from qiskit_tn_noise import TEMEstimator, TNNoiseWarning

from ..circuits import exact_value, on
from ..devices.stim_device import StimDevice, coloured_layers, random_clifford_case
from ..devices.transmons import FAMILIES, draw_cases, transpiled
from ..harness import Run, rms, table
from ..scrambling_circuits import FLOQUET_COLOURS, FLOQUET_WIDTH, mean_z

# The method and its constants were chosen on devices with seeds below this.
FIRST_SEED = 3100
PRECISION = 0.01


def one_call(estimator: TEMEstimator, pubs: list, exact: list, precision: float) -> dict:
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):
        costs = estimator.dry_run(pubs, precision=precision)
        results = estimator.run(pubs, precision=precision).result()

    def joined(arrays) -> np.ndarray:
        return np.concatenate([np.ravel(own) for own in arrays])

    return {
        "error": joined(own.data.evs for own in results) - joined(exact),
        "raw": joined(own.metadata["evs_unmitigated"] for own in results) - joined(exact),
        "std": joined(own.data.stds for own in results),
        "forecast": [c.error / own.data.stds.max() for c, own in zip(costs, results, strict=True)],
        "shots": sum(own.metadata["shots"] for own in results)
        + results[0].metadata["learning_shots"],
    }


def on_transmons(
    family: str, kinds: list[str], width: int, depth: int, precision: float, seed: int
):
    """An Ising circuit is asked for every Z, and a Clifford one for a stabilizer."""
    device = FAMILIES[family](width, seed=seed)
    cases = [case for kind in kinds for case in draw_cases(kind, width, depth, 1, seed)]
    every_z = [on(width, "Z", qubit) for qubit in range(width)]
    asked = [
        [own] if kind == "Clifford" else every_z
        for kind, (_, own) in zip(kinds, cases, strict=True)
    ]
    exact = [
        [exact_value(c, own) for own in some] for (c, _), some in zip(cases, asked, strict=True)
    ]
    pubs = [(c, some) for (c, _), some in zip(transpiled(cases, device), asked, strict=True)]
    return one_call(TEMEstimator(device, method="amplified", seed=seed), pubs, exact, precision)


def on_stim(width: int, depth: int, precision: float, seed: int) -> dict:
    """A random Clifford circuit and its inverse: the magnetization, and single qubits."""
    edges = [pair for pairs in FLOQUET_COLOURS for pair in pairs if max(pair) < width]
    half, _ = random_clifford_case(coloured_layers(width, edges), depth // 2, 1, seed)
    circuit: QuantumCircuit = half.compose(half.inverse())
    qubits = np.random.default_rng(seed).choice(width, min(width, 8), replace=False)
    observables = [mean_z(width), *(on(width, "Z", qubit) for qubit in qubits)]
    sampler = StimDevice(width, edges, seed)
    estimator = TEMEstimator(None, sampler=sampler, method="amplified", seed=seed)
    return one_call(estimator, [(circuit, observables)], [np.ones(len(observables))], precision)


def main() -> None:
    run = Run("amplified_devices", __doc__)
    width, depth, precision = (3, 4, 0.1) if run.quick else (4, 40, PRECISION)
    with_cz = partial(on_transmons, "Heron-like", ["Clifford", "Ising"], width, depth, precision)
    with_rzz = partial(
        on_transmons, "Heron-like, fractional", ["Ising, rzz"], width, depth, precision
    )
    wide = partial(on_stim, *((5, 4, 0.1) if run.quick else (FLOQUET_WIDTH, 20, 0.02)))
    rows = []
    for name, compute, count in (
        ("4 transmons, `cz`, 40 layers", with_cz, 8),
        ("4 transmons, `rzz`, 40 layers", with_rzz, 8),
        ("51 qubits of Stim, 20 layers", wide, 5),
    ):
        seeds = range(FIRST_SEED, FIRST_SEED + (1 if run.quick else count))
        runs = [run.case(f"{name} {seed}", partial(compute, seed)) for seed in seeds]
        errors, raw, stds, forecasts = (
            np.concatenate([own[key] for own in runs])
            for key in ("error", "raw", "std", "forecast")
        )
        sizes = [rms(raw), rms(errors), rms(stds), rms(errors / stds)]
        spread = f"{forecasts.min():.2f} to {forecasts.max():.2f}"
        shots = f"{np.mean([own['shots'] for own in runs]):,.0f}"
        rows.append([name, len(runs), len(errors), *sizes, spread, shots])
    header = ["Device", "Devices", "Values", "Raw, rms", "Mitigated, rms", "Bar", "Error over bar"]
    run.write(
        f'One call with `method="amplified"` on each device, at `precision={PRECISION}` on the '
        "transmons and 0.02 on Stim. The forecast is `Cost.error`, before any noise was learned.",
        table([*header, "Forecast over bar", "Shots of a call"], rows),
    )


if __name__ == "__main__":
    main()
