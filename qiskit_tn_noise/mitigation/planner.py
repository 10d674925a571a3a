"""From a request to a plan: whether to twirl, what to measure, and what it will cost."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import TNNoiseError
from ..numerics.pauli_sums import seen_by_any
from ..tomography.design import DEEPEST_UNTWIRLED
from .analysis import remarks
from .analysis.averages import overhead
from .budget.bias import needed_gain, truncation_error
from .budget.model import WIDEST_DENSE_GRADIENT, fit_error, own_gradient
from .inputs.options import Options
from .inputs.request import Request
from .maps import Maps
from .measurement.bases import allocate, badness
from .measurement.plan import MIN_SHOTS, Plan, readout_flips, schedule
from .observable.circuit_noise import Readout
from .observable.dead_places import describe
from .observable.modified import ModifiedObservable

# Running untwirled trusts the model's coherent terms too, so it must win by this factor.
TWIRL_PREFERENCE = 1.5
# Up to this width both ways are simulated cheaply, and so can be compared.
MAX_COMPARED_QUBITS = 8
# Further shots that leave room for the scatter among twirls of noise that is not Pauli.
TWIRL_MARGIN = 1.2
# The model's error that is aimed for, over the precision. Shots usually leave less than the
# precision too, because it is planned for a value of zero.
_MODEL_SHARE = 0.9
# The values of a PUB that stand for all of them.
_SAMPLED_VALUES = 12


class Goal(NamedTuple):
    """The standard error to reach, or else the shots to spend on each point."""

    precision: float | None
    shots: int | None = None


class Sensitivity(NamedTuple):
    """How some values depend on the learned noise.

    Attributes:
        aim: The error that the model may give them.
        gradients: Finds each one's by the profile's parameters.
    """

    aim: float
    gradients: Callable[[], Iterable[np.ndarray]]


class Forecast(NamedTuple):
    """A plan with what is expected of it.

    Attributes:
        bias: The largest error from terms that no basis sees.
        from_shots: The largest error from shots.
        truncation: The largest error from a map's size, or from an extrapolation.
        warnings: What will spoil its result, by kind, to be said before any shot is spent.
    """

    plan: Plan
    goal: Goal
    overhead: float
    memory_bytes: int
    bias: float
    precision: float
    warnings: dict[str, str]
    method: str
    from_shots: float
    truncation: float
    sensitivity: Sensitivity

    @property
    def total_shots(self) -> int:
        return self.plan.num_settings * self.plan.shots

    @property
    def settles(self) -> bool:
        return "truncation" not in self.warnings

    @property
    def whole_bias(self) -> float:
        return float(np.hypot(self.bias, self.truncation))

    def because(self, reason: str) -> Forecast:
        return self._replace(plan=replace(self.plan, reason=reason))

    def refusal(self, options: Options) -> str | None:
        shots = self.total_shots
        if self.overhead > options.max_overhead:
            return (
                f"The sampling overhead is {self.overhead:.3g}, above max_overhead="
                f"{options.max_overhead:g}: the run would take {shots:,} shots. Use a shallower "
                "circuit or better qubits, or raise max_overhead."
            )
        if shots > options.max_shots:
            if self.plan.shots <= MIN_SHOTS // 2:
                remedy = "Its settings have the fewest shots already. Ask for fewer values"
            elif self.goal.precision is None:
                remedy = "Ask for fewer shots"
            else:
                remedy = "Ask for a coarser precision (in the observable's units)"
            return (
                f"The run would take {shots:,} shots, above max_shots={options.max_shots:g}. "
                f"{remedy}, or raise max_shots."
            )
        return None


def make_plan(maps: Maps, request: Request, goal: Goal) -> Forecast:
    """Raises ``TNNoiseError``, with all their names, if values depend on dead places."""
    twirled = maps.options.twirl
    if twirled is None and (twirled := _foregone_choice(maps)) is None:
        point = len(request.points) // 2
        wanted = np.array(request.at(point)[:3])
        values = request.points[point]
        sample = request._replace(values=values, point_of=0 * wanted, observable_of=wanted)
        better = _better_way(maps, sample, goal)
        if len(request.points) == 1 and len(wanted) == len(request.observables):
            return better._replace(plan=replace(better.plan, values=request.values))
        twirled = better.plan.twirled
    return _forecast(maps, request, goal, bool(twirled))


def _forecast(maps: Maps, request: Request, goal: Goal, twirled: bool) -> Forecast:
    readout = maps.plain.readout
    by_point = [list(found.values()) for found in maps.modified(request, twirled)]
    if dead := [own.dead for found in by_point for own in found if own.dead is not None]:
        raise TNNoiseError(describe(dead, maps.profile.physical_qubits))
    allocations = [
        allocate(found, readout, maps.options.max_bases, precision=goal.precision, shots=goal.shots)
        for found in by_point
    ]
    variances = np.array([allocation.variance for allocation in allocations])
    if goal.precision is None:
        totals = np.full(len(variances), goal.shots)
    else:
        margin = TWIRL_MARGIN if twirled and not maps.plain.is_pauli else 1
        totals = margin * variances / goal.precision**2
    repeats, shots = schedule(allocations, totals.tolist(), twirled, capped=goal.precision is None)
    bases = [allocation.bases for allocation in allocations]
    if not any(map(len, bases)):
        # Constants need no shots, but a sampler takes no empty PUB.
        bases[0] = np.full((1, len(readout.scales)), 3, dtype=np.uint8)
        repeats[0] = np.full(1, 2)
        shots = MIN_SHOTS // 2
    pairs = [(m, a) for found, a in zip(by_point, allocations, strict=True) for m in found]
    flips = readout_flips(maps.profile.graph) if twirled else None
    plan = Plan(request.values, bases, repeats, shots, twirled, twins=True, flips=flips)
    bias = max(allocation.bias for allocation in allocations)
    precision = goal.precision or float(np.sqrt(variances.max() / totals[0])) or 1.0
    warnings = remarks.about_maps(maps, [modified for modified, _ in pairs])
    if bias > 2 * precision:
        warnings["unmeasured"] = remarks.unmeasured(bias, maps.options, plan)
    return Forecast(
        plan,
        goal,
        max(_needed_overhead(m, readout, allocation.bases) for m, allocation in pairs),
        max(m.method.memory(m.terms) for m, _ in pairs),
        bias,
        precision,
        warnings,
        method=", ".join(sorted({m.method.name for m, _ in pairs})),
        from_shots=precision,
        truncation=max(_expected_truncation(m) for m, _ in pairs),
        sensitivity=_sensitivity(maps, request, twirled, precision),
    )


def _sensitivity(maps: Maps, request: Request, twirled: bool, precision: float) -> Sensitivity:
    return Sensitivity(_MODEL_SHARE * precision, partial(_gradients, maps, request, twirled))


def _gradients(maps: Maps, request: Request, twirled: bool) -> Iterator[np.ndarray]:
    """They vanish outside an observable's light cone, so the qubits there need no learning."""
    by_point = enumerate(maps.modified(request, twirled))
    found = [(point, modified) for point, own in by_point for modified in own.values()]
    twirled = twirled or maps.profile.num_qubits > WIDEST_DENSE_GRADIENT
    circuits = {}
    for point, modified in (found[k] for k in _sample([m for _, m in found])):
        if point not in circuits:
            circuits = {point: maps.circuit(request.points[point], twirled)}
        yield own_gradient(circuits[point], modified)


