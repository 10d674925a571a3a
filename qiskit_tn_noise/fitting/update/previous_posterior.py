"""What earlier shots said about the parameters, as one more part of a fit's likelihood.

The parameters are those of the last fit, plus its error, plus the drift along some modes. The
modes' sizes are fitted too. The error is Gaussian, and the drift of single parameters counts to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from ...channels.parameters import Parameters
from ...layers import Layer
from ...numerics.graph import Graph
from ...tomography.design import CALIBRATION_GROUP, Group
from ..solver.layout import place_indices
from ..solver.newton import Slope
from ..solver.priors import COVARIANCE_RANK, GradientCovariance
from ..solver.sparse_matrix import Block, SparseMatrix
from .information import information_by_group, quadratic_forms, weighted_sum

# The earlier shots are pictured as an even mix of these depths.
_PICTURED_DEPTHS = (1, 4, 16)
_MATCHING_STEPS = 5
# A trace over hundreds of parameters is good to a few percent from this many random vectors.
_PROBES = 32


@dataclass(frozen=True, eq=False, repr=False)
class DriftingParameters(Parameters):
    """Parameters whose values go on, after those of SPAM, with the sizes of the modes."""

    num_modes: int = 0

    @property
    def spam_span(self) -> slice:
        return slice(super().spam_span.start, len(self.values) - self.num_modes)


class PreviousPosterior:
    """A ``Likelihood`` of :class:`DriftingParameters`.

    Args:
        earlier: The last fit's values and covariance.
        known: A mask of the values that it says something about.
        added: Further variances of their errors, which are all positive.
        modes: The changes of the values, a column for each mode.
        layers: The layers of the parameters, and ``graph`` their couplers.

    Attributes:
        is_exact: Whether the errors' precision is the inverse of their covariance. Otherwise it
            only weighs them, and :meth:`gradient_covariance` gives the error bars their true size.
    """

    def __init__(
        self,
        earlier: Parameters,
        known: np.ndarray,
        added: np.ndarray,
        modes: sparse.csr_array,
        layers: Sequence[Layer],
        graph: Graph,
    ) -> None:
        self._earlier = earlier
        self._added = added * known
        self._factor = earlier.factor.astype(float) * known
        # A covariance that was sketched has no inverse of any use. It has single precision, or
        # fewer rows than values.
        uncertain = np.count_nonzero(self._factor.any(axis=0))
        is_double = earlier.factor.dtype == float
        self.is_exact = is_double and uncertain <= min(len(self._factor), COVARIANCE_RANK)
        if self.is_exact:
            blocks = _inverse(self._factor, self._added, earlier)
        else:
            blocks = _sparse_likeness(earlier, self._factor, self._added, layers, graph)
        self._blocks = [_with_modes(block, modes) for block in blocks]

    def places_in(self, parameters: Parameters) -> np.ndarray:
        """Where the earlier values and the modes lie, once new layers have gained terms."""
        first = self._earlier.spam_span.start
        gained = parameters.spam_span.start - first
        places = np.arange(len(parameters.values) - gained)
        return places + gained * (places >= first)

    def _shifts(self, parameters: Parameters) -> np.ndarray:
        shifts = parameters.values[self.places_in(parameters)]
        shifts[: len(self._earlier.values)] -= self._earlier.values
        return shifts

    def loss(self, parameters: Parameters) -> float:
        return float(quadratic_forms(self._blocks, self._shifts(parameters)[None])[0]) / 2

    def slope(self, parameters: Parameters, refresh: bool) -> Slope:
        places = self.places_in(parameters)
        shifts = self._shifts(parameters)
        gradient = np.zeros(len(parameters.values))
        for indices, matrix in self._blocks:
            gradient[places[indices]] += matrix @ shifts[indices]
        return Slope(gradient, [Block(places[own], matrix) for own, matrix in self._blocks])

    def gradient_covariance(
        self, parameters: Parameters, rng: np.random.Generator
    ) -> GradientCovariance:
        """The covariance of the gradient, from the last fit's errors."""
        size = len(parameters.values)
        if self.is_exact:
            return GradientCovariance(
                np.zeros((0, size), np.float32), self.slope(parameters, False).blocks
            )
        count, known = self._factor.shape
        errors = np.zeros((count, len(self.places_in(parameters))))
        errors[:, :known] = rng.standard_normal((count, known)) * np.sqrt(self._added / count)
        errors[:, :known] += self._factor
        rows = np.zeros((count, size), np.float32)
        places = self.places_in(parameters)
        for indices, matrix in self._blocks:
            rows[:, places[indices]] += errors[:, indices] @ matrix
        return GradientCovariance(rows, [])


