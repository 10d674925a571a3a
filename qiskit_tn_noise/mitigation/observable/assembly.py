"""The noise of a layer that was never learned, from the places of layers that were."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...channels.channel import Channel
from ...channels.marginals import in_few_sheets, marginals
from ...channels.profile import NoiseProfile
from ...errors import TNNoiseError
from ...layers import Layer
from ...numerics.graph import Sites, Tiling

# A donor's likeness counts this much less with each tile further from the place that it lends to.
_FALL_WITH_DISTANCE = 4.0
#: A qubit that was never seen idle gets this share of its error at a gate, give or take as much.
IDLE_SHARE = 0.5
# Where no qubit was seen idle in two surroundings, a neighbour's gate is taken to add this share of
# a qubit's own error at a gate.
_SPECTATOR_SHARE = 0.1
# An observable meets about this many sites, over which their own differences average out.
_SITES_MET = 9


class Recipe(NamedTuple):
    """How to assemble a layer's noise.

    Attributes:
        donors: For each place of the tiling, the learned layer that lends its noise.
        guessed: The idle sites that have a gate in every learned layer.
    """

    tiling: Tiling
    donors: list[int]
    guessed: frozenset[Sites]

    def marginals(self, learned: Sequence[Channel]) -> list[np.ndarray]:
        places = self.tiling.places
        lent: dict[Sites, np.ndarray] = {}
        for donor in set(self.donors):
            own = [sites for sites, k in zip(places, self.donors, strict=True) if k == donor]
            lent.update(zip(own, marginals(learned[donor], own), strict=True))
        for sites in self.guessed:
            lent[sites] = np.eye(4) + IDLE_SHARE * (lent[sites] - np.eye(4))
        return [lent[sites] for sites in places]

    def channel(self, learned: Sequence[Channel]) -> Channel:
        bricks = in_few_sheets(self.tiling, self.marginals(learned))
        return Channel(self.tiling.graph.num_sites, bricks=bricks)


class Donors:
    """A profile's layers, as lenders of noise."""

    def __init__(self, profile: NoiseProfile) -> None:
        self._profile = profile
        self._gates = [_block_gates(layer) for layer in profile.frozen_layers]

    def recipe(self, layer: Layer) -> Recipe:
        """Raises ``TNNoiseError`` if a gate was never learned."""
        tiles = layer.blocks
        if not layer.is_one_sheet:
            raise self._refusal(layer, [tile for tile in tiles if len(tile) > 2])
        wanted = _block_gates(layer)
        matches = np.array(
            [
                [tile in has and np.abs(has[tile] - wanted[tile]).max() < 1e-9 for tile in tiles]
                for has in self._gates
            ]
        )
        missing = [tile for tile, found in zip(tiles, matches.T, strict=True) if not found.any()]
        if gates := [tile for tile in missing if len(tile) > 1]:
            raise self._refusal(layer, gates)
        # A whole device is learned once for many circuits. A chain is cheap to learn again.
        graph = self._profile.graph
        if graph.is_chain and (missing or all(own.couplers for own in self._profile.frozen_layers)):
            raise self._refusal(layer, [])
        # A donor must match on the spot. Among those, the one whose surroundings match best wins.
        tiling = Tiling(graph, list(tiles))
        ends = np.array([(tiling.tile_of[at[0]], tiling.tile_of[at[-1]]) for at in tiling.places])
        distances = tiling.tile_graph.distances[ends].mean(axis=1)
        likeness = matches @ _FALL_WITH_DISTANCE**-distances.T
        likeness[:, : len(tiles)] += 2 * likeness.max() * matches
        for own, has in zip(likeness, self._gates, strict=True):
            own[len(tiles) :][[joint in has for joint in tiling.joints]] = -1
        return Recipe(tiling, likeness.argmax(axis=0).tolist(), frozenset(missing))

    def doubts(self, recipes: Sequence[Recipe]) -> list[np.ndarray]:
        """For each recipe, the decay ``(2, sites)`` that it may lack, and may have in excess.

        A site's noise depends on which of its neighbours run gates. By how much is read off the
        sites that were learned idle in different surroundings.
        """
        graph = self._profile.graph
        adjacent = graph.distances == 1
        decays = np.array(
            [
                [1 - np.trace(ptm[1:, 1:]) / 3 for ptm in marginals(channel, graph.singles)]
                for channel in self._profile.channels
            ]
        )
        busy = np.array([_busy(list(has), graph.num_sites) for has in self._gates])
        crowds = busy @ adjacent.astype(int)
        has_gates = np.asarray(busy.any(axis=1))
        per_neighbour = _spectator_decay(decays, busy, crowds)
        doubts = []
        for tiling, donors, guessed in recipes:
            own = _busy(tiling.tiles, graph.num_sites)
            donor = [donors[tiling.tile_of[site]] for site in range(graph.num_sites)]
            lent = donor, np.arange(graph.num_sites)
            more = own @ adjacent.astype(int) - crowds[lent]
            # A layer without gates takes no time, and the wait for one may be the whole effect.
            more[(more == 0) & ~has_gates[donor]] = own.any()
            change = per_neighbour * more
            for (site,) in guessed:
                change[site] = IDLE_SHARE * decays[donor[site], site]
            doubts.append(np.maximum([change, -change], 0))
        return doubts

    def _refusal(self, layer: Layer, gates: Sequence[Sites]) -> TNNoiseError:
        def physical(places: Sequence[Sites]) -> str:
            named = [tuple(self._profile.physical_qubits[s] for s in sites) for sites in places]
            return f"{named[:8]}" + f" and {len(named) - 8} more" * (len(named) > 8)

        cause = "is without gates, which would give the noise of idle qubits"
        return TNNoiseError(
            "The circuit has a layer that the profile lacks, with gates on "
            f"{physical(layer.couplers)}. It cannot be assembled either, because no learned "
            f"layer {f'has its gates on {physical(gates)}' if gates else cause}. Learn the noise "
            "for this circuit with learn_noise([circuit], backend)."
        )


def _spectator_decay(decays: np.ndarray, busy: np.ndarray, crowds: np.ndarray) -> float:
    """The decay that one more gate nearby adds to a site. The arrays are ``(layers, sites)``."""
    slopes = []
    # Among equal crowds, a layer without gates comes first.
    ranks = crowds + 0.5 * busy.any(axis=1, keepdims=True)
    for own, is_idle, rank in zip(decays.T, ~busy.T, ranks.T, strict=True):
        if len(set(rank[is_idle])) > 1:
            change = own[is_idle][rank[is_idle].argmax()] - own[is_idle][rank[is_idle].argmin()]
            slopes.append(change / max(1, np.ptp(rank[is_idle].astype(int))))
    if not slopes:
        return _SPECTATOR_SHARE * float(np.median(decays[busy])) if busy.any() else 0.0
    return float(np.sqrt(np.mean(slopes) ** 2 + np.var(slopes) / min(len(slopes), _SITES_MET)))


def _busy(blocks: Sequence[Sites], num_sites: int) -> np.ndarray:
    return np.isin(range(num_sites), [site for own in blocks if len(own) == 2 for site in own])


def _block_gates(layer: Layer) -> dict[Sites, np.ndarray]:
    """The transfer matrix of each block of one or two sites."""
    gates = {block: np.eye(4 ** len(block)) for block in layer.blocks if len(block) <= 2}
    for brick in layer.bricks:
        if brick.sites in gates:
            gates[brick.sites] = brick.ptm @ gates[brick.sites]
    return gates
