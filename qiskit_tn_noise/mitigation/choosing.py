"""Whether a PUB is mitigated by a map or by amplified noise, and the way to either."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import TNNoiseError
from ..execution.cost import wait_seconds
from ..numerics.pauli_sums import Terms
from ..numerics.unitaries import transfer_matrices
from ..tomography.shots import Shots
from .amplified.analysis import evaluate_amplified
from .amplified.design import amplified_plan
from .amplified.outlook import ROUGH_BOND
from .amplified.rates import why_not_amplified
from .analysis.evaluation import evaluate
from .compiled import CompiledCircuit
from .inputs.options import AMPLIFIED
from .inputs.request import Request
from .maps import Maps
from .measurement.bases import BIAS_WEIGHT, badness
from .measurement.plan import Plan
from .methods.choice import NoMapFits
from .methods.sparse import rough_loss
from .observable.noisy_circuit import NoisyCircuit
from .observable.vectors import WIDEST_DENSE_OBSERVABLE
from .planner import Forecast, Goal, make_plan
from .result import TEMResult

# A Pauli scrambles if a short list loses this much of its squared norm.
_SCRAMBLED = 0.3
# On a chain of up to so many layers, tensor networks mostly settle where lists fail, and a small
# one takes as long as the whole map.
_SHALLOW_CHAIN = 24
# A map of full size errs at best this many times less than a rough one that did not settle.
_MOST_GAINED = 3.0


def plan_pub(
    circuit: CompiledCircuit, request: Request, goal: Goal, rep_delay: float | None
) -> Forecast:
    """By the method in the circuit's options. ``"auto"`` keeps to a map wherever that settles."""
    options = circuit.options
    if options.method not in ("auto", AMPLIFIED):
        return make_plan(circuit.maps, request, goal)
    obstacle = why_not_amplified(circuit.cut.layers)
    if options.twirl is False:
        obstacle = "Noise can be amplified only under a twirl, and twirl=False was set."
    if options.method == AMPLIFIED:
        if obstacle:
            raise TNNoiseError(obstacle)
        return amplified(circuit, request, goal, rep_delay)

    if obstacle:
        by_map = make_plan(circuit.maps, request, goal)
        return by_map if by_map.settles else by_map.because(f"The map does not settle. {obstacle}")
    return _better_plan(circuit, request, goal, rep_delay)


def _better_plan(
    circuit: CompiledCircuit, request: Request, goal: Goal, rep_delay: float | None
) -> Forecast:
    by_map = None
    if not _is_hopeless(circuit.maps, request, goal):
        with suppress(NoMapFits):
            by_map = make_plan(circuit.maps, request, goal)
    if by_map is not None and by_map.settles:
        return by_map
    other = None
    with suppress(TNNoiseError):  # too little signal, or dead places, which the map's plan names
        other = amplified(circuit, request, goal, rep_delay)
    if other is None or other.refusal(circuit.options):
        by_map = by_map or make_plan(circuit.maps, request, goal)
        too_dear = "The map does not settle, but amplified noise would pass a limit on its cost."
        return by_map if by_map.settles else by_map.because(too_dear)
    if by_map is None:
        return other.because("The observable spreads over far more Paulis than a map can hold.")
    unsettled = f"The map does not settle, and would leave an error of {by_map.whole_bias:.2g}"
    if by_map.refusal(circuit.options) or _badness(other) < _badness(by_map):
        return other.because(f"{unsettled}.")
    return by_map.because(f"{unsettled}. Amplified noise would take {other.total_shots:,} shots.")


def amplified(
    circuit: CompiledCircuit,
    request: Request,
    goal: Goal,
    rep_delay: float | None,
    priced: Plan | None = None,
) -> Forecast:
    a_shot = wait_seconds(circuit.backend, rep_delay)
    return amplified_plan(circuit.amplifier, request, goal, a_shot, priced)


def evaluate_pub(
    circuit: CompiledCircuit,
    request: Request,
    plan: Plan,
    shots: Shots,
    basis: np.ndarray | None = None,
    *,
    keep_dead: bool = False,
) -> tuple[TEMResult, dict[str, str]]:
    """By the method that the shots were planned for. The arguments are as for ``evaluate``."""
    method = circuit.options.method
    if plan.is_amplified and method in ("auto", AMPLIFIED):
        return evaluate_amplified(circuit.amplifier, request, plan, shots, keep_dead=keep_dead)
    if plan.is_amplified or method == AMPLIFIED:
        raise TNNoiseError(
            f"These shots ran {'with' if plan.is_amplified else 'without'} amplified noise, so "
            f'method="{method}" cannot mitigate them. Use method="auto".'
        )
    return evaluate(circuit.maps, request, plan, shots, basis, keep_dead=keep_dead)


def _is_hopeless(maps: Maps, request: Request, goal: Goal) -> bool:
    """Whether a small map of a value that scrambles is far off.

    A map that will not settle takes minutes to reach its limits, and this takes seconds.
    """
    if maps.profile.num_qubits <= WIDEST_DENSE_OBSERVABLE or not maps.plain.is_local:
        return False
    if maps.profile.graph.is_chain and len(maps.cut.sequence) <= _SHALLOW_CHAIN:
        return False
    bond = min(maps.options.max_bond, ROUGH_BOND)
    options = replace(maps.options, max_bond=bond, twirl=True, progress=False)
    circuits: dict[int, NoisyCircuit] = {}
    for point, k in request.sample():
        if point not in circuits:
            sheets = transfer_matrices(maps.cut.sheets(request.points[point]))
            circuits = {point: NoisyCircuit(maps.noise(twirled=True), sheets, options)}
        if _scrambles(circuits[point], request.observables[k]):
            try:
                rough = make_plan(
                    Maps(maps.cut, maps.profile, options), request.alone(point, k), goal
                )
            except NoMapFits:
                return True
            return not rough.settles and rough.truncation > _MOST_GAINED * rough.precision
    return False


def _scrambles(circuit: NoisyCircuit, observable: Terms) -> bool:
    """It is enough to follow one of the largest terms, and far quicker."""
    sizes = np.abs(observable.coefficients)
    largest = np.flatnonzero(sizes == sizes.max())
    term = observable.select(largest[[len(largest) // 2]])
    return bool(term.norm) and rough_loss(circuit, term) > _SCRAMBLED


def _badness(forecast: Forecast) -> float:
    if forecast.goal.precision is None:  # both take the same shots
        return forecast.precision**2 + BIAS_WEIGHT * forecast.whole_bias**2
    settings = forecast.plan.num_settings
    return badness(forecast.total_shots, settings, forecast.whole_bias, forecast.precision)
