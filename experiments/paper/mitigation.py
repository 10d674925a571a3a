"""Result 8: TEM on random Clifford circuits, with the true noise and with learned noise."""

from functools import cache

import numpy as np

from qiskit_tn_noise import NoiseProfile, fit, simulation

from ..circuits import clifford_brickwork
from ..harness import Run, table
from ..infinite_shots import infinite_shots
from .cases import axes, case, kyiv_note, simulate, true_profile


def main():
    run = Run("paper_mitigation", __doc__)
    width, depths, circuits = (3, (2, 4), 2) if run.quick else (10, (2, 5, 10, 20, 30), 20)
    truth = true_profile("kyiv", width, layers=simulation.brickwork_layers(width))

    @cache
    def learned():
        profile = fit(simulate(run, truth, 0), progress=False)
        return NoiseProfile(profile.layers, profile.channels)  # error bars would triple the time

    def mitigate(depth):
        rows = []
        for seed in range(circuits):
            problem = (*clifford_brickwork(width, depth, seed), truth)
            exact, fitted = infinite_shots(*problem), infinite_shots(*problem, learned())
            rows.append([exact.noisy, exact.value, fitted.value])
        return rows

    found = np.array([case(run, f"tem-kyiv-{d}", lambda d=d: mitigate(d)) for d in depths])
    raw, true, fitted = found.transpose(2, 0, 1)

    def rms(values):
        return np.sqrt(np.mean(values**2, axis=1))

    columns = {
        "Layers": depths,
        "Raw, mean": raw.mean(axis=1),
        "True noise, largest error": np.abs(true - 1).max(axis=1),
        "Learned noise, rms error": rms(fitted - 1),
        "Smallest": np.abs(fitted - 1).min(axis=1),
        "Largest": np.abs(fitted - 1).max(axis=1),
    }
    run.write(
        table(list(columns), zip(*columns.values(), strict=True)),
        f"{circuits} circuits on {width} qubits at each depth, whose ideal value is 1. Mitigation "
        "has infinite shots and no truncation. The noise of each layer is learned once, by the "
        f"default fit, from 1,000 settings of 1,000 shots at depth 1. {kyiv_note()}",
    )
    figure, panel = axes()
    series = [(raw, "grey", "d", "raw"), (fitted, "#D55E00", ".", "learned noise")]
    for values, colour, marker, name in [*series, (true, "#0072B2", "x", "true noise")]:
        panel.plot(np.repeat(depths, circuits), values.ravel(), marker, color=colour, label=name)
    panel.set(xlabel="layers", ylabel="stabilizer's value")
    panel.legend()
    run.save_figure(figure)


if __name__ == "__main__":
    main()
