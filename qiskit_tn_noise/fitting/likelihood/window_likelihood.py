"""The likelihood of one layer's data at any depths, from the outcomes of windows.

Each window contributes the probability of its outcomes, over those of the tiles that it is given.
The cost does not depend on the shots.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...channels.generators import all_terms
from ...channels.layer import sheet_bricks, sheet_tiling
from ...channels.parameters import Parameters
from ...channels.spam import SPAM
from ...tomography.data import TomographyData
from ..solver.layout import spam_indices
from ..solver.newton import Slope
from ..solver.sparse_matrix import Block
from .mean_field import Batch
from .residuals import NUM_MOMENTS, pearson, score_moments
from .threads import thread_map
from .tile_windows import Window, pair_windows, triple_windows
from .window_derivatives import differentiate_window

# Added to probabilities and frequencies alike, which bounds the weight of rare outcomes and adds
# no bias.
_FLOOR = 2e-5
# Weights whose logarithms move by less than this in a step no longer follow a bad start.
_SETTLED_WEIGHTS = 0.3
# A batch has at most these settings, and these repeats in all, which bounds its memory.
_BATCH_SETTINGS = 80
_BATCH_REPEATS = 2560


@dataclass
class Survey:
    """What one pass says beyond the slope.

    Attributes:
        by_fold: The gradient from the settings of each fold.
        by_trend: The ``score_moments`` of a linear and a quadratic change in time of each value.
        unused_terms: For each slot, the loss's derivatives by ``all_terms`` and their variances.
        far_rotations: For each window, the ``score_moments`` of ``far_paulis``.
    """

    by_fold: np.ndarray
    by_trend: np.ndarray
    unused_terms: dict[int, np.ndarray] = field(default_factory=dict)
    far_rotations: dict[int, np.ndarray] = field(default_factory=dict)


class _Divisor(NamedTuple):
    """A marginal that a window's probability is divided by, ``power`` times.

    ``sums`` takes the window's outcomes to the sum of all that have the same marginal outcome.
    """

    sums: np.ndarray
    power: int

    def of(self, values: np.ndarray) -> np.ndarray:
        return (values.reshape(-1, len(self.sums)) @ self.sums).reshape(values.shape)


class _Cells(NamedTuple):
    """For each setting and outcome: its probability, that of each divisor, the slope of the loss
    by it, and the root of its weight in the Fisher matrix."""

    probabilities: np.ndarray
    given: list[np.ndarray]
    slopes: np.ndarray
    roots: np.ndarray


class WindowLikelihood:
    """The likelihood of data that applies the layer with the given index at least once.

    Attributes:
        counts: For each window, ``(settings, outcomes)``.
        max_depth: Deeper settings are left out, while the fit is too rough for them.
    """

    def __init__(self, data: TomographyData, layer: int, folds: np.ndarray) -> None:
        self.data, self.layer, self.folds = data, layer, folds
        self.tiling = sheet_tiling(data.layers[layer], data.graph)
        self.tiles = sheet_bricks(data.layers[layer], data.graph)
        self.windows = pair_windows(self.tiling)
        self.triples = triple_windows(self.tiling)
        self.counts = [data.shots.histogram(window.sites) for window in self.windows]
        self._divisors = [self._divisors_of(window) for window in self.windows]
        self._shots = data.shots.per_setting()[:, None]
        self._weights = np.ones((len(self.windows), len(data), 1))
        self.max_depth = int(data.depths.max())
        self._predicted: tuple[Parameters, int, list[np.ndarray]] | None = None
        self._surveyed: tuple[Parameters, int, Slope, Survey] | None = None

    def _divisors_of(self, window: Window) -> list[_Divisor]:
        """Each given tile, and the total as often as makes the ratio free of normalization."""
        marginals = [(self.tiling.tiles[tile], 1) for tile in window.given]
        marginals.append(((), 1 - len(window.given)))
        maps = [(window.outcome_map(sites), power) for sites, power in marginals if power]
        return [_Divisor(held @ held.T, power) for held, power in maps]

    def slots(self, parameters: Parameters) -> list[int]:
        return [index for index, slot in enumerate(parameters.slots) if slot.layer == self.layer]

    def noise(self, parameters: Parameters) -> list[np.ndarray]:
        """The layer's matrices, as ``Batch.noise``."""
        slots, spans = parameters.slots, parameters.spans
        return [slots[k].brick(parameters.values[spans[k]]).ptm for k in self.slots(parameters)]

    def batches(
        self, noise: list[np.ndarray], spam: SPAM, chosen: np.ndarray | bool = True
    ) -> Iterator[tuple[np.ndarray, Batch]]:
        """The chosen settings in batches of one depth, each with its settings' indices."""
        depths = self.data.depths
        for depth in np.unique(depths[depths <= self.max_depth])[::-1]:
            indices = np.flatnonzero((depths == depth) & chosen)
            size = int(np.clip(_BATCH_REPEATS // depth, 1, _BATCH_SETTINGS))
            for part in np.array_split(indices, -(-len(indices) // size)) if len(indices) else ():
                settings = self.data.settings.select(part)
                yield part, Batch(settings, self.tiling, self.tiles, noise, spam)

    def predict(self, noise: list[np.ndarray], spam: SPAM) -> list[np.ndarray]:
        """Each window's probabilities. Settings that are left out get their own frequencies."""
        results = [counts / self._shots for counts in self.counts]

        def predict_batch(task: tuple[np.ndarray, Batch]) -> tuple[np.ndarray, list[np.ndarray]]:
            indices, batch = task
            return indices, batch.pair_outcomes(self.windows, batch.triple_outcomes(self.triples))

        for indices, windows in thread_map(predict_batch, self.batches(noise, spam)):
            for result, probabilities in zip(results, windows, strict=True):
                result[indices] = np.maximum(probabilities, -_FLOOR / 2)
        return results

    def _predict(self, parameters: Parameters) -> list[np.ndarray]:
        if self._predicted is None or self._predicted[:2] != (parameters, self.max_depth):
            results = self.predict(self.noise(parameters), parameters.spam())
            self._predicted = parameters, self.max_depth, results
        return self._predicted[2]

    def loss(self, parameters: Parameters) -> float:
        """Zero if every setting's frequencies are matched."""
        total = 0.0
        for window, probabilities in enumerate(self._predict(parameters)):
            counts = self.counts[window] + _FLOOR * self._shots
            ratio = counts / (probabilities + _FLOOR)
            for divisor in self._divisors[window]:
                ratio /= (divisor.of(counts) / divisor.of(probabilities + _FLOOR)) ** divisor.power
            total += np.sum(self._weights[window] * counts * np.log(ratio))
        return float(total)

    def _reweight(self, predicted: list[np.ndarray]) -> bool:
        """Trust a window and depth less where it scatters beyond shot noise.

        This keeps one bad place from pulling on the rest, and widens the error bars there.
        Returns whether the weights have settled.
        """
        before = self._weights.copy()
        _, groups = np.unique(self.data.depths, return_inverse=True)
        for weights, counts, probabilities in zip(
            self._weights, self.counts, predicted, strict=True
        ):
            value, mean, variance = (np.bincount(groups, x) for x in pearson(counts, probabilities))
            weights[:, 0] = (1 / np.maximum(1, (value - 2 * variance**0.5) / (mean + 1e-9)))[groups]
        return bool(np.abs(np.log(self._weights / before)).max() < _SETTLED_WEIGHTS)

    def slope(self, parameters: Parameters, refresh: bool) -> Slope:
        return self.survey(parameters, thorough=False)[0]

    def survey(self, parameters: Parameters, *, thorough: bool = True) -> tuple[Slope, Survey]:
        """The slope and, if ``thorough``, the scores of terms that the model lacks."""
        last = self._surveyed
        if (
            last
            and last[:2] == (parameters, self.max_depth)
            and (last[3].unused_terms or not thorough)
        ):
            return last[2:]
        predicted = self._predict(parameters)
        settled = self._reweight(predicted)
        slots = self.slots(parameters)
        values = parameters.values
        spans = parameters.spans
        derivatives = [_flat(parameters.slots[k].derivatives(values[spans[k]])) for k in slots]
        by_povm = parameters.povm_derivatives() if parameters.fixed_spam is None else None
        unused = [
            _beyond_paulis(slot.derivatives(values[spans[k]], all_terms(slot.width)))
            for k in (slots if thorough else ())
            for slot in [parameters.slots[k]]
        ]

        trends = _time_trends(self.data.depths)

        def survey_batch(task: tuple[np.ndarray, Batch]) -> tuple[Slope, Survey]:
            indices, batch = task
            in_fold = np.eye(self.folds.max() + 1)[self.folds[indices]].T
            survey = Survey(
                np.zeros((len(in_fold), len(values))), np.zeros((NUM_MOMENTS, 2, len(values)))
            )
            blocks = []
            within: dict[tuple[int, int], np.ndarray] = {}
            by_brick: dict[int, np.ndarray] = {}
            for number, window in reversed(list(enumerate(self.windows))):
                cells = self._cells(number, indices, predicted[number][indices])
                found = differentiate_window(
                    batch, window, derivatives, by_povm, cells.slopes, thorough
                )
                self._mend_edges(window, found.by_terms, cells.probabilities, within)
                where = [np.arange(len(values))[spans[slots[owner]]] for owner in found.by_terms]
                where.append(spam_indices(parameters, window.sites))
                columns = np.concatenate(where)
                by_setting, root = self._project(
                    number, cells, *found.by_terms.values(), found.by_spam
                )
                survey.by_fold[:, columns] += in_fold @ by_setting
                over_time = trends.T[indices, :, None]
                survey.by_trend[..., columns] += score_moments(
                    over_time * by_setting[:, None],
                    over_time**2 * _information(root, cells)[:, None],
                )
                blocks.append(Block(columns, root @ root.T))
                if thorough:
                    by_setting, root = self._project(number, cells, found.far_rotations)
                    information = _information(root, cells)
                    survey.far_rotations[number] = score_moments(by_setting, information)
                    for owner, by in found.weighted.items():
                        by_brick[owner] = by_brick.get(owner, 0) + by
            for owner, by in by_brick.items():
                by = by.astype(np.float32) @ unused[owner].T
                survey.unused_terms[slots[owner]] = np.array(
                    [by.sum(axis=0), np.sum(by**2, axis=0)]
                )
            return Slope(survey.by_fold.sum(axis=0), blocks, settled), survey

        total: tuple[Slope, Survey] | None = None
        for part in thread_map(
            survey_batch, self.batches(self.noise(parameters), parameters.spam())
        ):
            total = part if total is None else _add(total, part)
        assert total is not None
        self._surveyed = (parameters, self.max_depth, *total)
        return total

    def _cells(self, window: int, indices: np.ndarray, predicted: np.ndarray) -> _Cells:
        floored = predicted + _FLOOR
        shots = self._shots[indices]
        counts = self.counts[window][indices] + _FLOOR * shots
        weights = self._weights[window, indices]
        divisors = self._divisors[window]
        given = [divisor.of(floored) for divisor in divisors]
        by_divisor = (d.power * d.of(counts) / p for d, p in zip(divisors, given, strict=True))
        slopes = weights * (sum(by_divisor) - counts / floored)
        # Counts that the model thinks rare must stiffen it, or a step overshoots.
        return _Cells(floored, given, slopes, np.sqrt(weights * (shots * floored + counts) / 2))

    def _project(
        self, window: int, cells: _Cells, *jacobians: np.ndarray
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


def _information(root: np.ndarray, cells: _Cells) -> np.ndarray:
    """The diagonal of each setting's Fisher matrix, ``(settings, terms)``."""
    by_setting = root.reshape(-1, *cells.slopes.shape)
    return np.einsum("ksz,ksz->sk", by_setting, by_setting)


def _flat(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(len(matrices), -1)


def _beyond_paulis(derivatives: np.ndarray) -> np.ndarray:
    """Flat changes of a brick without their diagonals, which the Pauli rates can already make.

    Twirled repeats amplify a diagonal alone, so its shot noise would drown the rest of a term.
    """
    return _flat(derivatives * (1 - np.eye(derivatives.shape[1]))).astype(np.float32)


def _time_trends(depths: np.ndarray) -> np.ndarray:
    """Two trends over the settings' order, with mean 0 and variance 1 within each depth."""
    trends = np.zeros((2, len(depths)))
    for depth in np.unique(depths):
        times = np.linspace(-1, 1, np.count_nonzero(depths == depth))
        for trend, shape in zip(trends, (times, times**2), strict=True):
            trend[depths == depth] = (shape - shape.mean()) / (shape.std() + 1e-9)
    return trends


def _add(total: tuple[Slope, Survey], part: tuple[Slope, Survey]) -> tuple[Slope, Survey]:
    (slope, survey), (more_slope, more) = total, part
    slope.gradient[:] += more_slope.gradient
    survey.by_fold += more.by_fold
    survey.by_trend += more.by_trend
    for (_, block), (_, addition) in zip(slope.blocks, more_slope.blocks, strict=True):
        block += addition
    for key, scores in more.unused_terms.items():
        survey.unused_terms[key] += scores
    for key, scores in more.far_rotations.items():
        survey.far_rotations[key] += scores
    return total
