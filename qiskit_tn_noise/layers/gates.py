"""Operations on qubits, and their matrices."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Instruction
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from ..errors import TNNoiseError
from ..numerics.pauli import reverse_sites

#: One-qubit operations on one site, in time order.
OneQubitRun = list[Instruction]


class Placed(NamedTuple):
    """A gate, barrier or delay on qubits given by index."""

    operation: Instruction
    qubits: tuple[int, ...]

    @property
    def is_two_qubit_gate(self) -> bool:
        return len(self.qubits) == 2 and self.operation.name != "barrier"


def unitary_of(operation: Instruction) -> np.ndarray:
    """The matrix of a bound gate, in Qiskit order."""
    try:
        matrix = operation.to_matrix() if hasattr(operation, "__array__") else Operator(operation)
    except (TypeError, ValueError) as error:
        raise TNNoiseError(
            f"The gate {operation.name!r} has a parameter that is unbound or not finite ({error})."
        ) from error
    except QiskitError as error:
        raise TNNoiseError(
            f"The gate {operation.name!r} has no matrix. Give it a definition."
        ) from error
    matrix = np.asarray(matrix, dtype=complex)
    if not np.isfinite(matrix).all():
        raise TNNoiseError(f"The gate {operation.name!r} has a parameter that is not finite.")
    return matrix


def generic_unitary(gate: Instruction) -> np.ndarray:
    """The matrix of a standard gate at generic angles, whose symmetries hold at any others."""
    return unitary_of(gate.base_class(*range(1, len(gate.params) + 1)))


def in_site_order(unitary: np.ndarray, sites: Sequence[int]) -> np.ndarray:
    """Qiskit's matrix of a gate on these sites, with the lowest site as the most significant."""
    return reverse_sites(unitary, 2) if sites[0] < sites[-1] else unitary


def product(run: Iterable[Instruction]) -> np.ndarray:
    """The unitary of bound one-qubit operations."""
    total = np.eye(2, dtype=complex)
    for operation in run:
        if operation.name != "delay":
            total = unitary_of(operation) @ total
    return total
