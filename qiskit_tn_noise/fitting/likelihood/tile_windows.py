"""The windows of a layer: which neighbouring tiles have their outcomes fitted together.

A tile is a gate pair or idle sites, and only noise joins tiles. So the probability of all outcomes
is nearly a product over the pairs of neighbouring tiles, divided by that of each tile as often as
the pairs count it in excess. On a chain that is a Markov chain of tiles.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...numerics.graph import Sites, Tiling


class Window(NamedTuple):
    """Some connected tiles.

    Attributes:
        tiles: Their indices.
        sites: Their sites, tile after tile. An outcome has the first as its most significant bit.
        given: The tiles whose own outcomes an earlier window has counted.
    """

    tiles: tuple[int, ...]
    sites: tuple[int, ...]
    given: tuple[int, ...] = ()

    @classmethod
    def of(cls, tiling: Tiling, tiles: Sequence[int], given: Iterable[int] = ()) -> "Window":
        sites = tuple(site for tile in tiles for site in tiling.tiles[tile])
        return cls(tuple(tiles), sites, tuple(given))

    def marginal(self, values: np.ndarray, sites: Sites) -> np.ndarray:
        """Sum the last axis of ``values``, the window's outcomes, to those of some of its sites."""
        return values @ self.outcome_map(sites)

    def outcome_map(self, sites: Sites) -> np.ndarray:
        """A matrix of 0 and 1 that says which outcome of the sites each of the window's holds."""
        return _outcome_map(len(self.sites), tuple(map(self.sites.index, sites)))


@cache
def _outcome_map(width: int, positions: tuple[int, ...]) -> np.ndarray:
    outcomes = np.arange(2**width)
    held = np.zeros_like(outcomes)
    for position in positions:
        held = 2 * held + ((outcomes >> (width - 1 - position)) & 1)
    return np.eye(2 ** len(positions))[held]


def pair_windows(tiling: Tiling) -> list[Window]:
    """The windows that are fitted: a tree through each piece, and then those that close loops."""
    graph = tiling.tile_graph
    windows = []
    for piece in graph.pieces():
        if len(piece) == 1:
            windows.append(Window.of(tiling, piece))
        for number, (parent, child) in enumerate(graph.tree_from(piece[0])):
            windows.append(Window.of(tiling, (parent, child), [parent] if number else []))
    in_tree = {tuple(sorted(window.tiles)) for window in windows}
    loops = [pair for pair in graph.couplers if pair not in in_tree]
    return windows + [Window.of(tiling, pair, pair) for pair in loops]


def triple_windows(tiling: Tiling) -> list[Window]:
    """Every tile with each two of its neighbours."""
    graph = tiling.tile_graph
    triples = {
        frozenset([first, middle, last]): (first, middle, last)
        for middle in range(graph.num_sites)
        for first, last in combinations(graph.neighbours(middle), 2)
    }
    return [Window.of(tiling, tiles) for tiles in triples.values()]


def by_tile(
    tiling: Tiling, windows: Sequence[Window], values: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Each tile's share of the windows' counts or probabilities, from the last that holds it."""
    holder = {tile: number for number, window in enumerate(windows) for tile in window.tiles}
    return [
        windows[holder[tile]].marginal(values[holder[tile]], sites)
        for tile, sites in enumerate(tiling.tiles)
    ]
