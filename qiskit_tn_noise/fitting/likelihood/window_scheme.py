"""A scheme of windows: what its pass over a batch of settings is given, and the scores it finds.

A task holds all that it needs, so that another process can run it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from ..solver.newton import Slope
from .mean_field import SettingBatch
from .residuals import NUM_MOMENTS, score_moments
from .tile_windows import Window

#: Added to probabilities and frequencies alike, which bounds the weight of rare outcomes and adds
#: no bias.
FLOOR = 2e-5


class WindowCounts(NamedTuple):
    """One window in some settings.

    Attributes:
        counts: ``(settings, outcomes)``.
        predicted: The probabilities, in that shape.
        weights: ``(settings, 1)``: how far each setting is trusted.
        bootstrap: A wild bootstrap draw: a change of the counts that is as large as their shot
            noise, and as correlated with that of other windows. Only a thorough pass has it.
    """

    counts: np.ndarray
    predicted: np.ndarray
    weights: np.ndarray
    bootstrap: np.ndarray | None = None

    @property
    def shots(self) -> np.ndarray:
        return self.counts.sum(axis=1, keepdims=True)


class Directions(NamedTuple):
    """The model's parameters, as changes of one layer's bricks and of the detectors.

    Attributes:
        size: The number of all values.
        columns: For each of the tiling's places, where its values lie.
        spam_columns: ``(sites, SPAM_TERMS)``, with no columns if SPAM is fixed.
        by_brick: For each place, the flat derivatives of its brick by its terms.
        by_povm: ``Parameters.povm_derivatives``, or None if SPAM is fixed.
        unused: In a thorough pass, as ``by_brick`` for ``all_terms`` and without diagonals.
    """

    size: int
    columns: list[np.ndarray]
    spam_columns: np.ndarray
    by_brick: list[np.ndarray]
    by_povm: np.ndarray | None
    unused: list[np.ndarray]


@dataclass
class ScoreStatistics:
    """What one pass says beyond the slope. A score is a derivative of the log-likelihood.

    Attributes:
        by_fold: The gradient from the settings of each fold.
        by_trend: The ``score_moments`` of a linear and a quadratic change in time of each value.
        unused_terms: For each place, the loss's derivatives by ``all_terms`` and their variances.
        far_rotations: For each window, the ``score_moments`` of ``far_paulis``.
        bootstrap: Where the Fisher matrix lacks the correlations between windows: for each setting,
            its gradient's change by ``WindowCounts.bootstrap``.
    """

    by_fold: np.ndarray
    by_trend: np.ndarray
    unused_terms: dict[int, np.ndarray] = field(default_factory=dict)
    far_rotations: dict[int, np.ndarray] = field(default_factory=dict)
    bootstrap: list[np.ndarray] = field(default_factory=list)


class ScoreTask(NamedTuple):
    """A batch to score. ``in_fold`` and ``trends`` have a column for each of its settings."""

    batch: SettingBatch
    observed: list[WindowCounts]
    directions: Directions
    in_fold: np.ndarray
    trends: np.ndarray

    @property
    def is_thorough(self) -> bool:
        return bool(self.directions.unused)

    def blank_statistics(self) -> ScoreStatistics:
        size = self.directions.size
        return ScoreStatistics(
            np.zeros((len(self.in_fold), size)), np.zeros((NUM_MOMENTS, 2, size))
        )

    def trend_moments(self, by_setting: np.ndarray, information: np.ndarray) -> np.ndarray:
        """``by_trend`` from each setting's gradient, and its Fisher matrix's diagonal."""
        over_time = self.trends.T[:, :, None]
        return score_moments(over_time * by_setting[:, None], over_time**2 * information[:, None])

    def unused_scores(self, place: int, by_entry: np.ndarray) -> np.ndarray:
        """An entry of ``unused_terms``, from each setting's gradient by the flat brick."""
        by_term = by_entry.astype(np.float32) @ self.directions.unused[place].T
        return np.array([by_term.sum(axis=0), np.sum(by_term**2, axis=0)])


class WindowScheme(Protocol):
    """A way to predict the windows of one layer, and to weigh what they miss.

    Attributes:
        windows: Those that are fitted.
        triples: Wider ones, which are only predicted.
        is_exact: Whether the derivatives follow every correlation within a window.
    """

    windows: list[Window]
    triples: list[Window]
    is_exact: bool

    def outcomes(self, batch: SettingBatch) -> list[np.ndarray]:
        """The probabilities of the triples and then of the windows."""

    def loss(self, observed: Sequence[WindowCounts], reference: Sequence[np.ndarray]) -> float:
        """``reference`` are the probabilities at the last ``scores``, which set the variances."""

    def scores(self, task: ScoreTask) -> tuple[Slope, ScoreStatistics]: ...


def add_scores(
    total: tuple[Slope, ScoreStatistics], part: tuple[Slope, ScoreStatistics]
) -> tuple[Slope, ScoreStatistics]:
    (slope, statistics), (more_slope, more) = total, part
    slope.gradient[:] += more_slope.gradient
    statistics.by_fold += more.by_fold
    statistics.by_trend += more.by_trend
    statistics.bootstrap += more.bootstrap
    for (_, block), (_, addition) in zip(slope.blocks, more_slope.blocks, strict=True):
        block += addition
    for key, scores in more.unused_terms.items():
        statistics.unused_terms[key] += scores
    for key, scores in more.far_rotations.items():
        statistics.far_rotations[key] += scores
    return total
