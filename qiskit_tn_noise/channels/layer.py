"""What a layer is: a unitary circuit of gates on one site or two, and the graph it lies on."""

from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Gate, Operation
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from ..errors import TNNoiseError
from ..numerics.bricks import Brick, merge
from ..numerics.graph import Graph, Sites, Tiling
from ..numerics.pauli import ptm_from_kraus, reverse_sites
from .definitions import (
    MAX_LAYER_EXPANSION,
    check_expansion,
    definition_of,
    is_abstract,
    is_ambiguous,
    spelled_out,
)

#: Set in the metadata of a layer whose gates also stand in for those that are equivalent to them.
STANDS_FOR_EQUIVALENTS = "stands_for_equivalents"
#: The name of such a layer. In format version 1 it was the only mark.
UNIFIED_NAME = "unified_layer"


def check_layers(layers: QuantumCircuit | Sequence[QuantumCircuit]) -> list[QuantumCircuit]:
    """Copies of one layer or several, once they are known to be valid and of one width.

    A gate that could be read in two ways is replaced by its definition.
    """
    listed = list(layers) if isinstance(layers, Sequence) else [layers]
    if not listed or not all(isinstance(layer, QuantumCircuit) for layer in listed):
        raise TNNoiseError("layers must be a QuantumCircuit or a non-empty list of them.")
    widths = sorted({layer.num_qubits for layer in listed})
    if len(widths) > 1 or widths == [0]:
        raise TNNoiseError(f"All layers need the same width of at least 1, but have {widths}.")
    copies = []
    for layer in listed:
        check_expansion(layer, MAX_LAYER_EXPANSION, exact=True)
        unclear = any(_is_unclear(item.operation) for item in layer.data)
        copies.append(spelled_out(layer, _is_unclear) if unclear else layer.copy())
        _require_bound(copies[-1])
        layer_gates(copies[-1])
    return copies


def _require_bound(layer: QuantumCircuit) -> None:
    if layer.parameters:
        names = ", ".join(parameter.name for parameter in layer.parameters)
        raise TNNoiseError(f"The layer has unbound parameters ({names}). Assign them first.")


def graph_of(
    layers: Sequence[QuantumCircuit],
    edges: Iterable[Sequence[int]] | None,
    noisy_places: Iterable[Sites] = (),
) -> Graph:
    """The graph of the user's ``edges``, which must hold the layers' gates.

    Without edges it is the chain, or else the pairs that the gates and the noise are on.
    """
    width = layers[0].num_qubits
    gates = {coupler for layer in layers for coupler in layer_couplers(layer)}
    if edges is None:
        return Graph.covering(width, [*gates, *noisy_places])
    graph = Graph(width, check_edges(edges, width))
    if missing := sorted(gates.difference(graph.couplers)):
        raise TNNoiseError(
            f"The layers have gates on the sites {missing[:4]}, which edges lacks. Add them. "
            "Edges are pairs of sites, which count from 0 along physical_qubits."
        )
    return graph


def require_chain(layers: Sequence[QuantumCircuit], reason: str, remedy: str) -> None:
    """Refuse layers whose gates do not join each site with the next."""
    if jumps := [(a, b) for layer in layers for a, b in layer_couplers(layer) if b - a > 1]:
        raise TNNoiseError(f"{reason}, and the gate on sites {list(jumps[0])} leaves it. {remedy}")


def check_edges(edges: Iterable[Sequence[int]], num_sites: int) -> list[Sites]:
    """Pairs of different sites, once they are known to be that."""
    if isinstance(edges, str) or not isinstance(edges, Iterable):
        raise TNNoiseError(f"edges must be a list of pairs of sites, not {edges!r}.")
    pairs = []
    for edge in edges:
        sites = list(edge) if isinstance(edge, Iterable) else []
        are_sites = all(
            isinstance(site, Integral) and not isinstance(site, bool) and 0 <= site < num_sites
            for site in sites
        )
        if not are_sites or not len(sites) == len(set(sites)) == 2:
            raise TNNoiseError(
                f"An edge must be two different sites from 0 to {num_sites - 1}, not {edge!r}. "
                "Sites count along physical_qubits."
            )
        pairs.append(tuple(sorted(map(int, sites))))
    return pairs


def _is_unclear(operation: Operation) -> bool:
    """Whether an operation is ambiguous, or has no definition of its own for a file to hold."""
    return is_abstract(operation) or is_ambiguous(operation)


def layer_gates(layer: QuantumCircuit) -> list[tuple[Sites, np.ndarray]]:
    """Each gate's sites and its unitary in site order, in time order."""
    gates = []
    for operation, sites in _operations(layer, range(layer.num_qubits)):
        try:
            unitary = Operator(operation).data
        except QiskitError as error:
            raise TNNoiseError(
                f"The layer's gate {operation.name!r} has no matrix. Give it a definition."
            ) from error
        if not np.isfinite(unitary).all():
            raise TNNoiseError(f"The layer's gate {operation.name!r} has a non-finite parameter.")
        ordered = reverse_sites(unitary, 2) if sites[0] < sites[-1] else unitary
        gates.append((tuple(sorted(sites)), ordered))
    return gates


