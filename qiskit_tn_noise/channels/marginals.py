"""A channel's action on a few sites, and channels that are put together from such marginals.

A marginal is what the channel does to some sites while all others start fully mixed and are then
ignored.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..numerics import mpo
from ..numerics.bricks import Brick, are_weak, merge
from ..numerics.graph import Sites, Tiling
from ..numerics.light_cone import Marginals
from ..numerics.weak_bricks import NearMarginals

# With more two-site bricks than this on a site, light cones grow and an MPO is cheaper.
_MOST_BRICKS_ON_A_SITE = 4
#: The whole transfer matrix of this many sites takes 134 MB, whatever their graph.
WIDEST_EXACT_GRAPH = 6


class BricksOrMPO(Protocol):
    """A map in either form, such as a ``Channel``."""

    num_qubits: int
    bricks: tuple[Brick, ...] | None
    is_chain: bool

    def to_arrays(self) -> list[np.ndarray]: ...


def marginals(channel: BricksOrMPO, places: Sequence[Sites]) -> list[np.ndarray]:
    """The transfer matrix on each place, which is one site or a coupler."""
    if (cones := _light_cones(channel)) is not None:
        return [cones.ptm(sites) for sites in places]
    return mpo.marginals_on(channel.to_arrays(), places)


def process_fidelities(channel: BricksOrMPO, places: Sequence[Sites]) -> list[float]:
    """The process fidelity of the marginal on each place, which is any sites."""
    if (cones := _light_cones(channel)) is not None:
        return [cones.process_fidelity(sites) for sites in places]
    tensors = channel.to_arrays()
    return [mpo.process_fidelity(tensors, sites) for sites in places]


def _light_cones(channel: BricksOrMPO) -> Marginals | NearMarginals | None:
    if channel.bricks is None:
        return None
    if not channel.is_chain:
        is_too_wide = channel.num_qubits > WIDEST_EXACT_GRAPH and are_weak(channel.bricks)
        return NearMarginals(channel.bricks) if is_too_wide else Marginals(channel.bricks)
    counts = Counter(site for brick in channel.bricks if brick.width == 2 for site in brick.sites)
    is_shallow = max(counts.values(), default=0) <= _MOST_BRICKS_ON_A_SITE
    return Marginals(channel.bricks) if is_shallow else None


def from_marginals(tiling: Tiling, ptms: Sequence[np.ndarray]) -> list[Brick]:
    """A brick on each of the tiling's places, from the marginal there.

    Their product has those marginals, up to terms of second order in the noise. What reaches
    beyond a coupler is lost.
    """
    on_tiles = ptms[: len(tiling.tiles)]
    # The tiles hold each site's own noise already.
    on_joints = [pair @ np.linalg.pinv(uncorrelated(pair)) for pair in ptms[len(on_tiles) :]]
    return list(map(Brick, tiling.places, [*on_tiles, *on_joints]))


def in_few_sheets(tiling: Tiling, ptms: Sequence[np.ndarray]) -> list[Brick]:
    """The same bricks, sorted and merged."""
    bricks = from_marginals(tiling, ptms)
    count = len(tiling.tiles)
    joints = sorted(bricks[count:], key=lambda brick: tiling.graph.colour(brick.sites))
    return merge(bricks[:count] + joints)


def uncorrelated(pair: np.ndarray) -> np.ndarray:
    """The product of a two-site channel's marginals."""
    return np.kron(pair[::4, ::4], pair[:4, :4])
