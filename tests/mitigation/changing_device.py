"""A sampler whose device a test may swap, and circuits with known values."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info import Clifford, Pauli, SparsePauliOp, Statevector

from qiskit_tn_noise.execution.local import LocalSampler


class Changing(BaseSamplerV2):
    """Keeps the shots of each job, the depths of its circuits, and the couplers that had gates."""

    def __init__(self, backend):
        self.backend = backend
        self.jobs, self.depths, self.gates = [], [], set()
        self.bindings = 0

    def run(self, pubs, *, shots=None):
        self.bindings += sum(len(values) for _, values, _ in pubs)
        self.jobs.append(sum(len(values) * own for _, values, own in pubs))
        self.depths.append({circuit.depth() for circuit, _, _ in pubs})
        for circuit, _, _ in pubs:
            pairs = (item.qubits for item in circuit.data if item.name == "cz")
            self.gates.update(tuple(circuit.find_bit(q).index for q in pair) for pair in pairs)
        return LocalSampler(self.backend, len(self.jobs)).run(pubs, shots=shots)


def brickwork(width, depth, seed):
    """A random Clifford circuit, and the stabilizer that starts as Z on all qubits."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(width)
    for step in range(depth):
        for qubit in range(width):
            circuit.rz(rng.integers(4) * np.pi / 2, qubit)
            circuit.sx(qubit)
        for first in range(step % 2, width - 1, 2):
            circuit.cz(first, first + 1)
        circuit.barrier()
    return circuit, SparsePauliOp(Pauli("Z" * width).evolve(Clifford(circuit), frame="s"))


def exact(circuit, observables):
    state = Statevector(circuit)
    listed = observables if isinstance(observables, list) else [observables]
    return np.array([state.expectation_value(SparsePauliOp(each)).real for each in listed])


def z_scores(results, pubs):
    """Each value's error over its bar."""
    pairs = zip(results, pubs, strict=True)
    return np.concatenate([(own.data.evs - exact(*pub)) / own.data.stds for own, pub in pairs])
