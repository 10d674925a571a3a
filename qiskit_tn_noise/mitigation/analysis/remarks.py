"""What an estimator's result says of its precision, its profile, and the device's drift."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...channels.profile import NoiseProfile
from ..result import TEMResult
from .evaluation import BAD_FIT

# The error from shots is itself an estimate, good to about a tenth.
_MISSED = 1.25
# A model's share of up to this many times the precision is what tracking leaves.
_LARGE_MODEL_SHARE = 2.0
_NAMED_CHANGES = 4


def doubts_of(noise: NoiseProfile) -> list[str]:
    """What to warn of, where a user has not seen the fit."""
    if (report := noise.report) is None:
        return []
    doubts = [note for note in report.notes if note.startswith("Dead: ")]
    return doubts + [" ".join([BAD_FIT, *report.problems[:3]])] * (report.quality == "bad")


def add_precision(result: TEMResult, precision: float, was_forecast: bool) -> str | None:
    """Record how the errors compare with the precision, and return the note if it was missed."""
    budget = result.metadata["error_budget"]
    ratio = float(budget["shots"].max() / precision)
    result.metadata["target_precision"] = precision
    result.metadata["precision_ratio"] = ratio
    model = float(budget["model"].max() / precision)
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
