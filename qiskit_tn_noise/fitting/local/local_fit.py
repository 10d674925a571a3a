"""The fit of the local model: a brick of noise on every gate and on every coupler."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from ...channels.layer import is_one_sheet
from ...channels.parameters import Parameters
from ...channels.profile import NoiseProfile
from ...channels.report import FitReport
from ...channels.spam import SPAM
from ...progress import progress_bar
from ...tomography.data import TomographyData
from ..diagnostics.findings import Findings
from ..diagnostics.goodness import Verdict
from ..diagnostics.held_out import FOLDS, advantage
from ..diagnostics.local_checks import check_calibration, check_convergence
from ..diagnostics.shot_order import check_shot_order
from ..likelihood.detectors import DetectorLikelihood
from ..solver.layout import with_terms
from ..solver.newton import ROUGH, Likelihood, descend, moved, newton_step, total_slope
from ..solver.priors import Prior, Scatter, covariance_factor, fitted_prior, wide_prior
from .dead_parts import DeadParts
from .shallow_model import ShallowModel
from .sheet_model import SheetModel

# How often terms that the data asks for may join the model.
_ROUNDS_OF_TERMS = 3
# Standard errors by which noise within a layer must predict better to be kept.
_WORTH_KEEPING = 1.0
# Up to this width, sending a batch of settings to a worker takes as long as its windows do.
_WIDEST_IN_ONE_TASK = 8


class LocalResult(NamedTuple):
    """A fitted profile, and the findings that its report is written from."""

    profile: NoiseProfile
    findings: Findings
    dead: DeadParts


def fit_local(
    data: TomographyData,
    *,
    model: str = "local",
    spam: SPAM | None = None,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> LocalResult:
    """Fit all layers and, unless it is given or the data has no calibration, their one SPAM.

    Args:
        data: Layers of several sheets must be applied once.
        model: ``"local"`` or ``"pauli"``.
        spam: Taken as exact, in place of the data's calibration.
        seed: Seeds the sketch of a large covariance. The values do not depend on it.
        progress: Whether to show a progress bar.
        executor: Runs the windows of a large fit, a batch of settings in each task. A small fit is
            one task.
    """
    are_sheets = all(map(is_one_sheet, data.layers))
    if executor is not None and (not are_sheets or data.num_qubits <= _WIDEST_IN_ONE_TASK):
        task = executor.submit(fit_local, data, model=model, spam=spam, seed=seed, progress=False)
        return task.result()
    notes = []
    source = "fitted" if spam is None else "given"
    if spam is None and not (data.depths == 0).any():
        source = "ideal"
        spam = SPAM.ideal(data.num_qubits)
        notes.append("There was no calibration, so SPAM is taken as ideal.")
    dead = DeadParts.find(data, spam) if are_sheets else DeadParts()
    data = dead.scrambled(data)
    if sentence := dead.sentence(data.physical_qubits):
        notes.append(sentence)
    # The work is spread over threads already, and its matrices are too small for more.
    with threadpool_limits(1), progress_bar("Fitting", progress) as bar:
        if are_sheets:
            fit = _Fit(data, SheetModel(data, model, spam, executor), bar.update, dead)
        else:
            fit = _best_shallow_fit(data, model, spam, bar.update, notes)
        verdict = fit.verdict()
        findings = verdict.findings()
        parameters = fit.with_covariance(findings, np.random.default_rng(seed or 0))
    report = FitReport(
        model,
        source,
        notes=(*notes, *verdict.notes()),
        history={"loss": fit.history},
        details={
            "shots": data.num_shots,
            "parameters": len(fit.parameters.values),
            **dead.details(data.physical_qubits),
        },
        **findings.report_fields(),
    )
    profile = NoiseProfile(
        data.layers,
        parameters.channels(),
        spam=parameters.spam(),
        physical_qubits=data.physical_qubits,
        edges=data.edges,
        report=report,
        parameters=parameters,
        metadata=data.metadata,
    )
    return LocalResult(profile, findings, dead)


def _best_shallow_fit(
    data: TomographyData, model: str, spam: SPAM | None, on_step: Callable, notes: list[str]
) -> "_Fit":
    """Noise follows the whole layer, or each gate if held-out settings ask for that."""
    plain = ShallowModel(data, model, spam, within=False)
    richer = ShallowModel(data, model, spam, within=True)
    plain_fit = _Fit(data, plain, on_step, DeadParts())
    if richer.is_too_deep():
        notes.append("The layer is too deep for noise after each gate, so all noise follows it.")
    elif len(richer.start.slots) > len(plain.start.slots):
        richer_fit = _Fit(data, richer, on_step, DeadParts())
        plain_losses = plain.held_out_losses(plain_fit.without_folds)
        richer_losses = richer.held_out_losses(richer_fit.without_folds)
        if advantage(plain_losses, richer_losses) > _WORTH_KEEPING:
            notes.append("Held-out settings favour noise after each gate within the layer.")
            return richer_fit
    return plain_fit


class Model(Protocol):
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

    def error_scale(self, findings: Findings) -> float:
        """Make the Fisher matrix fit for error bars, and return a factor on their variances."""

    def shaken_gradients(self, parameters: Parameters) -> list[np.ndarray]:
        """Rows whose squares sum to the gradient's covariance, unless that is the Fisher matrix."""

    def after_layers(self, parameters: Parameters) -> Parameters:
        """The same noise as channels that follow the ideal layers."""


