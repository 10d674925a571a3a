"""The figure of mitigated values."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from qiskit.primitives import PubResult

from ..errors import TNNoiseError
from . import style

_HATCHES = ("", "///", "...", "xxx")
MAX_LABELS = 20
_MAX_CURVES = 4


def plot_mitigation(
    result: PubResult, *, ideal: ArrayLike | None = None, labels: Sequence[str] | None = None
) -> Figure:
    """Mitigated values beside the raw ones, above the parts of their standard errors.

    For amplified noise, a third panel has the first few values at each gain, with the fitted curve
    and the value that a rough TEM map gives.

    Args:
        result: One PUB's result, from ``TEMEstimator`` or ``TEM.mitigate``.
        ideal: The exact values, where they are known.
        labels: A name for each value.
    """
    metadata = getattr(result, "metadata", {})
    if "error_budget" not in metadata:
        raise TNNoiseError("Expected one PUB's mitigated result, such as job.result()[0].")
    values = np.ravel(result.data.evs)
    stds = np.ravel(result.data.stds)
    for name, given in (("ideal", ideal), ("labels", labels)):
        if given is not None and np.size(given) != len(values):
            raise TNNoiseError(f"{name} must have one entry for each of the {len(values)} values.")
    x = np.arange(len(values))
    few = len(values) <= MAX_LABELS
    amplification = metadata.get("amplification")
    heights = (2, 1, 2) if amplification else (2, 1)
    figure = style.new_figure(float(np.clip(5.5 + 0.4 * len(values), 6, 12)), 1.73 * sum(heights))
    top, bottom, *others = figure.subplots(len(heights), height_ratios=heights)
    top.sharex(bottom)
    top.tick_params(labelbottom=False)
    if ideal is not None:
        top.hlines(np.ravel(ideal), x - 0.38, x + 0.38, color="black", linewidth=1, label="ideal")
    size = 6 if few else 3
    for index, shift, key, label in (
        (1, -0.22, "evs_unmitigated", "raw"),
        (2, 0.0, "evs_readout_only", "readout mitigated"),
    ):
        look = {**style.series(index, size), "markerfacecolor": "none"}
        top.plot(x + shift, np.ravel(metadata[key]), linestyle="none", label=label, **look)
    method = "extrapolated" if amplification else "TEM"
    top.errorbar(x + 0.22, values, stds, linestyle="none", label=method, **style.series(0, size))
    top.set_ylabel("expectation value")
    # Variances add up, so each part fills its share of the variance in a bar of the whole error.
    variances = {name: np.ravel(part) ** 2 for name, part in metadata["error_budget"].items()}
    if amplification:
        del variances["truncation"]  # no map is used
    base = np.zeros(len(values))
    for index, (name, variance) in enumerate(variances.items()):
        height = np.divide(variance, stds, out=np.zeros(len(values)), where=stds > 0)
        colour = style.COLOURS[(5, 4, 3, 2)[index % 4]]
        hatch = _HATCHES[index % 4]
        bottom.bar(x, height, 0.6, base, color=colour, hatch=hatch, label=name)
        base = base + height
    bottom.set_ylabel("standard error,\nsplit by variance")
    step = -(-len(values) // MAX_LABELS)
    all_names = x if labels is None else np.ravel(labels)
    if amplification:
        _plot_gains(others[0], amplification, values, stds, all_names)
    names = [style.as_text(name) for name in all_names[::step]]
    slanted = {"rotation": 40, "ha": "right"} if sum(map(len, names)) > 50 else {}
    bottom.set_xticks(x[::step], names, **slanted)
    bottom.set_xlim(-0.7, len(values) - 0.3)
    for axes in (top, bottom, *others):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        style.tidy(axes)
    figure.align_ylabels()
    figure.suptitle("Mitigated values and their error budget")
    return figure


def _plot_gains(
    axes: Axes,
    amplification: Mapping[str, np.ndarray],
    values: np.ndarray,
    stds: np.ndarray,
    names: np.ndarray,
) -> None:
    gains, curve_gains = amplification["gains"], amplification["curve_gains"]
    keys = ("evs", "stds", "curve_evs", "curve_stds")
    rows = zip(*(np.reshape(amplification[key], (len(values), -1)) for key in keys), strict=True)
    for index, (evs, errors, curve, band) in zip(range(_MAX_CURVES), rows, strict=False):
        look = style.series(index)
        axes.fill_between(curve_gains, curve - band, curve + band, color=look["color"], alpha=0.15)
        axes.plot(curve_gains, curve, color=look["color"], linewidth=1)
        name = f"value {style.as_text(names[index])}"
        axes.errorbar(gains, evs, errors, linestyle="none", label=name, **look)
        axes.errorbar(0, values[index], stds[index], markerfacecolor="white", **look)
    of_tem = np.ravel(amplification["evs_tem"])[:_MAX_CURVES]
    axes.scatter(0 * of_tem, of_tem, marker="x", color=style.GREY, label="rough TEM")
    axes.set_xlabel("noise gain")
    axes.set_ylabel("expectation value")
