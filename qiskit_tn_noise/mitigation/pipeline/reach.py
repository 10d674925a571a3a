"""A lower bound on a call's cost, which refuses a hopeless call before its maps are computed."""

from collections.abc import Sequence

import numpy as np

from ...errors import TNNoiseError
from ...execution.cost import JOB_OVERHEAD, wait_seconds
from ...execution.splitting import MAX_EXECUTIONS, Price
from ...runs import Limits
from ..choosing import plan_pub
from ..result import Cost
from .compiling import CompiledPub

# Up to so many values, planning them all is about as quick as planning a sample.
_MANY_VALUES = 64
_SAMPLED_VALUES = 4
# A rough figure is taken to be at most this many times the true one.
_MARGIN = 2.0


def has_many_values(pubs: Sequence[CompiledPub]) -> bool:
    return sum(pub.request.point_of.size for pub in pubs) > _MANY_VALUES


def require_in_reach(pubs: Sequence[CompiledPub], limits: Limits | None) -> None:
    if least := least_costs(pubs, limits):
        raise TNNoiseError(next(cost.refusal for cost in least if cost.refusal))


def least_costs(pubs: Sequence[CompiledPub], limits: Limits | None) -> list[Cost] | None:
    """Lower bounds, if even those pass a limit. First without noise, and then from a few maps."""
    bounds = [(_shots_without_noise(pub), 1.0) for pub in pubs]
    costs = _refused(pubs, bounds, limits)
    if costs is None and any(has_many_values([pub]) for pub in pubs):
        bounds = [
            _from_a_sample(pub) if has_many_values([pub]) else bound
            for pub, bound in zip(pubs, bounds, strict=True)
        ]
        costs = _refused(pubs, bounds, limits)
    return costs


def _shots_without_noise(pub: CompiledPub) -> float:
    request = pub.request
    if pub.goal.precision is None:
        return len(request.points) * (pub.goal.shots or 0) / _MARGIN
    variances = np.array([observable.norm**2 for observable in request.observables])
    largest = np.zeros(len(request.points))
    np.maximum.at(largest, request.point_of.ravel(), variances[request.observable_of.ravel()])
    return float(largest.sum()) / pub.goal.precision**2 / _MARGIN


def _from_a_sample(pub: CompiledPub) -> tuple[float, float]:
    """The shots and the sampling overhead."""
    request = pub.request
    chosen = np.linspace(0, request.point_of.size - 1, _SAMPLED_VALUES).astype(int)
    sample = request._replace(
        values=request.points[request.point_of.flat[chosen]],
        point_of=np.arange(_SAMPLED_VALUES),
        observable_of=request.observable_of.flat[chosen],
    )
    forecast = plan_pub(pub.circuit, sample, pub.goal, pub.circuit.conditions.rep_delay)
    per_point = forecast.plan.num_settings * forecast.plan.shots / _SAMPLED_VALUES
    return per_point * len(request.points) / _MARGIN, max(forecast.overhead / _MARGIN, 1.0)


def _refused(
    pubs: Sequence[CompiledPub], bounds: Sequence[tuple[float, float]], limits: Limits | None
) -> list[Cost] | None:
    if not pubs:
        return None
    first = pubs[0].circuit
    rep_delay = limits.destination.rep_delay if limits else first.conditions.rep_delay
    a_shot = wait_seconds(first.backend, rep_delay)
    common = None
    if limits is not None and limits.apply:
        total = sum(shots for shots, _ in bounds)
        longest = max(min(shots, MAX_EXECUTIONS / _MARGIN) for shots, _ in bounds)
        price = Price(total * a_shot + JOB_OVERHEAD, longest * a_shot + JOB_OVERHEAD, 1)
        common = limits.refusal(price, "at least")
    costs = []
    for pub, (shots, overhead) in zip(pubs, bounds, strict=True):
        options = pub.circuit.options
        refusal = common
        if shots > options.max_shots:
            refusal = (
                f"The run would take at least {shots:,.0f} shots, above max_shots="
                f"{options.max_shots:g}. Ask for a coarser precision (in the observable's units) "
                "or fewer values, or raise max_shots."
            )
        if overhead > options.max_overhead:
            refusal = (
                f"The sampling overhead is at least {overhead:.3g}, above max_overhead="
                f"{options.max_overhead:g}. Use a shallower circuit or better qubits, or raise "
                "max_overhead."
            )
        settings = len(pub.request.points)
        twirled = options.twirl is not False
        costs.append(Cost(int(shots), settings, shots * a_shot, overhead, 0, twirled, 0.0, refusal))
    return costs if any(cost.refusal for cost in costs) else None
