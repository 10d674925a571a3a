"""Drift within a job, from the order of each setting's shots.

IBM's circuits take turns shot by shot, so a change during a job hits the late shots of every
setting, and no setting more than another. On a steady device any order of a setting's shots is as
likely as any other. The tests here rest on that alone, and need no model.

Index legend: s setting; t stretch of time; o outcome.
"""

from collections.abc import Iterator

import numpy as np

from ...channels.findings import CALIBRATION, FindingKind
from ...numerics.graph import Sites
from ...tomography.data import TomographyData
from ...tomography.shots import Shots
from ..likelihood.residuals import TAIL_ALLOWANCE, tail
from .goodness import TIME_BINS, Verdict
from .misses import Miss

#: The entry of the metadata that says that the circuits to mitigate ran in the same job.
BESIDE_CIRCUITS = "beside_circuits"
# The settings that are looked at to tell whether shots were sorted.
_SAMPLED_SETTINGS = 40
# So many shots do not fall into order by chance.
_TELLING_SHOTS = 8
# Outcomes that differ from the usual one this rarely are far from the Gaussian law.
_STRAY_COUNTS = 2


def check_shot_order(verdict: Verdict, data: TomographyData) -> None:
    """Test each gate, idle site and detector for a change from early shots to late ones."""
    if not is_in_time_order(data.shots):
        return
    layers = np.where(data.depths > 0, data.settings.layer_indices, CALIBRATION)
    has_shots = data.shots.per_setting() >= TIME_BINS
    for layer in np.unique(layers[has_shots]).tolist():
        own = np.flatnonzero(has_shots & (layers == layer))
        stretches = _in_stretches(data.shots.select(own))
        depths = data.depths[own]
        for sites in _places(data, layer):
            counts = stretches.histogram(sites).reshape(len(own), TIME_BINS, -1)
            for p_value, miss in _tests(counts, depths):
                if data.metadata.get(BESIDE_CIRCUITS):
                    miss = _second_order(miss, depths.max())
                verdict.add(p_value, FindingKind.DRIFT, layer, sites, miss=miss)


def is_in_time_order(shots: Shots) -> bool:
    """False for counts, and for shots that a sampler wrote out from counts."""
    if shots.counts is not None:
        return False
    votes = []
    for setting in np.linspace(0, len(shots) - 1, min(len(shots), _SAMPLED_SETTINGS), dtype=int):
        rows = shots.rows[shots.offsets[setting] : shots.offsets[setting + 1]][:4096]
        if len(rows) < _TELLING_SHOTS:
            continue
        bits = np.unpackbits(rows, axis=1, bitorder="little")
        ranks = [np.unique(own, axis=0, return_inverse=True)[1] for own in (bits, bits[:, ::-1])]
        occurrences = np.bincount(ranks[0])
        if len(rows) - occurrences.max() < _TELLING_SHOTS:
            continue
        steps = np.diff(ranks)
        is_sorted = (steps >= 0).all(axis=1).any() or (steps <= 0).all(axis=1).any()
        has_repeats = len(rows) - len(occurrences) >= _TELLING_SHOTS
        is_grouped = has_repeats and np.count_nonzero(steps[0]) == len(occurrences) - 1
        votes.append(is_sorted or is_grouped)
    return bool(2 * sum(votes) < len(votes))


def _in_stretches(shots: Shots) -> Shots:
    """Each setting as ``TIME_BINS`` settings, from its first shots to its last."""
    cuts = shots.per_setting()[:, None] * np.arange(TIME_BINS) // TIME_BINS
    starts = shots.offsets[:-1, None] + cuts
    return Shots(shots.rows, np.r_[starts.ravel(), shots.offsets[-1]])


def _places(data: TomographyData, layer: int) -> list[Sites]:
    blocks = data.graph.singles if layer == CALIBRATION else data.frozen_layers[layer].blocks
    return [
        place
        for block in blocks
        for place in ([block] if len(block) <= 2 else zip(block, strict=True))
    ]


def _second_order(miss: Miss, depth: int) -> Miss:
    """What is left for circuits that took turns with the settings, and so met the same mean noise.

    The mean of a decay exp(-x) exceeds that of the mean exponent by half the variance of x.
    """
    return Miss(miss.signal**2 / 2, min(miss.decay, depth * miss.decay**2 / 2), miss.angle)


def _tests(counts: np.ndarray, depths: np.ndarray) -> Iterator[tuple[float, Miss]]:
    """The p-values for one place's counts ``(s, t, o)``, each with the change that it found."""
    sizes = counts.sum(axis=2)
    shots = sizes.sum(axis=1)
    frequencies = counts.sum(axis=1) / shots[:, None]
    excess = counts - sizes[:, :, None] * frequencies[:, None]

    # Near the direction in which a change of decay shows best.
    flat = 1 / counts.shape[2]
    direction = (frequencies - flat) / (frequencies + flat / 4)
    direction -= np.sum(direction * frequencies, axis=1, keepdims=True)
    residuals = np.einsum("sto,so->st", excess, direction)
    spread = np.sum(frequencies * direction**2, axis=1) * shots / (shots - 1)
    signals = -flat * direction.sum(axis=1)
    # Gates that drift show most in deep settings, and readout in all alike.
    for by_depth in [False, True][: 1 + (np.ptp(depths) > 0)]:
        weights = depths if by_depth else np.ones(len(depths))
        sums = weights @ residuals
        stray = _STRAY_COUNTS * np.max((weights[:, None] * direction * (frequencies > 0)) ** 2)
        variances = TAIL_ALLOWANCE * (weights**2 * spread) @ sizes + stray + 1e-12
        change = min(np.max(np.abs(sums) / ((weights**2 * signals) @ sizes + 1e-12)), 1)
        miss = Miss(decay=change) if by_depth or depths.max() == 1 else Miss(signal=change)
        yield tail(np.sum(sums**2 / variances), TIME_BINS - 1), miss

    # A rotation that changes moves each setting's outcomes its own way.
    early = slice(TIME_BINS // 2)
    first = sizes[:, early].sum(axis=1)
    variance = (first * (shots - first) / (shots - 1))[:, None] * frequencies
    squares = np.sum(excess[:, early].sum(axis=1) ** 2 / (variance + 1e-12))
    dof = np.count_nonzero(frequencies) - len(frequencies)
    # Random frames add up a rotation as a random walk, and half of the change is on either side.
    angle = np.sqrt(np.clip((squares - dof) / (shots @ np.maximum(depths, 1)), 0, 1))
    miss = Miss(signal=angle**2 / 2) if not depths.any() else Miss.of_rotation(angle)
    yield tail(squares, dof), miss
