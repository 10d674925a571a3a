"""Windows of two tiles with exact derivatives, for chains and small graphs.

Each window contributes the probability of its outcomes, over those of the tiles that it is given.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.graph import Tiling
from ..solver.newton import Slope
from ..solver.sparse_matrix import Block
from .mean_field import SettingBatch
from .residuals import score_moments
from .tile_windows import Window, pair_windows, triple_windows
from .window_derivatives import differentiate_window
from .window_scheme import FLOOR, ScoreStatistics, ScoreTask, WindowCounts


class _Divisor(NamedTuple):
    """A marginal that a window's probability is divided by, ``power`` times.

    ``sums`` takes the window's outcomes to the sum of all that have the same marginal outcome.
    """

    sums: np.ndarray
    power: int

    def of(self, values: np.ndarray) -> np.ndarray:
        return (values.reshape(-1, len(self.sums)) @ self.sums).reshape(values.shape)


class _WindowCells(NamedTuple):
    """For each setting and outcome: its probability, that of each divisor, the slope of the loss
    by it, and the root of its weight in the Fisher matrix."""

    probabilities: np.ndarray
    given: list[np.ndarray]
    slopes: np.ndarray
    roots: np.ndarray


class ExactWindows:
    """A ``WindowScheme``."""

    is_exact = True

    def __init__(self, tiling: Tiling) -> None:
        self.tiling = tiling
        self.windows = pair_windows(tiling)
        self.triples = triple_windows(tiling)
        self._divisors = [self._divisors_of(window) for window in self.windows]

    def _divisors_of(self, window: Window) -> list[_Divisor]:
        """Each given tile, and the total as often as makes the ratio free of normalization."""
        marginals = [(self.tiling.tiles[tile], 1) for tile in window.given]
        marginals.append(((), 1 - len(window.given)))
        maps = [(window.outcome_map(sites), power) for sites, power in marginals if power]
        return [_Divisor(held @ held.T, power) for held, power in maps]

    def outcomes(self, batch: SettingBatch) -> list[np.ndarray]:
        triples = batch.triple_outcomes(self.triples)
        return [*triples.values(), *batch.pair_outcomes(self.windows, triples)]

    def loss(self, observed: Sequence[WindowCounts], reference: Sequence[np.ndarray]) -> float:
        """Zero if every setting's frequencies are matched."""
        total = 0.0
        for own, divisors in zip(observed, self._divisors, strict=True):
            counts = own.counts + FLOOR * own.shots
            floored = own.predicted + FLOOR
            ratio = counts / floored
            for divisor in divisors:
                ratio /= (divisor.of(counts) / divisor.of(floored)) ** divisor.power
            total += np.sum(own.weights * counts * np.log(ratio))
        return float(total)

    def scores(self, task: ScoreTask) -> tuple[Slope, ScoreStatistics]:
        directions = task.directions
        statistics = task.blank_statistics()
        blocks = []
        within: dict[tuple[int, int], np.ndarray] = {}
        by_brick: dict[int, np.ndarray] = {}
        for number, window in reversed(list(enumerate(self.windows))):
            cells = self._cells(number, task.observed[number])
            found = differentiate_window(
                task.batch,
                window,
                directions.by_brick,
                directions.by_povm,
                cells.slopes,
                task.is_thorough,
            )
            self._mend_edges(window, found.by_terms, cells.probabilities, within)
            where = [directions.columns[owner] for owner in found.by_terms]
            columns = np.concatenate([*where, *directions.spam_columns[list(window.sites)]])
            by_setting, root = self._project(number, cells, *found.by_terms.values(), found.by_spam)
            statistics.by_fold[:, columns] += task.in_fold @ by_setting
            blocks.append(Block(columns, root @ root.T))
            if task.is_thorough:
                information = _information(root, cells)
                statistics.by_trend[..., columns] += task.trend_moments(by_setting, information)
                by_setting, root = self._project(number, cells, found.far_rotations)
                statistics.far_rotations[number] = score_moments(
                    by_setting, _information(root, cells)
                )
                for owner, by in found.weighted.items():
                    by_brick[owner] = by_brick.get(owner, 0) + by
        statistics.unused_terms = {
            place: task.unused_scores(place, by) for place, by in by_brick.items()
        }
        return Slope(statistics.by_fold.sum(axis=0), blocks), statistics

    def _cells(self, window: int, observed: WindowCounts) -> _WindowCells:
        floored = observed.predicted + FLOOR
        shots = observed.shots
        counts = observed.counts + FLOOR * shots
        weights = observed.weights
        divisors = self._divisors[window]
        given = [divisor.of(floored) for divisor in divisors]
        by_divisor = (d.power * d.of(counts) / p for d, p in zip(divisors, given, strict=True))
        slopes = weights * (sum(by_divisor) - counts / floored)
        # Counts that the model thinks rare must stiffen it, or a step overshoots.
        return _WindowCells(
            floored, given, slopes, np.sqrt(weights * (shots * floored + counts) / 2)
        )

    def _project(
        self, window: int, cells: _WindowCells, *jacobians: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each setting's gradient, and a root of the Fisher matrix, from ``(s, k, z)`` parts."""
        shape = (sum(part.shape[1] for part in jacobians), *cells.slopes.shape)
        root = np.concatenate([part.transpose(1, 0, 2) for part in jacobians], out=np.empty(shape))
        by_setting = np.einsum("ksz,sz->sk", root, cells.slopes)
        marginals = [divisor.of(root) for divisor in self._divisors[window]]
        root *= cells.roots / cells.probabilities
        for divisor, marginal, given in zip(
            self._divisors[window], marginals, cells.given, strict=True
        ):
            marginal *= divisor.power * cells.roots / given
            root -= marginal
        return by_setting, root.reshape(len(root), cells.slopes.size)

    def _mend_edges(
        self,
        window: Window,
        parts: dict[int, np.ndarray],
        probabilities: np.ndarray,
        within: dict[tuple[int, int], np.ndarray],
    ) -> None:
        """Put in the decay that the joints on the edge cause, which a mean field cannot see.

        ``within[joint, tile]`` is the derivative of the tile's outcomes by the joint, from the
        window that holds it whole. Windows come last to first, and each adds its own joints. A tile
        that is given drops out of the window's ratio, and needs no mending.
        """
        for tile in window.tiles:
            sites = self.tiling.tiles[tile]
            others = tuple(site for site in window.sites if site not in sites)
            own = window.outcome_map(sites)
            rest = window.outcome_map(others)
            for joint in self.tiling.joints_at[tile]:
                if set(self.tiling.places[joint]) <= set(window.sites):
                    within[joint, tile] = parts[joint] @ own
                elif tile not in window.given:
                    missed = within[joint, tile] - parts[joint] @ own
                    parts[joint] += (probabilities @ rest @ rest.T)[:, None] * (missed @ own.T)


def _information(root: np.ndarray, cells: _WindowCells) -> np.ndarray:
    """The diagonal of each setting's Fisher matrix, ``(settings, terms)``."""
    by_setting = root.reshape(-1, *cells.slopes.shape)
    return np.einsum("ksz,ksz->sk", by_setting, by_setting)
