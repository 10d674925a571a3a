"""From a plan's shots to a result, with notes on whatever casts doubt on it."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.primitives import DataBin

from ...tomography.shots import Shots
from ..inputs.options import Options
from ..inputs.request import Request
from ..measurement.plan import Plan
from ..observable.maps import Maps
from ..result import BUDGET, TEMResult
from .averages import Measurements, estimate
from .widening import widened

BAD_FIT = (
    "The noise model fits its data badly, so mitigated values may be biased and their errors are "
    "only estimates. See noise.report, and learn the noise again or on other qubits."
)


def evaluate(
    maps: Maps, request: Request, plan: Plan, shots: Shots, basis: np.ndarray | None = None
) -> tuple[TEMResult, dict[str, str]]:
    """The result, and the warnings that it calls for, by kind.

    ``basis`` is given where the user measured in that one basis.
    """
    modified = maps.modified(request, plan.twirled, basis)
    pairs = [(point, k) for point, found in enumerate(modified) for k in found]
    ends = np.cumsum([repeats.sum() for repeats in plan.repeats], dtype=int)
    report = maps.profile.report
    noise = maps.noise(plan.twirled)
    misfits = () if report is None else report.misfits
    if misfits and noise.parameters is not None:
        noise = replace(noise, parameters=widened(noise.parameters, misfits, plan.twirled))

    def tasks() -> Iterator[tuple]:
        for point, values in enumerate(request.points):
            circuit = maps.circuit(values, plan.twirled)
            repeats = plan.repeats[point]
            if circuit.noise is not noise:
                circuit = copy.copy(circuit)
                circuit.noise = noise
            own = shots.select(slice(ends[point] - repeats.sum(), ends[point]))
            data = Measurements.of(plan, point, own, drawn=basis is None)
            yield from ((circuit, found, data, misfits) for found in modified[point].values())

    estimates = maps.run("Values", estimate, tasks(), len(pairs))
    place = {pair: index for index, pair in enumerate(pairs)}
    wanted = zip(request.point_of.flat, request.observable_of.flat, strict=True)
    order = [place[pair] for pair in wanted]
    shape = request.point_of.shape

    def gather(items: list[Any], name: str) -> np.ndarray:
        return np.array([getattr(items[index], name) for index in order]).reshape(shape)

    found = [modified[point][k] for point, k in pairs]
    budget = {part: gather(estimates, part) for part in BUDGET}
    constants = request.constants[request.observable_of]
    doubts = assembled(maps)
    if not gather(found, "settled").all():
        doubts["truncation"] = unsettled(maps.options)
    if not gather(estimates, "sees_observable").all():
        doubts["unseen"] = (
            "The measured bases do not see all of an observable's own terms. The value leaves "
            "them out, and its error allows for them. Measure with TEM.pubs(observables)."
        )
    elif (budget["unmeasured"] > 2 * np.hypot(budget["shots"], budget["model"]) + 1e-6).any():
        doubts["unmeasured"] = unmeasured(float(budget["unmeasured"].max()))
    metadata = {
        "shots": int(shots.per_setting().sum()),
        "settings": len(shots),
        "twirled": plan.twirled,
        "evs_unmitigated": np.asarray(gather(estimates, "unmitigated") + constants),
        "evs_readout_only": np.asarray(gather(estimates, "readout_only") + constants),
        "error_budget": budget,
        "unmeasured_weight": gather(estimates, "unmeasured_weight"),
        "sampling_overhead": gather(estimates, "overhead"),
        "method": gather(found, "method"),
        "bond": gather(found, "bond"),
        "settled": gather(found, "settled"),
        "assembled_layers": maps.plain.num_assembled,
        "notes": [*doubts.values(), *_assumptions(maps)],
    }
    stds = np.asarray(np.sqrt(sum(part**2 for part in budget.values())))
    data = DataBin(evs=np.asarray(gather(estimates, "value") + constants), stds=stds, shape=shape)
    return TEMResult(data, metadata), doubts


def unsettled(options: Options) -> str:
    return (
        f"The map did not settle to tolerance={options.tolerance:g} within max_bond="
        f"{options.max_bond} and max_memory={options.max_memory:g}. The error allows for its last "
        "change. Raise the limits; mitigating again needs no new shots."
    )


def unmeasured(bias: float) -> str:
    return (
        f"Terms of the modified observable that are not measured add an error of {bias:.2g}, "
        "which more shots do not remove. Twirl, raise max_bases, or use a shallower circuit."
    )


def assembled(maps: Maps) -> dict[str, str]:
    if not (count := maps.plain.num_assembled):
        return {}
    return {
        "assembled": f"The noise of {count} of the circuit's {len(maps.layered.layers)} layers was "
        "not learned but assembled from the bricks of others. Where gates disturb their neighbours "
        "that is biased. The model's share of the error allows for an estimate of that. To be rid "
        "of it, raise max_layers in learn_noise."
    }


def _assumptions(maps: Maps) -> Iterator[str]:
    report = maps.profile.report
    if report is not None and report.quality == "bad":
        yield "The noise model fits its data badly, and " + (
            "the model's share of the error is widened by what it misses."
            if report.misfits
            else "the error does not allow for that. Fit the data again to get one that does."
        )
    if maps.profile.parameters is None:
        yield "The profile has no covariance, so its noise is taken as exact."
    elif any(channel.bricks is None for channel in maps.profile.channels):
        yield "The model's error is the local fit's, widened by its difference from the free LPDO."
