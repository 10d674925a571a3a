"""From the shots of an amplified plan to a result."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...channels.report import Misfit
from ...errors import TNNoiseError
from ...numerics.pauli_sums import seen_by_any
from ...tomography.shots import Shots
from ..analysis import remarks
from ..analysis.averages import Estimate, Measurements, baselines, term_means
from ..analysis.evaluation import gathered_result
from ..budget.covariance import Error, ValueErrors
from ..inputs.options import AMPLIFIED
from ..inputs.request import Request
from ..measurement.amplification import ErrorRates, Insertions
from ..measurement.plan import Plan
from ..result import TEMResult
from .draws import Draws, level_values
from .extrapolation import Extrapolation, Levels
from .model_error import Response, model_error
from .outlook import LEAST_DECAY, Amplifier, Outlook, Part
from .paths import light_cone
from .rates import by_moment, on_places

# The fitted curve is kept at so many gains, from 0 to the highest.
_CURVE_POINTS = 25
# The step in the gain that gives the slope.
_SMALL_GAIN = 1e-3


class _Curve(NamedTuple):
    """One value at some gains, and the rough map's answer from the shots at gain 1."""

    evs: np.ndarray
    stds: np.ndarray
    of_rough_map: float = np.nan


class _FittedPart(NamedTuple):
    """One part of a value at each gain. ``deviations`` has a column for each draw."""

    evs: np.ndarray
    deviations: np.ndarray
    least_errors: np.ndarray
    extrapolation_errors: np.ndarray
    response: Response


class _Drawn(NamedTuple):
    """What the errors were drawn from, on the places of the noise as it is now known.

    Attributes:
        rates: Shape ``(moments, places, 16)``, and 0 where no errors were drawn.
        change: That noise, less the one that the errors were drawn from.
        gains: Those of the levels, and then those of the curve, which begin at 0.
    """

    counts: np.ndarray
    rates: np.ndarray
    change: ErrorRates
    gains: np.ndarray


def evaluate_amplified(
    amplifier: Amplifier, request: Request, plan: Plan, shots: Shots, *, keep_dead: bool = False
) -> tuple[TEMResult, dict[str, str]]:
    """As ``evaluate`` does for a map."""
    assert plan.insertions is not None
    maps = amplifier.maps
    _require_amplified_cone(amplifier, request, plan.insertions)
    drawn, errors = _on_known_places(amplifier, plan)
    misfits = () if maps.profile.report is None else tuple(maps.profile.report.misfits)
    pairs = request.pairs()

    def tasks() -> Iterator[tuple]:
        by_point = zip(request.by_point(), _draws(plan, shots, errors, drawn), strict=True)
        for values, (wanted, draws) in zip(request.points, by_point, strict=True):
            for k in wanted:
                yield amplifier.outlook(values, request.observables[k]), draws, drawn, misfits

    estimates, curves = zip(*maps.run("Values", _estimate, tasks(), len(pairs)), strict=True)
    order = request.order()
    doubts = remarks.about_maps(maps, [])
    result = gathered_result(maps, request, plan, shots, estimates, doubts, keep_dead=keep_dead)
    budget = result.metadata["error_budget"]
    budget["extrapolation"], budget["truncation"] = budget["truncation"], np.zeros(order.shape)
    constants = request.constants[request.observable_of]
    evs, stds, rough = (np.array(own)[order] for own in zip(*curves, strict=True))
    evs += constants[..., None]
    count = len(drawn.counts)
    result.metadata["amplification"] = {
        "gains": drawn.gains[:count],
        "inserted_errors": drawn.counts,
        "evs": evs[..., :count],
        "stds": stds[..., :count],
        "curve_gains": drawn.gains[count:],
        "curve_evs": evs[..., count:],
        "curve_stds": stds[..., count:],
        "evs_tem": np.asarray(rough + constants),
    }
    return result, doubts


def _require_amplified_cone(amplifier: Amplifier, request: Request, insertions: Insertions) -> None:
    cone = light_cone(amplifier.noise, request.observables, insertions.source.places)
    if (cone & ~insertions.is_amplified).any():
        raise TNNoiseError(
            "These shots had their noise amplified only in the light cone of the observables that "
            "they were planned for, and this one reaches beyond it. Plan a run for it."
        )


def _on_known_places(amplifier: Amplifier, plan: Plan) -> tuple[_Drawn, np.ndarray]:
    """What was drawn, and the errors as indices into its rates. A later fit may add places."""
    assert plan.insertions is not None
    source, is_amplified, errors = plan.insertions
    now = amplifier.rates
    index_of = now.place_indices()
    if not index_of.keys() >= set(map(tuple, source.places.tolist())):
        raise TNNoiseError(
            "These shots had noise amplified on couplers that this profile lacks. Mitigate them "
            "with the profile that they were planned with, or a later fit of it."
        )
    moved = np.array([index_of[tuple(place)] for place in source.places.tolist()])
    rates = np.zeros_like(amplifier.by_moment)
    rates[:, moved] = by_moment(source.rates, amplifier.noise.sequence) * is_amplified[:, :, None]
    moment, place, pauli = np.unravel_index(errors, (*is_amplified.shape, 16))
    before = on_places(source, now.places)
    change = ErrorRates(now.places, now.rates - before.rates, now.angles - before.angles)
    counts = np.array(plan.error_counts)
    gains = Levels(counts, max(rates.sum(), LEAST_DECAY)).gains
    drawn = _Drawn(counts, rates, change, np.r_[gains, np.linspace(0, gains[-1], _CURVE_POINTS)])
    return drawn, np.ravel_multi_index((moment, moved[place], pauli), rates.shape)


