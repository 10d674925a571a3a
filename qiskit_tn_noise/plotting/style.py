"""What the figures share. Series differ in marker as well as colour, for colour-blind readers."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes

from ..channels.profile import NoiseProfile, require_layer, require_profile

# The palette of Okabe and Ito, without its pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX"
GREY = "0.45"
DIVERGING = "RdBu_r"
# It darkens steadily and holds no red, so every reader can tell the alarm from it.
SEQUENTIAL = "YlGnBu"
ALARM = COLOURS[1]
MAX_LAYERS = 6


class Figure(matplotlib.figure.Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png")
        return stream.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def series(index: int, size: float = 5) -> dict[str, Any]:
    index %= len(COLOURS)
    return {"color": COLOURS[index], "marker": MARKERS[index], "markersize": size}


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.9")
    axes.set_axisbelow(True)


def chain_width(num_qubits: int) -> float:
    return float(np.clip(6 + 0.08 * num_qubits, 7, 12))


def label_chain(axes: Axes, qubits: Sequence[int], most: int = 25) -> None:
    """Name the sites on the x axis by their physical qubits."""
    step = -(-len(qubits) // most)
    axes.set_xticks(range(0, len(qubits), step), [str(qubit) for qubit in qubits[::step]])
    axes.set_xlim(-0.6, len(qubits) - 0.4)
    axes.set_xlabel("physical qubit, along the chain")


def as_text(text: object) -> str:
    """Keep a user's text from being read as a formula."""
    return str(text).replace("$", r"\$")


def chosen_layers(profile: NoiseProfile, layer: int | None) -> list[int]:
    """One layer, or the first few."""
    require_profile(profile)
    if layer is None:
        return list(range(min(len(profile.channels), MAX_LAYERS)))
    require_layer(profile, layer)
    return [layer]


def one_or_all_layers(profile: NoiseProfile, layer: int | None) -> list[int]:
    """For a map of the device, which merges the layers and so has room for any number."""
    chosen = chosen_layers(profile, layer)
    return list(range(len(profile.channels))) if layer is None else chosen


def layers_note(profile: NoiseProfile, layer: int | None) -> str:
    hidden = layer is None and len(profile.channels) > MAX_LAYERS
    return f" (the first {MAX_LAYERS} of {len(profile.channels)} layers)" * hidden
