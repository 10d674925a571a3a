"""The paper's recipe beside the authors' Delta at 10 qubits, run and scored as they did."""

from itertools import islice

import jax
import numpy as np
import optax
from threadpoolctl import threadpool_limits

from qiskit_tn_noise import SPAM
from qiskit_tn_noise.fitting.lpdo.free_layer import as_channel
from qiskit_tn_noise.fitting.lpdo.mpo_kernel import MPOLikelihood
from qiskit_tn_noise.fitting.lpdo.starts import gaussian_start
from qiskit_tn_noise.fitting.lpdo.training import Training

from ..harness import Run, table
from .cases import (
    AUTHORS,
    DIMENSIONS,
    authors,
    case,
    kyiv_note,
    no_noise,
    simulate,
    true_profile,
)

WIDTH = 10
# The limit in the authors' script.
MAX_EPOCHS = 150
# The paper holds out 12,500 shots, and a setting has 1,000.
HELD_OUT_SETTINGS = 12


def authors_schedule(epoch_steps):
    """Adam's rate in the authors' script: 0.01 for an epoch, then times 0.9 every 500 steps."""
    return optax.exponential_decay(1e-2, min(500, epoch_steps), 0.9, transition_begin=epoch_steps)


def has_settled(deltas):
    """The authors' stop: over five epochs, Delta moves by less than 1e-7 an epoch."""
    return len(deltas) > 5 and np.abs(np.diff(deltas[-5:])).mean() < 1e-7


def training_run(run, noise, seed, data_set=0):
    """Delta after each epoch of one run from a random start, which the true channel stops."""
    width, shots, epochs = (2, 100, 2) if run.quick else (WIDTH, 1000, MAX_EPOCHS)

    def compute():
        truth = true_profile(noise, width, data_set)
        data = simulate(run, truth, data_set, shots)
        true = truth.channels[0]
        rng = np.random.default_rng(seed)
        held_out, train = map(np.sort, np.split(rng.permutation(len(data)), [HELD_OUT_SETTINGS]))
        deltas = []
        with jax.enable_x64(), threadpool_limits(1):
            likelihood = MPOLikelihood(
                data.frozen_layers[0], data.settings, data.shots, SPAM.ideal(width)
            )
            training = Training(likelihood, train, held_out, rng, lambda _: None)
            start = gaussian_start(width, *DIMENSIONS[noise], rng)
            for lpdo, _ in islice(training.paper_epochs(start, authors_schedule), epochs):
                deltas.append(as_channel(lpdo).distance(true))
                if has_settled(deltas):
                    break
        return {**training.history, "delta": deltas, "guess": no_noise(true)}

    return case(run, f"settled-{noise}-program-set{data_set}-seed{seed}", compute)


def authors_trend(noise):
    """The straight line through the authors' nine widths: its Delta here, and their scatter."""
    widths = np.arange(4, 21, 2)
    deltas = 1e-5 * np.array(AUTHORS[noise])
    line = np.polynomial.Polynomial.fit(widths, deltas, 1)
    return float(line(WIDTH)), float(np.std(deltas - line(widths), ddof=2))


def main():
    run = Run("paper_best_of_three", __doc__)
    rows = []
    for noise in ("depolarizing", "kyiv"):
        runs = [training_run(run, noise, seed) for seed in range(1 if run.quick else 3)]
        deltas = [one["delta"][-1] for one in runs]
        trend, scatter = authors_trend(noise)
        rows.append(
            [
                noise,
                runs[0]["guess"],
                ", ".join(f"{delta:.2e}" for delta in deltas),
                ", ".join(str(len(one["delta"])) for one in runs),
                authors(noise, WIDTH),
                min(deltas) / authors(noise, WIDTH),
                f"{trend:.2e} ± {scatter:.1e}",
            ]
        )
    header = ["Noise", "No noise", "Our runs", "Epochs", "Authors", "Best / authors", "Their trend"]
    run.write(
        table(header, rows),
        f"Delta on {WIDTH} qubits, from one data set and three random starts. The trend is a "
        f"straight line through the authors' nine widths, with their scatter. {kyiv_note()}",
    )


if __name__ == "__main__":
    main()
