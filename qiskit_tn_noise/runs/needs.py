"""What some circuits need to have learned on a device."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import TNNoiseError
from ..layers import Layer, graph_of
from ..numerics.graph import Graph, Sites, are_along_chain
from ..tomography.design import DEFAULT_DEPTHS
from ..transpiler.dead_places import dead_places
from ..transpiler.decoupling import has_decoupling
from ..transpiler.native import Device
from ..transpiler.reading import FlatCircuit
from ..transpiler.selection import DEFAULT_MAX_LAYERS, layers_to_learn

# A depth tells most where the signal has fallen by about this exponent, and little beyond.
USEFUL_DECAY = 1.0


class LayerNeeds(NamedTuple):
    """The layers to learn.

    Attributes:
        edges: On an all-to-all device the pairs that carry gates, and else None.
        has_decoupling: Whether a scheduler put in pulses that the layers have yet to get.
    """

    layers: list[Layer]
    edges: list[Sites] | None
    has_decoupling: bool


def needs_of(
    flats: Sequence[FlatCircuit],
    physical_qubits: tuple[int, ...],
    device: Device,
    max_layers: int = DEFAULT_MAX_LAYERS,
) -> LayerNeeds:
    """For circuits that keep to the qubits."""
    layers = layers_to_learn(flats, physical_qubits, max_layers)
    refuse_dead_chain(layers, physical_qubits, device)
    gates = sorted({pair for layer in layers for pair in layer.couplers})
    is_all_to_all = device.target is not None and device.edges_among(physical_qubits) is None
    is_pinned = any("x" in layer.count_ops() for layer in layers)
    is_decoupled = not is_pinned and any(map(has_decoupling, flats))
    return LayerNeeds(layers, gates if is_all_to_all else None, is_decoupled)


def refuse_dead_chain(
    layers: Sequence[Layer], physical_qubits: Sequence[int], device: Device
) -> None:
    """A dead coupler cuts a chain in two. The rest of a lattice is still worth learning."""
    gates = (pair for layer in layers for pair in layer.couplers)
    if are_along_chain(gates) and (dead := dead_places(layers, physical_qubits, device)).couplers:
        raise TNNoiseError(dead.message())


def graph_on(
    device: Device,
    layers: Sequence[Layer],
    physical_qubits: Sequence[int],
    edges: Sequence[Sites] | None,
) -> Graph:
    """The sites' neighbours, on which noise is fitted: ``edges``, or else the device's."""
    wired = device.edges_among(physical_qubits) if edges is None else None
    if wired is not None:
        # A gate on another pair is refused when it is translated, in the device's terms.
        edges = wired + [pair for layer in layers for pair in layer.couplers]
    return graph_of(layers, edges)


def default_depths(
    layers: Sequence[Layer], chain: Sequence[int], device: Device
) -> tuple[int, ...]:
    """The default depths, without those at which a typical gate pair has lost its signal."""
    if not all(own.is_one_sheet for own in layers) or not any(own.operations for own in layers):
        return (0, 1)
    rates = []
    for layer in layers:
        # A depolarizing error e shrinks Paulis by 2e on one qubit, and by 4e/3 on two.
        decay = np.array([2 * 2 * device.error("sx", (qubit,)) for qubit in chain])
        for operation, sites in device.native_operations(layer, chain):
            error = device.error(operation.name, tuple(chain[site] for site in sites))
            decay[sites[0]] += error * (2 if len(sites) == 1 else 4 / 3)
        rates += [decay[list(block)].sum() for block in layer.blocks if len(block) == 2]
    typical = np.median(rates) if rates else 0.0
    return tuple(d for d in DEFAULT_DEPTHS if d <= 2 or d * typical <= USEFUL_DECAY)
