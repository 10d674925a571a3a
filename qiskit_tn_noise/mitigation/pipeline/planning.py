"""Plan: each PUB's bases and shots, the shots for the noise, and what all that costs."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ...errors import TNNoiseError, TNNoiseWarning
from ...execution import Destination
from ...execution.cost import shots_taken
from ...execution.local import LocalSampler
from ...execution.splitting import Price, Workload, shared_shots
from ...runs import Item
from ...runs.design import LayerSet, role_at
from ...runs.items import workload_of
from ...transpiler.native import Device
from ..doubts import Doubts, warn_of
from ..inputs.options import Options
from ..learning.learning_budget import LearningBudget, PlannedValues, budget_for
from ..planner import Forecast, make_plan
from ..result import Cost
from .compiling import CompiledCall
from .setup import Setup


class PlannedCall(NamedTuple):
    """A call with a plan for each PUB and for the noise. Nothing is drawn or stored yet."""

    compiled: CompiledCall
    forecasts: list[Forecast]
    learning: LearningBudget

    @property
    def doubts(self) -> list[Doubts]:
        pairs = zip(self.compiled.pubs, self.forecasts, strict=True)
        return [pub.doubts | forecast.warnings for pub, forecast in pairs]


def plan_call(compiled: CompiledCall, setup: Setup) -> PlannedCall:
    pubs, prior, _ = compiled
    forecasts = [make_plan(pub.circuit.maps, pub.request, pub.goal) for pub in pubs]
    learning = LearningBudget({})
    if setup.learner and prior:
        values = [
            PlannedValues(pub.circuit.maps, pub.request, forecast.plan, forecast.precision)
            for pub, forecast in zip(pubs, forecasts, strict=True)
        ]
        tracks, learns = setup.learner.tracks, setup.learner.learns
        learning = budget_for(values, prior.noise, prior.num_known, tracks=tracks, relearns=learns)
    return PlannedCall(compiled, forecasts, learning)


def accept(planned: PlannedCall, setup: Setup) -> None:
    """Refuse a plan that passes a limit, and say what will spoil its result before shots do."""
    of_pubs = [pub.doubts for pub in planned.compiled.pubs]
    warn_of(of_pubs)
    planned.compiled.check_conditions(setup.destination)
    for forecast in planned.forecasts:
        if refusal := forecast.refusal(setup.options):
            raise TNNoiseError(refusal)
    warn_of(planned.doubts, of_pubs)
    # Pricing takes a while. A service's limits are checked on the jobs themselves, in any case.
    if setup.max_device_seconds or planned.learning.total_shots > setup.options.max_shots:
        for cost in _costs(planned, setup)[0]:
            if cost.refusal:
                raise TNNoiseError(cost.refusal)


def costs_with_warnings(planned: PlannedCall, setup: Setup) -> list[Cost]:
    """What :func:`accept` and the submission would say, with a refusal as part of the costs."""
    warn_of(planned.doubts)
    costs, price = _costs(planned, setup)
    try:
        planned.compiled.check_conditions(setup.destination)
    except TNNoiseError as refusal:
        return [replace(cost, refusal=str(refusal)) for cost in costs]
    if warning := setup.limits.warning(price):
        warnings.warn(warning, TNNoiseWarning, stacklevel=4)
    return costs


def call_workload(
    items: Sequence[Item], destination: Destination, binding_shots: int | None, options: Options
) -> Workload:
    """``binding_shots`` is that of a call which measures the noise. Other calls get theirs here."""
    backend, rep_delay = destination.backend, destination.rep_delay
    if binding_shots is None and not isinstance(destination.sampler, LocalSampler):
        pubs = [item.pub for item in items]
        binding_shots = shared_shots(pubs, backend, rep_delay, options.max_shots)
    return workload_of(items, backend, rep_delay, binding_shots=binding_shots)


def cost_of(forecast: Forecast, options: Options, setting_shots: int, seconds: float) -> Cost:
    plan = forecast.plan
    return Cost(
        shots=plan.num_settings * setting_shots,
        settings=plan.num_settings,
        device_seconds=seconds,
        sampling_overhead=forecast.overhead,
        memory_bytes=forecast.memory_bytes,
        twirled=plan.twirled,
        unmeasured=forecast.bias,
        refusal=forecast.refusal(options),
    )


def _costs(planned: PlannedCall, setup: Setup) -> tuple[list[Cost], Price]:
    """Each PUB's, with an equal share of the learning and of the jobs' overhead; and the sum."""
    compiled, forecasts, learning = planned
    count = len(forecasts)
    if not count:
        return [], Price(0.0, 0.0, 0)
    pairs = zip(compiled.pubs, forecasts, strict=True)
    items = [pub.circuit.blank_item(forecast.plan) for pub, forecast in pairs]
    items += _blank_learning(planned, setup)
    binding_shots = learning.binding_shots if learning.counts else None
    workload = call_workload(items, setup.destination, binding_shots, setup.options)
    price = workload.price()
    shared_seconds = (price.seconds - workload.seconds[:count].sum()) / count
    refusal = _refusal(learning, price, setup)
    costs = []
    for index, forecast in enumerate(forecasts):
        shots = shots_taken(forecast.plan.shots, workload.binding_shots)
        own = cost_of(
            forecast, setup.options, shots, float(workload.seconds[index] + shared_seconds)
        )
        # Whole numbers that add up to the totals.
        learning_shots = (learning.total_shots + index) // count
        learning_settings = (sum(learning.counts.values()) + index) // count
        costs.append(
            replace(
                own,
                shots=own.shots + learning_shots,
                settings=own.settings + learning_settings,
                refusal=own.refusal or refusal,
                learning_shots=learning_shots,
            )
        )
    return costs, price


def _blank_learning(planned: PlannedCall, setup: Setup) -> list[Item]:
    if (prior := planned.compiled.prior) is None:
        return []
    layer_set = LayerSet.of(prior.noise)
    device = Device(setup.destination.backend)
    items = []
    for (layer, depth), count in planned.learning.counts.items():
        circuit = layer_set.repeats(layer, depth, device).circuit
        items.append(Item.blank(role_at(depth), circuit, count, planned.learning.shots))
    return items


def _refusal(learning: LearningBudget, price: Price, setup: Setup) -> str | None:
    if learning.total_shots > setup.options.max_shots:
        return (
            f"Measuring the noise would take {learning.total_shots:,} shots, above max_shots="
            f"{setup.options.max_shots:g}. Ask for a coarser precision, or raise max_shots."
        )
    return setup.limits.refusal(price)
