"""Weak bricks on a lattice, where exact contractions are out of reach.

The results here are exact to second order in the noise on a graph without triangles.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from .bricks import Brick, embed
from .graph import Sites

# A message differs from the identity by the noise, so each round gains two digits or more.
_ROUNDS = 4


class NearMarginals:
    """As ``light_cone.Marginals``, with each neighbour of the sites taken as fully mixed."""

    def __init__(self, bricks: Sequence[Brick]) -> None:
        self._bricks = bricks
        self._at: dict[int, list[int]] = defaultdict(list)
        for index, brick in enumerate(bricks):
            for site in brick.sites:
                self._at[site].append(index)

    def ptm(self, sites: Sites) -> np.ndarray:
        total = np.eye(4 ** len(sites))
        for brick in self.within(sites):
            total = embed([brick], sites) @ total
        return total

    def process_fidelity(self, sites: Sites) -> float:
        if len(sites) <= 2:
            return float(self.ptm(sites).diagonal().mean())
        return mean_diagonal(self.within(sites))

    def within(self, sites: Sites) -> list[Brick]:
        """The bricks that touch the sites, of which those on the edge lose their outer site."""
        inside = set(sites)
        bricks = []
        for index in sorted(set().union(*(self._at[site] for site in sites))):
            own, ptm = self._bricks[index]
            if own[0] not in inside:
                own, ptm = own[1:], ptm[:4, :4]
            elif own[-1] not in inside:
                own, ptm = own[:1], ptm[::4, ::4]
            bricks.append(Brick(own, ptm))
        return bricks


def mean_diagonal(bricks: Iterable[Brick]) -> float:
    """The trace of the bricks' product over that of the identity, by belief propagation.

    The bricks of one place are multiplied first, since two of them would close a short loop. Each
    place then tells each of its sites, as a 4x4 matrix, what it does there on average.
    """
    factors: dict[Sites, np.ndarray] = {}
    for sites, ptm in bricks:
        factors[sites] = ptm @ factors[sites] if sites in factors else ptm
    messages: dict[int, dict[Sites, np.ndarray]] = defaultdict(dict)
    for sites, ptm in factors.items():
        for site in sites:
            messages[site][sites] = ptm if len(sites) == 1 else np.eye(4)
    pairs = {sites: ptm.reshape(4, 4, 4, 4) for sites, ptm in factors.items() if len(sites) == 2}

    def around(site: int, place: Sites) -> np.ndarray:
        """The rest of the site's loop in time: from after the place, around to before it."""
        position = list(messages[site]).index(place)
        maps = list(messages[site].values())
        return _product([*maps[position + 1 :], *maps[:position]])

    for _ in range(_ROUNDS):
        for (a, b), tensor in pairs.items():
            messages[a][a, b] = np.einsum("opij,jp->oi", tensor, around(b, (a, b))) / 4
            messages[b][a, b] = np.einsum("opij,io->pj", tensor, around(a, (a, b))) / 4
            for site in (a, b):
                messages[site][a, b] /= messages[site][a, b][0, 0]
    at_site = {site: np.trace(_product(own.values())) / 4 for site, own in messages.items()}
    total = np.prod(list(at_site.values()))
    for (a, b), tensor in pairs.items():
        both = np.einsum("opij,io,jp", tensor, around(a, (a, b)), around(b, (a, b))) / 16
        total *= both / (at_site[a] * at_site[b])
    return float(total)


def distance(first: Sequence[Brick], second: Sequence[Brick]) -> float:
    """``|A - B|_F^2 / 4^n``."""

    def overlap(a: Sequence[Brick], b: Sequence[Brick]) -> float:
        return mean_diagonal([*b, *(Brick(sites, ptm.T) for sites, ptm in reversed(a))])

    mixed = overlap(first, second) + overlap(second, first)
    return max(0.0, overlap(first, first) + overlap(second, second) - mixed)


def _product(maps: Iterable[np.ndarray]) -> np.ndarray:
    return reduce(lambda earlier, later: later @ earlier, maps, np.eye(4))
