"""Result 4: Kyiv noise learned under SPAM error, with and without detector tomography (QDT)."""

import numpy as np

from qiskit_tn_noise import SPAM, fit, simulation
from qiskit_tn_noise.tomography.settings import Settings

from ..harness import Run, table
from .cases import axes, case, kyiv_note, no_noise, simulate, true_profile

PREPARATION = 1e-4


def learn(run: Run, width, strength):
    # Depolarizing with probability p flips a bit with probability p / 2.
    spam = SPAM.from_readout_errors(np.full((width, 2), strength / 2), PREPARATION / 2)
    truth = true_profile("kyiv", width, spam=spam)
    data = simulate(run, truth, 0)
    pairs = np.repeat(np.arange(12)[:, None], width, axis=1)
    calibration = simulation.sample(truth, Settings(pairs // 3, pairs % 3, depths=0), 10_000, 1)
    true = truth.channels[0]
    fits = [fit(own, progress=False) for own in (data, data.merge(calibration))]
    return [no_noise(true), *(profile.channels[0].distance(true) for profile in fits)]


def main():
    run = Run("paper_spam", __doc__)
    width, levels = (2, (0.1,)) if run.quick else (10, (1e-4, 1e-3, 1e-2, 0.1, 0.2))
    found = [case(run, f"spam-kyiv-{p}", lambda p=p: learn(run, width, p)) for p in levels]
    run.write(
        table(
            ["Measurement depolarizing", "No noise", "Without QDT", "With QDT", "Ratio"],
            [[p, *row, row[1] / row[2]] for p, row in zip(levels, found, strict=True)],
        ),
        f"Delta of the default fit on {width} qubits, one data set. Preparations are depolarized "
        "by 1e-4. QDT adds 12 circuits of 10,000 shots. A strength of 0.2 flips 10% of the bits. "
        + kyiv_note(),
    )
    figure, panel = axes()
    guess, without, calibrated = np.transpose(found)
    panel.loglog(levels, without, "o-", color="#D55E00", label="without QDT")
    panel.loglog(levels, calibrated, "s-", color="#0072B2", label="with QDT")
    panel.loglog(levels, guess, ":", color="grey", label="no noise")
    panel.set(xlabel="measurement depolarizing", ylabel="Delta")
    panel.legend()
    run.save_figure(figure)


if __name__ == "__main__":
    main()
