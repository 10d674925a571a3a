"""From a plan's shots to a result, with notes on whatever casts doubt on it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from operator import attrgetter

import numpy as np
from qiskit.primitives import DataBin

from ...errors import TNNoiseError
from ...tomography.shots import Shots
from ..budget.covariance import PubErrors
from ..inputs.request import Request
from ..maps import Maps
from ..measurement.plan import Plan
from ..observable.dead_places import describe
from ..result import BUDGET, TEMResult
from . import remarks
from .averages import Estimate, Measurements, estimate


def evaluate(
    maps: Maps,
    request: Request,
    plan: Plan,
    shots: Shots,
    basis: np.ndarray | None = None,
    *,
    keep_dead: bool = False,
) -> tuple[TEMResult, dict[str, str]]:
    """The result, and the warnings that it calls for, by kind.

    ``basis`` is given where the user measured in that one basis. A value that depends on a dead
    place is NaN with an infinite error. If all are, that is refused unless ``keep_dead`` is set.
    """
    modified = maps.modified(request, plan.twirled, basis)
    found = [own for at_point in modified for own in at_point.values()]
    ends = np.cumsum([repeats.sum() for repeats in plan.repeats], dtype=int)
    misfits = () if maps.profile.report is None else tuple(maps.profile.report.misfits)

    def tasks() -> Iterator[tuple]:
        for point, values in enumerate(request.points):
            circuit = maps.circuit(values, plan.twirled)
            own = shots.select(slice(ends[point] - plan.repeats[point].sum(), ends[point]))
            data = Measurements.of(plan, point, own, drawn=basis is None)
            yield from ((circuit, each, data, misfits) for each in modified[point].values())

    estimates = maps.run("Values", estimate, tasks(), len(found))
    doubts = remarks.about_maps(maps, found)
    result = gathered_result(
        maps, request, plan, shots, estimates, doubts, basis, keep_dead=keep_dead
    )
    return result, doubts


def gathered_result(
    maps: Maps,
    request: Request,
    plan: Plan,
    shots: Shots,
    estimates: Sequence[Estimate],
    doubts: dict[str, str],
    basis: np.ndarray | None = None,
    *,
    keep_dead: bool,
) -> TEMResult:
    """From the estimate of each of the request's pairs. What those call for joins ``doubts``."""
    dead = [own.dead for own in estimates if own.dead is not None]
    if len(dead) == len(estimates) and not keep_dead:
        raise TNNoiseError(describe(dead, maps.profile.physical_qubits))
    order = request.order()

    def gather(name: str) -> np.ndarray:
        return np.asarray(np.array(list(map(attrgetter(name), estimates)))[order])

    points = [point for point, _ in request.pairs()]
    errors = PubErrors([own.errors for own in estimates], points, order, maps.profile)
    budget = {part: errors.stds(part) for part in BUDGET}
    constants = request.constants[request.observable_of]
    if dead:
        count = np.isnan(gather("value")).sum()
        named = describe(dead, maps.profile.physical_qubits)
        doubts["dead"] = f"{count} of {order.size} values cannot be mitigated, and are NaN. {named}"
    if not gather("sees_observable").all():
        doubts["unseen"] = remarks.UNSEEN
    elif (budget["unmeasured"] > 2 * np.hypot(budget["shots"], budget["model"]) + 1e-6).any():
        bias = float(budget["unmeasured"].max())
        doubts["unmeasured"] = remarks.unmeasured(bias, maps.options, plan, basis is None)
    metadata = {
        "shots": int(shots.per_setting().sum()),
        "settings": len(shots),
        "twirled": plan.twirled,
        "evs_unmitigated": np.asarray(gather("unmitigated") + constants),
        "evs_readout_only": np.asarray(gather("readout_only") + constants),
        "error_budget": budget,
        "unmeasured_weight": gather("unmeasured_weight"),
        "sampling_overhead": gather("overhead"),
        "method": gather("method"),
        "method_reason": remarks.why_this_method(
            maps.options, plan, all(own.settled for own in estimates)
        ),
        "bond": gather("bond"),
        "settled": gather("settled"),
        "assembled_layers": maps.plain.num_assembled,
        "notes": [*doubts.values(), *remarks.assumptions(maps.profile)],
    }
    stds = np.asarray(np.sqrt(sum(part**2 for part in budget.values())))
    evs = np.asarray(gather("value") + constants)
    result = TEMResult(DataBin(evs=evs, stds=stds, shape=order.shape), metadata)
    result._errors = errors
    return result