class _Fit:
    """The most likely parameters of a model, under a prior that is fitted along with them."""

    def __init__(
        self, data: TomographyData, model: Model, on_step: Callable[[], object], dead: DeadParts
    ) -> None:
        self._dead = dead
        self._data = data
        self._model = model
        self._on_step = on_step
        self._detectors = DetectorLikelihood(data) if model.start.fixed_spam is None else None
        self._parts = model.parts + ([] if self._detectors is None else [self._detectors])
        self.parameters = dead.erasing(model.start)
        self.history: list[float] = []
        for tolerance in model.stages():
            self._descend(wide_prior(self.parameters, self._frozen), tolerance)
        for rounds_left in range(_ROUNDS_OF_TERMS, -1, -1):
            for refresh in (True, False):
                slope = total_slope(self._parts, self.parameters, refresh)
                self._prior = fitted_prior(self.parameters, *slope, self._frozen)
                self._descend(self._prior, model.tolerance)
            wanted = model.wanted_terms(self.parameters)
            slots = self.parameters.slots
            additions = {k: new for k, new in wanted.items() if slots[k][:2] not in dead.gates}
            if not additions or not rounds_left:
                break
            self.parameters = with_terms(self.parameters, additions)
            self._descend(wide_prior(self.parameters, self._frozen), ROUGH)
        refresh = not model.is_fisher_sampled
        self._gradient, self._fisher = total_slope(self._parts, self.parameters, refresh)

    @property
    def _frozen(self) -> np.ndarray:
        held = self._dead.held(self.parameters)
        return held if self._detectors is None else held | self._detectors.unseen(self.parameters)

    def _descend(self, prior: Prior, tolerance: float) -> None:
        def on_step(loss: float) -> None:
            self.history.append(loss / self._data.num_shots)
            self._on_step()

        self.parameters = descend(
            self._parts, self.parameters, prior, tolerance=tolerance, on_step=on_step
        )

    @cached_property
    def without_folds(self) -> list[Parameters]:
        """For each fold, the parameters one Newton step toward the fit of the other folds."""
        fisher = self._fisher * (1 - 1 / FOLDS)
        by_layer = self._model.fold_gradients(self.parameters)
        results = []
        for fold in range(FOLDS):
            own = sum(by_fold[fold] for by_fold in by_layer if fold < len(by_fold))
            step, _ = newton_step(self.parameters, self._gradient - own, fisher, self._prior)
            results.append(moved(self.parameters, step))
        return results

    def verdict(self) -> Verdict:
        verdict = Verdict(self._data.physical_qubits, dead_gates=self._dead.gates)
        check_convergence(verdict, self.parameters, self._gradient, self._fisher, self._prior)
        self._model.check(verdict, self.parameters, self.without_folds)
        check_shot_order(verdict, self._data)
        if self._detectors is not None:
            calibration = self._data.select(self._data.depths == 0)
            check_calibration(verdict, calibration, self.parameters.spam())
        return verdict

    def with_covariance(self, findings: Findings, rng: np.random.Generator) -> Parameters:
        """The parameters of the profile."""
        weight = 1 / self._model.error_scale(findings)
        gradient, fisher = total_slope(self._parts, self.parameters, refresh=False)
        scatter = None
        if rows := self._model.shaken_gradients(self.parameters):
            calibration = (
                self._detectors.slope(self.parameters, True).blocks if self._detectors else []
            )
            scatter = Scatter(np.concatenate(rows), calibration)
        factor = covariance_factor(
            self.parameters, gradient * weight, fisher * weight, self._frozen, rng, scatter
        )
        return self._model.after_layers(replace(self.parameters, factor=factor))
