"""The qubits that some circuits use, in the order of their sites."""

from collections.abc import Iterable, Sequence

from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from ..errors import TNNoiseError
from ..layers.sites import chain_order, check_chain
from ..numerics.graph import Graph
from .native import Device
from .reading import FlatCircuit, flatten


def read_on_sites(
    circuits: Sequence[QuantumCircuit], physical_qubits: Sequence[int] | None, device: Device
) -> tuple[list[FlatCircuit], tuple[int, ...]]:
    """Flatten the circuits, and go on as :func:`on_sites`."""
    flats = [flatten(circuit, device.seconds) for circuit in circuits]
    return on_sites(flats, physical_qubits, device)


def on_sites(
    circuits: Sequence[FlatCircuit], physical_qubits: Sequence[int] | None, device: Device
) -> tuple[list[FlatCircuit], tuple[int, ...]]:
    """The circuits, once they are known to keep to the given qubits, and each site's qubit."""
    if physical_qubits is None:
        return list(circuits), find_sites(circuits, device.target)
    qubits = check_chain(physical_qubits)
    circuits = [flat.without_decoupling_beyond(qubits) for flat in circuits]
    for flat in circuits:
        _require_within(flat, qubits)
    return circuits, qubits


def find_sites(circuits: Sequence[FlatCircuit], target: Target | None = None) -> tuple[int, ...]:
    """The circuits' qubits: along the chain if their gates form one, and else ascending.

    Pieces of a chain are put side by side where the target couples their ends, because that is
    where crosstalk is.
    """
    qubits = sorted(set().union(*(flat.active | flat.placed for flat in circuits)) or {0})
    pairs = set().union(*(flat.pairs for flat in circuits))
    if chain_order(qubits, pairs) is None:
        return tuple(qubits)
    coupling = target.build_coupling_map() if target is not None else None
    edges = {(min(edge), max(edge)) for edge in coupling.get_edges()} if coupling else set()
    inside = [edge for edge in edges - pairs if set(edge) <= set(qubits)]
    for edge in sorted(inside, key=lambda edge: (edge[1] - edge[0], edge)):
        if chain_order(qubits, pairs | {edge}):
            pairs.add(edge)
    return tuple(chain_order(qubits, pairs) or ())


def gate_graph(
    circuits: Iterable[FlatCircuit], qubits: Sequence[int], more: Iterable[Sequence[int]] = ()
) -> Graph:
    """The graph on the sites that holds the circuits' gates, and ``more`` pairs of sites."""
    site_of = {qubit: site for site, qubit in enumerate(qubits)}
    pairs = [(site_of[a], site_of[b]) for flat in circuits for a, b in flat.pairs]
    return Graph.covering(len(qubits), [*pairs, *more])


def _require_within(flat: FlatCircuit, qubits: Sequence[int]) -> None:
    if outside := sorted(flat.active - set(qubits)):
        raise TNNoiseError(
            f"The circuit uses qubits {outside}, which are not among {list(qubits)}. Transpile "
            "it onto those qubits with initial_layout, or learn the noise of all that it uses."
        )
