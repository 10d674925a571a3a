"""A circuit as a flat list of unitary operations, and their matrices."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Gate, Instruction
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from ...errors import TNNoiseError

#: Version 1 stored only circuits that it accepted, so whatever it refused cannot be a stored one.
OTHER_CIRCUIT = (
    "The stored shots are from another circuit. Give the circuit and the noise profile that they "
    "ran with."
)


class PlacedV1(NamedTuple):
    """A gate, barrier or delay on qubits given by index."""

    operation: Instruction
    qubits: tuple[int, ...]


class FlatCircuitV1(NamedTuple):
    """A circuit with composite instructions expanded, and without its final measurements."""

    operations: list[PlacedV1]
    active: set[int]  # the qubits that have a gate
    scheduled: bool  # whether the delays are a scheduler's padding


def flatten(circuit: QuantumCircuit) -> FlatCircuitV1:
    operations = []
    measured, active, waiting = set[int](), set[int](), set[int]()
    for operation, qubits in _expand(circuit, range(circuit.num_qubits)):
        if operation.name == "measure":
            measured.update(qubits)
        elif operation.name == "delay":
            waiting.update(qubits)
        elif operation.name != "barrier":
            if measured.intersection(qubits):
                raise TNNoiseError(OTHER_CIRCUIT)
            active.update(qubits)
        if operation.name == "barrier" or not measured.intersection(qubits):
            operations.append(PlacedV1(operation, qubits))
    # Copies and files lose the start times, but only a scheduler pads unused qubits.
    is_padded = bool(active and circuit.layout and waiting - active)
    has_times = getattr(circuit, "op_start_times", None) is not None
    return FlatCircuitV1(operations, active, has_times or is_padded)


def _expand(circuit: QuantumCircuit, qubits: Sequence[int]) -> Iterator[PlacedV1]:
    index = dict(zip(circuit.qubits, qubits, strict=True))
    for item in circuit.data:
        operation, targets = item.operation, tuple(index[qubit] for qubit in item.qubits)
        if item.name == "box":
            edge = PlacedV1(Barrier(len(targets)), targets)
            yield from (edge, *_expand(operation.blocks[0], targets), edge)
        elif not targets:
            continue
        elif item.name in ("barrier", "delay", "measure") or (
            isinstance(operation, Gate)
            and len(targets) <= 2
            and (item.is_standard_gate() or not item.is_parameterized())
        ):
            yield PlacedV1(operation, targets)
        elif getattr(operation, "definition", None) is not None:
            yield from _expand(operation.definition, targets)
        elif hasattr(operation, "to_circuit"):
            yield from _expand(operation.to_circuit(), targets)
        else:
            raise TNNoiseError(OTHER_CIRCUIT)


def unitary_of(operation: Instruction, *, swapped: bool = False) -> np.ndarray:
    """The matrix of a bound gate in Qiskit order, or with its two qubits exchanged."""
    try:
        matrix = operation.to_matrix() if hasattr(operation, "__array__") else Operator(operation)
    except (QiskitError, TypeError) as error:  # it has no definition, or an unbound parameter
        raise TNNoiseError(OTHER_CIRCUIT) from error
    matrix = np.asarray(matrix, dtype=complex)
    return matrix[np.ix_([0, 2, 1, 3], [0, 2, 1, 3])] if swapped else matrix


def product(run: Iterable[Instruction]) -> np.ndarray:
    """The unitary of bound one-qubit operations."""
    total = np.eye(2, dtype=complex)
    for operation in run:
        if operation.name != "delay":
            total = unitary_of(operation) @ total
    return total


def same_unitary(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two unitaries are equal but for a global phase."""
    return bool(np.abs(a * (np.vdot(a, b) / len(a)) - b).max() < 1e-9)
