"""Dynamical decoupling of the idle qubits of a layer."""

from collections.abc import Sequence

from qiskit.circuit.library import XGate

from ..layers import Layer
from .native import Device
from .reading import FlatCircuit


def has_decoupling(flat: FlatCircuit) -> bool:
    """Whether a scheduler put pulses between the delays of some qubit, or the user wants some."""
    if flat.wants_decoupling:
        return True
    recent: dict[int, list[str]] = {}
    for operation, qubits in flat.operations if flat.scheduled else ():
        for qubit in qubits:
            names = recent[qubit] = [*recent.get(qubit, [])[-2:], operation.name]
            if names == ["x", "delay", "x"]:
                return True
    return False


def decoupled(layer: Layer, chain: Sequence[int], device: Device) -> Layer:
    """The layer with two evenly spaced X pulses on each idle qubit. It is the same unitary."""
    clocks = dict.fromkeys(range(len(chain)), 0.0)
    busy: set[int] = set()
    for operation, sites in device.native_operations(layer, chain):
        if operation.name != "barrier":
            seconds = device.seconds(operation, tuple(chain[site] for site in sites))
            clocks |= dict.fromkeys(sites, max(clocks[site] for site in sites) + seconds)
            busy.update(sites)
    target = device.target
    padded = layer.to_circuit()
    for site in sorted(clocks.keys() - busy) if busy else ():
        spare = max(clocks.values()) - 2 * device.seconds(XGate(), (chain[site],))
        quarter = 0
        if target is not None and target.dt and "delay" in target:
            grid = device.time_grid
            quarter = int(spare / 4 / target.dt + 1e-6) // grid * grid
            quarter = quarter if quarter >= target.min_length else 0
        for position, length in enumerate((quarter, 2 * quarter, quarter)):
            if position:
                padded.x(site)
            if length:
                padded.delay(length, site)
    return Layer(padded)
