"""The fit of the local model: a brick of noise on every gate and on every coupler."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ...channels.layer import is_one_sheet
from ...channels.profile import NoiseProfile
from ...channels.report import FitReport
from ...channels.spam import SPAM
from ...progress import progress_bar
from ...tomography.data import TomographyData
from ..diagnostics.findings import Findings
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
    if executor is not None and (not are_sheets or data.num_qubits <= WIDEST_IN_ONE_TASK):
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
            fit = Fitter(data, SheetModel(data, model, spam, executor), bar.update, dead)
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
) -> Fitter:
    """Noise follows the whole layer, or each gate if held-out settings ask for that."""
    plain = ShallowModel(data, model, spam, within=False)
    richer = ShallowModel(data, model, spam, within=True)
    plain_fit = Fitter(data, plain, on_step, DeadParts())
    if richer.is_too_deep():
        notes.append("The layer is too deep for noise after each gate, so all noise follows it.")
    elif len(richer.start.slots) > len(plain.start.slots):
        richer_fit = Fitter(data, richer, on_step, DeadParts())
        plain_losses = plain.held_out_losses(plain_fit.without_folds)
        richer_losses = richer.held_out_losses(richer_fit.without_folds)
        if advantage(plain_losses, richer_losses) > _WORTH_KEEPING:
            notes.append("Held-out settings favour noise after each gate within the layer.")
            return richer_fit
    return plain_fit
