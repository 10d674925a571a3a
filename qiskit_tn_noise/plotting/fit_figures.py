"""Figures of a fit: what it predicts against what was measured, and how it converged."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..channels.profile import NoiseProfile
from ..channels.report import FitCheck
from ..errors import TNNoiseError
from . import style
from .device_map import DeviceMap
from .panels import RESIDUAL_RANGE, residual_panel


def plot_decay(profile: NoiseProfile, *, layer: int | None = None) -> Figure:
    """Measured against predicted signal on held-out settings, and where they differ.

    Args:
        profile: A fitted profile.
        layer: The layer to show; by default up to six.
    """
    layers = style.chosen_layers(profile, layer)
    checks = profile.report.checks if profile.report else ()
    by_layer = {k: own for k in layers if (own := [c for c in checks if c.layer == k])}
    if not by_layer:
        raise TNNoiseError("The profile has no held-out checks. Plot one that fit() returned.")
    device = None if profile.graph.is_chain else DeviceMap(profile)
    width = 11 if device is None else 5.3 + device.width
    height = 3.1 if device is None else max(3.1, device.height)
    figure = style.new_figure(width, 0.5 + height * len(by_layer))
    # Beside a map, which has no axis of its own, the left panel's labels come out of its share.
    ratios = None if device is None else (4.5, device.width)
    panels = figure.subplots(len(by_layer), 2, squeeze=False, width_ratios=ratios)
    for (left, right), (index, own) in zip(panels, by_layer.items(), strict=True):
        if len({check.depth for check in own}) > 1:
            _against_depth(left, own, profile.physical_qubits)
        elif device is None:
            _along_chain(left, own, profile.physical_qubits)
        else:
            _by_rank(left, own)
        left.set(ylabel="share of the ideal signal", title=f"Layer {index}")
        left.legend(frameon=False, fontsize="small")
        style.tidy(left)
        if device is None:
            _residuals(right, own, profile.physical_qubits)
        else:
            title = "Residuals, largest of all depths"
            device.draw(right, residual_panel(title, own, profile.graph))
    note = style.layers_note(profile, layer)
    figure.suptitle(f"Held-out settings (points) against the model (lines){note}")
    return figure


def _draw(axes: Axes, x: Sequence[float], checks: list[FitCheck], index: int, label: str) -> None:
    look = style.series(index, 5 if len(checks) <= 30 else 3)
    line = {"color": look["color"], "linewidth": 1.2}
    if len(checks) == 1:
        line |= {"marker": "_", "markersize": 30}
    axes.plot(x, [check.predicted for check in checks], **line)
    values, stds = np.transpose([(check.measured, check.measured_std) for check in checks])
    axes.errorbar(x, values, stds, linestyle="none", elinewidth=0.8, label=label, **look)


def _against_depth(axes: Axes, checks: list[FitCheck], qubits: Sequence[int]) -> None:
    """The places of slowest, median and fastest decay."""
    places = defaultdict(list)
    for check in sorted(checks, key=lambda check: check.depth):
        places[check.sites].append(check)
    ranked = sorted(places, key=lambda sites: -places[sites][-1].predicted)
    names = {0: " (best)", len(ranked) // 2: " (median)", len(ranked) - 1: " (worst)"}
    for index, (rank, name) in enumerate(names.items()):
        own = places[ranked[rank]]
        label = "qubits " + ", ".join(str(qubits[site]) for site in ranked[rank])
        _draw(axes, [check.depth for check in own], own, index, label + name * (len(ranked) > 2))
    axes.set_xlabel("repeats of the layer")
    axes.locator_params(axis="x", integer=True)


def _along_chain(axes: Axes, checks: list[FitCheck], qubits: Sequence[int]) -> None:
    ordered = sorted(checks, key=lambda check: sum(check.sites) / len(check.sites))
    centres = [float(np.mean(check.sites)) for check in ordered]
    _draw(axes, centres, ordered, 0, f"depth {checks[0].depth}")
    style.label_chain(axes, qubits, 10)


def _by_rank(axes: Axes, checks: list[FitCheck]) -> None:
    ranked = sorted(checks, key=lambda check: -check.predicted)
    _draw(axes, range(1, len(ranked) + 1), ranked, 0, f"depth {checks[0].depth}")
    axes.set_xlabel("groups of neighbours, from best to worst")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)


def _residuals(axes: Axes, checks: list[FitCheck], qubits: Sequence[int]) -> None:
    depths = sorted({check.depth for check in checks})
    centres = np.unique([np.mean(check.sites) for check in checks])
    scores = np.full((len(depths), len(centres)), np.nan)
    for check in checks:
        if check.measured_std > 0:
            cell = depths.index(check.depth), np.searchsorted(centres, np.mean(check.sites))
            scores[cell] = (check.measured - check.predicted) / check.measured_std
    edges = np.r_[-0.6, (centres[1:] + centres[:-1]) / 2, len(qubits) - 0.4]
    rows = np.arange(len(depths) + 1) - 0.5
    mesh = axes.pcolormesh(
        edges, rows, scores, cmap=style.DIVERGING, vmin=-RESIDUAL_RANGE, vmax=RESIDUAL_RANGE
    )
    axes.set_yticks(range(len(depths)), list(map(str, depths)))
    axes.set(ylabel="repeats of the layer", title="Measured minus predicted")
    style.label_chain(axes, qubits, 10)
    axes.figure.colorbar(mesh, ax=axes, label="standard errors", extend="both")


def plot_training(profile: NoiseProfile) -> Figure:
    """The curves that the fit recorded, such as its loss at each step."""
    style.chosen_layers(profile, None)
    panels = defaultdict(list)
    for key, curve in (profile.report.history if profile.report else {}).items():
        name, _, layer = key.partition("_layer_")
        if curve:
            panels[name].append((layer, np.array(curve, dtype=float)))
    if not panels:
        raise TNNoiseError("The profile has no training history. Plot one that fit() returned.")
    figure = style.new_figure(max(5.5, 3.2 * len(panels)), 3.4)
    for axes, (name, curves) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for index, (layer, values) in enumerate(curves):
            label = style.as_text(f"layer {layer}")
            axes.plot(
                values, label=label, markevery=-(-len(values) // 30), **style.series(index, 3)
            )
        axes.set(xlabel="step", title=style.as_text(name.replace("_", " ")))
        if "loss" in name:
            axes.set_ylabel("per shot")
            axes.ticklabel_format(axis="y", useOffset=False)
        elif all((values > 0).all() for _, values in curves):
            axes.set_yscale("log")
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        style.tidy(axes)
        if len(curves) > 1:
            axes.legend(frameon=False, fontsize="small")
    figure.suptitle("Training history")
    if profile.report and any(check.depth > 2 for check in profile.report.checks):
        figure.supxlabel("The loss rises where deeper settings join the fit.", fontsize="small")
    return figure
