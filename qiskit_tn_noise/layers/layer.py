"""What a layer is: a unitary circuit of gates on one site or two, and the graph it lies on."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Gate, Operation

from ..errors import TNNoiseError
from ..numerics.bricks import Brick, merge
from ..numerics.graph import Graph, Sites, Tiling
from ..numerics.pauli import ptm_from_kraus
from .definitions import (
    MAX_LAYER_EXPANSION,
    check_expansion,
    definition_of,
    is_abstract,
    is_ambiguous,
    spelled_out,
)
from .gates import Placed, in_site_order, unitary_of
from .sites import check_edges
from .storage import STANDS_FOR_EQUIVALENTS, circuit_digest, decode_circuit, encode_circuit
from .twirl import Twirl


class Layer:
    """A bound circuit whose noise is learned as a whole. Its qubit i is site i.

    It never changes, so whatever is derived from it is computed once. Two layers are equal if they
    have the same operations in the same order, whatever their names, registers and global phases.
    A user's circuits become layers through :func:`check_layers`.
    """

    def __init__(self, circuit: QuantumCircuit) -> None:
        self._circuit = circuit.copy()
        self._tilings: dict[Graph, Tiling] = {}
        self._twirls: dict[Graph, Twirl] = {}

    @classmethod
    def decode(cls, fields: Mapping[str, Any]) -> Layer:
        """The inverse of :meth:`encode`. What a file holds is checked as a user's circuit is."""
        return _checked(decode_circuit(fields))

    def encode(self) -> dict[str, Any]:
        """Plain values for a file."""
        return encode_circuit(self._circuit)

    def to_circuit(self) -> QuantumCircuit:
        """A copy of the circuit, which the caller may change."""
        return self._circuit.copy()

    def is_copy_of(self, circuit: object) -> bool:
        """Whether :meth:`to_circuit` could have given this circuit, which is quick to tell."""
        own = self._circuit
        return (
            isinstance(circuit, QuantumCircuit)
            and (circuit.name, circuit.metadata) == (own.name, own.metadata)
            and circuit.qubits == own.qubits
            and circuit.data == own.data
        )

    @cached_property
    def validated(self) -> Layer:
        """The layer, if it is bound and unitary, with each ambiguous gate as its definition."""
        layer = self
        if any(_is_unclear(operation) for operation, _ in self.operations):
            layer = Layer(spelled_out(self._circuit, _is_unclear))
        if parameters := layer._circuit.parameters:
            names = ", ".join(parameter.name for parameter in parameters)
            raise TNNoiseError(f"The layer has unbound parameters ({names}). Assign them first.")
        _ = layer.gates  # which refuses whatever is not unitary
        return layer

    @property
    def num_qubits(self) -> int:
        return self._circuit.num_qubits

    @property
    def stands_for_equivalents(self) -> bool:
        """Whether its gates stand in for those that differ from them by one-qubit gates."""
        return bool(self._circuit.metadata.get(STANDS_FOR_EQUIVALENTS))

    @cached_property
    def digest(self) -> str:
        """The name of its operations in files, which their last digits do not change."""
        return circuit_digest(self._circuit)

    @cached_property
    def operations(self) -> tuple[Placed, ...]:
        """Everything that runs, as it was written, with delays and barriers."""
        site_of = {qubit: site for site, qubit in enumerate(self._circuit.qubits)}
        return tuple(
            Placed(item.operation, tuple(site_of[qubit] for qubit in item.qubits))
            for item in self._circuit.data
        )

    def count_ops(self) -> Counter[str]:
        """How many operations have each name, the most frequent first."""
        return Counter(self._circuit.count_ops())

    @cached_property
    def placed_gates(self) -> tuple[Placed, ...]:
        """The gates on one site or two that it comes down to, without delays and barriers."""
        return tuple(_unitary_operations(self._circuit, range(self.num_qubits)))

    @cached_property
    def gates(self) -> tuple[tuple[Sites, np.ndarray], ...]:
        """Each gate's sites and its unitary in site order, in time order."""
        gates = []
        for gate, sites in self.placed_gates:
            unitary = in_site_order(unitary_of(gate), sites).view()
            unitary.setflags(write=False)
            gates.append((tuple(sorted(sites)), unitary))
        return tuple(gates)

    @cached_property
    def bricks(self) -> tuple[Brick, ...]:
        """The ideal layer as few bricks, in time order."""
        bricks = merge(Brick(sites, ptm_from_kraus(unitary)) for sites, unitary in self.gates)
        for brick in bricks:
            brick.ptm.setflags(write=False)
        return tuple(bricks)

    @cached_property
    def couplers(self) -> tuple[Sites, ...]:
        """The sites of each two-qubit gate, in time order."""
        return tuple(tuple(sorted(sites)) for _, sites in self.placed_gates if len(sites) == 2)

    @cached_property
    def blocks(self) -> tuple[Sites, ...]:
        """The groups of sites that the gates join. An idle site is a block of its own."""
        return tuple(Graph(self.num_qubits, self.couplers).pieces())

    @property
    def is_one_sheet(self) -> bool:
        """Whether no site is joined to two others."""
        return all(len(block) <= 2 for block in self.blocks)

    def tiling(self, graph: Graph) -> Tiling:
        """The tiles of a one-sheet layer: its gates, and its idle sites, in pairs if they can."""
        if graph not in self._tilings:
            pairs = set(self.couplers)
            idle = set(range(graph.num_sites)).difference(*pairs)
            for coupler in graph.couplers:
                if idle.issuperset(coupler):
                    pairs.add(coupler)
                    idle.difference_update(coupler)
            self._tilings[graph] = Tiling(graph, sorted([*pairs, *((site,) for site in idle)]))
        return self._tilings[graph]

    def tile_bricks(self, graph: Graph) -> list[Brick]:
        """A one-sheet layer as a brick on each of its tiles."""
        blanks = [Brick(tile, np.eye(4 ** len(tile))) for tile in self.tiling(graph).tiles]
        return merge([*blanks, *self.bricks])

    def twirl(self, graph: Graph) -> Twirl:
        """The Paulis that pass through the layer, with draws balanced on the graph's couplers."""
        if graph not in self._twirls:
            self._twirls[graph] = Twirl.through(self.bricks, self.num_qubits, graph)
        return self._twirls[graph]

    @property
    def _content(self) -> tuple[int, bool, str]:
        return self.num_qubits, self.stands_for_equivalents, self.digest

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Layer):
            return NotImplemented
        return self is other or self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    def __reduce__(self) -> tuple[type[Layer], tuple[QuantumCircuit]]:
        return Layer, (self._circuit,)  # what is derived is many times larger

    def __deepcopy__(self, memo: dict) -> Layer:
        return self

    def __repr__(self) -> str:
        return f"<Layer on {self.num_qubits} sites: {dict(self.count_ops())}>"


