"""The error from shot noise and from the scatter among twirls, both estimated from the data."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

import numpy as np

from ...layers.twirl import BLOCK
from ...tomography.shots import Shots
from ..measurement.plan import is_balanced
from .covariance import Loadings, with_norm

# Blocks are few, so their estimate is raised by about its standard error. Otherwise the smaller of
# it and the draws' estimate would run low.
_BLOCK_MARGIN = 1.5
#: A lone draw is compared with other bases if they have this many times its shots.
ENOUGH_ELSEWHERE = 8
# So many rows of a basis give a correlation to 0.3%, and bound the memory of a covariance.
_ROWS_FOR_A_CORRELATION = 2**17


class Scatter(NamedTuple):
    """How one basis's part of a value scatters.

    Attributes:
        of_rows: Each row's deviation. Their squares add up to the variance from shot noise.
        of_draws: The same for each draw, with its twirl; empty if twirls are not told apart.
        block_variance: The variance that balanced blocks of draws show, or else single draws.
    """

    of_rows: np.ndarray
    of_draws: np.ndarray = np.zeros(0)
    block_variance: float = 0.0

    @classmethod
    def of(cls, values: np.ndarray, shots: Shots, twirled: bool) -> Scatter:
        """From what each row of the shots adds to the value."""
        weights, sizes = shots.weights(), shots.per_setting()
        sums = np.add.reduceat(weights * values, shots.offsets[:-1])
        total = sizes.sum()
        if not twirled or len(sizes) == 1 or sizes.min() < 2:
            return cls((values - sums.sum() / total) * np.sqrt(weights * total / max(total - 1, 1)))
        means, unbiased = np.repeat([sums / sizes, sizes / (sizes - 1)], np.diff(shots.offsets), 1)
        deviations = sums - sizes * sums.sum() / total
        blocks = deviations.reshape(-1, BLOCK if is_balanced(len(sums)) else 1).sum(axis=1)
        return cls(
            (values - means) * np.sqrt(weights * unbiased),
            deviations * np.sqrt(len(sums) / (len(sums) - 1)),
            float(len(blocks) * blocks.var(ddof=1)),
        )

    def of_lone_draw(self, deviation: float) -> Scatter:
        """With the deviation of a basis's only draw from what was expected of it."""
        return Scatter(self.of_rows, np.array([deviation]), deviation**2)


def shots_std(scatters: Mapping[int, Scatter], largest_weight: float) -> float:
    """From the scatter in each basis, and the most that one term adds to the value in one shot."""
    # Shots that all agree do not prove the variance zero: allow for one that did not.
    return float(np.sqrt(_variance(scatters.values()) + (2 * largest_weight) ** 2))


def shot_loadings(scatters: Mapping[int, Scatter]) -> Loadings:
    """On the shots and on the draws of each basis."""
    loadings: dict[Hashable, np.ndarray] = {}
    for basis, own in scatters.items():
        sample = own.of_rows[:: 1 + len(own.of_rows) // _ROWS_FOR_A_CORRELATION]
        loadings["shots", basis] = with_norm(sample, np.linalg.norm(own.of_rows))
        loadings["twirls", basis] = with_norm(own.of_draws, np.sqrt(_twirl_variance([own])))
    # Each basis alone sets the correlations. All together give the better variance.
    apart = sum(own @ own for own in loadings.values())
    scale = np.sqrt(_variance(scatters.values()) / (apart or 1))
    return {source: scale * own for source, own in loadings.items()}


def _variance(scatters: Collection[Scatter]) -> float:
    return sum(own.of_rows @ own.of_rows for own in scatters) + _twirl_variance(scatters)


def _twirl_variance(scatters: Collection[Scatter]) -> float:
    """What twirls add to shot noise. Single draws overstate it where they are balanced."""
    drawn = [own for own in scatters if len(own.of_draws)]
    shot_noise = sum(own.of_rows @ own.of_rows for own in drawn)
    by_draw = sum(own.of_draws @ own.of_draws for own in drawn) - shot_noise
    by_block = sum(own.block_variance for own in drawn) - shot_noise
    return max(0.0, min(by_draw, _BLOCK_MARGIN * by_block))
