"""From shots to a value and its error budget."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...channels.report import Misfit
from ...channels.twirl import BLOCK
from ...numerics.pauli_sums import Terms, seen_by, varies
from ...tomography.shots import Shots
from ..measurement.plan import Plan, is_balanced
from ..observable.circuit_noise import Readout
from ..observable.modified import Modified
from ..observable.noisy_circuit import NoisyCircuit
from .model_error import assembly_error, model_std
from .widening import leakage_error, signal_error


class Estimate(NamedTuple):
    """One mitigated value, its baselines, and the four parts of its error."""

    value: float
    unmitigated: float
    readout_only: float
    shots: float
    model: float
    truncation: float
    unmeasured: float
    unmeasured_weight: float
    overhead: float
    sees_observable: bool


class Measurements(NamedTuple):
    """The shots of one point, by draw.

    Attributes:
        draws: How many consecutive draws each basis owns.
        twirled: Whether the draws differ in their twirls.
        flips: The patterns of flips before the readout, ``(patterns, sites)``.
        patterns: The pattern of each row of the shots.
    """

    bases: np.ndarray
    draws: np.ndarray
    shots: Shots
    twirled: bool
    flips: np.ndarray
    patterns: np.ndarray

    @classmethod
    def of(cls, plan: Plan, point: int, shots: Shots, *, drawn: bool) -> Measurements:
        """From the shots of the point's settings. ``drawn`` says that they ran the plan's draws."""
        bases = plan.bases[point]
        copies = 1 + plan.twins
        flips = np.zeros((1, bases.shape[-1]), np.uint8) if plan.flips is None else plan.flips
        settings = np.arange(len(shots))
        patterns = np.repeat((settings % len(flips)).astype(np.uint8), np.diff(shots.offsets))
        by_draw = shots.pooled(settings % copies > 0)
        draws = plan.repeats[point] // copies
        return cls(bases, draws, by_draw, plan.twirled and drawn, flips, patterns)


def estimate(
    circuit: NoisyCircuit, modified: Modified, data: Measurements, misfits: Sequence[Misfit]
) -> Estimate:
    """Estimate each term from all the shots whose basis sees it, and add them up."""
    noise, terms, observable = circuit.noise, modified.terms, modified.observable
    means, seen, variance = _average(terms, noise.readout, data, modified.expected)
    own = modified.is_own
    # What the model predicts for the observable's own terms is no substitute for measuring them.
    unmeasured = max(circuit.unmeasured(modified, seen), terms.select(own & ~seen).norm)
    total = np.hypot(terms.norm, modified.unlisted_norm)

    plain = Readout(0 * noise.readout.offsets, 0 * noise.readout.scales + 1, noise.readout.axes)
    # As in mthree, the calibration is that of the Z basis, preparation error included.
    contrast = noise.readout.scales[:, 3:] * (1 - 2 * noise.spam.preparation_errors[:, None])
    calibrated = plain._replace(
        offsets=noise.readout.offsets[:, [0, 3, 3, 3]], scales=plain.scales * contrast
    )
    raw, corrected = (
        float(observable.coefficients @ _average(observable, readout, data)[0])
        for readout in (plain, calibrated)
    )
    model = model_std(circuit, modified, seen, means[seen])
    missed = [signal_error(misfits, terms, means), leakage_error(misfits, noise, observable)]
    missed.append(assembly_error(circuit, modified, seen, means[seen]))
    return Estimate(
        value=float(terms.coefficients @ means),
        unmitigated=raw,
        readout_only=corrected,
        shots=float(np.sqrt(variance)),
        model=float(np.linalg.norm([model, *missed])),
        truncation=modified.truncation(means),
        unmeasured=unmeasured,
        unmeasured_weight=float((modified.missing_norm(seen) / total) ** 2) if total else 0.0,
        overhead=overhead(modified, noise.readout, seen),
        sees_observable=bool(seen[own].all()),
    )


def overhead(modified: Modified, readout: Readout, measured: np.ndarray) -> float:
    """The factor by which mitigation raises the variance of the measured terms."""
    paulis, coefficients = modified.terms.select(measured)
    before = modified.observable.norm**2
    return float(coefficients**2 @ readout.variances(paulis) / before) if before else 1.0


def _average(
    terms: Terms, readout: Readout, data: Measurements, expected: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each term's mean, whether it was seen, and the variance of the terms' weighted sum."""
    constant = ~varies(terms.paulis)
    sums = np.zeros(len(constant))
    variance = 0.0
    if not len(data.bases):
        return sums + constant, constant, variance
    covers = seen_by(terms.paulis, data.bases) & ~constant
    ends = np.cumsum(data.draws)
    counts = np.add.reduceat(data.shots.per_setting(), ends - data.draws) @ covers
    weights = terms.coefficients / np.maximum(counts, 1)
    by_draw = by_block = 0.0
    lone = []
    for basis, cover, end, count in zip(data.bases, covers, ends, data.draws, strict=True):
        if not cover.any():
            continue
        shots = data.shots.select(slice(end - count, end))
        patterns = data.patterns[data.shots.offsets[end - count] : data.shots.offsets[end]]
        seen = Terms(terms.paulis[cover], weights[cover])
        values, totals = _evaluate(seen, basis, readout, shots, data.flips, patterns)
        sums[cover] += totals
        within, draws, blocks = _variances(values, shots, data.twirled)
        variance = variance + within
        by_draw = by_draw + draws
        by_block = by_block + blocks
        if data.twirled and count == 1:
            lone.append((cover, totals, shots.per_setting()[0], within))
    for cover, totals, size, within in lone:
        # A lone draw is compared with what the others say of its terms, or else with the model.
        others = np.zeros(len(totals)) if expected is None else expected[cover]
        elsewhere = counts[cover] - size
        np.divide(sums[cover] - totals, elsewhere, out=others, where=elsewhere > 8 * size)
        excess = (weights[cover] @ (totals - size * others)) ** 2 - within
        by_draw = by_draw + excess
        by_block = by_block + excess
    # Both estimate what twirls add. Draws overstate it when balanced. Blocks are few, so their
    # estimate is raised by about its standard error, or the minimum would run low.
    variance += max(0.0, min(by_draw, 1.5 * by_block))
    # Shots that all agree do not prove the variance zero: allow for one that did not.
    variance += (2 * np.abs(weights[counts > 0]).max(initial=0)) ** 2
    return sums / np.maximum(counts, 1) + constant, (counts > 0) | constant, variance


