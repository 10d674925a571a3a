"""Figures of a profile's errors, channels and detectors."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..channels.account import ErrorTerm
from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError
from ..numerics import mpo
from ..numerics.pauli import BASIS_LETTERS, LETTERS, STATES, reverse_sites
from . import style

# By the kind of error and the number of its qubits.
_ROWS = {
    ("pauli", 1): "Pauli rates,\nqubit",
    ("pauli", 2): "Pauli rates,\nbond",
    ("rotation", 1): "rotation\n(rad)",
    ("zz", 2): "ZZ\n(rad)",
    ("coupling", 2): "other coupling\n(rad)",
    ("relaxation", 1): "relaxation\nrate",
    ("dissipation", 1): "other\ndissipation",
    ("dissipation", 2): "other\ndissipation",
}
_SPAM_LABELS = {"0 as 1": "0 read as 1", "1 as 0": "1 read as 0", "0 to 1": "preparation"}
MAX_MATRICES = 8
# A kind of error that the fit shrank below this infidelity everywhere gets no row.
NEGLIGIBLE = 1e-8


def plot_errors(profile: NoiseProfile, *, layer: int | None = None) -> Figure:
    """A map of the errors along the chain, with one row for each kind.

    Rates on one qubit or coupler are summed, and rotations show their whole angle. A point that is
    one fitted term has its standard error.

    Args:
        profile: The noise.
        layer: The layer to show; by default up to six.
    """
    layers = style.chosen_layers(profile, layer)
    site_of = {qubit: site for site, qubit in enumerate(profile.physical_qubits)}
    rows: dict[str, dict] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    visible = set()
    for term in profile.errors():
        place = float(np.mean([site_of[qubit] for qubit in term.qubits]))
        if term.layer is None:
            rows["SPAM"][term.label][place].append(term)
            visible.add("SPAM")
        elif term.layer in layers:
            rows[_ROWS[term.kind, len(term.qubits)]][term.layer][place].append(term)
            if abs(term.infidelity) > NEGLIGIBLE:
                visible.add(_ROWS[term.kind, len(term.qubits)])
    names = [name for name in dict.fromkeys([*_ROWS.values(), "SPAM"]) if name in visible]
    names = names or [_ROWS["pauli", 1]]
    figure = style.new_figure(style.chain_width(profile.num_qubits), 1.2 + 1.15 * len(names))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    size = 5 if profile.num_qubits <= 30 else 3
    for axes, name in zip(panels, names, strict=True):
        keys = list(_SPAM_LABELS) if name == "SPAM" else layers
        for index, key in enumerate(keys):
            shift = 0.4 * (index - (len(keys) - 1) / 2) / len(keys)
            points = [(x + shift, *_combined(terms)) for x, terms in rows[name][key].items()]
            look = style.series(index, size)
            if name == "SPAM":
                look |= {"color": "0.15", "markerfacecolor": ("0.15", "white", "0.65")[index]}
            label = _SPAM_LABELS.get(str(key), f"layer {key}")
            x, y, std = np.reshape(points, (-1, 3)).T
            axes.errorbar(x, y, std, linestyle="none", elinewidth=0.8, label=label, **look)
        axes.axhline(0, color=style.GREY, linewidth=0.6)
        axes.set_ylabel(name)
        axes.margins(y=0.12)
        style.tidy(axes)
        if name in (names[0], "SPAM"):
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1.1), frameon=False, fontsize="small")
    style.label_chain(panels[-1], profile.physical_qubits)
    figure.align_ylabels()
    figure.suptitle("Errors along the chain" + style.layers_note(profile, layer))
    return figure


def _combined(terms: list[ErrorTerm]) -> tuple[float, float]:
    """The size of the errors at one place. Their covariance is not at hand, so sums get no bar."""
    values = [term.value for term in terms]
    size = np.linalg.norm(values) if terms[0].kind in ("rotation", "coupling") else sum(values)
    return float(size), np.nan if len(terms) > 1 or terms[0].std is None else terms[0].std


def plot_transfer_matrix(
    profile: NoiseProfile,
    *,
    layer: int = 0,
    qubits: Sequence[int] | None = None,
    reference: NoiseProfile | None = None,
) -> Figure:
    """The transfer matrix of two neighbours, and diagonal coefficients along the whole chain.

    Args:
        profile: The noise.
        layer: The layer whose channel is shown.
        qubits: Two neighbouring physical qubits; by default the noisiest pair.
        reference: A profile of the same width, such as the truth, to show beside the coefficients.
    """
    layer = style.chosen_layers(profile, layer)[0]
    tensors = profile.channels[layer].to_arrays()
    width = min(2, profile.num_qubits)
    changes = [ptm - np.eye(4**width) for ptm in mpo.marginals(tensors, width)]
    runs = [profile.physical_qubits[site : site + width] for site in range(len(changes))]
    site = int(np.argmax([np.linalg.norm(change) for change in changes]))
    if qubits is not None:
        site = next((k for k, run in enumerate(runs) if set(run) == set(np.ravel(qubits))), -1)
        if site < 0:
            raise TNNoiseError(f"qubits must be neighbours on the chain, such as {runs[0]}.")
    figure = style.new_figure(11, 4.8)
    left, right = figure.subplots(1, 2)
    limit = max(np.abs(changes[site]).max(), 1e-6)
    image = left.imshow(
        reverse_sites(changes[site], 4), cmap=style.DIVERGING, vmin=-limit, vmax=limit
    )
    labels = ["".join(letters) for letters in product(LETTERS, repeat=width)]
    left.set_xticks(range(len(labels)), labels, rotation=90 * (width - 1))
    left.set_yticks(range(len(labels)), labels)
    order = ", ".join(map(str, runs[site][::-1]))
    left.set(xlabel=f"input Pauli, on qubit{'s' * (width - 1)} {order}", ylabel="output Pauli")
    left.set_title(f"Layer {layer}: transfer matrix minus identity")
    figure.colorbar(image, ax=left)
    curves = {"profile": tensors}
    if reference is not None:
        style.chosen_layers(reference, layer)
        if reference.num_qubits != profile.num_qubits:
            raise TNNoiseError(f"reference must be a profile on {profile.num_qubits} qubits.")
        curves["reference"] = reference.channels[layer].to_arrays()
    _draw_coefficients(right, curves)
    return figure


def _draw_coefficients(axes: Axes, curves: dict[str, list[np.ndarray]]) -> None:
    width = len(curves["profile"])
    rng = np.random.default_rng(0)
    weights = np.resize(np.unique(np.linspace(1, width, 20).round().astype(int)), 60)
    paulis = [rng.permutation(np.r_[rng.integers(1, 4, w), [0] * (width - w)]) for w in weights]
    x = weights + rng.uniform(-0.25, 0.25, len(weights))
    looks = [style.series(0, 4), {**style.series(1, 8), "markerfacecolor": "none"}]
    for (name, tensors), look in zip(curves.items(), looks, strict=False):
        values = [mpo.element(tensors, p.astype(int), p.astype(int)) for p in paulis]
        axes.plot(x, values, linestyle="none", label=name, **look)
    axes.set(xlabel="weight of the Pauli", ylabel="diagonal coefficient")
    axes.set_title("Random Paulis on the whole chain")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    style.tidy(axes)
    if len(curves) > 1:
        axes.legend(frameon=False)


def plot_detectors(profile: NoiseProfile) -> Figure:
    """Each detector's matrix of outcome against eigenstate; past 8 qubits, its two errors."""
    style.chosen_layers(profile, None)
    eigenstates = STATES["pauli"].reshape(3, 2, 4)
    # Index legend: q is a site, b a basis, o an outcome, s an eigenstate, p a Pauli.
    matrices = 100 * np.einsum("qbop,bsp->qbos", profile.spam.povms, eigenstates)
    if profile.num_qubits <= MAX_MATRICES:
        return _detector_matrices(matrices, profile.physical_qubits)
    figure = style.new_figure(style.chain_width(profile.num_qubits), 5)
    panels = figure.subplots(3, sharex=True, sharey=True)
    for basis, axes in enumerate(panels):
        for state in (0, 1):
            look = style.series(state, 5 if profile.num_qubits <= 30 else 3)
            label = f"{state} read as {1 - state}"
            axes.plot(matrices[:, basis, 1 - state, state], linestyle="none", label=label, **look)
        axes.axhline(0, color=style.GREY, linewidth=0.6)
        axes.set_ylabel(f"basis {BASIS_LETTERS[basis]} (%)")
        style.tidy(axes)
    panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    style.label_chain(panels[-1], profile.physical_qubits)
    figure.suptitle("Detector errors")
    return figure


def _detector_matrices(matrices: np.ndarray, qubits: Sequence[int]) -> Figure:
    figure = style.new_figure(max(4.5, 1.2 + 1.3 * len(qubits)), 5)
    panels = figure.subplots(3, len(qubits), sharex=True, sharey=True, squeeze=False)
    errors = matrices * (1 - np.eye(2))
    darkest = max(errors.max(), 1.0)
    for (basis, site), axes in np.ndenumerate(panels):
        axes.imshow(errors[site, basis], cmap="Blues", vmin=0, vmax=2 * darkest)
        for (outcome, state), value in np.ndenumerate(matrices[site, basis]):
            axes.text(state, outcome, f"{value:z.1f}", ha="center", va="center", color="black")
        axes.set(xticks=[0, 1], yticks=[0, 1])
        if basis == 0:
            axes.set_title(f"qubit {qubits[site]}", fontsize="medium")
        if site == 0:
            axes.set_ylabel(f"{BASIS_LETTERS[basis]} outcome")
    figure.supxlabel("eigenstate", fontsize="medium")
    figure.suptitle("Detector matrices (%)")
    return figure
