"""Errors of a two-qubit gate that depend on the gates before it, which repeats of a layer hide."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .calibration import Pair, coupler
from .drives import Pulse
from .schedule import TimedGate
from .values import Values


class GateHistory(NamedTuple):
    """What earlier gates add to one gate: exact phases at its start, and more depolarizing."""

    phases: list[Pulse]
    noise_factor: float


def histories(gates: Iterable[TimedGate], values: Values) -> Iterator[GateHistory]:
    """For each of the gates, which are in the circuit's order."""
    last_coupler: dict[int, Pair] = {}
    layers_done: dict[int, int] = {}
    for gate in gates:
        if len(gate.qubits) == 1:
            yield GateHistory([], 1.0)
            continue
        a, b = pair = coupler(gate.qubits)
        earlier = max(layers_done.get(qubit, 0) for qubit in pair)
        factor = 1 + earlier * values["error_growth"][pair]
        phases = []
        if any(last_coupler.get(qubit, pair) != pair for qubit in pair):
            factor *= 1 + values["memory_noise"][pair]
            phases = [
                Pulse("axis", (a,), gate.start, gate.start, values["memory_z"][a, b]),
                Pulse("axis", (b,), gate.start, gate.start, values["memory_z"][b, a]),
                Pulse("zz", pair, gate.start, gate.start, values["memory_zz"][pair]),
            ]
        yield GateHistory([pulse for pulse in phases if pulse.angle], factor)
        last_coupler[a] = last_coupler[b] = pair
        layers_done[a] = layers_done[b] = earlier + 1
