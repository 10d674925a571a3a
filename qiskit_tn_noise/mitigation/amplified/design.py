"""From a request to a plan with amplified noise."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...errors import TNNoiseError
from ...execution.cost import BINDING_SECONDS
from ..analysis import remarks
from ..inputs.options import AMPLIFIED
from ..inputs.request import Request
from ..measurement.bases import Allocation, allocate
from ..measurement.plan import MIN_SHOTS, Plan, readout_flips
from ..methods.rescaling import RescalingMethod
from ..observable.dead_places import describe
from ..observable.modified import ModifiedObservable
from ..planner import Forecast, Goal, Sensitivity
from .levels import Choices, Schedule, Value, best_schedule
from .model_error import expected_gradient
from .outlook import Amplifier
from .scatter import ExpectedScatter

_SHOTS_OF_A_DRAW = MIN_SHOTS * 2 ** np.arange(13)
# The draws of one basis at one level, whose scatter gives the error bar.
_FEWEST_IN_A_CELL = 8
# Beside its time on the device, a binding is charged as so many shots, and one more for so many of
# its angles. That saves much of the upload and of a simulator's time, for a few percent more shots.
_BINDING_CHARGE = 10
_ANGLES_OF_A_SHOT = 500
# The model's error that is aimed for, over the precision. At equal errors, learning takes about an
# eighth of the circuit's shots, and the cheapest ratio is the fourth root of that.
_MODEL_SHARE = 0.6
# Under a limit on the shots, the precision that they allow is found in so many steps.
_STEPS_TO_A_LIMIT = 2


def amplified_plan(
    amplifier: Amplifier,
    request: Request,
    goal: Goal,
    shot_seconds: float,
    priced: Plan | None = None,
) -> Forecast:
    """All points get the same levels and draws, which suit the hardest of a sample of values.

    Args:
        shot_seconds: The device time of a shot, against which bindings are weighed.
        priced: An earlier plan for the request, whose price this one may not pass.

    Raises:
        TNNoiseError: If values depend on dead places. Once a price is agreed, they are left out.
    """
    allocations = _allocations(amplifier, request)
    sample = request.sample()
    outlooks = [amplifier.outlook(request.points[p], request.observables[k]) for p, k in sample]
    dead = [own.dead for own in outlooks if own.dead is not None]
    if dead and priced is None:
        raise TNNoiseError(describe(dead, amplifier.maps.profile.physical_qubits))
    rates = amplifier.by_moment.clip(0) * amplifier.places_to_amplify(request)[:, :, None]
    values = [
        [ExpectedScatter.of(outlook, part, allocations[point], rates) for part in outlook.parts]
        for outlook, (point, _) in zip(outlooks, sample, strict=True)
        if outlook.parts and outlook.dead is None
    ]
    gates = len(rates) * amplifier.noise.graph.num_sites
    binding = BINDING_SECONDS / shot_seconds + _BINDING_CHARGE + 3 * gates / _ANGLES_OF_A_SHOT
    choices, most_shots = Choices(_SHOTS_OF_A_DRAW, binding), goal.shots
    if priced is not None:
        choices = Choices(np.array([priced.shots]), binding, len(priced.error_counts))
        most_shots = priced.num_settings * priced.shots // len(request.points)
    schedule = _within(most_shots, values, rates.sum(), goal.precision, choices)
    plan = _plan(request, allocations, schedule, amplifier)
    while priced is not None and plan.num_settings > priced.num_settings:  # by its rounding
        schedule = schedule.scaled(0.98 * priced.num_settings / plan.num_settings)
        plan = _plan(request, allocations, schedule, amplifier)
    if priced is not None and not values and len(sample) < len(request.pairs()):
        plan = priced  # values that were not sampled may be alive
    precision = goal.precision or schedule.from_shots or 1.0
    variance = schedule.from_shots**2 * schedule.draws.sum() * schedule.shots
    largest_norm = max(own.observable.norm for own in outlooks) or 1.0
    return Forecast(
        plan,
        goal,
        overhead=max(float(variance) / largest_norm**2, 1.0),
        memory_bytes=plan.num_settings * gates,
        bias=0.0,
        precision=precision,
        warnings=remarks.about_maps(amplifier.maps, []),
        method=AMPLIFIED,
        from_shots=schedule.from_shots,
        truncation=schedule.from_extrapolation,
        sensitivity=Sensitivity(
            _MODEL_SHARE * precision, partial(map, expected_gradient, outlooks)
        ),
    )


def _allocations(amplifier: Amplifier, request: Request) -> list[Allocation]:
    """For each point, the bases that see its observables' own terms."""
    wanted = list(map(tuple, request.by_point()))
    found = {}
    for indices in set(wanted):
        observables = (request.observables[k] for k in indices)
        plain = [ModifiedObservable(own, own, 0.0, RescalingMethod()) for own in observables]
        found[indices] = allocate(plain, amplifier.noise.readout, max_bases=0, precision=1.0)
    return [found[indices] for indices in wanted]


def _within(
    most_shots: int | None,
    values: Sequence[Value],
    mean_errors: float,
    precision: float | None,
    choices: Choices,
) -> Schedule:
    """The schedule for a precision, or for the best one that the shots of a point allow."""
    norm = max((part.spectrum.norm for value in values for part in value), default=1.0)
    aim = precision or norm / np.sqrt(most_shots or 1)
    schedule = best_schedule(values, mean_errors, aim, choices)
    for step in range(_STEPS_TO_A_LIMIT + 1) if most_shots and values else ():
        room = most_shots / (schedule.draws.sum() * schedule.shots)
        if precision and schedule.from_shots <= precision * 1.001 and room >= 1:
            break
        schedule = schedule.scaled(room)
        if step < _STEPS_TO_A_LIMIT:
            schedule = best_schedule(values, mean_errors, schedule.from_shots, choices)
    return schedule


def _plan(
    request: Request, allocations: Sequence[Allocation], schedule: Schedule, amplifier: Amplifier
) -> Plan:
    """Each basis of a point comes once for each level, and in pairs with opposite flips."""
    graph = amplifier.noise.graph
    bases, repeats = [], []
    for allocation in allocations:
        own, shares = allocation.bases, allocation.shares
        if not len(own):
            own, shares = np.full((1, graph.num_sites), 3, dtype=np.uint8), np.zeros(1)
        pairs = np.rint(np.outer(schedule.draws, shares).ravel() / 2).astype(int)
        bases.append(np.tile(own, (len(schedule.draws), 1)))
        repeats.append(np.maximum(2 * pairs, _FEWEST_IN_A_CELL))
    return Plan(
        request.values,
        bases,
        repeats,
        schedule.shots,
        twirled=True,
        flips=readout_flips(graph),
        error_counts=tuple(schedule.levels.counts.tolist()),
    )
