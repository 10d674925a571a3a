"""How often 95% intervals cover the truth, over independent runs of learning and mitigation."""

import warnings
from functools import partial

import numpy as np

from qiskit_tn_noise import TEMEstimator, TNNoiseWarning, fit, learn_noise
from qiskit_tn_noise.simulation import ProfileSimulator, simulate_tomography
from qiskit_tn_noise.tomography.design import DEFAULT_DEPTHS

from ..circuits import ansatz, clifford_brickwork, exact_value
from ..devices.synthetic import device
from ..harness import Run, rms, table

# From 8 qubits on, the fit's windows are narrower than the chain, and no longer exact.
WIDTHS_AND_RUNS = {(3, 4): 100, (8,): 30}


def measure(width: int, settings: int, seed: int) -> dict:
    """Errors in units of their error bars. Each run has its own device, circuits and shots."""
    true = device(width, 2000 + seed)
    backend = ProfileSimulator(true, engine="numpy")
    cases = {
        "20-layer Clifford value": clifford_brickwork(width, 20, seed),
        "Ansatz energy": ansatz(width, seed),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TNNoiseWarning)  # bad marks are counted instead
        if width < 8:
            circuit, _ = cases["20-layer Clifford value"]
            learned = learn_noise(circuit, backend, num_settings=settings, seed=seed)
        else:  # the same settings, from a matrix product state, which is much quicker
            design = {"num_settings": settings, "shots": 250, "depths": DEFAULT_DEPTHS}
            learned = fit(simulate_tomography(true, **design, max_bond=16, seed=seed))
        results = (
            TEMEstimator(backend, learned, seed=seed).run(cases.values(), precision=0.01).result()
        )
    scores = {
        name: [(float(result.data.evs) - exact_value(*case)) / float(result.data.stds)]
        for (name, case), result in zip(cases.items(), results, strict=True)
    }
    assert learned.layers == true.layers
    pairs = zip(learned.fidelities(), true.fidelities(), strict=True)
    scores["Layer fidelity"] = [
        (a.value - b.value) / a.std for a, b in pairs if len(a.qubits) == width
    ]
    truth = {error[:4]: error.value for error in true.errors()}
    for kind in ("pauli", "rotation", "zz", "relaxation", "readout"):
        errors = learned.errors().select(kind=kind)
        scores[f"Terms: {kind}"] = [(e.value - truth.get(e[:4], 0)) / e.std for e in errors]
    return {"good": learned.report.quality == "good", "scores": scores}


def main() -> None:
    run, rows, counts = Run("repeated_coverage", __doc__), [], []
    sizes, settings = ({(3, 4): 1}, 60) if run.quick else (WIDTHS_AND_RUNS, 300)
    for widths, runs in sizes.items():
        drawn = [(widths[seed % len(widths)], seed) for seed in range(runs)]
        cases = [run.case(f"{n} {seed}", partial(measure, n, settings, seed)) for n, seed in drawn]
        qubits = " and ".join(map(str, widths))
        for name in cases[0]["scores"]:
            scores = np.concatenate([case["scores"][name] for case in cases])
            covered = f"{np.mean(np.abs(scores) < 1.96):.1%}"
            mean = round(float(scores.mean()), 2)
            rows.append([qubits, name, len(scores), covered, mean, rms(scores)])
        good = sum(case["good"] for case in cases)
        counts.append(f"{runs} runs on {qubits} qubits, of whose fits {good} were marked good")
    header = ["Qubits", "Quantity", "Intervals", "Covered", "Mean error / bar", "Rms error / bar"]
    run.write(
        table(header, rows),
        f"Over {', and '.join(counts)}. Each has {settings} settings x 250 shots a layer and "
        "`precision=0.01`.",
    )


if __name__ == "__main__":
    main()
