"""Channels put together from their marginals: twirled channels, and layers never learned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ...channels.channel import Channel
from ...channels.layer import is_one_sheet, layer_blocks, layer_bricks
from ...channels.marginals import from_marginals, marginals
from ...channels.twirl import Twirl
from ...numerics import mpo
from ...numerics.bricks import Brick, merge
from ...numerics.graph import Graph, Sites, Tiling
from ...numerics.pauli import is_diagonal

# The root-mean-square error, for each site, at which bricks may stand for a twirled channel.
BRICK_TOLERANCE = 2e-5
# A donor's likeness counts this much less with each tile further from the place that it lends to.
_FALL_WITH_DISTANCE = 4.0


def _in_few_sheets(tiling: Tiling, ptms: Sequence[np.ndarray]) -> list[Brick]:
    """The bricks that have the given marginals on the tiling's places."""
    bricks = from_marginals(tiling, ptms)
    count = len(tiling.tiles)
    joints = sorted(bricks[count:], key=lambda brick: tiling.graph.colour(brick.sites))
    return merge(bricks[:count] + joints)


def twirled(channel: Channel, layer: QuantumCircuit, twirl: Twirl) -> Channel:
    """The twirled channel: as two sheets of bricks where they are accurate, else as an MPO."""
    n = channel.num_qubits
    if is_pauli(channel) or not len(twirl.after):
        return channel
    exact = Channel(n, mpo_tensors=twirl.exactly(channel.to_arrays()))
    tiles = [block[k : k + 2] for block in layer_blocks(layer) for k in range(0, len(block), 2)]
    tiling = Tiling(twirl.graph, tiles)
    found = zip(tiling.places, marginals(exact, tiling.places), strict=True)
    bricks = _in_few_sheets(tiling, [ptm * twirl.mask(sites) for sites, ptm in found])
    bricks = twirl.each_brick(bricks)
    if mpo.distance(mpo.from_bricks(n, bricks), exact.to_arrays()) <= n * BRICK_TOLERANCE**2:
        return Channel(n, bricks=bricks)
    return exact


def is_pauli(channel: Channel) -> bool:
    """Whether the transfer matrix is diagonal."""
    if channel.bricks is not None and all(is_diagonal(brick.ptm) for brick in channel.bricks):
        return True
    return all(is_diagonal(tensor.transpose(0, 3, 1, 2)) for tensor in channel.to_arrays())


class Recipe(NamedTuple):
    """The index of the learned layer that lends its noise to each place of a tiling."""

    tiling: Tiling
    donors: list[int]

    def channel(self, learned: Sequence[Channel]) -> Channel:
        places = self.tiling.places
        lent: dict[Sites, np.ndarray] = {}
        for donor in set(self.donors):
            own = [sites for sites, k in zip(places, self.donors, strict=True) if k == donor]
            lent.update(zip(own, marginals(learned[donor], own), strict=True))
        bricks = _in_few_sheets(self.tiling, [lent[sites] for sites in places])
        return Channel(self.tiling.graph.num_sites, bricks=bricks)


def find_recipe(
    layer: QuantumCircuit, learned: Sequence[QuantumCircuit], graph: Graph
) -> Recipe | list[Sites]:
    """How to assemble the layer's noise, or else the blocks that no learned layer has."""
    tiles = layer_blocks(layer)
    if not is_one_sheet(layer):
        return [tile for tile in tiles if len(tile) > 2]
    wanted = _block_gates(layer)
    matches = np.array(
        [
            [tile in has and np.allclose(has[tile], wanted[tile], atol=1e-9) for tile in tiles]
            for has in map(_block_gates, learned)
        ]
    )
    if missing := [tile for tile, found in zip(tiles, matches.T, strict=True) if not found.any()]:
        return missing
    # A donor must match on the spot. Among those, the one whose surroundings match best wins.
    tiling = Tiling(graph, tiles)
    distances = []
    for sites in tiling.places:
        touched = list({tiling.tile_of[site] for site in sites})
        distances.append(tiling.tile_graph.distances[touched].mean(axis=0))
    nearness = _FALL_WITH_DISTANCE ** -np.transpose(distances)
    return Recipe(tiling, (matches @ nearness).argmax(axis=0).tolist())


def _block_gates(layer: QuantumCircuit) -> dict[Sites, np.ndarray]:
    """The transfer matrix of each block of one or two sites."""
    gates = {block: np.eye(4 ** len(block)) for block in layer_blocks(layer) if len(block) <= 2}
    for brick in layer_bricks(layer):
        if brick.sites in gates:
            gates[brick.sites] = brick.ptm @ gates[brick.sites]
    return gates
