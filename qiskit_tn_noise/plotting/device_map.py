"""Draws panels on the device's layout: qubits as numbered discs, and couplers as bars."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection, LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..channels.profile import NoiseProfile
from ..numerics.graph import Sites
from . import style
from .layout import positions
from .panels import Panel

# Lengths in steps of the layout. A disc holds three digits, and leaves its couplers in sight.
_DISC = 0.64
_BAR = 0.3
_OFF_SCALE_DISC = 0.8
_OFF_SCALE_BAR = 0.5
_DIGIT_HEIGHT = 0.27
_MARGIN = 0.55
# Lengths in inches. The shortest step still gives digits of 7 points.
_SHORTEST_STEP = 0.37
_LONGEST_STEP = 0.6
_NARROWEST_MAP = 4.0  # holds a title
_LARGEST_MAP = 14.0  # beyond it the steps shrink, to keep the image within reason
_COLOUR_BAR = 0.12
_TITLE_AND_SCALE = 1.3  # above and below a map
_PAGE_WIDTH = 13.5
_NAME_WIDTH = 1.7  # of a place and its value, with a share of the words around them


class DeviceMap:
    """A profile's qubits and couplers, placed once for all the panels of a figure."""

    def __init__(self, profile: NoiseProfile) -> None:
        self.graph = profile.graph
        self.qubits = profile.physical_qubits
        self.spots = positions(self.graph, self.qubits)
        extent = self.spots.max(axis=0) + 2 * _MARGIN
        step = np.clip(_NARROWEST_MAP / extent.max(), _SHORTEST_STEP, _LONGEST_STEP)
        self.step = float(min(step, _LARGEST_MAP / extent.max()))
        self.size = np.maximum(self.step * extent, [_NARROWEST_MAP, 0])
        # The inches that a figure must allow for each panel.
        self.width = float(self.size[0]) + 0.2
        self.height = float(self.size[1]) + _TITLE_AND_SCALE

    def figure(self, title: str, panels: Sequence[Panel], row_length: int | None = None) -> Figure:
        """The panels in rows; with none, the bare layout."""
        panels = panels or [Panel("No errors", "", {}, 1.0)]
        row_length = row_length or max(2, int(_PAGE_WIDTH / self.width))
        num_rows = -(-len(panels) // row_length)
        num_columns = -(-len(panels) // num_rows)
        figure = style.new_figure(num_columns * self.width, 0.4 + num_rows * self.height)
        for index, panel in enumerate(panels, 1):
            self.draw(figure.add_subplot(num_rows, num_columns, index), panel)
        figure.suptitle(title, fontsize="x-large")
        return figure

    def draw(self, axes: Axes, panel: Panel) -> None:
        colours = matplotlib.colormaps[style.DIVERGING if panel.signed else style.SEQUENTIAL]
        if not panel.signed:
            colours = colours.with_extremes(over=style.ALARM)
        scale = ScalarMappable(Normalize(-panel.limit * panel.signed, panel.limit), colours)
        self._draw_couplers(axes, panel, scale)
        self._draw_qubits(axes, panel, scale)
        centre = self.spots.max(axis=0) / 2
        reach = self.size / self.step / 2
        axes.set_xlim(centre[0] - reach[0], centre[0] + reach[0])
        axes.set_ylim(centre[1] + reach[1], centre[1] - reach[1])
        axes.set(aspect="equal", title=panel.title, xticks=[], yticks=[], frame_on=False)
        if panel.values:
            self._draw_scale(axes, panel, scale)

    def _draw_couplers(self, axes: Axes, panel: Panel, scale: ScalarMappable) -> None:
        wires = [self.spots[list(coupler)] for coupler in self.graph.couplers]
        axes.add_collection(LineCollection(wires, colors="0.75", linewidths=1, zorder=1))
        # Where couplers cross, the worst lies on top.
        pairs = [sites for sites in panel.values if len(sites) == 2]
        pairs.sort(key=lambda sites: abs(panel.values[sites]))
        # Four bars fit around a disc, and more must be thinner.
        most_bars = max(len(self.graph.neighbours(site)) for site in range(len(self.qubits)))
        width = _BAR * 4 / max(4, most_bars)
        corners = []
        for sites in pairs:
            start, end = self.spots[list(sites)]
            dx, dy = (end - start) / np.linalg.norm(end - start)
            side = np.array([-dy, dx]) * (_OFF_SCALE_BAR if _is_off(panel, sites) else width) / 2
            corners.append([start + side, end + side, end - side, start - side])
        axes.add_collection(PolyCollection(corners, zorder=2, **_look(panel, pairs, scale)))

    def _draw_qubits(self, axes: Axes, panel: Panel, scale: ScalarMappable) -> None:
        look = _look(panel, self.graph.singles, scale)
        sizes = [_OFF_SCALE_DISC if _is_off(panel, site) else _DISC for site in self.graph.singles]
        discs = EllipseCollection(
            sizes, sizes, 0, units="xy", offsets=self.spots, offset_transform=axes.transData, **look
        )
        discs.set_zorder(3)
        axes.add_collection(discs)
        digits = max(3, len(str(max(self.qubits))))
        points = 72 * self.step * _DIGIT_HEIGHT * 3 / digits
        for (x, y), qubit, fill in zip(self.spots, self.qubits, look["facecolors"], strict=True):
            brightness = np.dot(fill[:3], (0.3, 0.59, 0.11))  # as the eye weighs red, green, blue
            colour = "black" if brightness > 0.5 else "white"
            label = axes.text(x, y, str(qubit), color=colour, fontsize=points, zorder=4)
            # Measuring a thousand labels for the figure's margins would take seconds.
            label.set(ha="center", va="center_baseline", in_layout=False)

    def _draw_scale(self, axes: Axes, panel: Panel, scale: ScalarMappable) -> None:
        """The colour bar, and under it the places that are beyond it."""
        thickness = _COLOUR_BAR / self.size[1]
        strip = axes.inset_axes((0.1, -1.5 * thickness, 0.8, thickness))
        beyond = [sites for sites in panel.values if _is_off(panel, sites)]
        beyond.sort(key=lambda sites: -abs(panel.values[sites]))
        room = int(self.size[0] / _NAME_WIDTH)
        names = []
        for sites in beyond[:room]:
            place = "\N{EN DASH}".join(str(self.qubits[site]) for site in sites)
            names.append(f"{place} ({panel.values[sites]:.3g})")
        if len(beyond) > room:
            names.append(f"{len(beyond) - room} more")
        extend = "neither" if not beyond else "both" if panel.signed else "max"
        axes.figure.colorbar(scale, strip, orientation="horizontal", extend=extend)
        strip.locator_params(axis="x", nbins=5)
        note = "off the scale: " + ", ".join(names) if beyond else ""
        strip.set_xlabel(f"{panel.unit}\n{note}", fontsize="small")


def _is_off(panel: Panel, sites: Sites) -> bool:
    return abs(panel.values.get(sites, 0)) > panel.limit


def _look(panel: Panel, places: Sequence[Sites], scale: ScalarMappable) -> dict[str, Any]:
    """A place with no value is white. One off the scale has a heavy rim, to be seen in grey too."""
    fills = scale.to_rgba(np.array([panel.values.get(sites, 0.0) for sites in places]))
    fills[[sites not in panel.values for sites in places]] = 1
    rims = ["0.35" if sites in panel.values else "0.75" for sites in places]
    off = [_is_off(panel, sites) for sites in places]
    return {
        "facecolors": fills,
        "edgecolors": np.where(off, "black", rims).tolist(),
        "linewidths": np.where(off, 2.0, 0.6),
    }
