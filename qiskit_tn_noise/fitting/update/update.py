"""``update``: a profile and some new shots, to a new profile in the same gauge."""

from collections.abc import Callable, Collection
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from ...channels.parameters import Parameters
from ...channels.profile import NoiseProfile
from ...channels.report import FitReport
from ...progress import progress_bar
from ...tomography.data import EXECUTION, TomographyData, joined_conditions
from ..diagnostics.findings import Findings
from ..diagnostics.held_out import applied_layers
from ..diagnostics.misses import largest_by_site
from ..local.dead_parts import DeadParts
from ..local.local_fit import WIDEST_IN_ONE_TASK
from ..solver.layout import initial_parameters, place_indices
from . import record
from .carry import carried_over, terms_of
from .changes import largest_changes
from .drift_prior import drift_modes, fault_variances, own_variances, unknown_variances
from .record import Record
from .refit import Refitter

#: The entry of an updated profile's metadata that lists the largest changes.
CHANGES = "drift"
# Keeps a covariance invertible where a value was held fixed.
_LEAST_VARIANCE = 1e-12


def update(
    profile: NoiseProfile,
    data: TomographyData,
    *,
    may_drift: bool,
    progress: bool = True,
    executor: Executor | None = None,
) -> NoiseProfile:
    """Fit the data's new layers, and what has changed in the profile's. That object stays as it is.

    Args:
        profile: Its layers are the first of the data's.
        data: It has a calibration and all new layers, and may lack any of the profile's.
        may_drift: Whether the profile's layers may have changed. SPAM always may.
        progress: Whether to show a progress bar.
        executor: Runs the windows of a large fit.
    """
    old_dead = DeadParts.from_details(
        {} if profile.report is None else profile.report.details, profile.physical_qubits
    )
    found = DeadParts.find(data, None)
    unmeasured = [gate for gate in old_dead.gates if gate[0] not in applied_layers(data)]
    dead = DeadParts(found.sites, [*unmeasured, *found.gates])
    data = dead.scrambled(data)
    earlier, known = _remembered(profile, data, old_dead, dead)
    moving = known.copy()
    moving[: earlier.spam_span.start] &= may_drift
    added = _LEAST_VARIANCE + moving * (own_variances(earlier) + unknown_variances(earlier))
    modes = drift_modes(earlier, data.layers, moving)

    def refit(added: np.ndarray, on_step: Callable[[], object]) -> Refitter:
        return Refitter(
            data,
            earlier,
            known=known,
            added=added,
            modes=modes,
            old_layers=len(profile.layers),
            dead=dead,
            on_step=on_step,
            executor=executor if data.num_qubits > WIDEST_IN_ONE_TASK else None,
        )

    with threadpool_limits(1), progress_bar("Updating", progress) as bar:
        fit = refit(added, bar.update)
        verdict = fit.verdict()
        faulty = moving & _places_of(earlier, fit.jumped(), verdict.findings().suspects)
        if faulty.any():
            fit = refit(added + faulty * fault_variances(earlier), bar.update)
            verdict = fit.verdict()
        findings = verdict.findings()
        parameters = fit.result(findings, np.random.default_rng(0))
    lasting = Record.of(profile).without_drift() if may_drift else Record.of(profile)
    lasting = lasting.after(data, findings)
    report = _report(profile, findings, lasting)
    notes = [*verdict.notes(), *filter(None, [dead.sentence(data.physical_qubits)])]
    details = {
        "shots": sum(lasting.shots) or data.num_shots,
        "shots_of_last_update": data.num_shots,
        "parameters": len(parameters.values),
        **dead.details(data.physical_qubits),
    }
    metadata = profile.metadata | data.metadata
    if not may_drift:  # the known layers are as old as they were
        metadata |= {
            k: profile.metadata[k] for k in ("time", "calibration") if k in profile.metadata
        }
    metadata[record.KEY] = lasting.to_dict()
    metadata[CHANGES] = largest_changes(earlier, parameters, profile.layers, data.physical_qubits)
    if execution := joined_conditions(
        profile.metadata.get(EXECUTION), data.metadata.get(EXECUTION)
    ):
        metadata[EXECUTION] = execution
    return NoiseProfile(
        data.layers,
        parameters.channels(),
        spam=parameters.spam(),
        physical_qubits=data.physical_qubits,
        edges=data.edges,
        report=replace(report, notes=tuple(notes), history={"loss": fit.history}, details=details),
        parameters=parameters,
        metadata=metadata,
    )


def _remembered(
    profile: NoiseProfile, data: TomographyData, old_dead: DeadParts, dead: DeadParts
) -> tuple[Parameters, np.ndarray]:
    """The profile's parameters on the data's layers, and a mask of those that still hold."""
    earlier = carried_over(profile, data.layers, data.graph)
    known = np.ones(len(earlier.values), dtype=bool)
    known[: earlier.spam_span.start] = [t.layer < len(profile.layers) for t in terms_of(earlier)]
    was_dead = old_dead.held(earlier)
    # A part that has come back to life starts afresh.
    start = initial_parameters(data.graph, data.layers, "local", None)
    fresh = dict(zip(terms_of(start), start.values, strict=False))
    values = np.r_[[fresh.get(t, 0.0) for t in terms_of(earlier)], start.values[start.spam_span]]
    earlier = replace(earlier, values=np.where(was_dead, values, earlier.values))
    return earlier, known & ~was_dead & ~dead.held(earlier)


def _places_of(
    parameters: Parameters, jumped: np.ndarray, suspects: Collection[tuple[int, int]]
) -> np.ndarray:
    """A mask of each slot and detector in which a value jumped, or that a failed test points to."""
    mask = np.zeros_like(jumped)
    for layer, sites, own in place_indices(parameters):
        is_suspect = all((layer, site) in suspects for site in sites)
        mask[own] = is_suspect or jumped[own].any()
    return mask


def _report(profile: NoiseProfile, findings: Findings, lasting: Record) -> FitReport:
    """This update's findings, with those that last."""
    report = FitReport("local", "fitted", **findings.report_fields())
    problems = tuple(dict.fromkeys([*report.problems, *(text for _, text in lasting.problems)]))
    was_tested = profile.report is not None and profile.report.quality != "unknown"
    # So few shots say little about leakage, where more have measured it.
    own = [m._replace(leakage=0.0) if lasting.shots[m.layer] else m for m in findings.misfits]
    return replace(
        report,
        quality="bad" if problems else "good" if was_tested else report.quality,
        problems=problems,
        misfits=largest_by_site(m for m in [*own, *lasting.misfits] if any(m[2:])),
    )
