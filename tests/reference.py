"""Noise that differs on every qubit, and dense calculations with qiskit.quantum_info alone."""

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import Kraus, Operator, SuperOp, pauli_basis, random_hermitian
from scipy.linalg import expm


def brick_layer(num_qubits, start=0, gate="cx"):
    layer = QuantumCircuit(num_qubits)
    for site in range(start, num_qubits - 1, 2):
        getattr(layer, gate)(site, site + 1)
    return layer


def mixed_operations(num_qubits, rng, strength=1.0, edges=None):
    """Rotations and relaxation on each qubit, then ZZ and Pauli errors on each bond."""
    operations = []
    for site in range(num_qubits):
        axis = random_hermitian(2, traceless=True, seed=rng).data
        turn = expm(-0.01j * strength * axis / np.linalg.norm(axis, 2))
        loss = strength * rng.uniform(0.001, 0.005)
        decay = Kraus([np.diag([1, np.sqrt(1 - loss)]), np.sqrt(loss) * np.eye(2, k=1)])
        operations += [(Operator(turn), [site]), (decay, [site])]
    firsts = [*range(0, num_qubits - 1, 2), *range(1, num_qubits - 1, 2)]
    for pair in [[site, site + 1] for site in firsts] if edges is None else map(list, edges):
        weights = strength * rng.exponential(4e-4, 16)
        weights[0] = 1 - weights[1:].sum()
        flips = Kraus(
            [w**0.5 * p.to_matrix() for w, p in zip(weights, pauli_basis(2), strict=True)]
        )
        operations += [(RZZGate(strength * rng.uniform(0.015, 0.02)), pair), (flips, pair[::-1])]
    return operations


def dense_channel(num_qubits, operations):
    channel = SuperOp(np.eye(4**num_qubits))
    for operation, qubits in operations:
        channel = channel.compose(SuperOp(operation), qargs=list(qubits))
    return channel


def grid(rows, columns):
    return sorted(rx.generators.grid_graph(rows, columns).edge_list())


def ring(num_qubits):
    return [(site, site + 1) for site in range(num_qubits - 1)] + [(0, num_qubits - 1)]