def _sample(found: Sequence[ModifiedObservable]) -> list[int]:
    """The values that the noise changes most, and others from all over the PUB."""
    losses = [
        abs(m.own_value) * np.log((m.terms.norm or 1) / (m.observable.norm or 1)) for m in found
    ]
    spread = np.linspace(0, len(found) - 1, _SAMPLED_VALUES // 2).astype(int)
    if len(found) <= _SAMPLED_VALUES:
        return list(range(len(found)))
    return np.union1d(np.argsort(losses)[-_SAMPLED_VALUES // 2 :], spread).tolist()


def _expected_truncation(modified: ModifiedObservable) -> float:
    """Where the map has not settled, what it lost is taken to add to the value."""
    means = modified.prediction.means
    if means is None or not modified.settled:
        coefficients = modified.observable.coefficients
        size = abs(modified.own_value) / (np.abs(coefficients).sum() or 1)
        size += modified.truncation.lost if not modified.settled else 0
        means = np.zeros(len(modified.is_own))
        means[modified.is_own] = (
            np.sign(coefficients) * min(size, 1) / max(needed_gain(modified), 1)
        )
    return truncation_error(modified, means, 0.0).std


def _needed_overhead(modified: ModifiedObservable, readout: Readout, bases: np.ndarray) -> float:
    """The overhead that the value may need. A map that has not settled understates it."""
    own = overhead(modified, readout, seen_by_any(modified.terms.paulis, bases))
    if modified.truncation.gain_bound is None:
        return own
    before = modified.observable
    by_readout = before.coefficients**2 @ readout.variances(before.paulis) / before.norm**2
    return max(own, float(by_readout) * needed_gain(modified) ** 2)


def _foregone_choice(maps: Maps) -> bool | None:
    """Whether to twirl, or None if both ways have to be compared."""
    if not maps.cut.sequence:
        return False
    report = maps.profile.report
    if maps.plain.is_pauli:
        return True  # a Pauli model may describe the device only when twirled
    if any(maps.plain.erasures) or maps.plain.readout.is_blind.any():
        return True  # untwirled, small terms spread to the dead places and cannot be undone
    # Errors that a fit missed, or that are too slow to show in a few layers, add up untwirled.
    if report is not None:
        lacks_rotations = any(misfit.angle for misfit in report.misfits)
        is_deep = len(maps.cut.sequence) > DEEPEST_UNTWIRLED
        if report.quality == "bad" or lacks_rotations or is_deep:
            return True
    if maps.profile.num_qubits > MAX_COMPARED_QUBITS or maps.options.method != "auto":
        return True  # the cost of the untwirled map's extra terms grows exponentially with width
    return None


def _better_way(maps: Maps, sample: Request, goal: Goal) -> Forecast:
    """Twirled or not, by the predicted cost and error of a request with one point."""
    forecasts, scores, precision = {}, {}, None
    for twirled in (True, False):
        forecast = forecasts[twirled] = _forecast(maps, sample, goal, twirled)
        circuit = maps.circuit(sample.values, twirled)
        plan, precision = forecast.plan, precision or forecast.precision
        model = 0.0
        for modified in maps.modified(sample, twirled)[0].values():
            seen = seen_by_any(modified.terms.paulis, plan.bases[0])
            model = max(model, fit_error(circuit, modified, seen, np.zeros(len(seen))).std)
        shots = plan.num_settings * plan.shots * (forecast.precision / precision) ** 2
        scores[twirled] = badness(shots, plan.num_settings, forecast.bias, precision)
        scores[twirled] += np.log(1 + (model / precision) ** 2)
    return forecasts[bool(scores[True] < scores[False] + np.log(TWIRL_PREFERENCE))]
