"""From shots to a value and its error budget."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ...channels.report import Misfit
from ...numerics.pauli_sums import Terms, seen_by, varies
from ...tomography.shots import Shots
from ..budget.bias import truncation_error, unmeasured_error
from ..budget.covariance import Error, Loadings, ValueErrors
from ..budget.model import model_error
from ..budget.shots import ENOUGH_ELSEWHERE, Scatter, shot_loadings, shots_std
from ..measurement.plan import Plan
from ..observable.circuit_noise import CircuitNoise, Readout
from ..observable.dead_places import DeadPlaces
from ..observable.modified import ModifiedObservable
from ..observable.noisy_circuit import NoisyCircuit


class Estimate(NamedTuple):
    """One mitigated value, its baselines, and its error budget."""

    value: float
    unmitigated: float
    readout_only: float
    errors: ValueErrors
    method: str
    bond: int = 0
    settled: bool = True
    unmeasured_weight: float = 0.0
    overhead: float = np.inf
    sees_observable: bool = True
    dead: DeadPlaces | None = None

    @classmethod
    def void(cls, unmitigated: float, dead: DeadPlaces, method: str) -> Estimate:
        """That of a value which depends on dead places."""
        errors = ValueErrors(model=Error(np.inf))
        return cls(np.nan, unmitigated, np.nan, errors, method, dead=dead)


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

    def of_basis(self, basis: int) -> tuple[Shots, np.ndarray]:
        """The shots of one basis, and their patterns."""
        start, end = self.draws[:basis].sum(), self.draws[: basis + 1].sum()
        offsets = self.shots.offsets
        return self.shots.select(slice(start, end)), self.patterns[offsets[start] : offsets[end]]


class _Averages(NamedTuple):
    """Each term's mean and number of shots, and the scatter of their weighted sum by basis."""

    means: np.ndarray
    counts: np.ndarray
    scatters: dict[int, Scatter]


def estimate(
    circuit: NoisyCircuit,
    modified: ModifiedObservable,
    data: Measurements,
    misfits: tuple[Misfit, ...],
) -> Estimate:
    """Estimate each term from all the shots whose basis sees it, and add them up."""
    noise, terms, observable = circuit.noise, modified.terms, modified.observable
    readout = noise.readout
    raw, corrected = baselines(observable, noise, data)
    if modified.dead is not None:
        return Estimate.void(raw, modified.dead, modified.method.name)

    expected = modified.prediction.means
    expected = np.zeros(len(terms.paulis)) if expected is None else expected
    means, counts, scatters = _average(terms, readout, data, expected)
    seen = (counts > 0) | ~varies(terms.paulis)
    weights = terms.coefficients[counts > 0] / counts[counts > 0]
    from_shots = shots_std(scatters, np.abs(weights).max(initial=0))
    errors = ValueErrors(
        Error(from_shots),
        model_error(circuit, modified, seen, means, misfits),
        truncation_error(modified, means, from_shots),
        unmeasured_error(circuit, modified, seen),
        partial(_shot_loadings, terms.select(seen), readout, data, expected[seen]),
    )
    total = np.hypot(terms.norm, modified.unlisted_norm)
    return Estimate(
        value=float(terms.coefficients @ means),
        unmitigated=raw,
        readout_only=corrected,
        errors=errors,
        method=modified.method.name,
        bond=modified.method.size,
        settled=modified.settled,
        unmeasured_weight=float((modified.missing_norm(seen) / total) ** 2) if total else 0.0,
        overhead=overhead(modified, readout, seen),
        sees_observable=bool(seen[modified.is_own].all()),
    )


def baselines(observable: Terms, noise: CircuitNoise, data: Measurements) -> tuple[float, float]:
    """The raw value, and the value with only the readout undone."""
    readout = noise.readout
    raw = readout._replace(offsets=0 * readout.offsets, scales=np.ones_like(readout.scales))
    # As in mthree, the calibration is that of the Z basis, preparation error included.
    contrast = readout.scales[:, 3] * (1 - 2 * noise.spam.preparation_errors)
    offsets = readout.offsets[:, [0, 3, 3, 3]]
    as_for_z = readout._replace(offsets=offsets, scales=np.outer(contrast, np.ones(4)))
    with np.errstate(divide="ignore", invalid="ignore"):  # a dead qubit may have no contrast
        values = [
            observable.coefficients @ term_means(observable, own, data) for own in (raw, as_for_z)
        ]
    return float(values[0]), float(values[1])


def term_means(terms: Terms, readout: Readout, data: Measurements) -> np.ndarray:
    """Each term's mean over all the shots whose basis sees it; 0 if none does."""
    return _average(terms, readout, data).means


def draw_means(terms: Terms, readout: Readout, data: Measurements, basis: int) -> np.ndarray:
    """The mean of the terms' weighted sum in each draw of one basis, which sees them all."""
    shots, patterns = data.of_basis(basis)
    values, _ = _evaluate(terms, data.bases[basis], readout, shots, data.flips, patterns)
    return np.add.reduceat(values * shots.weights(), shots.offsets[:-1]) / shots.per_setting()


def overhead(modified: ModifiedObservable, readout: Readout, measured: np.ndarray) -> float:
    """The factor by which mitigation raises the variance of the measured terms."""
    paulis, coefficients = modified.terms.select(measured)
    before = modified.observable.norm**2
    return float(coefficients**2 @ readout.variances(paulis) / before) if before else 1.0


def _shot_loadings(
    terms: Terms, readout: Readout, data: Measurements, expected: np.ndarray
) -> Loadings:
    return shot_loadings(_average(terms, readout, data, expected).scatters)


def _average(
    terms: Terms, readout: Readout, data: Measurements, expected: np.ndarray | None = None
) -> _Averages:
    """The scatter is found only with ``expected``, the model's value of each term."""
    constant = ~varies(terms.paulis)
    sums = np.zeros(len(constant))
    if not len(data.bases):
        return _Averages(sums + constant, sums, {})
    covers = seen_by(terms.paulis, data.bases) & ~constant
    ends = np.cumsum(data.draws)
    sizes = np.add.reduceat(data.shots.per_setting(), ends - data.draws)
    counts = sizes @ covers
    weights = terms.coefficients / np.maximum(counts, 1)
    scatters, lone = {}, []
    for k in np.flatnonzero(covers.any(axis=1)).tolist():
        cover = covers[k]
        shots, patterns = data.of_basis(k)
        seen = Terms(terms.paulis[cover], weights[cover])
        values, totals = _evaluate(seen, data.bases[k], readout, shots, data.flips, patterns)
        sums[cover] += totals
        if expected is not None:
            scatters[k] = Scatter.of(values, shots, data.twirled)
            if data.twirled and len(shots) == 1:
                lone.append((k, totals, expected[cover]))
    for k, totals, others in lone:
        # A lone draw is compared with what the others say of its terms, or else with the model.
        cover = covers[k]
        elsewhere = counts[cover] - sizes[k]
        is_enough = elsewhere > ENOUGH_ELSEWHERE * sizes[k]
        np.divide(sums[cover] - totals, elsewhere, out=others, where=is_enough)
        scatters[k] = scatters[k].of_lone_draw(weights[cover] @ (totals - sizes[k] * others))
    return _Averages(sums / np.maximum(counts, 1) + constant, counts, scatters)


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
