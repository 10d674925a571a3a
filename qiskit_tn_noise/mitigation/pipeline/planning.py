"""Plan: each PUB's bases and shots, the shots for the noise, and what all that costs."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import TNNoiseError, TNNoiseWarning
from ...execution import Destination
from ...execution.cost import shots_taken
from ...execution.local import LocalSampler
from ...execution.splitting import Price, Workload, shared_shots
from ...runs import Item
from ...runs.design import LayerSet, role_at
from ...runs.items import workload_of
from ...transpiler.native import Device
from ..analysis.remarks import why_this_method
from ..choosing import plan_pub
from ..compiled import CompiledCircuit
from ..doubts import Doubts, warn_of
from ..inputs.options import Options
from ..learning.learning_budget import (
    LearningBudget,
    PlannedValues,
    budget_for,
    budgets_of_two_jobs,
)
from ..planner import Forecast
from ..result import Cost
from .compiling import CompiledCall
from .setup import Setup


class PlannedCall(NamedTuple):
    """A call with a plan for each PUB and for the noise. Nothing is drawn or stored yet.

    Attributes:
        learning: What is measured of the noise beside the PUBs.
        learning_first: If errors are to be drawn from rates that are not yet known, what a first
            job measures. That may be nothing, where an earlier call is still learning them.
    """

    compiled: CompiledCall
    forecasts: list[Forecast]
    learning: LearningBudget
    learning_first: LearningBudget | None = None

    @property
    def budgets(self) -> list[LearningBudget]:
        return [own for own in (self.learning_first, self.learning) if own is not None]

    @property
    def learning_shots(self) -> int:
        return sum(budget.total_shots for budget in self.budgets)

    @property
    def doubts(self) -> list[Doubts]:
        pairs = zip(self.compiled.pubs, self.forecasts, strict=True)
        return [pub.doubts | forecast.warnings for pub, forecast in pairs]


def plan_call(compiled: CompiledCall, setup: Setup) -> PlannedCall:
    pubs, prior, _ = compiled
    rep_delay = setup.destination.rep_delay
    forecasts = [plan_pub(pub.circuit, pub.request, pub.goal, rep_delay) for pub in pubs]
    if not (setup.learner and prior):
        return PlannedCall(compiled, forecasts, LearningBudget({}))
    values = [
        PlannedValues(pub.circuit.maps, forecast.plan, forecast.sensitivity)
        for pub, forecast in zip(pubs, forecasts, strict=True)
    ]
    tracks, learns = setup.learner.tracks, setup.learner.learns
    if any(forecast.plan.is_amplified for forecast in forecasts) and not prior.is_measured:
        first, second = budgets_of_two_jobs(values, prior.noise, prior.num_known, tracks=tracks)
        return PlannedCall(compiled, forecasts, second, first)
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
    # Pricing takes a while. A service's limits are checked on the jobs themselves in any case, but
    # a first job must not be paid for if the second would be refused.
    is_dear = planned.learning_shots > setup.options.max_shots
    if setup.limits.max_device_seconds or is_dear or planned.learning_first is not None:
        price, _ = _price(planned, setup)
        if refusal := _refusal(planned, price, setup):
            raise TNNoiseError(refusal)
        if planned.learning_first is not None:
            _warn_of_price(price, setup)


def costs_with_warnings(planned: PlannedCall, setup: Setup) -> list[Cost]:
    """What :func:`accept` and the submission would say, with a refusal as part of the costs."""
    warn_of(planned.doubts)
    costs, price = _costs(planned, setup)
    try:
        planned.compiled.check_conditions(setup.destination)
    except TNNoiseError as refusal:
        return [replace(cost, refusal=str(refusal)) for cost in costs]
    _warn_of_price(price, setup)
    return costs


def _warn_of_price(price: Price, setup: Setup) -> None:
    if warning := setup.limits.warning(price):
        warnings.warn(warning, TNNoiseWarning, stacklevel=5)


def call_workload(
    items: Sequence[Item], destination: Destination, binding_shots: int | None, options: Options
) -> Workload:
    """``binding_shots`` is that of a call which measures the noise. Other calls get theirs here."""
    backend, rep_delay = destination.backend, destination.rep_delay
    if binding_shots is None and not isinstance(destination.sampler, LocalSampler):
        pubs = [item.pub for item in items]
        binding_shots = shared_shots(pubs, backend, rep_delay, options.max_shots)
    return workload_of(items, backend, rep_delay, binding_shots=binding_shots)


def cost_of(
    forecast: Forecast, circuit: CompiledCircuit, price: Price, *, learns: bool = False
) -> Cost:
    """``learns`` says that the call measures the noise as well as its values need."""
    plan, (aim, gradients) = forecast.plan, forecast.sensitivity
    of_model = aim if learns else 0.0
    if not learns and (parameters := circuit.noise.parameters) is not None:
        of_model = max(float(np.linalg.norm(parameters.factor @ own)) for own in gradients())
    of_method = "extrapolation" if plan.is_amplified else "truncation"
    budget = {"shots": forecast.from_shots, "model": of_model}
    budget |= {of_method: forecast.truncation, "unmeasured": forecast.bias}
    return Cost(
        shots=forecast.total_shots,
        settings=plan.num_settings,
        device_seconds=price.seconds,
        sampling_overhead=forecast.overhead,
        memory_bytes=forecast.memory_bytes,
        twirled=plan.twirled,
        unmeasured=forecast.bias,
        refusal=forecast.refusal(circuit.options),
        error=float(np.linalg.norm([forecast.from_shots, forecast.whole_bias, of_model])),
        method=forecast.method,
        method_reason=why_this_method(circuit.options, plan, forecast.settles),
        jobs=price.jobs,
        error_budget={part: float(size) for part, size in budget.items()},
    )


def _price(planned: PlannedCall, setup: Setup) -> tuple[Price, Workload]:
    """That of the whole call, and the workload that holds its PUBs."""

    def workload(items: list[Item], budget: LearningBudget) -> Workload:
        items = [*items, *_blank_learning(planned.compiled, budget, setup)]
        binding_shots = budget.binding_shots if budget.counts else None
        return call_workload(items, setup.destination, binding_shots, setup.options)

    pairs = zip(planned.compiled.pubs, planned.forecasts, strict=True)
    main = workload([pub.circuit.blank_item(own.plan) for pub, own in pairs], planned.learning)
    price = main.price()
    if planned.learning_first is not None and planned.learning_first.counts:
        price = price.plus(workload([], planned.learning_first).price())
    return price, main


def _costs(planned: PlannedCall, setup: Setup) -> tuple[list[Cost], Price]:
    """Each PUB's, with an equal share of the learning and of the jobs' overhead; and the sum."""
    count = len(planned.forecasts)
    if not count:
        return [], Price(0.0, 0.0, 0)
    price, workload = _price(planned, setup)
    shared_seconds = (price.seconds - workload.seconds[:count].sum()) / count
    all_settings = sum(sum(budget.counts.values()) for budget in planned.budgets)
    refusal = _refusal(planned, price, setup)
    costs = []
    for index, (pub, forecast) in enumerate(
        zip(planned.compiled.pubs, planned.forecasts, strict=True)
    ):
        share = price._replace(seconds=float(workload.seconds[index] + shared_seconds))
        own = cost_of(forecast, pub.circuit, share, learns=planned.learning_shots > 0)
        # Whole numbers that add up to the totals.
        learning_shots = (planned.learning_shots + index) // count
        learning_settings = (all_settings + index) // count
        costs.append(
            replace(
                own,
                shots=own.settings * shots_taken(forecast.plan.shots, workload.binding_shots)
                + learning_shots,
                settings=own.settings + learning_settings,
                refusal=own.refusal or refusal,
                learning_shots=learning_shots,
                learns_first=bool(planned.learning_first and planned.learning_first.counts),
                layers_to_learn=_new_layers(planned.compiled),
            )
        )
    return costs, price


def _new_layers(compiled: CompiledCall) -> tuple[tuple[tuple[int, ...], ...], ...]:
    if (prior := compiled.prior) is None:
        return ()
    qubits = prior.noise.physical_qubits
    new = prior.noise.frozen_layers[prior.num_known :]
    return tuple(tuple((qubits[a], qubits[b]) for a, b in layer.couplers) for layer in new)


def _blank_learning(compiled: CompiledCall, budget: LearningBudget, setup: Setup) -> list[Item]:
    if compiled.prior is None:
        return []
    layer_set = LayerSet.of(compiled.prior.noise)
    device = Device(setup.destination.backend)
    items = []
    for (layer, depth), count in budget.counts.items():
        circuit = layer_set.repeats(layer, depth, device).circuit
        items.append(Item.blank(role_at(depth), circuit, count, budget.shots))
    return items


def _refusal(planned: PlannedCall, price: Price, setup: Setup) -> str | None:
    if planned.learning_shots > setup.options.max_shots:
        return (
            f"Measuring the noise would take {planned.learning_shots:,} shots, above max_shots="
            f"{setup.options.max_shots:g}. Ask for a coarser precision, or raise max_shots."
        )
    return setup.limits.refusal(price)
