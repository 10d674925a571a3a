"""The fit of the local model to layers that are one sheet of gates, at any depths."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri
from threadpoolctl import threadpool_limits

from ..channels.parameters import Parameters
from ..channels.profile import NoiseProfile
from ..channels.report import FitReport
from ..channels.spam import SPAM
from ..channels.terms import all_terms, family
from ..progress import progress_bar
from ..tomography.data import TomographyData
from .crosstalk import check_three_site_rotations
from .depth_one import DepthOneLikelihood
from .detectors import DetectorLikelihood
from .goodness import Verdict
from .held_out import layer_data
from .layout import initial_parameters, with_terms
from .local_checks import (
    check_calibration,
    check_convergence,
    check_drift,
    check_layer,
    check_own_data,
)
from .newton import Likelihood, descend, moved, newton_step, total_slope
from .shrinkage import Prior, covariance_factor, fitted_prior, wide_prior
from .window_likelihood import WindowLikelihood

FOLDS = 5
# Standard errors by which an unused term must improve the fit to be tried.
_ENTRY_SCORE = 4.2
# A long chain has so many unused terms that some would pass by chance, and each one that enters
# costs another round of the fit. There the score is raised, to keep this share of such fits.
_FALSE_ENTRIES = 0.05


def fit_local(
    data: TomographyData,
    *,
    model: str = "local",
    spam: SPAM | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> NoiseProfile:
    """Fit all layers and, unless it is given or the data has no calibration, their one SPAM.

    Args:
        data: Its layers must be one sheet each.
        model: ``"local"`` or ``"pauli"``.
        spam: Taken as exact, in place of the data's calibration.
        seed: Seeds the sketch of a large covariance. The values do not depend on it.
        progress: Whether to show a progress bar.
    """
    source, fixed, notes = spam_source(data, spam)
    # The work is spread over threads already, and its matrices are too small for more.
    with threadpool_limits(1), progress_bar("Fitting", progress) as bar:
        fit = _LocalFit(data, model, fixed, bar.update)
        fit.run()
        parameters = fit.with_covariance(np.random.default_rng(seed or 0))
        verdict = fit.cross_validate()
    report = FitReport(
        model,
        source,
        notes=(*notes, *verdict.notes()),
        history={"loss": fit.history},
        details={"shots": data.num_shots, "parameters": len(parameters.values)},
        **verdict.report_fields(),
    )
    return NoiseProfile(
        data.layers,
        parameters.channels(),
        spam=parameters.spam(),
        physical_qubits=data.physical_qubits,
        report=report,
        parameters=parameters,
        metadata=data.metadata,
    )


def spam_source(data: TomographyData, spam: SPAM | None) -> tuple[str, SPAM | None, list[str]]:
    """The report's word for where SPAM comes from, the SPAM unless it is fitted, and notes."""
    if spam is not None:
        return "given", spam, []
    if (data.depths == 0).any():
        return "fitted", None, []
    note = "There was no calibration, so SPAM is taken as ideal."
    return "ideal", SPAM.ideal(data.num_qubits), [note]


