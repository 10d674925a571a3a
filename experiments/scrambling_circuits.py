"""Circuits that spread an observable over more Paulis than a list can hold, and noise for them.

Every layer of two-qubit gates stands between barriers. ``gate`` is ``"rzz"`` for fractional gates,
or ``"cz"`` for two Clifford layers in place of each layer of those.
"""

from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp

from qiskit_tn_noise import SPAM, NoiseProfile, io
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.transpiler import cut_circuit

from .circuits import Case

#: The pairs of each layer. Those of one layer share no qubit.
Colours = list[list[tuple[int, int]]]

# The heavy-hexagon patch of Qedma's Floquet circuit (github.com/Qedma/ibm-qa-main-figures).
FLOQUET_WIDTH = 51
FLOQUET_COLOURS: Colours = [
    [(0, 1), (3, 4), (5, 9), (10, 11), (6, 13), (16, 19), (20, 21), (17, 23), (24, 25), (18, 27),
     (28, 32), (33, 34), (29, 36), (37, 38), (39, 42), (43, 44), (40, 46), (47, 48), (41, 50)],
    [(2, 3), (7, 8), (9, 10), (11, 12), (13, 14), (15, 18), (19, 20), (21, 22), (23, 24), (25, 26),
     (30, 31), (32, 33), (34, 35), (36, 37), (38, 41), (42, 43), (44, 45), (46, 47), (48, 49)],
    [(1, 2), (0, 5), (4, 6), (8, 9), (12, 13), (7, 16), (11, 17), (22, 23), (26, 27), (21, 28),
     (25, 29), (31, 32), (35, 36), (30, 39), (34, 40), (45, 46), (49, 50), (14, 15)],
]  # fmt: skip
FLOQUET_X, FLOQUET_Z, FLOQUET_ZZ = 0.5218893140942666, 0.11293116821573333, np.pi / 3
#: Pieces of the patch by their width: one hexagon, and the same with two and with four tails.
FLOQUET_PIECES = {
    12: (*range(7), *range(9, 14)),
    14: (*range(7), *range(8, 14), 17),
    16: (*range(15), 17),
}


def mean_z(width: int) -> SparsePauliOp:
    return SparsePauliOp.from_sparse_list([("Z", [q], 1 / width) for q in range(width)], width)


def chain(width: int) -> Colours:
    return [[(q, q + 1) for q in range(start, width - 1, 2)] for start in (0, 1)]


def grid(rows: int, columns: int) -> Colours:
    """Qubits are numbered row by row."""
    along = [
        [(row * columns + a, row * columns + b) for row in range(rows) for a, b in pairs]
        for pairs in chain(columns)
    ]
    across = [
        [(a * columns + k, b * columns + k) for a, b in pairs for k in range(columns)]
        for pairs in chain(rows)
    ]
    return [pairs for pairs in along + across if pairs]


def floquet(cycles: int, qubits: Iterable[int] = range(FLOQUET_WIDTH), gate: str = "rzz") -> Case:
    """The Floquet Ising circuit on some of its qubits, numbered in order, and the magnetization."""
    site = {qubit: k for k, qubit in enumerate(qubits)}
    colours = [
        [(site[a], site[b]) for a, b in pairs if a in site and b in site]
        for pairs in FLOQUET_COLOURS
    ]
    circuit = QuantumCircuit(len(site))
    for pairs in colours * cycles:
        circuit.rx(FLOQUET_X, circuit.qubits)
        circuit.rz(FLOQUET_Z, circuit.qubits)
        _couple(circuit, pairs, FLOQUET_ZZ, gate)
    return circuit, mean_z(len(site))


def kicked_ising(
    colours: Colours,
    steps: int,
    gate: str = "rzz",
    *,
    x: float = 0.53,
    z: float = 0.1,
    zz: float = 1.0,
) -> Case:
    """One kick and then every coupler in each step, and the magnetization."""
    circuit = QuantumCircuit(_width(colours))
    for _ in range(steps):
        circuit.rx(x, circuit.qubits)
        circuit.rz(z, circuit.qubits)
        for pairs in colours:
            _couple(circuit, pairs, zz, gate)
    return circuit, mean_z(circuit.num_qubits)


def random_mirror(colours: Colours, depth: int, seed: int) -> Case:
    """Haar-random sheets and ``cz`` layers, then their inverse. The magnetization is 1.

    ``depth`` counts the layers of both halves.
    """
    rng = np.random.default_rng(seed)
    half = QuantumCircuit(_width(colours))
    for time in range(depth // 2):
        for qubit in half.qubits:
            half.u(np.arccos(rng.uniform(-1, 1)), *rng.uniform(0, 2 * np.pi, 2), qubit)
        half.barrier()
        half.cz(*zip(*colours[time % len(colours)], strict=True))
        half.barrier()
    return half.compose(half.inverse()), mean_z(half.num_qubits)


def loschmidt_echo(colours: Colours, steps: int, gate: str = "cz", turn: float = 0.3) -> Case:
    """Strongly kicked Ising steps, a turn of every third qubit, and the steps undone.

    The observable is the magnetization, which would be 1 without the turn.
    """
    half, observable = kicked_ising(colours, steps, gate, x=1.1, z=0.4)
    circuit = half.copy()
    circuit.rx(turn, range(0, half.num_qubits, 3))
    return circuit.compose(half.inverse()), observable


def pauli_noise(
    circuit: QuantumCircuit,
    seed: int,
    per_gate: float = 3e-3,
    per_idle_qubit: float = 0.0,
    spam: SPAM | None = None,
) -> NoiseProfile:
    """Pauli noise for the circuit's layers, of about these sizes and different in every place."""
    layers = cut_circuit(circuit, physical_qubits=range(circuit.num_qubits)).layers
    maps = pauli_rates(layers, seed, per_gate, per_idle_qubit)
    return io.from_pauli_lindblad([layer.to_circuit() for layer in layers], maps, spam=spam)


def pauli_rates(
    layers: Sequence[Layer], seed: int, per_gate: float, per_idle_qubit: float
) -> list[PauliLindbladMap]:
    rng = np.random.default_rng(seed)
    maps = []
    for layer in layers:
        idle = sorted(set(range(layer.num_qubits)).difference(*layer.couplers))
        places = [(pair, per_gate) for pair in layer.couplers]
        places += [((qubit,), per_idle_qubit) for qubit in idle if per_idle_qubit]
        terms = []
        for place, size in places:
            labels = ["".join(own) for own in product("IXYZ", repeat=len(place))][1:]
            rates = size * rng.lognormal(0, 0.3) * rng.dirichlet(np.ones(len(labels)))
            terms += [(label, place, rate) for label, rate in zip(labels, rates, strict=True)]
        maps.append(PauliLindbladMap.from_sparse_list(terms, layer.num_qubits))
    return maps


def _width(colours: Colours) -> int:
    return 1 + max(max(pair) for pairs in colours for pair in pairs)


def _couple(
    circuit: QuantumCircuit, pairs: Sequence[tuple[int, int]], angle: float, gate: str
) -> None:
    if gate not in ("rzz", "cz"):
        raise ValueError(f'gate must be "rzz" or "cz", not {gate!r}.')
    if not pairs:
        return
    firsts, seconds = zip(*pairs, strict=True)
    if gate == "rzz":
        circuit.barrier()
        circuit.rzz(angle, firsts, seconds)
        circuit.barrier()
        return
    circuit.h(seconds)
    for is_first in (True, False):
        circuit.barrier()
        circuit.cz(firsts, seconds)
        circuit.barrier()
        if is_first:
            circuit.rx(angle, seconds)
    circuit.h(seconds)