def _operations(
    circuit: QuantumCircuit, sites: Sequence[int]
) -> Iterator[tuple[Operation, list[int]]]:
    for instruction in circuit.data:
        operation = instruction.operation
        targets = [sites[circuit.find_bit(qubit).index] for qubit in instruction.qubits]
        refuse_stretch(operation)
        if operation.name in ("barrier", "delay") or (not targets and operation.name != "store"):
            continue
        if isinstance(operation, Gate) and len(targets) <= 2:
            yield operation, targets
        elif (definition := definition_of(operation)) is not None:
            yield from _operations(definition, targets)
        else:
            raise TNNoiseError(
                f"A layer must be a unitary circuit, but this one has {operation.name!r} on "
                f"qubits {targets}. Remove measurements, resets and control flow from it."
            )


def refuse_stretch(operation: Operation) -> None:
    """Refuse a delay whose duration is left to the device."""
    if isinstance(operation, Delay) and operation.unit == "expr":
        raise TNNoiseError(
            "A delay has a stretch as its duration, and its noise depends on the value. Give it a "
            "number, or leave it out and learn with dynamical_decoupling=True."
        )


def layer_bricks(layer: QuantumCircuit) -> list[Brick]:
    """The ideal layer as few bricks, in time order."""
    return merge(Brick(sites, ptm_from_kraus(unitary)) for sites, unitary in layer_gates(layer))


def layer_couplers(layer: QuantumCircuit) -> list[Sites]:
    """The sites of each two-qubit gate."""
    places = (sites for _, sites in _operations(layer, range(layer.num_qubits)))
    return [tuple(sorted(sites)) for sites in places if len(sites) == 2]


def layer_blocks(layer: QuantumCircuit) -> list[Sites]:
    """The groups of sites that the layer's gates join. An idle site is a block of its own."""
    return Graph(layer.num_qubits, layer_couplers(layer)).pieces()


def is_one_sheet(layer: QuantumCircuit) -> bool:
    """Whether no site is joined to two others."""
    return all(len(block) <= 2 for block in layer_blocks(layer))


def sheet_tiling(layer: QuantumCircuit, graph: Graph) -> Tiling:
    """The tiles of a one-sheet layer: its gates, and its idle sites, in pairs where they can be."""
    pairs = set(layer_couplers(layer))
    idle = set(range(graph.num_sites)).difference(*pairs)
    for coupler in graph.couplers:
        if idle.issuperset(coupler):
            pairs.add(coupler)
            idle.difference_update(coupler)
    return Tiling(graph, sorted([*pairs, *((site,) for site in idle)]))


def sheet_bricks(layer: QuantumCircuit, graph: Graph) -> list[Brick]:
    """A one-sheet layer as a brick on each of its tiles."""
    blanks = [Brick(tile, np.eye(4 ** len(tile))) for tile in sheet_tiling(layer, graph).tiles]
    return merge([*blanks, *layer_bricks(layer)])


def chain_order(qubits: Iterable[int], pairs: Iterable[tuple[int, int]]) -> list[int] | None:
    """An order of the qubits in which every pair is adjacent, or None if there is none."""
    neighbours: dict[int, set[int]] = {qubit: set() for qubit in qubits}
    for a, b in pairs:
        neighbours[a].add(b)
        neighbours[b].add(a)
    if any(len(others) > 2 for others in neighbours.values()):
        return None
    order: dict[int, None] = {}
    for end in (qubit for qubit, others in neighbours.items() if len(others) < 2):
        ahead = {end} - order.keys()
        while ahead:
            qubit = ahead.pop()
            order[qubit] = None
            ahead = neighbours[qubit] - order.keys()
    return list(order) if len(order) == len(neighbours) else None


def check_physical_qubits(qubits: Iterable[int] | None, num_qubits: int) -> tuple[int, ...]:
    """The physical qubit of each site; by default site i is qubit i."""
    if qubits is None:
        return tuple(range(num_qubits))
    listed = list(qubits) if isinstance(qubits, Iterable) else qubits
    if (
        not isinstance(listed, list)
        or not all(isinstance(qubit, Integral) and not isinstance(qubit, bool) for qubit in listed)
        or not len(listed) == len(set(listed)) == num_qubits
        or not all(0 <= qubit < 2**63 for qubit in listed)
    ):
        raise TNNoiseError(
            f"physical_qubits must be {num_qubits} different non-negative integers, one for each "
            f"qubit of the layer, not {listed!r}."
        )
    return tuple(map(int, listed))


def check_chain(qubits: Iterable[int], name: str = "physical_qubits") -> tuple[int, ...]:
    """Any number of physical qubits."""
    listed = list(qubits) if isinstance(qubits, Iterable) else []
    if not listed or not all(isinstance(qubit, Integral) for qubit in listed):
        raise TNNoiseError(f"{name} must list the device's qubits by number, not {qubits!r}.")
    return check_physical_qubits(listed, len(listed))
