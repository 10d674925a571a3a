"""Paulis, states, and a layer's transfer matrices. The lowest site is the most significant."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import UGate
from qiskit.quantum_info import PTM, Operator

from .cut.reading_v1 import flatten, unitary_of

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
#: The vectors ``(1, x, y, z)`` of each pool of preparations.
STATES = {
    "sic": np.c_[np.ones(4), np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5],
    "pauli": np.c_[np.ones(6), np.kron(np.eye(3), [[1], [-1]])],
}
# The polar and azimuthal angles of the Pauli states, in quarter turns.
_TURNS = np.array([(1, 0), (1, 2), (1, 1), (1, -1), (0, 0), (2, 2)])
#: The rotations that take 0 to each of those states.
PREPARATIONS = np.array([UGate(*angles, 0).to_matrix() for angles in _TURNS * np.pi / 2])
#: One site or two neighbours, and the unitary on them.
Block = tuple[range, np.ndarray]


def ptm_of(unitary: np.ndarray) -> np.ndarray:
    return PTM(Operator(unitary)).data.real


def merged_gates(layer: QuantumCircuit) -> list[Block]:
    """The layer's gates in time order, each multiplied into a neighbour in time that covers it."""
    merged: dict[int, Block] = {}
    latest: dict[int, int] = {}
    for index, (operation, qubits) in enumerate(flatten(layer).operations):
        if operation.name in ("barrier", "delay"):
            continue
        sites = range(min(qubits), max(qubits) + 1)
        unitary = unitary_of(operation, swapped=qubits[0] < qubits[-1])
        earlier = {latest[site] for site in sites if site in latest}
        if len(earlier) == 1 and set(sites) <= set((host := merged[min(earlier)])[0]):
            merged[min(earlier)] = host[0], product_on(host[0], [host, (sites, unitary)])
            continue
        guests = [merged.pop(own) for own in earlier if len(merged[own][0]) == 1]
        merged[index] = sites, product_on(sites, [*guests, (sites, unitary)])
        latest.update(dict.fromkeys(sites, index))
    return list(merged.values())


def product_on(sites: range, gates: Sequence[Block]) -> np.ndarray:
    """The unitary of those gates that lie on some sites."""
    total = np.eye(2 ** len(sites))
    for own, unitary in gates:
        if own.start in sites:
            before, after = np.eye(2 ** (own[0] - sites[0])), np.eye(2 ** (sites[-1] - own[-1]))
            total = np.kron(np.kron(before, unitary), after) @ total
    return total


def joined_sites(layer: QuantumCircuit) -> list[range]:
    """The runs of sites that the layer's gates join. An idle site is a run of its own."""
    joined = {sites[1] for sites, _ in merged_gates(layer) if len(sites) == 2}
    starts = [site for site in range(layer.num_qubits + 1) if site not in joined]
    return [range(start, stop) for start, stop in pairwise(starts)]
