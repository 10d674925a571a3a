"""The outcomes of a circuit under Pauli noise, from trajectories of its state vector.

Only the noise's rates come from the package.
"""

from collections.abc import Iterator

import numba
import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, PauliLindbladMap

# Trajectories that go through a gate together, as the innermost axis.
_LANES = 16
_PAULIS = {letter: Pauli(letter).to_matrix() for letter in "XYZ"}


def probabilities(
    circuit: QuantumCircuit, noise: list[PauliLindbladMap], trajectories: int, seed: int
) -> np.ndarray:
    """Of each outcome in Z. Layers stand between barriers, and each has one map of ``noise``."""
    rng, batches = np.random.default_rng(seed), -(-trajectories // _LANES)
    layers = list(_layers(circuit))
    *noisy, (_, last_sheet) = layers
    assert len(noisy) == len(noise)
    errors = [_drawn(own, batches, rng) for own in noise]
    total = np.zeros(2**circuit.num_qubits)
    for batch in range(batches):
        state = np.zeros((len(total), 2, _LANES), dtype=np.float32)
        state[0, 0] = 1
        for (gates, waiting), drawn in zip(noisy, errors, strict=True):
            for gate in gates:
                _apply(state, *gate)
            for lane, letter, qubit in drawn[batch]:
                turn = waiting[qubit]
                _apply_to_lane(state, turn.conj().T @ _PAULIS[letter] @ turn, qubit, lane)
        for qubit, turn in enumerate(last_sheet):
            other = 0 if qubit else 1
            _apply(state, np.kron(np.eye(2), turn).astype(np.complex64), qubit, other)
        total += np.einsum("acl,acl->a", state, state)
    return total / total.sum()


def _layers(circuit: QuantumCircuit) -> Iterator[tuple[list, list[np.ndarray]]]:
    """Each layer's gates, which take in one-qubit gates, and those that still wait after it."""
    waiting = [np.eye(2, dtype=complex)] * circuit.num_qubits
    gates = []
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        if item.name == "barrier":
            if gates:
                yield gates, list(waiting)
            gates = []
        elif len(qubits) == 1:
            waiting[qubits[0]] = item.matrix @ waiting[qubits[0]]
        else:
            low, high = qubits
            matrix = item.matrix @ np.kron(waiting[high], waiting[low])
            gates.append((matrix.astype(np.complex64), low, high))
            waiting[low] = waiting[high] = np.eye(2, dtype=complex)
    yield [], waiting


def _drawn(noise: PauliLindbladMap, batches: int, rng: np.random.Generator) -> list[list]:
    """Each batch's errors. Systematic sampling gives each place its expected number of them."""
    terms = noise.to_sparse_list()
    chances = [(1 - np.exp(-2 * rate)) / 2 for *_, rate in terms]
    count = batches * _LANES
    hits = np.diff(np.floor(count * np.cumsum([0, *chances]) + rng.random())).astype(int)
    errors: list[list] = [[] for _ in range(batches)]
    for (letters, qubits, _), number in zip(terms, hits, strict=True):
        for trajectory in rng.choice(count, number, replace=False):
            batch, lane = divmod(trajectory, _LANES)
            errors[batch] += [(lane, *each) for each in zip(letters, qubits, strict=True)]
    return errors


def _apply_to_lane(state: np.ndarray, matrix: np.ndarray, qubit: int, lane: int) -> None:
    vector = (state[:, 0, lane] + 1j * state[:, 1, lane]).reshape(-1, 2, 2**qubit)
    vector = np.einsum("ab,ibj->iaj", matrix, vector).ravel()
    state[:, 0, lane] = vector.real
    state[:, 1, lane] = vector.imag


@numba.njit(fastmath=True)
def _apply(state: np.ndarray, matrix: np.ndarray, low: int, high: int) -> None:
    """``state`` is indexed by outcome, real or imaginary part, and trajectory."""
    offsets = (0, 1 << low, 1 << high, (1 << low) | (1 << high))
    new = np.empty((4, 2, _LANES), dtype=np.float32)
    for base in range(len(state)):
        if base & offsets[3]:
            continue
        new[:] = 0
        for row in range(4):
            for column in range(4):
                entry, old = matrix[row, column], base + offsets[column]
                for lane in range(state.shape[2]):
                    real, imaginary = state[old, 0, lane], state[old, 1, lane]
                    new[row, 0, lane] += entry.real * real - entry.imag * imaginary
                    new[row, 1, lane] += entry.real * imaginary + entry.imag * real
        for row in range(4):
            for part in range(2):
                for lane in range(state.shape[2]):
                    state[base + offsets[row], part, lane] = new[row, part, lane]
