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
from .averages import Measurements, estimate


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
    pairs = [(point, k) for point, own in enumerate(modified) for k in own]
    found = [modified[point][k] for point, k in pairs]
    dead = [own.dead for own in found if own.dead is not None]
    if len(dead) == len(found) and not keep_dead:
        raise TNNoiseError(describe(dead, maps.profile.physical_qubits))
    ends = np.cumsum([repeats.sum() for repeats in plan.repeats], dtype=int)
    misfits = () if maps.profile.report is None else tuple(maps.profile.report.misfits)

    def tasks() -> Iterator[tuple]:
        for point, values in enumerate(request.points):
            circuit = maps.circuit(values, plan.twirled)
            own = shots.select(slice(ends[point] - plan.repeats[point].sum(), ends[point]))
            data = Measurements.of(plan, point, own, drawn=basis is None)
            yield from ((circuit, each, data, misfits) for each in modified[point].values())

    estimates = maps.run("Values", estimate, tasks(), len(pairs))
    place = {pair: index for index, pair in enumerate(pairs)}
    wanted = zip(request.point_of.flat, request.observable_of.flat, strict=True)
    order = np.reshape([place[pair] for pair in wanted], request.point_of.shape)

    def gather(items: Sequence[object], name: str) -> np.ndarray:
        return np.asarray(np.array(list(map(attrgetter(name), items)))[order])

    errors = PubErrors([e.errors for e in estimates], [p for p, _ in pairs], order, maps.profile)
    budget = {part: errors.stds(part) for part in BUDGET}
    constants = request.constants[request.observable_of]
    doubts = remarks.about_maps(maps, found)
    if dead:
        count = np.isnan(gather(estimates, "value")).sum()
        named = describe(dead, maps.profile.physical_qubits)
        doubts["dead"] = f"{count} of {order.size} values cannot be mitigated, and are NaN. {named}"
    if not gather(estimates, "sees_observable").all():
        doubts["unseen"] = remarks.UNSEEN
    elif (budget["unmeasured"] > 2 * np.hypot(budget["shots"], budget["model"]) + 1e-6).any():
        bias = float(budget["unmeasured"].max())
        doubts["unmeasured"] = remarks.unmeasured(bias, maps.options, plan, basis is None)
    metadata = {
        "shots": int(shots.per_setting().sum()),
        "settings": len(shots),
        "twirled": plan.twirled,
        "evs_unmitigated": np.asarray(gather(estimates, "unmitigated") + constants),
        "evs_readout_only": np.asarray(gather(estimates, "readout_only") + constants),
        "error_budget": budget,
        "unmeasured_weight": gather(estimates, "unmeasured_weight"),
        "sampling_overhead": gather(estimates, "overhead"),
        "method": gather(found, "method.name"),
        "bond": gather(found, "method.size"),
        "settled": gather(found, "settled"),
        "assembled_layers": maps.plain.num_assembled,
        "notes": [*doubts.values(), *remarks.assumptions(maps.profile)],
    }
    stds = np.asarray(np.sqrt(sum(part**2 for part in budget.values())))
    evs = np.asarray(gather(estimates, "value") + constants)
    result = TEMResult(DataBin(evs=evs, stds=stds, shape=order.shape), metadata)
    result._errors = errors
    return result, doubts
