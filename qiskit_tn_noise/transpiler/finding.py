"""The chain that some circuits lie on."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from qiskit.transpiler import Target

from ..channels.layer import chain_order, check_chain
from ..errors import TNNoiseError
from .native import Device
from .reading import USE_A_CHAIN, FlatCircuit


def on_one_chain(
    circuits: Sequence[FlatCircuit], physical_qubits: Sequence[int] | None, device: Device
) -> tuple[list[FlatCircuit], tuple[int, ...]]:
    """The circuits, once they are known to lie on the given chain or on one found for them."""
    if physical_qubits is None:
        return list(circuits), find_chain(circuits, device.target)
    chain = check_chain(physical_qubits)
    circuits = [flat.without_decoupling_beyond(chain) for flat in circuits]
    for flat in circuits:
        require_on_chain(flat, chain)
    return circuits, chain


def find_chain(circuits: Sequence[FlatCircuit], target: Target | None = None) -> tuple[int, ...]:
    """One order of the circuits' qubits in which every two-qubit gate joins neighbours.

    Pieces that no gate joins are put side by side where the target couples their ends, because
    that is where crosstalk is.
    """
    qubits = sorted(set().union(*(flat.active | flat.placed for flat in circuits)) or {0})
    pairs = set().union(*(flat.pairs for flat in circuits))
    if chain_order(qubits, pairs) is None:
        alone = all(chain_order(qubits, flat.pairs) for flat in circuits)
        subject = "The circuits are not on one chain" if alone else "The circuit is not on a chain"
        remedy = USE_A_CHAIN.replace("it ", "them together ").replace("(circuit", "(circuits")
        raise TNNoiseError(f"{subject}: {_obstacle(pairs)}. {remedy if alone else USE_A_CHAIN}")
    coupling = target.build_coupling_map() if target is not None else None
    edges = {(min(edge), max(edge)) for edge in coupling.get_edges()} if coupling else set()
    inside = [edge for edge in edges - pairs if set(edge) <= set(qubits)]
    for edge in sorted(inside, key=lambda edge: (edge[1] - edge[0], edge)):
        if chain_order(qubits, pairs | {edge}):
            pairs.add(edge)
    return tuple(chain_order(qubits, pairs) or ())


def _obstacle(pairs: Iterable[tuple[int, int]]) -> str:
    partners: dict[int, list[int]] = {}
    for a, b in sorted(pairs):
        partners.setdefault(a, []).append(b)
        partners.setdefault(b, []).append(a)
    for qubit, others in partners.items():
        if len(others) > 2:
            return f"qubit {qubit} has gates with qubits {others}"
    return "the two-qubit gates close a ring"


def require_on_chain(flat: FlatCircuit, chain: Sequence[int]) -> None:
    """Refuse a circuit that leaves a given chain."""
    find_chain([flat])
    remedy = (
        "Learn the noise for this circuit, or place it with "
        f"transpile_to_chain(circuit, backend, physical_qubits={list(chain)}), starting from the "
        "circuit as it was before any transpiling."
    )
    if outside := sorted(flat.active - set(chain)):
        raise TNNoiseError(
            f"The circuit uses qubits {outside}, which are not on the chain {list(chain)}. {remedy}"
        )
    if jumps := sorted(flat.pairs - {(min(coupler), max(coupler)) for coupler in pairwise(chain)}):
        raise TNNoiseError(
            f"The circuit has a gate on qubits {list(jumps[0])}, which are not neighbours on the "
            f"chain {list(chain)}. {remedy}"
        )
