"""Figures of a profile's errors, channels and detectors."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..channels.channel import Channel, are_on_a_chain
from ..channels.marginals import marginals
from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError
from ..numerics import mpo
from ..numerics.graph import Graph
from ..numerics.pauli import BASIS_LETTERS, LETTERS, STATES, reverse_sites
from . import style
from .device_map import DeviceMap
from .panels import ERROR_PANELS, NEGLIGIBLE, combined, error_panels, on_qubits, percent_panel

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


def plot_errors(profile: NoiseProfile, *, layer: int | None = None) -> Figure:
    """A map of the errors along the chain, or else on the layout, with a panel for each kind.

    Rates on one qubit or coupler are summed, and rotations show their whole angle. A point that is
    one fitted term has its standard error.

    Args:
        profile: The noise.
        layer: The layer to show; by default up to six on a chain, and elsewhere the largest value
            in any layer.
    """
    layers = style.chosen_layers(profile, layer)
    if not profile.graph.is_chain:
        return _errors_on_layout(profile, style.one_or_all_layers(profile, layer))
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
            points = [(x + shift, *combined(terms)) for x, terms in rows[name][key].items()]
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


def _errors_on_layout(profile: NoiseProfile, layers: list[int]) -> Figure:
    panels = error_panels(ERROR_PANELS, profile.errors(), layers, profile.physical_qubits)
    spam_errors = [*profile.spam.readout_errors.T, profile.spam.preparation_errors]
    for label, errors in zip(_SPAM_LABELS.values(), spam_errors, strict=True):
        if errors.max() > NEGLIGIBLE:
            panels.append(percent_panel(label.capitalize(), "error", on_qubits(errors)))
    return DeviceMap(profile).figure("Errors by kind", panels)


def plot_transfer_matrix(
    profile: NoiseProfile,
    *,
    layer: int = 0,
    qubits: Sequence[int] | None = None,
    reference: NoiseProfile | None = None,
) -> Figure:
    """The transfer matrix of two neighbours, and diagonal coefficients along the whole chain.

    Off a chain, the coefficients are those of every Pauli on one qubit or one coupler.

    Args:
        profile: The noise.
        layer: The layer whose channel is shown.
        qubits: Two neighbouring physical qubits; by default the noisiest pair.
        reference: A profile of the same width, such as the truth, to show beside the coefficients.
    """
    layer = style.chosen_layers(profile, layer)[0]
    channels = {"profile": profile.channels[layer]}
    if reference is not None:
        style.chosen_layers(reference, layer)
        if reference.num_qubits != profile.num_qubits:
            raise TNNoiseError(f"reference must be a profile on {profile.num_qubits} qubits.")
        channels["reference"] = reference.channels[layer]
    graph = Graph.path(profile.num_qubits) if profile.graph.is_chain else profile.graph
    places = graph.couplers or graph.singles
    width = len(places[0])
    changes = [ptm - np.eye(4**width) for ptm in marginals(channels["profile"], places)]
    runs = [tuple(profile.physical_qubits[site] for site in sites) for sites in places]
    site = int(np.argmax([np.linalg.norm(change) for change in changes]))
    if qubits is not None:
        site = next((k for k, run in enumerate(runs) if set(run) == set(np.ravel(qubits))), -1)
        if site < 0:
            where = " on the chain" if graph.is_chain else ""
            raise TNNoiseError(f"qubits must be neighbours{where}, such as {runs[0]}.")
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
    if are_on_a_chain(graph, channels.values()):
        _draw_coefficients(right, {name: channel.to_arrays() for name, channel in channels.items()})
    else:
        _draw_local_coefficients(right, channels, graph)
    right.set_ylabel("diagonal coefficient")
    right.locator_params(axis="x", integer=True, min_n_ticks=1)
    style.tidy(right)
    if reference is not None:
        right.legend(frameon=False)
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
    axes.set(xlabel="weight of the Pauli", title="Random Paulis on the whole chain")


def _draw_local_coefficients(axes: Axes, channels: dict[str, Channel], graph: Graph) -> None:
    curves = {}
    for name, channel in channels.items():
        on_singles = [ptm.diagonal()[1:] for ptm in marginals(channel, graph.singles)]
        # A Pauli with an identity on either site of a coupler is among the singles already.
        pairs = marginals(channel, graph.couplers)
        on_couplers = [ptm.diagonal().reshape(4, 4)[1:, 1:].ravel() for ptm in pairs]
        curves[name] = np.concatenate(on_singles + on_couplers)
    order = np.argsort(-curves["profile"])
    size = 4 if len(order) <= 300 else 2
    looks = [
        {**style.series(0, size), "zorder": 3},
        {**style.series(1, 2 * size), "markerfacecolor": "none", "markeredgewidth": 0.5},
    ]
    for (name, values), look in zip(curves.items(), looks, strict=False):
        axes.plot(values[order], linestyle="none", label=name, **look)
    axes.set(xlabel="Paulis, from best to worst", title="Every Pauli on one qubit or coupler")


def plot_detectors(profile: NoiseProfile) -> Figure:
    """Each detector's matrix of outcome against eigenstate; past 8 qubits, its two errors."""
    style.chosen_layers(profile, None)
    eigenstates = STATES["pauli"].reshape(3, 2, 4)
    # Index legend: q is a site, b a basis, o an outcome, s an eigenstate, p a Pauli.
    matrices = 100 * np.einsum("qbop,bsp->qbos", profile.spam.povms, eigenstates)
    if profile.num_qubits <= MAX_MATRICES:
        return _detector_matrices(matrices, profile.physical_qubits)
    if not profile.graph.is_chain:
        return _detectors_on_layout(matrices, profile)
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


def _detectors_on_layout(matrices: np.ndarray, profile: NoiseProfile) -> Figure:
    bases = {f"basis {letter}": basis for basis, letter in enumerate(BASIS_LETTERS)}
    if np.allclose(matrices, matrices[:, :1]):
        bases = {"every basis": 0}
    panels = []
    for (name, basis), state in product(bases.items(), (0, 1)):
        errors = on_qubits(matrices[:, basis, 1 - state, state] / 100)
        panels.append(percent_panel(f"{state} read as {1 - state}, {name}", "error", errors))
    # One scale for all, so that the bases and the states can be compared.
    limit = max(panel.limit for panel in panels)
    panels = [panel._replace(limit=limit) for panel in panels]
    return DeviceMap(profile).figure("Detector errors", panels, row_length=2)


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
