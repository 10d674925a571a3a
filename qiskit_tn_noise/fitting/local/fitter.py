"""Finding a local model's parameters, its prior, and their covariance."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ...channels.parameters import Parameters
from ...tomography.data import TomographyData
from ..diagnostics.fit_quality import FitQuality
from ..diagnostics.goodness import Verdict
from ..diagnostics.held_out import FOLDS
from ..diagnostics.local_checks import check_calibration, check_convergence
from ..diagnostics.shot_order import check_shot_order
from ..likelihood.detectors import DetectorLikelihood
from ..solver.layout import ANGLES, families, with_terms
from ..solver.newton import ROUGH, Likelihood, descend, moved, newton_step, total_slope
from ..solver.priors import (
    COVARIANCE_RANK,
    FixedPriors,
    GradientCovariance,
    Prior,
    covariance_factor,
    fitted_prior,
    wide_prior,
)
from ..solver.sparse_matrix import SparseMatrix
from .dead_parts import DeadParts

# How often terms that the data asks for may join the model.
_ROUNDS_OF_TERMS = 3
# In radians. The likelihood is far from quadratic in an angle that the data hardly fixes, such as
# one that another undoes. So the step that leaves out a fold trusts it no further than this.
_TRUSTED_ANGLE = 0.02


class LocalModel(Protocol):
    """The local model of some kind of layer, with the likelihood of the layers' data.

    Attributes:
        start: The parameters to start from.
        parts: A likelihood for each layer.
        tolerance: The gain for each parameter below which the fit has converged.
        is_fisher_sampled: Whether the Fisher matrix is a costly random estimate.
    """

    start: Parameters
    parts: list[Likelihood]
    tolerance: float
    is_fisher_sampled: bool

    def stages(self) -> Iterator[float]:
        """Make the likelihood cheaper or smoother, and yield the tolerance of a descent on it."""

    def wanted_terms(self, parameters: Parameters) -> dict[int, list[str]]:
        """For each slot, the terms that it lacks and the data asks for."""

    def fold_gradients(self, parameters: Parameters) -> list[np.ndarray]:
        """For each layer, the gradient from each fold of its settings."""

    def check(self, verdict: Verdict, fitted: Parameters, without: Sequence[Parameters]) -> None:
        """Test each fold against the parameters that were found ``without`` it."""

    def error_scale(self, quality: FitQuality) -> float:
        """Make the Fisher matrix fit for error bars, and return a factor on their variances."""

    def bootstrap_gradients(self, parameters: Parameters) -> list[np.ndarray]:
        """Wild bootstrap draws of the gradient; none if its covariance is the Fisher matrix."""

    def after_layers(self, parameters: Parameters) -> Parameters:
        """The same noise as channels that follow the ideal layers."""


class Fitter:
    """The most likely parameters of a model, under a prior that is fitted along with them."""

    def __init__(
        self,
        data: TomographyData,
        model: LocalModel,
        on_step: Callable[[], object],
        dead: DeadParts,
    ) -> None:
        self.dead = dead
        self.data = data
        self._model = model
        self._on_step = on_step
        self._detectors = DetectorLikelihood(data) if model.start.fixed_spam is None else None
        self._parts = model.parts + ([] if self._detectors is None else [self._detectors])
        self.parameters = dead.erasing(model.start)
        self.history: list[float] = []
        for tolerance in model.stages():
            self._descend(wide_prior(self.parameters, self._fixed), tolerance)
        for rounds_left in range(_ROUNDS_OF_TERMS, -1, -1):
            for refresh in (True, False):
                slope = total_slope(self._parts, self.parameters, refresh)
                self._prior = self._fitted_prior(*slope)
                self._descend(self._prior, model.tolerance)
            wanted = model.wanted_terms(self.parameters)
            slots = self.parameters.slots
            additions = {k: new for k, new in wanted.items() if slots[k][:2] not in dead.gates}
            if not additions or not rounds_left:
                break
            self.parameters = with_terms(self.parameters, additions)
            self._descend(wide_prior(self.parameters, self._fixed), ROUGH)
        refresh = not model.is_fisher_sampled
        self._gradient, self._fisher = total_slope(self._parts, self.parameters, refresh)

    @property
    def _fixed(self) -> FixedPriors:
        held = self.dead.held(self.parameters)
        if self._detectors is not None:
            held |= self._detectors.unseen(self.parameters)
        return FixedPriors(held)

    def _fitted_prior(self, gradient: np.ndarray, fisher: SparseMatrix) -> Prior:
        return fitted_prior(self.parameters, gradient, fisher, self._fixed)

    def _descend(self, prior: Prior, tolerance: float) -> None:
        def on_step(loss: float) -> None:
            self.history.append(loss / self.data.num_shots)
            self._on_step()

        self.parameters = descend(
            self._parts, self.parameters, prior, tolerance=tolerance, on_step=on_step
        )

    @cached_property
    def without_folds(self) -> list[Parameters]:
        """For each fold, the parameters one Newton step toward the fit of the other folds."""
        is_angle = np.isin(families(self.parameters), ANGLES)
        damping = is_angle * np.maximum(1 / _TRUSTED_ANGLE**2 - 1 / self._prior.variances, 0)
        fisher = (self._fisher * (1 - 1 / FOLDS)).plus_diagonal(damping)
        by_layer = self._model.fold_gradients(self.parameters)
        results = []
        for fold in range(FOLDS):
            own = sum(by_fold[fold] for by_fold in by_layer if fold < len(by_fold))
            step, _ = newton_step(self.parameters, self._gradient - own, fisher, self._prior)
            results.append(moved(self.parameters, step))
        return results

    @cached_property
    def verdict(self) -> Verdict:
        verdict = Verdict(self.data.physical_qubits, dead_gates=self.dead.gates)
        check_convergence(verdict, self.parameters, self._gradient, self._fisher, self._prior)
        self._model.check(verdict, self.parameters, self.without_folds)
        check_shot_order(verdict, self.data)
        if self._detectors is not None:
            calibration = self.data.select(self.data.depths == 0)
            check_calibration(verdict, calibration, self.parameters.spam())
        return verdict

    @cached_property
    def quality(self) -> FitQuality:
        return self.verdict.quality()

    def with_covariance(self, rng: np.random.Generator, rank: int = COVARIANCE_RANK) -> Parameters:
        """The parameters of the profile."""
        weight = 1 / self._model.error_scale(self.quality)
        gradient, fisher = total_slope(self._parts, self.parameters, refresh=False)
        of_gradient = self._gradient_covariance(rng)
        factor = covariance_factor(
            self.parameters,
            gradient * weight,
            fisher * weight,
            self._fixed,
            rng,
            of_gradient,
            rank,
        )
        return self._model.after_layers(replace(self.parameters, factor=factor))

    def _gradient_covariance(self, rng: np.random.Generator) -> GradientCovariance | None:
        """The covariance of the gradient, unless it is the Fisher matrix."""
        if not (rows := self._model.bootstrap_gradients(self.parameters)):
            return None
        calibration = self._detectors.slope(self.parameters, True).blocks if self._detectors else []
        return GradientCovariance(np.concatenate(rows), calibration)
