"""Channels put together from their marginals: twirled channels, and layers never learned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ..numerics import mpo
from ..numerics.bricks import Brick, merge
from ..channels.channel import Channel
from ..channels.layer import is_one_sheet, layer_blocks, layer_bricks
from ..channels.twirl import Twirl

# The root-mean-square error, for each site, at which bricks may stand for a twirled channel.
BRICK_TOLERANCE = 2e-5


def marginals(tensors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The channel on each bond, with all other sites maximally mixed; on one site, the channel."""
    return mpo.marginals(tensors, min(2, len(tensors)))


def _single(pairs: Sequence[np.ndarray], site: int) -> np.ndarray:
    if len(pairs[0]) == 4:
        return pairs[0]
    return pairs[site][::4, ::4] if site < len(pairs) else pairs[-1][:4, :4]


def _connected(pair: np.ndarray) -> np.ndarray:
    """What is left of a two-site channel once each site's own part is taken out."""
    return pair @ np.linalg.pinv(np.kron(pair[::4, ::4], pair[:4, :4]))


def _bricks(tiles: Sequence[range], sources: Sequence[Sequence[np.ndarray]]) -> list[Brick]:
    """A brick on each tile, then one on each bond between, from ``sources`` in that order."""
    own, between = sources[: len(tiles)], sources[len(tiles) :]
    bricks = [
        Brick(tile.start, pairs[tile.start] if len(tile) == 2 else _single(pairs, tile.start))
        for tile, pairs in zip(tiles, own, strict=True)
    ]
    joints = [
        Brick(tile[-1], _connected(pairs[tile[-1]]))
        for tile, pairs in zip(tiles[:-1], between, strict=True)
    ]
    return merge(bricks + sorted(joints, key=lambda brick: brick.site % 2))


def twirled(channel: Channel, layer: QuantumCircuit, twirl: Twirl) -> Channel:
    """The twirled channel: as two sheets of bricks where they are accurate, else as an MPO."""
    n = channel.num_qubits
    if is_pauli(channel) or not len(twirl.after):
        return channel
    exact = twirl.exactly(channel.to_arrays())
    tiles = [block[k : k + 2] for block in layer_blocks(layer) for k in range(0, len(block), 2)]
    pairs = [
        pair * twirl.mask(range(site, min(site + 2, n)))
        for site, pair in enumerate(marginals(exact))
    ]
    bricks = twirl.each_brick(_bricks(tiles, [pairs] * (2 * len(tiles) - 1)))
    if mpo.distance(mpo.from_bricks(n, bricks), exact) <= n * BRICK_TOLERANCE**2:
        return Channel(n, bricks=bricks)
    return Channel(n, mpo_tensors=exact)


def is_pauli(channel: Channel) -> bool:
    """Whether the transfer matrix is diagonal."""
    if channel.bricks is not None and all(is_diagonal(brick.ptm) for brick in channel.bricks):
        return True
    return all(is_diagonal(tensor.transpose(0, 3, 1, 2)) for tensor in channel.to_arrays())


def is_diagonal(matrices: np.ndarray) -> bool:
    return bool(np.abs(matrices * (1 - np.eye(matrices.shape[-1]))).max() < 1e-10)


class Recipe(NamedTuple):
    """The learned layer that lends its noise to each tile of a layer, then to each bond between."""

    tiles: list[range]
    donors: list[int]

    def channel(self, learned: Sequence[Sequence[np.ndarray]]) -> Channel:
        """The assembled channel, from the :func:`marginals` of each learned layer."""
        bricks = _bricks(self.tiles, [learned[donor] for donor in self.donors])
        return Channel(self.tiles[-1].stop, bricks=bricks)


def find_recipe(layer: QuantumCircuit, learned: Sequence[QuantumCircuit]) -> Recipe | list[range]:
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
    places = np.arange(len(tiles))
    nearness = 4.0 ** -np.abs(places[:, None] - np.r_[places, places[:-1] + 0.5])
    return Recipe(tiles, (matches @ nearness).argmax(axis=0).tolist())


def _block_gates(layer: QuantumCircuit) -> dict[range, np.ndarray]:
    """The transfer matrix of each block of one or two sites."""
    gates = {block: np.eye(4 ** len(block)) for block in layer_blocks(layer) if len(block) <= 2}
    for brick in layer_bricks(layer):
        if brick.sites in gates:
            gates[brick.sites] = brick.ptm @ gates[brick.sites]
    return gates