#: What public functions take as layers. Inside the package they are handed ``Layer`` objects.
LayersLike: TypeAlias = QuantumCircuit | Layer | Sequence[QuantumCircuit | Layer]


class HoldsLayers:
    """Shows its layers to users as circuits, and to the package as ``frozen_layers``."""

    _frozen_layers: tuple[Layer, ...] = ()  # pickles of earlier releases hold only the circuits

    @cached_property
    def layers(self) -> list[QuantumCircuit]:
        """The layers. Qubit i of each is site i."""
        return [layer.to_circuit() for layer in self._frozen_layers]

    @property
    def frozen_layers(self) -> tuple[Layer, ...]:
        # Once the circuits have been handed out, a user may have edited or replaced them.
        if (circuits := vars(self).get("layers")) is not None:
            own = self._frozen_layers
            if len(own) != len(circuits) or not all(map(Layer.is_copy_of, own, circuits)):
                self._frozen_layers = check_layers(circuits)
        return self._frozen_layers

    @frozen_layers.setter
    def frozen_layers(self, layers: Iterable[Layer]) -> None:
        self._frozen_layers = tuple(layers)
        vars(self).pop("layers", None)


def check_layers(layers: LayersLike) -> tuple[Layer, ...]:
    """One layer or several, once they are known to be valid and of one width."""
    listed = list(layers) if isinstance(layers, Sequence) else [layers]
    if not listed or not all(isinstance(layer, QuantumCircuit | Layer) for layer in listed):
        raise TNNoiseError("layers must be a QuantumCircuit or a non-empty list of them.")
    widths = sorted({layer.num_qubits for layer in listed})
    if len(widths) > 1 or widths == [0]:
        raise TNNoiseError(f"All layers need the same width of at least 1, but have {widths}.")
    return tuple(map(_checked, listed))