class _LocalFit:
    """The state of one fit."""

    def __init__(
        self, data: TomographyData, model: str, spam: SPAM | None, on_step: Callable[[], object]
    ) -> None:
        self.data, self.model, self._on_step = data, model, on_step
        self.parameters = initial_parameters(data.num_qubits, data.layers, model, spam)
        self.detectors = DetectorLikelihood(data) if spam is None else None
        self.layers = [_layer_likelihood(data, layer) for layer in range(len(data.layers))]
        self.parts: list[Likelihood] = [
            DepthOneLikelihood(windows)
            if windows.max_depth == 1 and not windows.data.settings.frames.any()
            else windows
            for windows in self.layers
        ]
        self.parts += [] if self.detectors is None else [self.detectors]
        self.history: list[float] = []

    @property
    def _frozen(self) -> np.ndarray:
        if self.detectors is None:
            return np.zeros(len(self.parameters.values), dtype=bool)
        return self.detectors.unseen(self.parameters)

    def _descend(self, prior: Prior, tolerance: float) -> None:
        def on_step(loss: float) -> None:
            self.history.append(loss / self.data.num_shots)
            self._on_step()

        self.parameters = descend(
            self.parts, self.parameters, prior, tolerance=tolerance, on_step=on_step
        )

    def run(self) -> None:
        # Shallow settings come first: deep ones alone cannot tell an angle from its aliases.
        deepest = [windows.max_depth for windows in self.layers]
        limit = 2
        while limit < max(deepest):
            for windows in self.layers:
                windows.max_depth = max(limit, int(windows.data.depths.min()))
            self._descend(wide_prior(self.parameters, self._frozen), 1.0)
            limit *= 4
        for windows, depth in zip(self.layers, deepest, strict=True):
            windows.max_depth = depth
        self._descend(wide_prior(self.parameters, self._frozen), 0.1)
        for rounds_left in reversed(range(4)):
            for refresh in (True, False):
                slope = total_slope(self.parts, self.parameters, refresh)
                self.prior = fitted_prior(self.parameters, *slope, self._frozen)
                self._descend(self.prior, 2e-3)
            self.surveys = [windows.survey(self.parameters)[1] for windows in self.layers]
            additions = self._wanted_terms() if self.model == "local" and rounds_left else {}
            if not additions:
                break
            self.parameters = with_terms(self.parameters, additions)
            self._descend(wide_prior(self.parameters, self._frozen), 0.1)
        self.gradient, self.fisher = total_slope(self.parts, self.parameters)

    def _wanted_terms(self) -> dict[int, list[str]]:
        """For each slot, the few unused dissipative terms that the data asks for most."""
        unused = {k: sums for survey in self.surveys for k, sums in survey.unused_terms.items()}
        candidates = sum(len(total) for total, _ in unused.values())
        entry_score = max(_ENTRY_SCORE, -ndtri(_FALSE_ENTRIES / candidates))
        found = {}
        for index, (total, squares) in unused.items():
            slot, scores = self.parameters.slots[index], -total / np.sqrt(squares + 1e-12)
            terms = all_terms(slot.width)
            ranked = [terms[k] for k in np.argsort(-scores) if scores[k] > entry_score]
            new = [t for t in ranked if family(t) == "dissipation" and t not in slot.terms]
            if new:
                found[index] = new[:12]
        return found

    def with_covariance(self, rng: np.random.Generator) -> Parameters:
        factor = covariance_factor(self.parameters, self.gradient, self.fisher, self._frozen, rng)
        return replace(self.parameters, factor=factor)

    def cross_validate(self) -> Verdict:
        """Test every setting against the fit without its fold, which is one Newton step away."""
        fisher = self.fisher * (1 - 1 / FOLDS)
        without = []
        for fold in range(FOLDS):
            own = sum(survey.by_fold[fold] for survey in self.surveys if fold < len(survey.by_fold))
            step, _ = newton_step(self.parameters, self.gradient - own, fisher, self.prior)
            without.append(moved(self.parameters, step))
        verdict = Verdict(self.data.physical_qubits)
        check_convergence(verdict, self.parameters, self.gradient, self.fisher, self.prior)
        for windows, survey in zip(self.layers, self.surveys, strict=True):
            fitted = len(self.parameters.values) / len(self.layers) / len(windows.windows)
            models = [(windows.noise(values), values.spam()) for values in without]
            check_layer(verdict, windows, models, fitted=fitted)
            check_own_data(verdict, windows, self.parameters)
            check_three_site_rotations(verdict, windows, survey)
            check_drift(verdict, windows.layer, self.parameters, survey)
        if self.detectors is not None:
            check_calibration(
                verdict, self.data.select(self.data.depths == 0), self.parameters.spam()
            )
        return verdict


def _layer_likelihood(data: TomographyData, layer: int) -> WindowLikelihood:
    chosen = layer_data(data, layer)
    return WindowLikelihood(
        chosen, layer, np.random.default_rng(0).permutation(len(chosen)) % FOLDS
    )
