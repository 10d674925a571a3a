"""A test for correlated outcomes on sites that are not neighbours."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ...channels.findings import FindingKind
from ...numerics.graph import Graph, Tiling
from ...tomography.data import TomographyData
from ..likelihood.residuals import tail
from .goodness import Verdict
from .misses import Miss

# Enough shots for any correlation worth knowing of, and a bound on the n^2 cost.
_MOST_SHOTS_CORRELATED = 2_000_000
# A tolerated rotation leaves traces on three tiles, with at most this many couplers between sites.
_REACH = 5


class Covariances:
    """The predicted covariance of the outcomes of each distant pair of sites, in each setting.

    Attributes:
        first, second: The sites of each pair.
        near: Which pairs a window holds. The others are predicted to be independent.
        values: Shape ``(settings, near pairs)``.
        slack: For each pair and each repeat, how far the prediction may be off.
    """

    def __init__(self, graph: Graph, num_settings: int, windows: Sequence[Sequence[int]]) -> None:
        self.first, self.second = graph.distant_pairs()
        together = np.zeros((graph.num_sites,) * 2, dtype=bool)
        for sites in windows:
            together[np.ix_(sites, sites)] = True
        self.near = together[self.first, self.second]
        pairs = zip(self.first[self.near].tolist(), self.second[self.near].tolist(), strict=True)
        self._columns = {frozenset(pair): column for column, pair in enumerate(pairs)}
        self.values = np.zeros((num_settings, len(self._columns)), dtype=np.float32)
        self.slack = np.zeros(len(self.first))
        self.excusable = graph.distances[self.first, self.second] <= _REACH

    def allow_for_joints(self, tiling: Tiling, noise: Sequence[np.ndarray]) -> None:
        """Allow for what two coherent joints pass on through a tile, which no pair sees."""
        count = len(tiling.tiles)
        angles = np.zeros((count, count))
        for sites, ptm in zip(tiling.joints, noise[count:], strict=True):
            first, second = (tiling.tile_of[site] for site in sites)
            # A rotation has eight entries of the size of its angle.
            angles[first, second] += np.linalg.norm(ptm - np.diag(ptm.diagonal())) / np.sqrt(8)
        angles += angles.T
        tile_of = np.array([tiling.tile_of[site] for site in range(tiling.graph.num_sites)])
        # Bits have a quarter of the covariance of signs.
        self.slack = (angles @ angles)[tile_of[self.first], tile_of[self.second]] / 4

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
            spread = np.maximum(expected, 3) + (predicted.slack * depth * total) ** 2
            squares += usable * (measured * total) ** 2 / spread * (1 - 1 / total)
            used += usable
            excess += usable * (measured**2 - expected / total**2)
        # Chi-squared is a little too narrow for counts; the factor allows for that.
        p_values = tail(squares / 1.05, used)
        # Two sites' signs have four times the covariance of their bits.
        decays = 4 * np.sqrt(np.maximum(excess, 0) / np.maximum(used, 1)) / data.depths.max()
        for pair in np.flatnonzero(used):
            test = p_values[pair], FindingKind.CROSSTALK, layer, (first[pair], second[pair]), depth
            verdict.add(*test, miss=Miss(decay=decays[pair]), excusable=predicted.excusable[pair])
