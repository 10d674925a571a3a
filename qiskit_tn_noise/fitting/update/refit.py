"""A fit of new shots, whose prior is the last fit's posterior."""

from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ...channels.parameters import Parameters
from ...tomography.data import TomographyData
from ..local.dead_parts import DeadParts
from ..local.fitter import Fitter
from ..local.sheet_model import SheetModel
from ..solver.layout import families, lower_bounds
from ..solver.newton import Likelihood, total_slope
from ..solver.priors import (
    COVARIANCE_RANK,
    FixedPriors,
    GradientCovariance,
    Prior,
    wide_prior,
    without_own_priors,
)
from ..solver.sparse_matrix import SparseMatrix
from .drift_prior import MODE_VARIANCE, mode_variances
from .previous_posterior import DriftingParameters, PreviousPosterior

# The modes' priors depend on each other, so they are fitted in turn this often.
_ROUNDS = 3
# The previous posterior is the prior of a value that it knows. This variance adds nothing to it.
_FLAT = 1.0
# An outcome that has turned up must not start as impossible.
_LEAST_START = {"flip": 5e-3, "pauli": 1e-5}
# The share of updates on a steady device in which some term may seem to have jumped.
_FALSE_JUMPS = 0.01


class _UpdateModel(SheetModel):
    """The local model with a previous posterior. Only the layers that it lacks may gain terms."""

    def __init__(
        self,
        data: TomographyData,
        start: DriftingParameters,
        previous: PreviousPosterior,
        old_layers: int,
        executor: Executor | None,
    ) -> None:
        super().__init__(data, "local", None, executor)
        self.start = start
        self.parts.append(previous)
        self._old_layers = old_layers

    def wanted_terms(self, parameters: Parameters) -> dict[int, list[str]]:
        if self._old_layers == parameters.num_layers:
            return {}
        wanted = super().wanted_terms(parameters)
        return {
            k: new for k, new in wanted.items() if parameters.slots[k].layer >= self._old_layers
        }


class Refitter(Fitter):
    """The arguments are those of :class:`Fitter` and of :class:`PreviousPosterior`.

    The first ``old_layers`` of the data's layers were in the last fit. The data may lack those.
    """

    def __init__(
        self,
        data: TomographyData,
        earlier: Parameters,
        *,
        known: np.ndarray,
        added: np.ndarray,
        modes: sparse.csr_array,
        old_layers: int,
        dead: DeadParts,
        on_step: Callable[[], object],
        executor: Executor | None,
    ) -> None:
        self._previous = PreviousPosterior(
            earlier, known, added, modes, data.frozen_layers, data.graph
        )
        self._known = known
        self._mode_variances = np.full(modes.shape[1], MODE_VARIANCE)
        least = np.array([_LEAST_START.get(name, -np.inf) for name in families(earlier)])
        values = np.r_[np.maximum(earlier.values, least), np.zeros(modes.shape[1])]
        blank = np.zeros((0, len(values)))
        start = DriftingParameters(
            earlier.num_qubits,
            earlier.num_layers,
            earlier.slots,
            values,
            None,
            blank,
            modes.shape[1],
        )
        model = _UpdateModel(data, start, self._previous, old_layers, executor)
        super().__init__(data, model, on_step, dead)

    @property
    def _of_shots(self) -> list[Likelihood]:
        return [part for part in self._parts if part is not self._previous]

    @property
    def _fixed(self) -> FixedPriors:
        variances = np.full(len(self.parameters.values), np.nan)
        own = np.r_[np.where(self._known, _FLAT, np.nan), self._mode_variances]
        variances[self._previous.places_in(self.parameters)] = own
        return FixedPriors(super()._fixed.frozen, variances)

    def _fitted_prior(self, gradient: np.ndarray, fisher: SparseMatrix) -> Prior:
        modes = slice(self.parameters.spam_span.stop, None)
        for _ in range(_ROUNDS):
            prior = wide_prior(self.parameters, self._fixed)
            posterior = fisher.plus_diagonal(1 / prior.variances).inverse()
            estimates, noise = without_own_priors(
                self.parameters.values, gradient, posterior, prior
            )
            # Damping keeps two modes that the data cannot tell apart from trading places.
            wanted = mode_variances(estimates[modes], noise[modes])
            self._mode_variances = np.sqrt(self._mode_variances * wanted)
        return super()._fitted_prior(gradient, fisher)

    def _gradient_covariance(self, rng: np.random.Generator) -> GradientCovariance | None:
        of_shots = super()._gradient_covariance(rng)
        if of_shots is None and self._previous.is_exact:
            return None
        of_previous = self._previous.gradient_covariance(self.parameters, rng)
        if of_shots is None:
            slopes = (part.slope(self.parameters, False) for part in self._of_shots)
            of_shots = GradientCovariance(
                of_previous.rows[:0], [b for slope in slopes for b in slope.blocks]
            )
        return GradientCovariance(
            np.vstack([of_shots.rows, of_previous.rows]), of_shots.blocks + of_previous.blocks
        )

    def jumped(self) -> np.ndarray:
        """A mask of the earlier values that the shots would move much further than they may."""
        gradient, fisher = total_slope(self._of_shots, self.parameters, refresh=False)
        scores = gradient / np.sqrt(fisher.diagonal + 1e-12)
        # Rates are held at zero by their bound, not by the last fit.
        is_held = (scores > 0) & np.isfinite(lower_bounds(self.parameters))
        is_held &= self.parameters.values * np.sqrt(fisher.diagonal) < 1
        own = self._previous.places_in(self.parameters)[: len(self._known)]
        limit = -ndtri(_FALSE_JUMPS / len(own))
        return self._known & (np.abs(scores * ~is_held)[own] > limit)

    def with_covariance(self, rng: np.random.Generator, rank: int = COVARIANCE_RANK) -> Parameters:
        """The parameters of the profile, without the modes."""
        size = self.parameters.spam_span.stop
        is_small = size <= rank
        whole = super().with_covariance(rng, max(len(self.parameters.values) * is_small, rank))
        factor = whole.factor[:, :size]
        factor = np.linalg.qr(factor).R if is_small else factor.copy()
        values = whole.values[:size]
        return Parameters(whole.num_qubits, whole.num_layers, whole.slots, values, None, factor)