def _checked(layer: QuantumCircuit | Layer) -> Layer:
    if isinstance(layer, QuantumCircuit):
        check_expansion(layer, MAX_LAYER_EXPANSION, exact=True)  # before it is copied
        layer = Layer(layer)
    return layer.validated


def _is_unclear(operation: Operation) -> bool:
    """Whether an operation is ambiguous, or has no definition of its own for a file to hold."""
    return is_abstract(operation) or is_ambiguous(operation)


def graph_of(
    layers: Sequence[Layer],
    edges: Iterable[Sequence[int]] | None,
    noisy_places: Iterable[Sites] = (),
) -> Graph:
    """The graph of the user's ``edges``, which must hold the layers' gates.

    Without edges it is the chain, or else the pairs that the gates and the noise are on.
    """
    width = layers[0].num_qubits
    gates = {coupler for layer in layers for coupler in layer.couplers}
    if edges is None:
        return Graph.covering(width, [*gates, *noisy_places])
    graph = Graph(width, check_edges(edges, width))
    if missing := sorted(gates.difference(graph.couplers)):
        raise TNNoiseError(
            f"The layers have gates on the sites {missing[:4]}, which edges lacks. Add them. "
            "Edges are pairs of sites, which count from 0 along physical_qubits."
        )
    return graph


def require_chain(layers: Sequence[Layer], reason: str, remedy: str) -> None:
    """Refuse layers whose gates do not join each site with the next."""
    if jumps := [(a, b) for layer in layers for a, b in layer.couplers if b - a > 1]:
        raise TNNoiseError(f"{reason}, and the gate on sites {list(jumps[0])} leaves it. {remedy}")


def _unitary_operations(circuit: QuantumCircuit, sites: Sequence[int]) -> Iterator[Placed]:
    """Nothing but this function keeps measurements out of a layer."""
    for instruction in circuit.data:
        operation = instruction.operation
        targets = [sites[circuit.find_bit(qubit).index] for qubit in instruction.qubits]
        check_delay(operation)
        if operation.name in ("barrier", "delay") or (not targets and operation.name != "store"):
            continue
        if isinstance(operation, Gate) and len(targets) <= 2:
            yield Placed(operation, tuple(targets))
        elif (definition := definition_of(operation)) is not None:
            yield from _unitary_operations(definition, targets)
        else:
            raise TNNoiseError(
                f"A layer must be a unitary circuit, but this one has {operation.name!r} on "
                f"qubits {targets}. Remove measurements, resets and control flow from it."
            )


def check_delay(operation: Operation) -> None:
    """Refuse a delay whose duration is left to the device, or is not finite."""
    if not isinstance(operation, Delay):
        return
    if isinstance(operation.duration, float) and not np.isfinite(operation.duration):
        raise TNNoiseError(f"A delay has the duration {operation.duration}. Give a finite one.")
    if operation.unit == "expr":
        raise TNNoiseError(
            "A delay has a stretch as its duration, and its noise depends on the value. Give it a "
            "number, or leave it out. To decouple idle qubits, learn the noise with "
            "learn_noise(circuits, backend, dynamical_decoupling=True)."
        )
