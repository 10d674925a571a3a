"""The fits behind the paper's results. The scripts share them, so each is computed once."""

import json
import time
from functools import cache

import numpy as np

from qiskit_tn_noise import Channel, fit, simulation

from ..harness import Run, data_file

NOISES = ("depolarizing", "kyiv", "coherent")
#: The bond and Kraus dimension that the authors use.
DIMENSIONS = {"depolarizing": (2, 16), "strong": (2, 16), "coherent": (2, 16), "kyiv": (4, 4)}
#: Delta in units of 1e-5 at n = 4, 6, ... 20, from accuracy_vs_qubits.ipynb in
#: Algorithmiq/tn-noise-learning. Each is the best of three training runs on one data set.
AUTHORS = {
    "depolarizing": (2.7, 5.3, 3.3, 4.9, 6.5, 9.1, 11.2, 10.9, 12.3),
    "coherent": (1.7, 3.8, 4.7, 6.7, 5.7, 10.0, 8.6, 14.3, 11.9),
    "kyiv": (6.4, 8.8, 12.7, 16.1, 17.7, 22.9, 23.7, 25.1, 30.0),
}
COLOURS = {"depolarizing": "#0072B2", "kyiv": "#D55E00", "coherent": "#009E73", "strong": "#CC79A7"}


def authors(noise, width):
    known = noise in AUTHORS and width in range(4, 21, 2)
    return AUTHORS[noise][width // 2 - 2] * 1e-5 if known else None


@cache
def kyiv_rates():
    path = data_file("rates_kyiv_50q.json")
    return None if path is None else json.loads(path.read_text())["terms"]


def kyiv_note():
    if kyiv_rates() is None:
        return "The Kyiv rates are drawn, with the statistics of the measured ones."
    return "The Kyiv rates are the authors'; beyond 50 qubits they are drawn with their statistics."


def true_profile(noise, width, data_set=0, *, layers=None, spam=None):
    layers = simulation.brickwork_layers(width)[0] if layers is None else layers
    if noise == "kyiv":
        rates = kyiv_rates() if width <= 50 else None
        return simulation.kyiv_noise(layers, rates=rates, spam=spam, seed=data_set)
    if noise == "coherent":
        return simulation.coherent_noise(layers, spam=spam, seed=data_set)
    return simulation.depolarizing_noise(layers, p=0.1 if noise == "strong" else 1e-3, spam=spam)


def simulate(run: Run, truth, data_set, shots=1000, **options):
    """The paper's protocol: SIC states, one application of the layer, and no calibration."""
    settings = 60 if run.quick else 1000
    return simulation.simulate_tomography(
        truth,
        num_settings=settings,
        shots=shots,
        depths=(1,),
        seed=data_set,
        progress=False,
        **options,
    )


def no_noise(channel):
    """Delta of the guess that there is no noise."""
    return channel.distance(Channel.from_local(channel.num_qubits, []))


def sample_paulis(width):
    """Five random Paulis of each weight."""
    rng, labels = np.random.default_rng(0), []
    for weight in np.repeat(np.arange(1, width + 1), 5):
        letters = [*rng.choice(list("XYZ"), weight), *"I" * (width - weight)]
        labels.append("".join(rng.permutation(letters)))
    return labels


def case(run: Run, key, compute):
    drawn = "" if "kyiv" not in key or kyiv_rates() is not None else "-drawn"
    return run.case(key + drawn, compute, group="paper")


def fit_case(run: Run, noise, width, data_set=0, *, shots=1000, method="default", locality=None):
    """One fit. ``method`` is "default", "lpdo" at the paper's dimensions, or "recipe"."""

    def compute():
        truth = true_profile(noise, width, data_set)
        data = simulate(run, truth, data_set, shots, locality=locality)
        true, curve, start = truth.channels[0], [], time.process_time()
        if method == "recipe":
            learned, model, history = train_as_in_paper(run, data, noise, true, curve)
        else:
            bond, kraus = DIMENSIONS[noise]
            free = {"model": "lpdo", "bond_dim": bond, "kraus_dim": kraus}
            profile = fit(data, seed=data_set, progress=False, **free if method == "lpdo" else {})
            learned, model, history = (
                profile.channels[0],
                profile.report.model,
                profile.report.history,
            )
        seconds = time.process_time() - start
        labels = sample_paulis(width) if width <= 10 else []
        if method == "lpdo":
            history = {**history, "final_trace_error": [profile.report.details["trace_error"]]}
        return {
            "delta": learned.distance(true),
            "guess": no_noise(true),
            "cpu_seconds": seconds,
            "model": model,
            "inverse_residual": learned.inverse().residual if width <= 10 else None,
            "history": {**history, "delta": curve},
            "coefficients": [[c.ptm_element(p, p) for p in labels] for c in (true, learned)],
        }

    key = f"{method}-{noise}-n{width}-shots{shots}-set{data_set}"
    return case(run, key + (f"-locality{locality}" if locality else ""), compute)


def train_as_in_paper(run: Run, data, noise, true, curve):
    """What ``fit(recipe="paper")`` trains, called directly so that each epoch's Delta is seen."""
    from qiskit_tn_noise import SPAM
    from qiskit_tn_noise.fitting.lpdo.free_layer import LayerTask, fit_layer
    from qiskit_tn_noise.fitting.lpdo.free_options import free_options

    options = free_options("paper", *DIMENSIONS[noise], 2 if run.quick else None)
    (seed,) = np.random.SeedSequence(0).spawn(1)
    task = LayerTask(data, 0, SPAM.ideal(data.num_qubits), options, seed, False)
    found = fit_layer(task, lambda channel: curve.append(channel.distance(true)))
    return found.channel, "lpdo", found.history


def data_sets(run: Run, count=3):
    return range(1 if run.quick else count)


def median(cases, name="delta"):
    return float(np.median([one[name] for one in cases]))


def axes(columns=1, width=4.6):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width * columns, 3.4), layout="constrained")
    return figure, figure.subplots(1, columns)
