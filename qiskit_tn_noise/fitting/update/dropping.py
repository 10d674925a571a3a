"""A local profile without some of its layers, so that a long loop's profile stays small."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np

from ...channels.findings import CALIBRATION, Finding
from ...channels.parameters import Parameters
from ...channels.profile import NoiseProfile
from ...channels.report import FitReport, Misfit, with_findings
from ..diagnostics.fit_quality import reduced_chi_squared
from ..solver.priors import COVARIANCE_RANK
from .learning_record import KEY, LearningRecord
from .update import with_conditions_of


def without_layers(profile: NoiseProfile, dropped: Collection[int]) -> NoiseProfile:
    """The profile without the layers of these indices. At least one must be left.

    The others keep their order, their noise and their error bars, and so does SPAM. What was found
    about a dropped layer goes with it. The given profile stays as it is.
    """
    kept = [index for index in range(len(profile.channels)) if index not in dropped]
    if len(kept) == len(profile.channels):
        return profile
    new_index = {old: new for new, old in enumerate(kept)} | {CALIBRATION: CALIBRATION}
    layers = [profile.frozen_layers[index] for index in kept]
    old = LearningRecord.of(profile)
    record = LearningRecord(
        [old.shots[index] for index in kept],
        _kept_findings(old.problems, new_index),
        _kept_misfits(old.misfits, new_index),
    )
    parameters = profile.parameters and _marginal(profile.parameters, new_index)
    report = profile.report and _kept_report(profile.report, new_index)
    if report is not None and parameters is not None:
        sizes = {"shots": sum(record.shots), "parameters": len(parameters.values)}
        report = replace(report, details=report.details | sizes)
    return NoiseProfile(
        layers,
        [profile.channels[index] for index in kept],
        spam=profile.spam,
        physical_qubits=profile.physical_qubits,
        edges=profile.edges,
        report=report,
        parameters=parameters,
        metadata=with_conditions_of(layers, profile.metadata) | {KEY: record.to_dict()},
    )


def _marginal(parameters: Parameters, new_index: Mapping[int, int]) -> Parameters:
    """The marginal of a Gaussian has the rows and columns of its covariance that are left."""
    is_kept = np.ones(len(parameters.values), dtype=bool)
    slots = []
    for slot, span in zip(parameters.slots, parameters.spans, strict=True):
        if slot.layer in new_index:
            slots.append(slot._replace(layer=new_index[slot.layer]))
        else:
            is_kept[span] = False
    factor = parameters.factor[:, is_kept]
    if len(is_kept) > COVARIANCE_RANK:
        # A sketch remains one, however few values are left, and its precision must say so.
        factor = factor.astype(np.float32)
    return replace(
        parameters,
        num_layers=len(new_index) - 1,
        slots=tuple(slots),
        values=parameters.values[is_kept],
        factor=factor,
    )


def _kept_report(report: FitReport, new_index: Mapping[int, int]) -> FitReport:
    kept = with_findings(report, _kept_findings(report.findings, new_index))
    checks = [replace(c, layer=new_index[c.layer]) for c in report.checks if c.layer in new_index]
    return replace(
        kept,
        quality="good" if report.problems and not kept.problems else report.quality,
        reduced_chi_squared=reduced_chi_squared(checks),
        checks=tuple(checks),
        suspects=tuple((new_index[k], site) for k, site in report.suspects if k in new_index),
        misfits=tuple(_kept_misfits(report.misfits, new_index)),
    )


def _kept_findings(findings: Iterable[Finding], new_index: Mapping[int, int]) -> list[Finding]:
    return [
        finding if finding.layer is None else replace(finding, layer=new_index[finding.layer])
        for finding in findings
        if finding.layer is None or finding.layer in new_index
    ]


def _kept_misfits(misfits: Iterable[Misfit], new_index: Mapping[int, int]) -> list[Misfit]:
    return [m._replace(layer=new_index[m.layer]) for m in misfits if m.layer in new_index]
