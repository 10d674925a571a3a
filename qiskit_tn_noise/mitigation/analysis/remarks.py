"""The warnings and notes on a result. Each remedy can be followed, and is not yet in force."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...channels.profile import NoiseProfile
from ...channels.report import dead_notes
from ..inputs.options import Options
from ..maps import Maps
from ..measurement.plan import Plan
from ..observable.modified import ModifiedObservable
from ..result import TEMResult

BAD_FIT = (
    "The noise model fits its data badly, so mitigated values may be biased and their errors are "
    "only estimates. See the profile's report, and learn the noise again or on other qubits."
)
UNSEEN = (
    "The measured bases do not see all of an observable's own terms. The value leaves them out, "
    "and its error allows for them. To measure them, plan a run for these observables."
)
# The error from shots is itself an estimate, good to about a tenth.
_MISSED = 1.25
# A model's share of up to this many times the precision is what tracking leaves.
_LARGE_MODEL_SHARE = 2.0
_NAMED_CHANGES = 4


def about_maps(maps: Maps, found: Sequence[ModifiedObservable]) -> dict[str, str]:
    """The warnings that hold whatever is measured, by kind."""
    doubts = {}
    if count := maps.plain.num_assembled:
        doubts["assembled"] = (
            f"The noise of {count} of the circuit's {len(maps.cut.layers)} layers was not "
            "learned but assembled from the bricks of others. Where gates disturb their neighbours "
            "that is biased. The model's share of the error allows for an estimate of that. To be "
            "rid of it, mitigate with the profile from learn_noise([circuit], backend, "
            f"max_layers={len(maps.cut.layers)})."
        )
    if limits := {own.truncation.limit for own in found} - {None}:
        doubts["truncation"] = _unsettled(maps.options, sorted(map(str, limits)))
    return doubts


def why_this_method(options: Options, plan: Plan, settles: bool) -> str:
    if options.method != "auto":
        return f'method="{options.method}" was asked for.'
    if plan.is_amplified:
        return plan.reason or "The run was planned with amplified noise."
    if settles:
        return "The map settles, and takes far fewer shots than amplified noise."
    return plan.reason or "The map does not settle, but the run was planned for it."


def _unsettled(options: Options, limits: Sequence[str]) -> str:
    reached = [limit for limit in limits if limit != "tolerance"]
    within = " and ".join(f"{limit}={getattr(options, limit):g}" for limit in reached)
    remedies = [f"raise {' and '.join(reached)}"] * bool(reached)
    remedies += ["lower tolerance"] * ("tolerance" in limits)
    remedies += ['use method="auto"'] * (options.method != "auto")
    return (
        f"The map did not settle to tolerance={options.tolerance:g}"
        f"{f' within {within}' * bool(reached)}. The error allows for what it lost. To lower it, "
        f"{' or '.join(remedies)}; TEM.mitigate can do so with shots that were already taken."
    )


def unmeasured(bias: float, options: Options, plan: Plan, is_planned: bool = True) -> str:
    """``is_planned`` is False where the user ran the circuit itself, in one basis."""
    remedies = ["set twirl=True"] * (not plan.twirled)
    if not is_planned:
        remedies = ["run TEM.pubs(observables), which adds bases for them"]
    elif max(map(len, plan.bases)) > options.max_bases:
        remedies.append("raise max_bases")
    return (
        f"Terms of the modified observable that are not measured add an error of {bias:.2g}, "
        "which more shots in the same bases do not remove. To lower it, "
        f"{', or '.join([*remedies, 'use a shallower circuit'])}."
    )


def assumptions(profile: NoiseProfile) -> Iterator[str]:
    """Notes on the profile that call for no warning of their own."""
    report = profile.report
    if report is not None and report.quality == "bad":
        yield "The noise model fits its data badly, and " + (
            "the model's share of the error is widened by what it misses."
            if report.misfits
            else "the error does not allow for that. Fit the data again to get one that does."
        )
    if profile.parameters is None:
        yield "The profile has no covariance, so its noise is taken as exact."
    elif any(channel.bricks is None for channel in profile.channels):
        yield "The model's error is the local fit's, widened by its difference from the free LPDO."


def doubts_of(noise: NoiseProfile) -> list[str]:
    """What to warn of, where a user has not seen the fit."""
    if (report := noise.report) is None:
        return []
    doubts = list(dead_notes(report))
    return doubts + [" ".join([BAD_FIT, *report.problems[:3]])] * (report.quality == "bad")


def add_precision(result: TEMResult, precision: float, was_forecast: bool) -> str | None:
    """Record how the errors compare with the precision, and return the note if it was missed."""
    budget = result.metadata["error_budget"]
    ratio = float(budget["shots"].max() / precision)
    result.metadata["target_precision"] = precision
    result.metadata["precision_ratio"] = ratio
    model = float(budget["model"].max(initial=0, where=np.isfinite(budget["model"])) / precision)
    if was_forecast and model > _LARGE_MODEL_SHARE:
        result.metadata["notes"].append(
            f"The model's share of the error is {model:.1f} times the precision, and stds holds it."
        )
    if ratio <= _MISSED:
        return None
    note = (
        f"The precision of {precision:g} was missed by a factor of {ratio:.1f}: shots leave an "
        f"error of {ratio * precision:.2g}, which stds holds. It takes {ratio**2:.1f} times the "
        "shots to reach it."
    )
    if was_forecast:
        note += " If the noise was worse than planned, another call will plan for what was found."
    result.metadata["notes"].append(note)
    return note


def add_drift(result: TEMResult, changes: Sequence[Mapping[str, Any]]) -> None:
    result.metadata["drift"] = [dict(change) for change in changes]
    named = [
        "the {kind} on qubits {qubits}, from {before:.2g} to {after:.2g}".format(**change)
        for change in changes[:_NAMED_CHANGES]
    ]
    if named:
        result.metadata["notes"].append(
            f"The noise has drifted, and the values allow for it. The largest changes: "
            f"{'; '.join(named)}."
        )
