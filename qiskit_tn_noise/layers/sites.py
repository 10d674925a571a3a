"""Sites, the physical qubits that they stand for, and the user's lists of both."""

from collections.abc import Iterable, Sequence
from numbers import Integral

from ..errors import TNNoiseError
from ..numerics.graph import Sites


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
