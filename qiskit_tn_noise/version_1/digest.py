"""The digest of the PUBs in a run folder. Version 2 keeps it."""

import hashlib
from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit


def pubs_digest(pubs: Sequence[tuple[QuantumCircuit, np.ndarray, int]]) -> str:
    digest = hashlib.sha256()
    circuits: dict[int, bytes] = {}
    for circuit, values, shots in pubs:
        if id(circuit) not in circuits:
            circuits[id(circuit)] = describe(circuit)
        digest.update(pub_bytes(circuits[id(circuit)], values, shots))
    return digest.hexdigest()


def pub_bytes(described: bytes, values: np.ndarray, shots: int) -> bytes:
    """What one PUB adds to the digest, given :func:`describe` of its circuit."""
    # Angles count only up to full turns, and their last digits may differ between machines.
    angles = np.rint(values * 2**19 / np.pi).astype("<i8") % 2**20
    return described + repr((values.shape, shots)).encode() + angles.tobytes()


def describe(circuit: QuantumCircuit) -> bytes:
    items = []
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        params = None if item.is_parameterized() else [np.round(p, 6).tolist() for p in item.params]
        items.append((item.name, qubits, params))
    return repr(items).encode()
