"""The likelihood of one layer's data at any depths, from the outcomes of windows.

The cost does not depend on the shots.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cache, cached_property, reduce

import numpy as np

from ...channels.generators import all_terms, generators
from ...channels.parameters import Parameters, Slot
from ...channels.spam import SPAM
from ...layers import Layer
from ...numerics.graph import Graph
from ...numerics.threads import thread_map
from ...tomography.data import TomographyData
from ..solver.layout import spam_indices
from ..solver.newton import Slope
from .exact_windows import ExactWindows
from .lattice_windows import LatticeWindows
from .mean_field import SettingBatch
from .residuals import pearson
from .tile_windows import triple_windows
from .window_scheme import (
    FLOOR,
    Directions,
    ScoreStatistics,
    ScoreTask,
    WindowCounts,
    WindowScheme,
    add_scores,
)

# Weights whose logarithms move by less than this in a step no longer follow a bad start.
_SETTLED_WEIGHTS = 0.3
# A batch has at most these settings, and these repeats in all, which bounds its memory.
_BATCH_SETTINGS = 80
_BATCH_REPEATS = 2560
# A layer with this many windows of three tiles takes about 20 s with exact derivatives.
_MOST_TRIPLES = 12


def is_lattice(graph: Graph, layers: Sequence[Layer]) -> bool:
    """Whether the graph is too large and too far from a chain for exact derivatives."""
    if graph.is_chain:
        return False
    tilings = (layer.tiling(graph) for layer in layers)
    return any(len(triple_windows(tiling)) > _MOST_TRIPLES for tiling in tilings)


class WindowLikelihood:
    """The likelihood of data that applies the layer with the given index at least once.

    ``of_lattice`` says that the data is a small part of a lattice's, and takes a lattice's windows.

    Attributes:
        counts: For each window, ``(settings, outcomes)``.
        max_depth: Deeper settings are left out, while the fit is too rough for them.
    """

    def __init__(
        self,
        data: TomographyData,
        layer: int,
        folds: np.ndarray,
        executor: Executor | None = None,
        *,
        of_lattice: bool = False,
    ) -> None:
        self.data, self.layer, self.folds = data, layer, folds
        self.tiling = data.frozen_layers[layer].tiling(data.graph)
        self.tiles = data.frozen_layers[layer].tile_bricks(data.graph)
        of_lattice = of_lattice or is_lattice(data.graph, data.frozen_layers)
        self.scheme: WindowScheme = (LatticeWindows if of_lattice else ExactWindows)(self.tiling)
        self.windows = self.scheme.windows
        self.counts = [data.shots.histogram(window.sites) for window in self.windows]
        self.max_depth = int(data.depths.max())
        self._executor = executor
        self._shots = data.shots.per_setting()[:, None]
        self._weights = np.ones((len(self.windows), len(data), 1))
        self._predicted: tuple[Parameters, int, list[np.ndarray]] | None = None
        self._reference: list[np.ndarray] | None = None
        self._scored: tuple[Parameters, int, Slope, ScoreStatistics] | None = None

    def slots(self, parameters: Parameters) -> list[int]:
        return [index for index, slot in enumerate(parameters.slots) if slot.layer == self.layer]

    def _own_slots(self, parameters: Parameters) -> list[tuple[Slot, slice]]:
        return [(parameters.slots[k], parameters.spans[k]) for k in self.slots(parameters)]

    def noise(self, parameters: Parameters) -> list[np.ndarray]:
        """The layer's matrices, as ``SettingBatch.noise``."""
        own = self._own_slots(parameters)
        return [slot.brick(parameters.values[span]).ptm for slot, span in own]

    def batches(
        self, noise: list[np.ndarray], spam: SPAM, chosen: np.ndarray | bool = True
    ) -> Iterator[tuple[np.ndarray, SettingBatch]]:
        """The chosen settings in batches of one depth, each with its settings' indices."""
        depths = self.data.depths
        for depth in np.unique(depths[depths <= self.max_depth])[::-1]:
            indices = np.flatnonzero((depths == depth) & chosen)
            size = int(np.clip(_BATCH_REPEATS // depth, 1, _BATCH_SETTINGS))
            for part in np.array_split(indices, -(-len(indices) // size)) if len(indices) else ():
                settings = self.data.settings.select(part)
                yield part, SettingBatch(settings, self.tiling, self.tiles, noise, spam)

    def predict(self, noise: list[np.ndarray], spam: SPAM) -> list[np.ndarray]:
        """Each window's probabilities. Settings that are left out get their own frequencies."""
        results = [counts / self._shots for counts in self.counts]
        parts = []

        def batches() -> Iterator[SettingBatch]:
            for indices, batch in self.batches(noise, spam):
                parts.append(indices)
                yield batch

        for k, found in enumerate(thread_map(self.scheme.outcomes, batches(), self._executor)):
            for result, probabilities in zip(results, found[-len(results) :], strict=True):
                result[parts[k]] = np.maximum(probabilities, -FLOOR / 2)
        return results

    def _predict(self, parameters: Parameters) -> list[np.ndarray]:
        if self._predicted is None or self._predicted[:2] != (parameters, self.max_depth):
            results = self.predict(self.noise(parameters), parameters.spam())
            self._predicted = parameters, self.max_depth, results
        return self._predicted[2]

    def loss(self, parameters: Parameters) -> float:
        predicted = self._predict(parameters)
        observed = list(map(WindowCounts, self.counts, predicted, self._weights))
        return self.scheme.loss(observed, self._reference or predicted)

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
        return self.scores(parameters, thorough=False)[0]

    def scores(
        self, parameters: Parameters, *, thorough: bool = True
    ) -> tuple[Slope, ScoreStatistics]:
        """The slope and, if ``thorough``, the scores of terms that the model lacks."""
        last = self._scored
        if (
            last
            and last[:2] == (parameters, self.max_depth)
            and (last[3].unused_terms or not thorough)
        ):
            return last[2:]
        predicted = self._reference = self._predict(parameters)
        settled = self._reweight(predicted)
        directions = self._directions(parameters, thorough)
        arrays = [self.counts, predicted, self._weights]
        if thorough and not self.scheme.is_exact:
            arrays.append(self._bootstrap_counts)
        in_fold = np.eye(self.folds.max() + 1)[self.folds].T
        trends = _time_trends(self.data.depths)

        def tasks() -> Iterator[ScoreTask]:
            for rows, batch in self.batches(self.noise(parameters), parameters.spam()):
                observed = [
                    WindowCounts(*(x[rows] for x in own)) for own in zip(*arrays, strict=True)
                ]
                yield ScoreTask(batch, observed, directions, in_fold[:, rows], trends[:, rows])

        slope, statistics = reduce(
            add_scores, thread_map(self.scheme.scores, tasks(), self._executor)
        )
        slots = self.slots(parameters)
        statistics.unused_terms = {slots[place]: s for place, s in statistics.unused_terms.items()}
        self._scored = (parameters, self.max_depth, slope._replace(settled=settled), statistics)
        return self._scored[2:]

    def _directions(self, parameters: Parameters, thorough: bool) -> Directions:
        own = self._own_slots(parameters)
        values = parameters.values
        unused = []
        for slot, span in own if thorough else ():
            terms = all_terms(slot.width)
            if self.scheme.is_exact:
                unused.append(_beyond_paulis(slot.derivatives(values[span], terms)))
            else:
                unused.append(_bare_directions(slot.width))
        sites = range(parameters.num_qubits)
        return Directions(
            len(values),
            [np.arange(span.start, span.stop) for _, span in own],
            spam_indices(parameters, sites).reshape(len(sites), -1),
            [_flat(slot.derivatives(values[span])) for slot, span in own],
            parameters.povm_derivatives() if parameters.fixed_spam is None else None,
            unused,
        )

    @cached_property
    def _bootstrap_counts(self) -> list[np.ndarray]:
        """``WindowCounts.bootstrap``: every shot gets a random sign, the same in all windows."""
        shots = self.data.shots
        counts = shots.weights()
        signs = 2 * np.random.default_rng(0).binomial(counts, 0.5) - counts
        signed = replace(shots, counts=signs)
        totals = signed.per_setting()[:, None]
        # Taking out the mean costs one shot's worth of variance.
        scale = np.sqrt(self._shots / np.maximum(self._shots - 1, 1))
        return [
            scale * (signed.histogram(window.sites) - totals * own / self._shots)
            for window, own in zip(self.windows, self.counts, strict=True)
        ]


def _flat(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(len(matrices), -1)


def _beyond_paulis(derivatives: np.ndarray) -> np.ndarray:
    """Flat changes of a brick without their diagonals, which the Pauli rates can already make.

    Twirled repeats amplify a diagonal alone, so its shot noise would drown the rest of a term.
    """
    return _flat(derivatives * (1 - np.eye(derivatives.shape[1]))).astype(np.float32)


@cache
def _bare_directions(width: int) -> np.ndarray:
    """The same for a brick without noise, which serves all places alike."""
    return _beyond_paulis(generators(all_terms(width), width))


def _time_trends(depths: np.ndarray) -> np.ndarray:
    """Two trends over the settings' order, with mean 0 and variance 1 within each depth."""
    trends = np.zeros((2, len(depths)))
    for depth in np.unique(depths):
        times = np.linspace(-1, 1, np.count_nonzero(depths == depth))
        for trend, shape in zip(trends, (times, times**2), strict=True):
            trend[depths == depth] = (shape - shape.mean()) / (shape.std() + 1e-9)
    return trends
