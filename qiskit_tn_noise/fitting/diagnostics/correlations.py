"""A test for correlated outcomes on sites that are not neighbours."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ...numerics.graph import Graph
from ...tomography.data import TomographyData
from ..likelihood.residuals import tail
from .findings import CROSSTALK
from .goodness import Verdict
from .misses import Miss

# Enough shots for any correlation worth knowing of, and a bound on the n^2 cost.
_MOST_SHOTS_CORRELATED = 2_000_000
# The widest window has six sites, so this many couplers lie between its ends at most.
_REACH = 5


class Covariances:
    """The predicted covariance of the outcomes of each distant pair of sites, in each setting.

    Attributes:
        first, second: The sites of each pair.
        near: Which pairs a window may hold. The others are predicted to be independent.
        values: Shape ``(settings, near pairs)``.
    """

    def __init__(self, graph: Graph, num_settings: int) -> None:
        self.first, self.second = graph.distant_pairs()
        self.near = graph.distances[self.first, self.second] <= _REACH
        pairs = zip(self.first[self.near].tolist(), self.second[self.near].tolist(), strict=True)
        self._columns = {frozenset(pair): column for column, pair in enumerate(pairs)}
        self.values = np.zeros((num_settings, len(self._columns)), dtype=np.float32)

    def store(
        self, settings: np.ndarray | slice, sites: Sequence[int], probabilities: np.ndarray
    ) -> None:
        """Enter the pairs of one window, from its probabilities ``(settings, outcomes)``."""
        bits = (np.arange(2 ** len(sites))[:, None] >> np.arange(len(sites))[::-1]) & 1
        means = probabilities @ bits
        for i, j in combinations(range(len(sites)), 2):
            if (column := self._columns.get(frozenset([sites[i], sites[j]]))) is not None:
                both = probabilities @ (bits[:, i] * bits[:, j])
                self.values[settings, column] = both - means[:, i] * means[:, j]


def check_distant_pairs(
    verdict: Verdict, data: TomographyData, layer: int, predicted: Covariances
) -> None:
    """Test whether two sites' outcomes are more correlated than the sites between explain."""
    n = data.num_qubits
    shots = data.shots
    counts = data.shots.weights()
    first, second, near = predicted.first, predicted.second, predicted.near
    most = max(1, _MOST_SHOTS_CORRELATED // len(data)) if shots.counts is None else None
    for depth in np.unique(data.depths).tolist():
        squares, used, excess = np.zeros((3, len(first)))
        for setting in np.flatnonzero(data.depths == depth):
            span = slice(*shots.offsets[setting : setting + 2])
            rows = shots.rows[span][:most]
            weights = counts[span][:most].astype(np.float32)
            bits = np.unpackbits(rows, axis=1, count=n, bitorder="little").astype(np.float32)
            total = float(weights.sum())
            if total < 12:
                continue
            means = weights @ bits / total
            bits -= means
            measured = ((bits.T * weights) @ bits)[first, second] / (total - 1)
            measured[near] -= predicted.values[setting]
            variances = means * (1 - means)
            expected = total * variances[first] * variances[second]
            # With fewer expected coincidences, a covariance is far from Gaussian.
            usable = expected >= 3
            squares += usable * (measured * total) ** 2 / np.maximum(expected, 3) * (1 - 1 / total)
            used += usable
            excess += usable * (measured**2 - expected / total**2)
        # Chi-squared is a little too narrow for counts; the factor allows for that.
        p_values = tail(squares / 1.05, used)
        # Two sites' signs have four times the covariance of their bits.
        decays = 4 * np.sqrt(np.maximum(excess, 0) / np.maximum(used, 1)) / data.depths.max()
        for pair in np.flatnonzero(used):
            test = p_values[pair], CROSSTALK, layer, (first[pair], second[pair]), depth
            verdict.add(*test, miss=Miss(decay=decays[pair]), excusable=near[pair])
