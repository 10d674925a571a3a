"""The circuits of the mitigation benchmarks, each with an observable."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate, efficient_su2
from qiskit.quantum_info import Clifford, Pauli, SparsePauliOp, Statevector, random_clifford

from qiskit_tn_noise.simulation import brickwork_layers

Case = tuple[QuantumCircuit, SparsePauliOp]


def on(num_qubits: int, letters: str, *qubits: int) -> SparsePauliOp:
    return SparsePauliOp.from_sparse_list([(letters, qubits, 1.0)], num_qubits)


def exact_value(circuit: QuantumCircuit, observable: SparsePauliOp) -> float:
    return float(Statevector(circuit).expectation_value(observable).real)


def clifford_brickwork(num_qubits: int, depth: int, seed: int) -> Case:
    """Random one-qubit Cliffords and CX layers, with a stabilizer whose value is 1."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(num_qubits)
    for time in range(depth):
        for qubit in range(num_qubits):
            circuit.compose(random_clifford(1, seed=rng).to_circuit(), [qubit], inplace=True)
        circuit.barrier()
        for qubit in range(time % 2, num_qubits - 1, 2):
            circuit.cx(qubit, qubit + 1)
        circuit.barrier()
    return circuit, SparsePauliOp(Pauli("Z" * num_qubits).evolve(Clifford(circuit), frame="s"))


def ghz(num_qubits: int) -> Case:
    circuit = QuantumCircuit(num_qubits)
    circuit.h(0)
    for qubit in range(num_qubits - 1):
        circuit.cx(qubit, qubit + 1)
    return circuit, SparsePauliOp("X" * num_qubits)


def routed(num_qubits: int) -> Case:
    """Gates from the first qubit to all others, which need swaps on a chain."""
    circuit = QuantumCircuit(num_qubits)
    circuit.ry(1.2, 0)
    for qubit in range(1, num_qubits):
        circuit.ry(0.15 * qubit, qubit)
        circuit.cx(0, qubit)
    circuit.cx(1, num_qubits - 1)
    return circuit, on(num_qubits, "ZZ", 0, 2) + 0.5 * on(num_qubits, "Z", num_qubits - 1)


def ansatz(num_qubits: int, seed: int = 0) -> Case:
    """A hardware-efficient ansatz, with the energy per site of a transverse-field Ising chain."""
    circuit = efficient_su2(num_qubits, reps=2, entanglement="pairwise")
    circuit.assign_parameters(
        np.random.default_rng(seed).normal(0, 0.5, circuit.num_parameters), inplace=True
    )
    bonds = sum(on(num_qubits, "ZZ", q, q + 1) for q in range(num_qubits - 1))
    return circuit, (bonds + sum(on(num_qubits, "X", q) for q in range(num_qubits))) / num_qubits


def trotter(num_qubits: int, steps: int, field: float = 0.4, coupling: float = 0.5) -> Case:
    """Ising dynamics with ``rzz``, and the magnetization of the middle qubit."""
    circuit = QuantumCircuit(num_qubits)
    for _ in range(steps):
        circuit.rx(field, range(num_qubits))
        for start in (0, 1):
            for qubit in range(start, num_qubits - 1, 2):
                circuit.rzz(coupling, qubit, qubit + 1)
    return circuit, on(num_qubits, "Z", num_qubits // 2)


def trotter_with_cx(num_qubits: int, steps: int, field: float = 0.4, coupling: float = 0.5) -> Case:
    """The same dynamics in four CX layers a step."""
    circuit = QuantumCircuit(num_qubits)
    for half in range(2 * steps):
        firsts = range(half % 2, num_qubits - 1, 2)
        seconds = [first + 1 for first in firsts]
        if half % 2 == 0:
            circuit.rx(field, range(num_qubits))
        for is_first in (True, False):
            circuit.barrier()
            circuit.cx(firsts, seconds)
            circuit.barrier()
            if is_first:
                circuit.rz(coupling, seconds)
    return circuit, on(num_qubits, "Z", num_qubits // 2)


def kicked_ising(num_qubits: int, periods: int, field: float) -> Case:
    """The self-dual kicked Ising circuit. X on its light ray has the value cos(2 field)^periods."""
    circuit = QuantumCircuit(num_qubits)
    circuit.h(0)
    for qubit in range(1, num_qubits - 1, 2):
        circuit.h(qubit)
        circuit.cx(qubit, qubit + 1)
    for time in range(periods):
        firsts = range(time % 2, num_qubits - 1, 2)
        for half in range(2):
            if not half:
                circuit.rz(2 * field, firsts)
            circuit.barrier()
            for qubit in firsts:
                circuit.cz(qubit, qubit + 1)
            circuit.barrier()
            paired = range(firsts[0], firsts[-1] + 2)
            circuit.s(paired)
            if half:
                circuit.rz(2 * field, firsts)
            else:
                circuit.rx(np.pi / 2, paired)
    return circuit, on(num_qubits, "X", periods)


def ising(num_qubits: int, edges: list, steps: int, field: float, coupling: float) -> Case:
    """Ising dynamics on any graph, one colour of couplers after another, and the mean Z."""
    circuit = QuantumCircuit(num_qubits)
    layers = brickwork_layers(num_qubits, RZZGate(coupling), edges=edges)
    for _ in range(steps):
        circuit.rx(field, range(num_qubits))
        for layer in layers:
            circuit.compose(layer, inplace=True)
    return circuit, sum(on(num_qubits, "Z", qubit) for qubit in range(num_qubits)) / num_qubits
