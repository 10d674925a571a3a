"""Any channel as two sheets of bricks: its action on tiles, and what joins them."""

from collections.abc import Sequence

import numpy as np

from ..numerics import mpo
from ..numerics.bricks import Brick
from .channel import Channel


def two_sheets(channel: Channel, tiles: Sequence[range]) -> list[Brick]:
    """A brick on each tile of one or two sites, then one on each bond between tiles.

    Their product has the channel's action on every site and every two neighbours, up to terms of
    second order in the noise. What reaches further is lost.
    """
    tensors = channel.to_arrays()
    singles, pairs = mpo.marginals(tensors, 1), mpo.marginals(tensors, 2)
    bricks = [Brick(t.start, (singles if len(t) == 1 else pairs)[t.start]) for t in tiles]
    for site in (tile.start - 1 for tile in tiles[1:]):
        apart = np.kron(singles[site], singles[site + 1])
        bricks.append(Brick(site, pairs[site] @ np.linalg.pinv(apart)))
    return bricks
