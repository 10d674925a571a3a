"""What some circuits need to have learned on a device."""

from collections.abc import Sequence
from typing import NamedTuple

from qiskit import QuantumCircuit

from ..channels.layer import graph_of, layer_couplers
from ..errors import TNNoiseError
from ..numerics.graph import Graph, Sites, are_along_chain
from ..transpiler.decoupling import has_decoupling
from ..transpiler.native import Device
from ..transpiler.reading import flatten
from ..transpiler.selection import DEFAULT_MAX_LAYERS, select_layers
from .reported import dead_couplers


class Needs(NamedTuple):
    """Layers and the qubits of their sites.

    Attributes:
        edges: On an all-to-all device the pairs that carry gates, and else None.
        has_decoupling: Whether a scheduler put in pulses that the layers have yet to get.
    """

    layers: list[QuantumCircuit]
    physical_qubits: tuple[int, ...]
    edges: list[Sites] | None
    has_decoupling: bool


def needs_of(
    circuits: Sequence[QuantumCircuit],
    device: Device,
    physical_qubits: Sequence[int] | None = None,
    max_layers: int = DEFAULT_MAX_LAYERS,
) -> Needs:
    """The arguments are those of ``LayerTomography.for_circuits``."""
    layers, chain = select_layers(
        circuits, device, physical_qubits=physical_qubits, max_layers=max_layers
    )
    gates = sorted({pair for layer in layers for pair in layer_couplers(layer)})
    refuse_dead_chain(layers, chain, device)
    is_all_to_all = device.target is not None and device.edges_among(chain) is None
    is_pinned = any("x" in layer.count_ops() for layer in layers)
    flats = (flatten(circuit, device.seconds) for circuit in circuits)
    is_decoupled = not is_pinned and any(map(has_decoupling, flats))
    return Needs(layers, chain, gates if is_all_to_all else None, is_decoupled)


def refuse_dead_chain(
    layers: Sequence[QuantumCircuit], physical_qubits: Sequence[int], device: Device
) -> None:
    """A dead coupler cuts a chain in two. The rest of a lattice is still worth learning."""
    gates = (pair for layer in layers for pair in layer_couplers(layer))
    if are_along_chain(gates) and (problem := dead_couplers(layers, physical_qubits, device)):
        raise TNNoiseError(problem)


def graph_on(
    device: Device,
    layers: Sequence[QuantumCircuit],
    physical_qubits: Sequence[int],
    edges: Sequence[Sites] | None,
) -> Graph:
    """The sites' neighbours, on which noise is fitted: ``edges``, or else the device's."""
    wired = device.edges_among(physical_qubits) if edges is None else None
    if wired is not None:
        # A gate on another pair is refused when it is translated, in the device's terms.
        edges = wired + [pair for layer in layers for pair in layer_couplers(layer)]
    return graph_of(layers, edges)