def _evaluate(
    terms: Terms,
    basis: np.ndarray,
    readout: Readout,
    shots: Shots,
    flips: np.ndarray,
    patterns: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sum of the terms for each row of shots, and each term's sum over the shots."""
    paulis, weights = terms
    support = paulis != 0
    sites = np.flatnonzero(support.any(axis=0))
    mask = np.packbits(support.any(axis=0), bitorder="little")
    used = (shots.rows & mask)[:, mask != 0]
    # NumPy sorts two-byte integers in linear time, and other integers far sooner than strings.
    size = 2 if used.shape[1] < 2 else 8 * (1 + used.shape[1] // 8)
    padded = np.zeros((len(used), size), dtype=np.uint8)
    padded[:, : used.shape[1]] = used
    padded[:, -1] = patterns
    keys = padded.view(f"u{size}" if size <= 8 else f"V{size}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    multiplicity = np.bincount(inverse, shots.weights())
    offsets = readout.offsets[sites, basis[sites]]
    scales = readout.scales[sites, basis[sites]]
    members = support[:, sites].T.astype(float)
    values = np.empty(len(first))
    totals = np.zeros(len(paulis))
    chunk = max(1, 2**20 // max(len(paulis), len(sites)))
    for start in range(0, len(first), chunk):
        part = slice(start, start + chunk)
        bits = np.unpackbits(shots.rows[first[part]], axis=1, bitorder="little")[:, sites]
        signs = 1 - 2.0 * flips[patterns[first[part]]][:, sites]
        factors = signs * (1 - 2.0 * bits - offsets) / scales
        # Products over each term's sites, as matrix products of logarithms and of sign bits.
        parities = ((factors < 0) @ members).astype(np.int64) & 1
        products = np.exp(np.log(np.abs(factors)) @ members) * (1 - 2 * parities)
        values[part] = products @ weights
        totals += multiplicity[part] @ products
    return values[inverse], totals


def _variances(values: np.ndarray, shots: Shots, twirled: bool) -> tuple[float, float, float]:
    """The variance of the values' sum from shot noise, and the excess among draws and blocks."""
    weights = shots.weights()
    sizes = shots.per_setting()
    starts = shots.offsets[:-1]
    sums = np.add.reduceat(weights * values, starts)
    if not twirled or len(sizes) == 1 or sizes.min() < 2:
        spread = weights @ (values - sums.sum() / sizes.sum()) ** 2
        return float(spread * sizes.sum() / max(sizes.sum() - 1, 1)), 0.0, 0.0
    centered = values - np.repeat(sums / sizes, np.diff(shots.offsets))
    within = float(np.add.reduceat(weights * centered**2, starts) @ (sizes / (sizes - 1)))

    def excess(size: int) -> float:
        units = (sums - sizes * sums.sum() / sizes.sum()).reshape(-1, size).sum(axis=1)
        return float(len(units) * units.var(ddof=1)) - within

    return within, excess(1), excess(BLOCK if is_balanced(len(sums)) else 1)
