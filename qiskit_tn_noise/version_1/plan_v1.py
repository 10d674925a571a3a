"""How version 1 planned an estimator's PUB. Its folders held only a seed and a digest."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .bases_v1 import AllocationV1

#: The twirls that are drawn together, so that they cancel coherent errors to first order.
BLOCK = 16
MIN_SHOTS, MAX_SHOTS = 8, 50_000
#: The factor on the shots of a twirled run, unless the noise was Pauli noise.
TWIRL_MARGIN = 1.2


class PlanV1(NamedTuple):
    """For each set of parameter values, its bases and the number of settings of each."""

    bases: list[np.ndarray]
    repeats: list[np.ndarray]
    shots: int
    twirled: bool

    @property
    def num_settings(self) -> int:
        return int(sum(repeats.sum() for repeats in self.repeats))

    def to_dict(self, values: np.ndarray) -> dict[str, Any]:
        """The plan as version 1 wrote it into the metadata of ``TEM.pubs``."""
        return {
            "shape": list(values.shape),
            "values": values.ravel().tolist(),
            "bases": [["".join("IXYZ"[p] for p in row[::-1]) for row in b] for b in self.bases],
            "repeats": [repeats.tolist() for repeats in self.repeats],
            "shots": self.shots,
            "twirled": self.twirled,
        }


def make_plan(
    allocations: Sequence[AllocationV1], precision: float, margin: float, twirled: bool
) -> PlanV1:
    """Whole settings of equal shots, given the bases of each set of parameter values."""
    bases = [allocation.bases for allocation in allocations]
    alone = [
        _repeats(allocation, margin * allocation.variance / precision**2, twirled)
        for allocation in allocations
    ]
    shots = max(needed for _, needed in alone)
    repeats = [
        _whole(own * needed / shots, allocation, twirled, np.ceil)
        for (own, needed), allocation in zip(alone, allocations, strict=True)
    ]
    if not any(map(len, bases)):
        # Constants need no shots, but a sampler takes no empty PUB.
        bases[0] = np.full((1, bases[0].shape[1]), 3, dtype=np.uint8)
        repeats[0] = np.ones(1, dtype=int)
    return PlanV1(bases, repeats, shots, twirled)


def _repeats(allocation: AllocationV1, total: float, twirled: bool) -> tuple[np.ndarray, int]:
    if not allocation.num_own:
        return np.zeros(0, dtype=int), MIN_SHOTS
    # Enough draws that their scatter stays below the shot noise, and no more than need be.
    twirls = np.interp(total, [16e3, 32e3, 128e3, 512e3, 1e8], [96, 128, 128, 512, 8192]) * twirled
    count = max(twirls, total / MAX_SHOTS) + len(allocation.bases) - 1
    for _ in range(4):
        repeats = _whole(allocation.shares * count, allocation, twirled, np.round)
        waste = allocation.variances(repeats / repeats.sum()).max() / allocation.variance
        if waste < 1.2:
            break
        count *= 1.5
    shots = np.ceil(total * waste / repeats.sum())
    return repeats, max(int(shots), MIN_SHOTS)


def _whole(wanted: np.ndarray, bases: AllocationV1, twirled: bool, rounded: Callable) -> np.ndarray:
    repeats = np.maximum(rounded(wanted), 1)
    if twirled:
        repeats[: bases.num_own] = np.maximum(repeats[: bases.num_own], 2)
        large = repeats >= 1.5 * BLOCK
        repeats[large] = BLOCK * rounded(repeats[large] / BLOCK)
    return repeats.astype(int)