def _draws(plan: Plan, shots: Shots, errors: np.ndarray, drawn: _Drawn) -> Iterator[Draws]:
    """Those of each point."""
    chances = drawn.rates / (drawn.rates.sum() or 1)
    first_setting = 0
    for point, repeats in enumerate(plan.repeats):
        by_cell = shots.select(first_setting + np.argsort(plan.running_order(point)))
        first_setting += len(by_cell)
        counts = np.repeat(drawn.counts, len(repeats) // len(drawn.counts))
        *parts, errors = np.split(errors, np.cumsum(repeats * counts))
        cells = [own.reshape(*shape) for own, *shape in zip(parts, repeats, counts, strict=True)]
        data = Measurements.of(plan, point, by_cell, drawn=True)
        yield Draws(data, cells, chances, len(drawn.counts))


def _estimate(
    outlook: Outlook, draws: Draws, drawn: _Drawn, misfits: tuple[Misfit, ...]
) -> tuple[Estimate, _Curve]:
    noise, observable, rough = outlook.circuit.noise, outlook.observable, outlook.rough
    at_gain_one = draws.at_gain_one()
    raw, readout_only = baselines(observable, noise, at_gain_one)
    zeros = np.zeros(len(drawn.gains))
    if outlook.dead is not None:
        return Estimate.void(raw, outlook.dead, AMPLIFIED), _Curve(zeros + np.nan, zeros + np.inf)
    if not outlook.parts:
        constant = Estimate(0.0, raw, readout_only, ValueErrors(), AMPLIFIED, overhead=1.0)
        return constant, _Curve(zeros, zeros)

    fits = [_fitted_part(outlook, part, draws, drawn) for part in outlook.parts]
    means = term_means(observable, noise.readout, at_gain_one)
    responses = [own.response for own in fits]
    shift, of_model = model_error(outlook, responses, means, drawn.change, misfits)
    # What was measured at gain 1 and above needs no correction for drift.
    evs = np.sum([own.evs for own in fits], axis=0) - shift * np.clip(1 - drawn.gains, 0, 1)
    deviations = np.sum([own.deviations for own in fits], axis=0)
    least_errors = np.linalg.norm([own.least_errors for own in fits], axis=0)
    from_shots = np.hypot(np.linalg.norm(deviations, axis=1), least_errors)
    from_extrapolation = np.sum([own.extrapolation_errors for own in fits], axis=0)

    is_seen = seen_by_any(observable.paulis, at_gain_one.bases)
    unseen = observable.select(~is_seen).norm
    gain_zero = len(drawn.counts)
    errors = ValueErrors(
        shots=Error(float(from_shots[gain_zero])),
        model=of_model,
        truncation=Error(float(from_extrapolation[gain_zero])),
        unmeasured=Error(unseen),
        shot_loadings=partial(dict, draws=deviations[gain_zero].astype(np.float32)),
    )
    variance = errors.shots.std**2 * _shots_at_levels(draws).sum()
    estimate = Estimate(
        float(evs[gain_zero]),
        raw,
        readout_only,
        errors,
        AMPLIFIED,
        unmeasured_weight=(unseen / observable.norm) ** 2,
        overhead=float(variance / observable.norm**2),
        sees_observable=not unseen,
    )
    of_rough_map = np.nan
    if rough is not None:
        rough_means = term_means(rough.terms, noise.readout, at_gain_one)
        of_rough_map = float(rough.terms.coefficients @ rough_means)
    return estimate, _Curve(evs, np.hypot(from_shots, from_extrapolation), of_rough_map)


def _fitted_part(outlook: Outlook, part: Part, draws: Draws, drawn: _Drawn) -> _FittedPart:
    terms = outlook.observable.select(part.is_member)
    measured = level_values(draws, terms, part, outlook.circuit.noise.readout)
    values = np.array([own.value for own in measured])
    # Shots that all agree do not prove the variance zero: allow for one that did not.
    of_one_shot = 2 * np.abs(terms.coefficients).max() / _shots_at_levels(draws)
    variances = np.array([own.deviations @ own.deviations for own in measured]) + of_one_shot**2
    model = Extrapolation.fitted(_levels(part, drawn), values, variances, part.spectrum)
    weights = np.array([model.weights(gain) for gain in drawn.gains])
    ideal, near = (model.weights(gain) @ values for gain in (0, _SMALL_GAIN))
    by_level = zip(weights.T, measured, strict=True)
    return _FittedPart(
        evs=weights @ values,
        deviations=np.hstack([np.outer(weight, own.deviations) for weight, own in by_level]),
        least_errors=np.linalg.norm(weights * of_one_shot, axis=1),
        extrapolation_errors=np.array([model.error(gain) for gain in drawn.gains]),
        response=Response(part, ideal, (ideal - near) / _SMALL_GAIN, model.decay),
    )


def _levels(part: Part, drawn: _Drawn) -> Levels:
    """If the noise has grown since the draws, it takes more inserted errors to double it."""
    as_drawn = 2 * np.sum(part.exposure * drawn.rates)
    growth = part.decay / as_drawn if as_drawn > LEAST_DECAY else 1.0
    return Levels(drawn.counts, max(growth * drawn.rates.sum(), LEAST_DECAY))


def _shots_at_levels(draws: Draws) -> np.ndarray:
    per_draw = draws.data.shots.per_setting().mean()
    return per_draw * draws.data.draws.reshape(draws.num_levels, -1).sum(axis=1)
