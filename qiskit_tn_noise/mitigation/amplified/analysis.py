"""From the shots of an amplified plan to a result."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...channels.report import Misfit
from ...errors import TNNoiseError
from ...numerics.pauli_sums import seen_by_any, varies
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
    sites = np.any([own.paulis.any(axis=0) for own in request.observables], axis=0)
    cone = light_cone(amplifier.noise, sites, insertions.source.places)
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
    index_of = {tuple(place): index for index, place in enumerate(now.places.tolist())}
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
    evs = np.zeros(len(drawn.gains))
    if rough is not None and rough.dead is not None:
        return Estimate.void(raw, rough.dead, AMPLIFIED), _Curve(evs + np.nan, evs + np.inf)
    if not outlook.parts:
        constant = Estimate(0.0, raw, readout_only, ValueErrors(), AMPLIFIED, overhead=1.0)
        return constant, _Curve(evs, evs)

    # Each draw's deviation at each gain, and each part's error from its extrapolation there.
    deviations = np.zeros((len(evs), draws.data.draws.sum()))
    floors, missed, responses = [], [], []
    for part in outlook.parts:
        terms = observable.select(part.is_member)
        values, of_draws = zip(*level_values(draws, terms, part, noise.readout), strict=True)
        # Shots that all agree do not prove the variance zero: allow for one that did not.
        floor = 2 * np.abs(terms.coefficients).max() / _shots_at_levels(draws)
        variances = np.array([own @ own for own in of_draws]) + floor**2
        model = Extrapolation.fitted(
            _levels(part, drawn), np.array(values), variances, part.spectrum
        )
        weights = np.array(list(map(model.weights, drawn.gains)))
        evs += weights @ values
        deviations += np.hstack([np.outer(*own) for own in zip(weights.T, of_draws, strict=True)])
        floors.append(np.linalg.norm(weights * floor, axis=1))
        missed.append(list(map(model.error, drawn.gains)))
        ideal, near = (model.weights(gain) @ values for gain in (0, _SMALL_GAIN))
        responses.append(Response(part, ideal, (ideal - near) / _SMALL_GAIN, model.decay))
    from_shots = np.hypot(np.linalg.norm(deviations, axis=1), np.linalg.norm(floors, axis=0))
    from_extrapolation = np.sum(missed, axis=0)

    zero = len(drawn.counts)
    means = term_means(observable, noise.readout, at_gain_one)
    unseen = observable.select(
        varies(observable.paulis) & ~seen_by_any(observable.paulis, at_gain_one.bases)
    )
    shift, of_model = model_error(outlook, responses, means, drawn.change, misfits)
    evs -= shift * np.clip(1 - drawn.gains, 0, 1)  # what was measured at gain 1 stays
    errors = ValueErrors(
        Error(float(from_shots[zero])),
        of_model,
        Error(float(from_extrapolation[zero])),
        Error(unseen.norm),
        partial(dict, draws=deviations[zero].astype(np.float32)),
    )
    variance = from_shots[zero] ** 2 * _shots_at_levels(draws).sum()
    estimate = Estimate(
        float(evs[zero]),
        raw,
        readout_only,
        errors,
        AMPLIFIED,
        unmeasured_weight=(unseen.norm / observable.norm) ** 2,
        overhead=float(variance / observable.norm**2),
        sees_observable=not unseen.norm,
    )
    curve = _Curve(evs, np.hypot(from_shots, from_extrapolation))
    if rough is not None:
        tem = rough.terms.coefficients @ term_means(rough.terms, noise.readout, at_gain_one)
        curve = curve._replace(of_rough_map=float(tem))
    return estimate, curve


def _levels(part: Part, drawn: _Drawn) -> Levels:
    """If the noise has grown since the draws, it takes more inserted errors to double it."""
    as_drawn = 2 * np.sum(part.exposure * drawn.rates)
    growth = part.decay / as_drawn if as_drawn > LEAST_DECAY else 1.0
    return Levels(drawn.counts, max(growth * drawn.rates.sum(), LEAST_DECAY))


def _shots_at_levels(draws: Draws) -> np.ndarray:
    per_draw = draws.data.shots.per_setting().mean()
    return per_draw * draws.data.draws.reshape(draws.num_levels, -1).sum(axis=1)
