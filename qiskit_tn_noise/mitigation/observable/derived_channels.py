"""Twirled channels, which are put together from their marginals."""

from __future__ import annotations

import numpy as np

from ...channels.channel import Channel
from ...channels.marginals import in_few_sheets, marginals
from ...layers import Layer
from ...layers.twirl import Twirl
from ...numerics import mpo
from ...numerics.bricks import Brick, are_weak
from ...numerics.graph import Graph, Tiling
from ...numerics.pauli import is_diagonal, pauli_places, paulis_at

# The root-mean-square error, for each site, at which bricks may stand for a twirled channel.
BRICK_TOLERANCE = 2e-5
# Up to this width, noise on three sites of a lattice is twirled as an MPO, in seconds.
_WIDEST_TWIRLED_MPO = 10


def twirled(channel: Channel, layer: Layer, twirl: Twirl) -> Channel:
    """The twirled channel as a few sheets of bricks. On a chain, as an MPO if those fall short."""
    n = channel.num_qubits
    if is_pauli(channel) or not len(twirl.after):
        return channel
    graph = Graph(n, twirl.graph.couplers + [b.sites for b in channel.bricks or () if b.width == 2])
    blocks = layer.blocks
    tiling = Tiling(graph, [own[k : k + 2] for own in blocks for k in range(0, len(own), 2)])

    def as_bricks(source: Channel) -> list[Brick]:
        found = zip(tiling.places, marginals(source, tiling.places), strict=True)
        return twirl.each_brick(in_few_sheets(tiling, [ptm * twirl.mask(at) for at, ptm in found]))

    if channel.bricks is not None and not graph.is_chain:
        is_affordable = n <= _WIDEST_TWIRLED_MPO
        if are_weak(channel.bricks) or not is_affordable:
            return Channel(n, bricks=as_bricks(channel))
    exact = Channel(n, mpo_tensors=twirl.exactly(channel.to_arrays()))
    bricks = as_bricks(exact)
    if mpo.distance(mpo.from_bricks(n, bricks), exact.to_arrays()) <= n * BRICK_TOLERANCE**2:
        return Channel(n, bricks=bricks)
    return exact


def is_pauli(channel: Channel) -> bool:
    """Whether the transfer matrix is diagonal."""
    bricks = channel.bricks
    if bricks is not None and all(is_diagonal(brick.ptm) for brick in bricks):
        return True
    if bricks is None or channel.is_chain:
        return all(is_diagonal(tensor.transpose(0, 3, 1, 2)) for tensor in channel.to_arrays())
    if any(np.count_nonzero(np.abs(ptm) > 1e-10, axis=0).max() > 1 for _, ptm in bricks):
        return False
    # Clifford bricks around Pauli noise, as for a term on three sites, must cancel.
    start = np.kron(np.eye(channel.num_qubits, dtype=np.uint8), np.array([[1], [3]], np.uint8))
    paulis = start.copy()
    for brick in (brick for brick in bricks if not is_diagonal(brick.ptm)):
        images = np.abs(brick.ptm).argmax(axis=0)[pauli_places(paulis[:, brick.sites])]
        paulis[:, brick.sites] = paulis_at(images, brick.width)
    return np.array_equal(paulis, start)
