"""From the local fit to a profile whose channels are free LPDOs, for all layers or for some."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ...channels.channel import Channel
from ...channels.findings import Finding, remark
from ...channels.parameters import Parameters
from ...channels.profile import NoiseProfile
from ...channels.report import FitReport, with_findings
from ...channels.spam import SPAM
from ...errors import TNNoiseWarning
from ...numerics import mpo
from ...tomography.data import TomographyData
from ..diagnostics.held_out import settings_of
from ..local.local_fit import LocalResult
from .free_layer import CLEARLY_BETTER, FreeLayer, LayerTask, fit_layer, nearest_free
from .free_options import (
    AUTO,
    MAX_BOND_DIM,
    MAX_KRAUS_DIM,
    TRACE_TOLERANCE,
    FreeOptions,
    TrainingRun,
)

# The rows that sketch the added covariance, which gets a bar right to about 10%.
_EXTRA_RANK = 64
_ERROR_BARS = remark(
    "Error bars and the list of errors come from the local fit. Its covariance is widened by the "
    "whole difference between that fit and the free LPDO, so the bars are on the large side."
)


def fit_free(
    data: TomographyData, local: LocalResult, spam: SPAM, options: FreeOptions, run: TrainingRun
) -> NoiseProfile:
    """Replace every channel of the local fit by a free LPDO, trained under ``spam``."""
    layers: dict[int, tuple[int, ...]] = dict.fromkeys(range(len(data.frozen_layers)), ())
    found = _train(data, local.profile, layers, spam, options, run)
    return _assemble(local, spam, found, options, [])


def escalate(data: TomographyData, local: LocalResult, run: TrainingRun) -> NoiseProfile:
    """Free the layers whose local fit failed, and keep those that held-out settings prefer."""
    profile = local.profile
    layers: dict[int, tuple[int, ...]] = {}
    for layer, site in local.quality.suspects:
        layers[layer] = (*layers.get(layer, ()), site)
    tried = _train(data, profile, layers, profile.spam, AUTO, run)
    kept = {k: found for k, found in tried.items() if _is_better(found)}
    no_better = "a free LPDO was tried, but did not clearly predict held-out settings better."
    notes = [remark(no_better, layer) for layer in tried if layer not in kept]
    if kept:
        return _assemble(local, profile.spam, kept, AUTO, notes)
    profile.report = with_findings(local.report, [*local.report.findings, *notes])
    return profile


def recast(local: NoiseProfile, options: FreeOptions, seed: int | None) -> NoiseProfile:
    """The local fit as LPDOs of the given dimensions, with no training."""
    assert local.report is not None and local.parameters is not None
    channels, errors = zip(*(nearest_free(c, options, seed) for c in local.channels), strict=True)
    moved = max(new.distance(old) for new, old in zip(channels, local.channels, strict=True))
    note = f"The checks are those of the local fit, which is a Delta of {moved:.1e} away."
    report = replace(
        with_findings(local.report, [*local.report.findings, remark(note), _ERROR_BARS]),
        model="lpdo",
        details={**local.report.details, **_details(channels, max(errors), options)},
    )
    return _profile(local, dict(enumerate(channels)), local.spam, report)


def _is_better(found: FreeLayer) -> bool:
    return found.advantage is not None and found.advantage > CLEARLY_BETTER


def _train(
    data: TomographyData,
    local: NoiseProfile,
    suspects: Mapping[int, tuple[int, ...]],
    spam: SPAM,
    options: FreeOptions,
    run: TrainingRun,
) -> dict[int, FreeLayer]:
    seed, progress, executor = run
    seeds = np.random.SeedSequence(seed or 0).spawn(len(data.frozen_layers))
    tasks = []
    for layer, sites in suspects.items():
        own = data.select(settings_of(data, layer))
        own.frozen_layers = [data.frozen_layers[layer]]
        own.settings.layer_indices[:] = 0
        show = progress and executor is None
        known = local.channels[layer]
        tasks.append(LayerTask(own, layer, spam, options, seeds[layer], show, sites, known))
    if executor is None:
        return {task.layer: fit_layer(task) for task in tasks}
    futures = {task.layer: executor.submit(fit_layer, task) for task in tasks}
    return {layer: future.result() for layer, future in futures.items()}


def _assemble(
    local: LocalResult,
    spam: SPAM,
    found: Mapping[int, FreeLayer],
    options: FreeOptions,
    notes: list[Finding],
) -> NoiseProfile:
    old = local.report
    mended = [layer for layer, result in found.items() if _is_better(result)]
    quality = local.quality.refitted({k: result.quality for k, result in found.items()}, mended)
    history = {f"local_{name}": values for name, values in old.history.items()}
    for layer, result in found.items():
        suffix = f"_layer_{layer}" if len(found) > 1 else ""
        history.update({name + suffix: values for name, values in result.history.items()})
        if layer in mended:
            text = (
                "the free LPDO predicts held-out settings better than the local model, by "
                f"{result.advantage:.1f} standard errors."
            )
            notes.append(remark(text, layer))
    channels = {layer: result.channel for layer, result in found.items()}
    trace_error = max(result.trace_error for result in found.values())
    report = replace(
        quality.put_into(old, [*notes, _ERROR_BARS]),
        model="lpdo",
        history=history,
        details={
            **old.details,
            "recipe": options.recipe,
            **_details(channels.values(), trace_error, options),
        },
    )
    return _profile(local.profile, channels, spam, report)


def _details(
    channels: Iterable[Channel], trace_error: float, options: FreeOptions
) -> dict[str, float]:
    if trace_error > TRACE_TOLERANCE:
        is_largest = (options.bonds[-1], options.kraus_dim) == (MAX_BOND_DIM, MAX_KRAUS_DIM)
        remedy = 'Use model="local".' if is_largest else "Raise bond_dim or kraus_dim."
        if options is AUTO:  # which takes neither
            remedy = 'Use model="local", or model="lpdo" with a larger bond_dim or kraus_dim.'
        warnings.warn(
            f"The LPDO preserves trace only to {trace_error:.1e}, not to {TRACE_TOLERANCE:.0e}. "
            + remedy,
            TNNoiseWarning,
            stacklevel=5,
        )
    tensors = [tensor for channel in channels for tensor in channel.kraus_tensors or ()]
    return {
        "parameters": sum(2 * tensor.size for tensor in tensors),
        "bond_dim": max(len(tensor) for tensor in tensors),
        "kraus_dim": max(tensor.shape[3] for tensor in tensors),
        "trace_error": trace_error,
        "trace_tolerance": TRACE_TOLERANCE,
    }


def _profile(
    local: NoiseProfile, channels: Mapping[int, Channel], spam: SPAM, report: FitReport
) -> NoiseProfile:
    parameters = local.parameters
    assert parameters is not None
    for layer, channel in channels.items():
        parameters = _widened(parameters, layer, local.channels[layer], channel)
    return NoiseProfile(
        local.frozen_layers,
        [channels.get(layer, channel) for layer, channel in enumerate(local.channels)],
        spam=spam,
        physical_qubits=local.physical_qubits,
        edges=local.edges,
        report=report,
        parameters=parameters,
        metadata=local.metadata,
    )


def _widened(parameters: Parameters, layer: int, local: Channel, free: Channel) -> Parameters:
    """Add independent errors to a layer's terms, which move its channel as far as ``free`` is.

    A rate's error ``e`` adds ``2 e^2`` to Delta on the diagonal, and an angle's ``e^2 / 2`` off it.
    """
    diagonals = [[t * np.eye(4)[:, :, None] for t in c.to_arrays()] for c in (local, free)]
    on_diagonal = mpo.distance(*diagonals)
    off_diagonal = max(0.0, local.distance(free) - on_diagonal)
    kinds = [term[0] * (slot.layer == layer) for slot in parameters.slots for term in slot.terms]
    stds = np.zeros(len(parameters.values))
    for kind, total in (("S", on_diagonal / 2), ("H", 2 * off_diagonal)):
        own = np.flatnonzero(np.array(kinds) == kind)
        stds[own] = (total / len(own)) ** 0.5
    signs = np.random.default_rng(layer).choice([-1, 1], (_EXTRA_RANK, len(stds)))
    return replace(
        parameters, factor=np.vstack([parameters.factor, signs * stds / _EXTRA_RANK**0.5])
    )
