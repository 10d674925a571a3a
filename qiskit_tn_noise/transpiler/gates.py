"""Operations on qubits, and their matrices."""

from collections.abc import Iterable

import numpy as np
from qiskit.circuit import Instruction
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from ..errors import TNNoiseError
from ..layers.layer import Placed  # noqa: F401

#: One-qubit operations on one site, in time order.
Run = list[Instruction]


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


def product(run: Iterable[Instruction]) -> np.ndarray:
    """The unitary of bound one-qubit operations."""
    total = np.eye(2, dtype=complex)
    for operation in run:
        if operation.name != "delay":
            total = unitary_of(operation) @ total
    return total
