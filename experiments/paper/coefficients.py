"""Result 5: diagonal transfer-matrix coefficients, true and learned from 1e7 shots."""

import numpy as np

from ..harness import Run, table
from .cases import NOISES, axes, fit_case, kyiv_note, sample_paulis


def main():
    run = Run("paper_coefficients", __doc__)
    width, shots = (2, 100) if run.quick else (10, 10_000)
    weights = np.array([width - label.count("I") for label in sample_paulis(width)])
    places = weights + np.resize(np.linspace(-0.3, 0.3, 5), len(weights))
    figure, panels = axes(4, 3.0)
    rows = []
    for panel, noise in zip(panels, (*NOISES, "strong"), strict=True):
        found = fit_case(run, noise, width, shots=shots)
        true, learned = np.array(found["coefficients"])
        errors = np.abs(learned - true)
        spreads = [float(np.sqrt(np.mean(x**2))) for x in (errors, 1 - true)]
        rows.append(
            [noise, spreads[0], float(errors.max()), spreads[1], found["delta"], found["guess"]]
        )
        panel.plot(places, true, "o", color="#009E73", fillstyle="none", label="true")
        panel.plot(places, learned, "x", color="#D55E00", markersize=4, label="learned")
        panel.set(xlabel="Pauli weight", title=noise)
    panels[0].set(ylabel="coefficient")
    panels[0].legend()
    run.save_figure(figure)
    header = [
        "Noise",
        "Rms error",
        "Largest error",
        "Rms error, no noise",
        "Delta",
        "Delta, no noise",
    ]
    run.write(
        table(header, rows),
        f"Default fit on {width} qubits, one data set, five random Paulis of each weight. "
        f'"strong" is depolarizing noise at p = 0.1. {kyiv_note()}',
    )


if __name__ == "__main__":
    main()
