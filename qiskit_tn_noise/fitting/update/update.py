"""``update``: a profile and some new shots, to a new profile in the same gauge."""

from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ...channels.parameters import Parameters
from ...channels.profile import NoiseProfile
from ...channels.report import FitReport, with_findings
from ...layers import Layer
from ...progress import progress_bar
from ...tomography.data import EXECUTION, TomographyData, joined_conditions
from ..diagnostics.held_out import applied_layers
from ..diagnostics.misses import largest_by_site
from ..local.dead_parts import DeadParts
from ..local.local_fit import WIDEST_IN_ONE_TASK, finish_fit
from ..solver.layout import initial_parameters, place_indices
from .changes import largest_changes
from .drift_prior import drift_modes, fault_variances, own_variances, unknown_variances
from .learning_record import KEY, LearningRecord
from .profile_parameters import profile_parameters, terms_of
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
    old_dead = DeadParts.of(profile)
    found = DeadParts.find(data, None)
    unmeasured = [gate for gate in old_dead.gates if gate[0] not in applied_layers(data)]
    dead = DeadParts(found.sites, [*unmeasured, *found.gates])
    data = dead.scrambled(data)
    earlier, known = _previous_parameters(profile, data, old_dead, dead)
    moving = known.copy()
    moving[: earlier.spam_span.start] &= may_drift
    added = _LEAST_VARIANCE + moving * (own_variances(earlier) + unknown_variances(earlier))
    modes = drift_modes(earlier, data.frozen_layers, moving)

    def refit(added: np.ndarray, on_step: Callable[[], object]) -> Refitter:
        return Refitter(
            data,
            earlier,
            known=known,
            added=added,
            modes=modes,
            old_layers=len(profile.frozen_layers),
            dead=dead,
            on_step=on_step,
            executor=executor if data.num_qubits > WIDEST_IN_ONE_TASK else None,
        )

    with threadpool_limits(1), progress_bar("Updating", progress) as bar:
        fit = refit(added, bar.update)
        faulty = moving & _places_of(earlier, fit.jumped(), fit.quality.suspects)
        if faulty.any():
            fit = refit(added + faulty * fault_variances(earlier), bar.update)
        result = finish_fit(fit, FitReport("local", "fitted"))
    lasting = LearningRecord.of(profile)
    if may_drift:
        lasting = lasting.without_drift()
    lasting = lasting.after(data, result.quality)
    updated = result.profile
    assert updated.parameters is not None
    changes = largest_changes(
        earlier, updated.parameters, profile.frozen_layers, data.physical_qubits
    )
    updated.report = _with_lasting(result.report, profile.report, lasting)
    updated.metadata = _joined_metadata(profile, data, may_drift)
    updated.metadata |= {KEY: lasting.to_dict(), CHANGES: changes}
    return updated


def _joined_metadata(
    profile: NoiseProfile, data: TomographyData, may_drift: bool
) -> dict[str, Any]:
    metadata = profile.metadata | data.metadata
    if not may_drift:  # the known layers are as old as they were
        metadata |= {
            k: profile.metadata[k] for k in ("time", "calibration") if k in profile.metadata
        }
    if execution := joined_conditions(
        profile.metadata.get(EXECUTION), data.metadata.get(EXECUTION)
    ):
        metadata[EXECUTION] = execution
    return with_conditions_of(data.frozen_layers, metadata)


def with_conditions_of(layers: Sequence[Layer], metadata: Mapping[str, Any]) -> dict[str, Any]:
    """The metadata without the native gates of other layers, such as those of an earlier angle."""
    execution = metadata.get(EXECUTION)
    if not isinstance(execution, dict) or not isinstance(execution.get("native_layers"), dict):
        return dict(metadata)
    digests = {layer.digest for layer in layers}
    native = {key: gates for key, gates in execution["native_layers"].items() if key in digests}
    return {**metadata, EXECUTION: execution | {"native_layers": native}}


def _previous_parameters(
    profile: NoiseProfile, data: TomographyData, old_dead: DeadParts, dead: DeadParts
) -> tuple[Parameters, np.ndarray]:
    """The profile's parameters on the data's layers, and a mask of those that still hold."""
    earlier = profile_parameters(profile, data.frozen_layers, data.graph)
    known = np.ones(len(earlier.values), dtype=bool)
    known[: earlier.spam_span.start] = [
        t.layer < len(profile.frozen_layers) for t in terms_of(earlier)
    ]
    was_dead = old_dead.held(earlier)
    # A part that has come back to life starts afresh.
    start = initial_parameters(data.graph, data.frozen_layers, "local", None)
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


def _with_lasting(
    report: FitReport, before: FitReport | None, lasting: LearningRecord
) -> FitReport:
    """An update's own report, with what the tests of the earlier shots found."""
    report = with_findings(report, [*report.findings, *lasting.problems])
    was_tested = before is not None and before.quality != "unknown"
    # So few shots say little about leakage, where more have measured it.
    own = [m._replace(leakage=0.0) if lasting.shots[m.layer] else m for m in report.misfits]
    shots = report.details["shots"]
    return replace(
        report,
        quality="bad" if report.problems else "good" if was_tested else report.quality,
        misfits=largest_by_site(m for m in [*own, *lasting.misfits] if any(m[2:])),
        details=report.details
        | {"shots": sum(lasting.shots) or shots, "shots_of_last_update": shots},
    )
