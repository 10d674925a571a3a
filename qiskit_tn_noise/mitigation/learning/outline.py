"""The qubits and layers of a call: those that are known, and those that it has to learn."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

from qiskit import QuantumCircuit

from ...channels.layer import layer_couplers
from ...channels.profile import NoiseProfile
from ...errors import TNNoiseError
from ...execution.conditions import layer_digest
from ...experiment.needs import graph_on, needs_of, refuse_dead_chain
from ...numerics.graph import Graph
from ...transpiler.cutting import cut_flat
from ...transpiler.decoupling import decoupled
from ...transpiler.finding import on_sites
from ...transpiler.native import Device
from ...transpiler.reading import FlatCircuit, flatten


class Outline(NamedTuple):
    """A profile's layers, followed by new ones."""

    layers: list[QuantumCircuit]
    physical_qubits: tuple[int, ...]
    graph: Graph

    @classmethod
    def of(cls, profile: NoiseProfile) -> "Outline":
        return cls(profile.layers, profile.physical_qubits, profile.graph)

    def retuned(self, profile: NoiseProfile) -> NoiseProfile:
        """The profile with these layers in place of its own, where only their angles differ."""
        twin = copy.copy(profile)
        twin.layers = list(profile.layers)
        for index, (old, new) in enumerate(zip(profile.layers, self.layers, strict=False)):
            if _shape(old) == _shape(new):
                twin.layers[index] = new
        return twin

    def extends(self, profile: NoiseProfile) -> bool:
        first = self.layers[: len(profile.layers)]
        return list(map(layer_digest, first)) == list(map(layer_digest, profile.layers))


def holds(profile: NoiseProfile, circuits: Sequence[QuantumCircuit], device: Device) -> bool:
    """Whether the circuits keep to the profile's qubits."""
    flats = [flatten(circuit, device.seconds) for circuit in circuits]
    try:
        on_sites(flats, profile.physical_qubits, device)
    except TNNoiseError:
        return False
    return True


def outline_of(
    circuits: Sequence[QuantumCircuit], base: NoiseProfile | None, device: Device
) -> Outline:
    """What a profile needs in order to serve the circuits. They keep to the qubits of ``base``."""
    if base is None:
        needs = needs_of(circuits, device)
        qubits = needs.physical_qubits
        layers = _as_run(needs.layers, needs.has_decoupling, qubits, device)
        return Outline(layers, qubits, graph_on(device, layers, qubits, needs.edges))
    qubits = base.physical_qubits
    new = _new_layers(circuits, base, device)
    refuse_dead_chain(new, qubits, device)
    gates = [pair for layer in new for pair in layer_couplers(layer)]
    return Outline([*base.layers, *new], qubits, Graph(len(qubits), [*base.edges, *gates]))


def with_new_angles(
    outline: Outline, circuits: Sequence[QuantumCircuit], num_known: int, device: Device
) -> Outline:
    """Put new layers in the place of known ones with other angles, which the circuits do not use.

    A loop that tunes two-qubit gates would otherwise learn at every step. Tracking finds what the
    new angle changes of the noise.
    """
    layers, qubits, graph = outline
    flats = _read_on(qubits, circuits, device)
    used = {
        k for flat in flats for k in cut_flat(flat, qubits, layers, device, keep_delays=True).known
    }
    spare = [index for index in range(num_known) if index not in used]
    kept = layers[:num_known]
    for layer in layers[num_known:]:
        if alike := [index for index in spare if _shape(kept[index]) == _shape(layer)]:
            kept[alike[0]] = layer
            spare.remove(alike[0])
        else:
            kept.append(layer)
    return Outline(kept, qubits, graph)


def _read_on(
    qubits: Sequence[int], circuits: Sequence[QuantumCircuit], device: Device
) -> list[FlatCircuit]:
    return on_sites([flatten(circuit, device.seconds) for circuit in circuits], qubits, device)[0]


def _shape(layer: QuantumCircuit) -> list[tuple[Any, ...]]:
    """A layer's gates without their angles. A delay's length decides its noise, and stays."""
    return sorted(
        (sites, operation.name, str(operation.params) * (operation.name == "delay"))
        for operation, sites in flatten(layer).operations
    )


def _new_layers(
    circuits: Sequence[QuantumCircuit], base: NoiseProfile, device: Device
) -> list[QuantumCircuit]:
    """The fewer of those that a cut into the known layers lacks, and of those of a fresh start."""
    qubits = base.physical_qubits
    flats = _read_on(qubits, circuits, device)
    lacking: list[QuantumCircuit] = []
    for flat in flats:
        cut = cut_flat(flat, qubits, base.layers + lacking, device, keep_delays=True)
        lacking += [layer for layer, k in zip(cut.layers, cut.known, strict=True) if k is None]
    if not lacking:
        return []
    needs = needs_of(circuits, device, qubits)
    known = {layer_digest(layer) for layer in base.layers}
    fresh = _as_run(needs.layers, needs.has_decoupling, qubits, device)
    fresh = [layer for layer in fresh if layer_digest(layer) not in known]
    return fresh if needs.has_decoupling else min(lacking, fresh, key=len)


def _as_run(
    layers: list[QuantumCircuit], has_decoupling: bool, qubits: Sequence[int], device: Device
) -> list[QuantumCircuit]:
    return [decoupled(layer, qubits, device) for layer in layers] if has_decoupling else layers