def _diagonal_blocks(diagonal: np.ndarray, earlier: Parameters) -> list[Block]:
    used = (indices[diagonal[indices] > 0] for _, _, indices in place_indices(earlier))
    return [Block(indices, np.diag(diagonal[indices])) for indices in used if len(indices)]


def _inverse(factor: np.ndarray, added: np.ndarray, earlier: Parameters) -> list[Block]:
    is_correlated = np.asarray(factor.any(axis=0))
    is_alone = (added > 0) & ~is_correlated
    blocks = _diagonal_blocks(np.divide(1, added, out=0 * added, where=is_alone), earlier)
    if len(indices := np.flatnonzero(is_correlated)):
        covariance = factor[:, indices].T @ factor[:, indices] + np.diag(added[indices])
        blocks.append(Block(indices, cho_solve(cho_factor(covariance), np.eye(len(indices)))))
    return blocks


def _sparse_likeness(
    earlier: Parameters,
    factor: np.ndarray,
    added: np.ndarray,
    layers: Sequence[Layer],
    graph: Graph,
) -> list[Block]:
    """The precision of imagined shots and a diagonal prior, which is most like the errors' own.

    That is where each part of the precision has the same mean in both Gaussians.
    """
    known = added > 0
    old_layers = {
        slot.layer
        for slot, span in zip(earlier.slots, earlier.spans, strict=True)
        if known[span].any()
    }
    parts = [[Group(layer, depth) for depth in _PICTURED_DEPTHS] for layer in sorted(old_layers)]
    fishers = []
    for groups in [*parts, [CALIBRATION_GROUP]]:
        information = information_by_group(earlier, layers, graph, groups)
        blocks = weighted_sum((1.0, own) for own in information.values())
        fishers.append([Block(at[known[at]], m[np.ix_(known[at], known[at])]) for at, m in blocks])
    variances = np.where(known, np.sum(factor**2, axis=0) + added, 1.0)
    traces = np.array(
        [
            quadratic_forms(own, factor).sum() + sum(m.diagonal() @ added[at] for at, m in own)
            for own in fishers
        ]
    )
    # To begin with, the shots and the prior each settle half of the parameters.
    shots = known.sum() / len(fishers) / 2 / traces
    diagonal = 1 / variances / 2
    rng = np.random.default_rng(0)
    for _ in range(_MATCHING_STEPS):
        blocks = weighted_sum(zip(shots, fishers, strict=True))
        inverse = SparseMatrix.from_blocks(blocks, len(known)).plus_diagonal(diagonal).inverse()
        probes = inverse.factor(_PROBES, rng)
        shots *= np.array([quadratic_forms(own, probes).sum() for own in fishers]) / traces
        diagonal *= inverse.diagonal() / variances
    blocks = weighted_sum(zip(shots, fishers, strict=True))
    return blocks + _diagonal_blocks(diagonal * known, earlier)


def _with_modes(block: Block, modes: sparse.csr_array) -> Block:
    """From a block on the errors, the one on the values and on the modes that move them."""
    own = modes[block.indices]
    touched = np.unique(own.indices)
    errors = np.hstack([np.eye(len(block.indices)), -own[:, touched].toarray()])
    return Block(np.r_[block.indices, modes.shape[0] + touched], errors.T @ block.matrix @ errors)
