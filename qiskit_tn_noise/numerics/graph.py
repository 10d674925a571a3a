"""Which sites are neighbours."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import rustworkx as rx

#: Some sites, in ascending order.
Sites = tuple[int, ...]


class Graph:
    """Sites, numbered from 0, and the couplers that join them."""

    def __init__(self, num_sites: int, couplers: Iterable[Sequence[int]]) -> None:
        self.num_sites = num_sites
        self.couplers: list[Sites] = sorted({tuple(sorted(map(int, pair))) for pair in couplers})
        self._graph: rx.PyGraph = rx.PyGraph()
        self._graph.add_nodes_from(range(num_sites))
        self._graph.add_edges_from_no_data([(a, b) for a, b in self.couplers])

    @staticmethod
    @lru_cache(maxsize=64)
    def path(num_sites: int) -> Graph:
        """A chain."""
        return Graph(num_sites, [(site, site + 1) for site in range(num_sites - 1)])

    @staticmethod
    def covering(num_sites: int, places: Iterable[Sequence[int]]) -> Graph:
        """The chain if it holds the places, and else the graph of just their pairs."""
        pairs = [place for place in places if len(place) == 2]
        return Graph.path(num_sites) if are_along_chain(pairs) else Graph(num_sites, pairs)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Graph):
            return NotImplemented
        return self.num_sites == other.num_sites and self.couplers == other.couplers

    def __hash__(self) -> int:
        return hash((self.num_sites, *self.couplers))

    @property
    def is_path(self) -> bool:
        return self == Graph.path(self.num_sites)

    @cached_property
    def is_chain(self) -> bool:
        """Whether this is the path, perhaps with gaps."""
        return are_along_chain(self.couplers)

    @property
    def singles(self) -> list[Sites]:
        """Each site by itself."""
        return [(site,) for site in range(self.num_sites)]

    def holds(self, sites: Sequence[int]) -> bool:
        """Whether these are one site or the two of a coupler, in any order."""
        if not all(0 <= site < self.num_sites for site in sites):
            return False
        return len(sites) == 1 or (len(sites) == 2 and self._graph.has_edge(*map(int, sites)))

    def neighbours(self, site: int) -> list[int]:
        return sorted(self._graph.neighbors(site))

    def pieces(self) -> list[Sites]:
        """The connected parts."""
        return sorted(tuple(sorted(piece)) for piece in rx.connected_components(self._graph))

    def tree_from(self, root: int) -> list[tuple[int, int]]:
        """The parent and child of each step of a breadth-first walk through the root's piece."""
        steps: list[tuple[int, int]] = []
        queue = [root]
        reached = {root}
        for parent in queue:  # which grows on the way
            children = [site for site in self.neighbours(parent) if site not in reached]
            steps += [(parent, child) for child in children]
            queue += children
            reached.update(children)
        return steps

    @cached_property
    def distances(self) -> np.ndarray:
        """The fewest couplers between each two sites; infinite between pieces."""
        return rx.distance_matrix(self._graph, null_value=np.inf)

    def distant_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the higher site of every pair that no coupler joins."""
        lower, higher = np.nonzero(np.triu(self.distances > 1))
        return lower, higher

    def colour(self, sites: Sites) -> int:
        """A number that differs between any two couplers which share a site; 0 for one site."""
        return self._colours.get(tuple(sorted(sites)), 0)

    @cached_property
    def num_colours(self) -> int:
        return 1 + max(self._colours.values(), default=0)

    @cached_property
    def _colours(self) -> dict[Sites, int]:
        """The fewest colours on a graph without odd loops, and at most one more on any other."""
        greedy = self._greedy_colours()
        most_at_a_site = max(map(self._graph.degree, range(self.num_sites)), default=0)
        if max(greedy.values(), default=-1) < most_at_a_site:
            return greedy
        if rx.is_bipartite(self._graph):
            found = rx.graph_bipartite_edge_color(self._graph)
        else:
            found = rx.graph_misra_gries_edge_color(self._graph)
        better = {coupler: found[index] for index, coupler in enumerate(self.couplers)}
        return min(greedy, better, key=lambda colours: max(colours.values()))

    def _greedy_colours(self) -> dict[Sites, int]:
        """In the couplers' order, so that the colours of a chain alternate from 0."""
        colours: dict[Sites, int] = {}
        taken: list[set[int]] = [set() for _ in range(self.num_sites)]
        for a, b in self.couplers:
            used = taken[a] | taken[b]
            colours[a, b] = colour = min(set(range(len(used) + 1)) - used)
            taken[a].add(colour)
            taken[b].add(colour)
        return colours


@dataclass(frozen=True)
class Tiling:
    """A graph's sites, dealt into tiles. A joint is a coupler between two tiles."""

    graph: Graph
    tiles: list[Sites]

    @cached_property
    def tile_of(self) -> dict[int, int]:
        """The index of each site's tile."""
        return {site: index for index, tile in enumerate(self.tiles) for site in tile}

    @cached_property
    def joints(self) -> list[Sites]:
        joints: list[Sites] = [
            (a, b) for a, b in self.graph.couplers if self.tile_of[a] != self.tile_of[b]
        ]
        # In few sheets, so that a brick's light cone does not run across the lattice.
        return joints if self.graph.is_chain else sorted(joints, key=self.graph.colour)

    @cached_property
    def joints_at(self) -> list[list[int]]:
        """For each tile, the indices among ``places`` of the joints that touch it."""
        found: list[list[int]] = [[] for _ in self.tiles]
        for index, joint in enumerate(self.joints, len(self.tiles)):
            for site in joint:
                found[self.tile_of[site]].append(index)
        return found

    @cached_property
    def places(self) -> list[Sites]:
        """Where the local model has its bricks, in time order."""
        return self.tiles + self.joints

    @cached_property
    def tile_graph(self) -> Graph:
        """The graph whose sites are the tiles."""
        return Graph(len(self.tiles), [(self.tile_of[a], self.tile_of[b]) for a, b in self.joints])


def are_along_chain(places: Iterable[Sequence[int]]) -> bool:
    """Whether each place is one site or two consecutive ones."""
    return all(abs(place[-1] - place[0]) <= 1 for place in places)


def left_site(sites: Sequence[int]) -> int:
    """The first of consecutive sites. Whatever works on chains alone finds its place by this."""
    if sites[-1] - sites[0] != len(sites) - 1:
        raise ValueError(f"The sites {sites} are not consecutive on a chain.")
    return sites[0]
