"""The figure of mitigated values."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from qiskit.primitives import PubResult

from ..errors import TNNoiseError
from . import style

_HATCHES = ("", "///", "...", "xxx")
MAX_LABELS = 20


def plot_mitigation(
    result: PubResult, *, ideal: ArrayLike | None = None, labels: Sequence[str] | None = None
) -> Figure:
    """Mitigated values beside the raw ones, above the parts of their standard errors.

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
    figure = style.new_figure(float(np.clip(5.5 + 0.4 * len(values), 6, 12)), 5.2)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    if ideal is not None:
        top.hlines(np.ravel(ideal), x - 0.38, x + 0.38, color="black", linewidth=1, label="ideal")
    size = 6 if few else 3
    for index, shift, key, label in (
        (1, -0.22, "evs_unmitigated", "raw"),
        (2, 0.0, "evs_readout_only", "readout mitigated"),
    ):
        look = {**style.series(index, size), "markerfacecolor": "none"}
        top.plot(x + shift, np.ravel(metadata[key]), linestyle="none", label=label, **look)
    top.errorbar(x + 0.22, values, stds, linestyle="none", label="TEM", **style.series(0, size))
    top.set_ylabel("expectation value")
    # Variances add up, so each part fills its share of the variance in a bar of the whole error.
    variances = {name: np.ravel(part) ** 2 for name, part in metadata["error_budget"].items()}
    base = np.zeros(len(values))
    for index, (name, variance) in enumerate(variances.items()):
        height = np.divide(variance, stds, out=np.zeros(len(values)), where=stds > 0)
        colour = style.COLOURS[(5, 4, 3, 2)[index % 4]]
        hatch = _HATCHES[index % 4]
        bottom.bar(x, height, 0.6, base, color=colour, hatch=hatch, label=name)
        base = base + height
    bottom.set_ylabel("standard error,\nsplit by variance")
    step = -(-len(values) // MAX_LABELS)
    names = [style.as_text(name) for name in (x if labels is None else np.ravel(labels))[::step]]
    slanted = {"rotation": 40, "ha": "right"} if sum(map(len, names)) > 50 else {}
    bottom.set_xticks(x[::step], names, **slanted)
    bottom.set_xlim(-0.7, len(values) - 0.3)
    for axes in (top, bottom):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        style.tidy(axes)
    figure.align_ylabels()
    figure.suptitle("Mitigated values and their error budget")
    return figure
