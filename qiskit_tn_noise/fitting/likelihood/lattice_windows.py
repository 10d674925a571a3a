"""The windows of a lattice: each tile's outcomes, and their covariances with each neighbour's.

The predictions are those of ``numerics.tile_pairs``. Only the derivatives are cheaper than those of
the exact windows. Derivatives merely weigh the residuals, so their errors cost a little precision
and add no bias.

The Fisher matrix then has a block for each tile and for each joint, and stays sparse. It lacks the
correlations between the blocks, which a wild bootstrap supplies to the error bars.

Index legend: s setting; k term; a, b outcomes of two tiles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.graph import Tiling
from ...numerics.tile_pairs import Circuits, TilePairs
from ...tomography.circuits import as_circuits
from ..solver.newton import Slope
from ..solver.sparse_matrix import Block
from .lattice_derivatives import LatticeDerivatives, differentiate_lattice
from .mean_field import SettingBatch
from .residuals import score_moments
from .tile_windows import Window
from .window_scheme import FLOOR, ScoreStatistics, ScoreTask, WindowCounts

# Counts added to a cell's variance. A covariance is far from Gaussian in emptier cells.
_LEAST_COUNTS = 0.5
# For each parameter: how far the loss may rise in a step, as the gradient is not quite its own.
_SLACK = 0.05


class _LatticeCells(NamedTuple):
    """For each setting and outcome: the loss's slope, its curvature, and the bootstrap's slope."""

    slopes: np.ndarray
    curvatures: np.ndarray
    bootstrap: np.ndarray | None


class LatticeWindows:
    """A ``WindowScheme``. Its windows are the tiles, and then the pairs of them."""

    is_exact = False

    def __init__(self, tiling: Tiling) -> None:
        self.tiling = tiling
        self._pairs = tiling.tile_graph.couplers
        self.triples: list[Window] = []
        self.windows = [Window.of(tiling, [tile]) for tile in range(len(tiling.tiles))]
        self.windows += [Window.of(tiling, pair, pair) for pair in self._pairs]
        # A lone site's outcomes are every second one of a tile's four.
        self._used = [slice(None, None, 3 - len(sites)) for sites in tiling.tiles]

    def outcomes(self, batch: SettingBatch) -> list[np.ndarray]:
        tiles, covariances = _layer(batch).outcomes(_circuits(batch))
        results = [own[:, used] for own, used in zip(tiles, self._used, strict=True)]
        for (a, b), covariance in zip(self._pairs, covariances, strict=True):
            joint = _outer(results[a], results[b]) + covariance[:, self._used[a], self._used[b]]
            results.append(joint.reshape(len(joint), -1))
        return results

    def loss(self, observed: Sequence[WindowCounts], reference: Sequence[np.ndarray]) -> float:
        total = 0.0
        for own in observed[: len(self._used)]:
            counts = own.counts + FLOOR * own.shots
            floored = own.predicted + FLOOR
            ratio = counts / floored
            ratio *= floored.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
            total += np.sum(own.weights * counts * np.log(ratio))
        for number, pair in enumerate(self._pairs, len(self._used)):
            cells = self._pair_cells(observed, number, pair, reference[number])
            total += np.sum(cells.slopes**2 / (cells.curvatures + 1e-300)) / 2
        return float(total)

    def _pair_cells(
        self,
        observed: Sequence[WindowCounts],
        number: int,
        pair: Sequence[int],
        reference: np.ndarray,
    ) -> _LatticeCells:
        """Least squares for the covariances of two tiles' outcomes, ``(s, a, b)``."""
        own, first, second = (observed[k] for k in (number, *pair))
        shape = (-1, first.counts.shape[1], second.counts.shape[1])
        shots = own.shots[..., None]
        frequencies = own.counts.reshape(shape) / shots
        measured = _connected(frequencies) * shots / np.maximum(shots - 1, 1)
        weights = np.minimum(own.weights, np.minimum(first.weights, second.weights))[..., None]
        variances = np.maximum(reference.reshape(shape), 0) + _LEAST_COUNTS / shots
        curvatures = weights * (shots - 1) / variances
        slopes = curvatures * (_connected(own.predicted.reshape(shape)) - measured)
        if own.bootstrap is None:
            return _LatticeCells(slopes, curvatures, None)
        change = _connected_change(own.bootstrap.reshape(shape) / shots, *_marginals(frequencies))
        return _LatticeCells(slopes, curvatures, curvatures / np.sqrt(weights) * change)

    def scores(self, task: ScoreTask) -> tuple[Slope, ScoreStatistics]:
        observed = task.observed
        count = len(self._used)
        cells = [_tile_cells(own) for own in observed[:count]]
        for number, pair in enumerate(self._pairs, count):
            cells.append(self._pair_cells(observed, number, pair, observed[number].predicted))
        slopes = self._slopes_by_outcome(observed, cells) if task.is_thorough else None
        batch = task.batch
        found = differentiate_lattice(
            batch, _layer(batch), _circuits(batch), task.directions, self.windows[count:], slopes
        )
        statistics = task.blank_statistics()
        size = task.directions.size
        by_setting, information, bootstrap = np.zeros((3, len(batch.settings), size))
        blocks = []
        for number, own in enumerate(cells):
            columns, jacobian = self._jacobian(task, found, number)
            flat = jacobian.reshape(len(jacobian), -1, len(batch.settings))
            root = (flat * np.sqrt(_by_outcome(own.curvatures))).reshape(len(flat), -1)
            blocks.append(Block(columns, root @ root.T))
            by_setting[:, columns] += np.einsum("kzs,zs->sk", flat, _by_outcome(own.slopes))
            if own.bootstrap is not None:
                information[:, columns] += (root**2).reshape(flat.shape).sum(axis=1).T
                bootstrap[:, columns] += np.einsum("kzs,zs->sk", flat, _by_outcome(own.bootstrap))
        statistics.by_fold = task.in_fold @ by_setting
        if task.is_thorough:
            statistics.by_trend = task.trend_moments(by_setting, information)
            statistics.bootstrap = [bootstrap.astype(np.float32)]
            self._try_other_terms(task, found, cells, statistics)
        slack = _SLACK * sum(map(len, task.directions.columns))
        return Slope(by_setting.sum(axis=0), blocks, slack=slack), statistics

    def _jacobian(
        self, task: ScoreTask, found: LatticeDerivatives, number: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values that a window's cells depend on, and the derivatives ``(k, a, [b], s)``."""
        tiling, directions = self.tiling, task.directions
        if number >= len(self._used):
            pair = self.windows[number].tiles
            joints = sorted(set(tiling.joints_at[pair[0]]) & set(tiling.joints_at[pair[1]]))
            whole = np.concatenate([found.by_joint[joint] for joint in joints])
            columns = np.concatenate([directions.columns[joint] for joint in joints])
            return columns, self._of_covariances(whole, task.observed, pair)
        sites = list(tiling.tiles[number])
        joints = tiling.joints_at[number]
        parts = [found.by_tile[number], *found.by_spam[sites]]
        for joint in joints:
            is_first = number == min(tiling.tile_of[site] for site in tiling.places[joint])
            parts.append(found.by_joint[joint].sum(axis=2 if is_first else 1))
        where = [directions.columns[number], *directions.spam_columns[sites]]
        where += [directions.columns[joint] for joint in joints]
        return np.concatenate(where), np.concatenate(parts, dtype=float)[:, self._used[number]]

    def _of_covariances(
        self, changes: np.ndarray, observed: Sequence[WindowCounts], pair: Sequence[int]
    ) -> np.ndarray:
        """What changes ``(k, a, b, s)`` of two tiles' probabilities do to their covariances."""
        a, b = pair
        own = changes[:, self._used[a], self._used[b]]
        result = own - own.sum(axis=2, keepdims=True) * observed[b].predicted.T
        result -= own.sum(axis=1, keepdims=True) * observed[a].predicted.T[:, None]
        return result

    def _slopes_by_outcome(
        self, observed: Sequence[WindowCounts], cells: Sequence[_LatticeCells]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The whole loss's slopes by each tile's probabilities, and by each pair's."""
        count = len(self._used)
        tiles = np.zeros((count, len(cells[0].slopes), 4))
        for tile, used in enumerate(self._used):
            tiles[tile][:, used] = cells[tile].slopes
        pairs = np.zeros((len(self._pairs), tiles.shape[1], 4, 4))
        for (a, b), own, result in zip(self._pairs, cells[count:], pairs, strict=True):
            by_first = own.slopes @ observed[b].predicted[..., None]
            by_second = observed[a].predicted[:, None] @ own.slopes
            result[:, self._used[a], self._used[b]] = own.slopes - by_first - by_second
            result += tiles[a][:, :, None] + tiles[b][:, None]
        return tiles, pairs

    def _try_other_terms(
        self,
        task: ScoreTask,
        found: LatticeDerivatives,
        cells: Sequence[_LatticeCells],
        statistics: ScoreStatistics,
    ) -> None:
        for place, by_entry in enumerate(found.weighted):
            statistics.unused_terms[place] = task.unused_scores(place, by_entry)
        for number, changes in enumerate(found.far_rotations, len(self._used)):
            a, b = pair = self.windows[number].tiles
            parts = [
                (changes.sum(axis=2)[:, self._used[a]], cells[a]),
                (changes.sum(axis=1)[:, self._used[b]], cells[b]),
                (self._of_covariances(changes, task.observed, pair), cells[number]),
            ]
            slopes, information = np.zeros((2, changes.shape[-1], len(changes)))
            for jacobian, own in parts:
                flat = jacobian.reshape(len(jacobian), *_by_outcome(own.slopes).shape)
                slopes += np.einsum("kzs,zs->sk", flat, _by_outcome(own.slopes))
                information += np.einsum("kzs,zs->sk", flat**2, _by_outcome(own.curvatures))
            statistics.far_rotations[number] = score_moments(slopes, information)


def _tile_cells(own: WindowCounts) -> _LatticeCells:
    """The multinomial likelihood of a tile's outcomes, ``(s, a)``."""
    floored = own.predicted + FLOOR
    counts = own.counts + FLOOR * own.shots
    slopes = own.weights * (own.shots - counts / floored)
    # Counts that the model thinks rare must stiffen it, or a step overshoots.
    curvatures = own.weights * (own.shots * floored + counts) / (2 * floored**2)
    bootstrap = None if own.bootstrap is None else np.sqrt(own.weights) * own.bootstrap / floored
    return _LatticeCells(slopes, curvatures, bootstrap)


def _layer(batch: SettingBatch) -> TilePairs:
    gates = [noise @ tile.ptm for noise, tile in zip(batch.noise, batch.tiles, strict=False)]
    return TilePairs(batch.tiling, gates + batch.noise[len(gates) :])


def _circuits(batch: SettingBatch) -> Circuits:
    return as_circuits(batch.settings, batch.states.swapaxes(0, 1), batch.effects.swapaxes(0, 1))


def _by_outcome(cells: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(cells.reshape(len(cells), -1).T)


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[:, :, None] * second[:, None]


def _marginals(joint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Far quicker than sums over such short axes.
    return joint @ np.ones(joint.shape[2]), np.ones(joint.shape[1]) @ joint


def _connected(joint: np.ndarray) -> np.ndarray:
    return joint - _outer(*_marginals(joint))


def _connected_change(change: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    of_first, of_second = _marginals(change)
    return change - _outer(of_first, second) - _outer(first, of_second)
