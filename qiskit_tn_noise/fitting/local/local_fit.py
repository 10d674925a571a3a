"""The fit of the local model: a brick of noise on every gate and on every coupler."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ...channels.findings import Finding, remark
from ...channels.profile import NoiseProfile
from ...channels.report import FitReport
from ...channels.spam import SPAM
from ...progress import progress_bar
from ...tomography.data import TomographyData
from ..diagnostics.fit_quality import FitQuality
from ..diagnostics.held_out import advantage
from .dead_parts import DeadParts
from .fitter import Fitter
from .shallow_model import ShallowModel
from .sheet_model import SheetModel

# Standard errors by which noise within a layer must predict better to be kept.
_WORTH_KEEPING = 1.0
#: Up to this width, sending a batch of settings to a worker takes as long as its windows do.
WIDEST_IN_ONE_TASK = 8


class LocalResult(NamedTuple):
    """A fitted profile, and the outcome of its tests."""

    profile: NoiseProfile
    quality: FitQuality

    @property
    def report(self) -> FitReport:
        assert self.profile.report is not None
        return self.profile.report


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
    are_sheets = all(layer.is_one_sheet for layer in data.frozen_layers)
    if executor is not None and (not are_sheets or data.num_qubits <= WIDEST_IN_ONE_TASK):
        task = executor.submit(fit_local, data, model=model, spam=spam, seed=seed, progress=False)
        return task.result()
    notes = []
    source = "fitted" if spam is None else "given"
    if spam is None and not (data.depths == 0).any():
        source = "ideal"
        spam = SPAM.ideal(data.num_qubits)
        notes.append(remark("There was no calibration, so SPAM is taken as ideal."))
    dead = DeadParts.find(data, spam)
    data = dead.scrambled(data)
    # The work is spread over threads already, and its matrices are too small for more.
    with threadpool_limits(1), progress_bar("Fitting", progress) as bar:
        if are_sheets:
            fit = Fitter(data, SheetModel(data, model, spam, executor), bar.update, dead)
        else:
            fit = _best_shallow_fit(data, model, spam, bar.update, dead, notes)
        return finish_fit(fit, FitReport(model, source), notes, seed)


def finish_fit(
    fit: Fitter, report: FitReport, notes: Sequence[Finding] = (), seed: int | None = None
) -> LocalResult:
    """Test a fit, find its covariance, and fill in a report that names only its model and SPAM."""
    data = fit.data
    findings = [*notes, *fit.dead.findings(data.physical_qubits), *fit.verdict.notes()]
    details = {"shots": data.num_shots, "parameters": fit.parameters.spam_span.stop}
    report = replace(report, history={"loss": fit.history}, details=details)
    parameters = fit.with_covariance(np.random.default_rng(seed or 0))
    profile = NoiseProfile(
        data.frozen_layers,
        parameters.channels(),
        spam=parameters.spam(),
        physical_qubits=data.physical_qubits,
        edges=data.edges,
        report=fit.quality.put_into(report, findings),
        parameters=parameters,
        metadata=data.metadata,
    )
    return LocalResult(profile, fit.quality)


def _best_shallow_fit(
    data: TomographyData,
    model: str,
    spam: SPAM | None,
    on_step: Callable[[], object],
    dead: DeadParts,
    notes: list[Finding],
) -> Fitter:
    """Noise follows the whole layer, or each gate if held-out settings ask for that."""
    plain = ShallowModel(data, model, spam, within=False)
    richer = ShallowModel(data, model, spam, within=True)
    plain_fit = Fitter(data, plain, on_step, dead)
    if richer.is_too_deep():
        text = "The layer is too deep for noise after each gate, so all noise follows it."
        notes.append(remark(text))
    elif len(richer.start.slots) > len(plain.start.slots):
        richer_fit = Fitter(data, richer, on_step, dead)
        plain_losses = plain.held_out_losses(plain_fit.without_folds)
        richer_losses = richer.held_out_losses(richer_fit.without_folds)
        if advantage(plain_losses, richer_losses) > _WORTH_KEEPING:
            notes.append(remark("Held-out settings favour noise after each gate within the layer."))
            return richer_fit
    return plain_fit
