"""Qiskit's channels, operators and gates as bricks."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Instruction
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import PTM, Operator
from qiskit.quantum_info.operators.base_operator import BaseOperator

from ..errors import TNNoiseError
from ..layers.definitions import MAX_LAYER_EXPANSION, check_expansion
from ..numerics.bricks import Brick
from ..numerics.pauli import reverse_sites

#: Aer's errors and Qiskit's channels are operators too.
OperationLike: TypeAlias = BaseOperator | Instruction | QuantumCircuit | np.ndarray


def brick_from_operation(
    operation: OperationLike, qubits: Sequence[int] | int, num_qubits: int
) -> Brick:
    """A brick from a Qiskit channel, operator or gate whose qubit k sits on ``qubits[k]``."""
    sites = list(qubits) if isinstance(qubits, Iterable) else [qubits]
    if not all(isinstance(site, Integral) and 0 <= int(site) < num_qubits for site in sites):
        raise TNNoiseError(f"The qubits {sites} must be integers from 0 to {num_qubits - 1}.")
    if not 1 <= len(set(sites)) == len(sites) <= 2:
        raise TNNoiseError(
            f"An operation must act on one qubit or two different ones, not on {sites}. "
            "Write it as a sequence of such operations."
        )
    if isinstance(operation, Gate) and operation.num_qubits == len(sites):
        holder = QuantumCircuit(len(sites))
        holder.append(operation, holder.qubits, copy=False)
        check_expansion(holder, MAX_LAYER_EXPANSION, exact=True)
    elif isinstance(operation, QuantumCircuit):
        check_expansion(operation, MAX_LAYER_EXPANSION, exact=True)
    try:
        if isinstance(operation, np.ndarray):
            operation = Operator(operation)  # PTM would read it as a transfer matrix
        ptm = PTM(operation).data
    except (QiskitError, TypeError, ValueError) as error:
        raise TNNoiseError(
            f"The operation on qubits {sites} is not a Qiskit channel, operator or bound gate: "
            f"{error}"
        ) from error
    if ptm.shape != (4 ** len(sites),) * 2:
        raise TNNoiseError(
            f"The operation has a transfer matrix of shape {ptm.shape}, which does not fit the "
            f"qubits {sites}."
        )
    if not np.isfinite(ptm).all() or np.abs(ptm.imag).max() > 1e-9:
        raise TNNoiseError(f"The operation on qubits {sites} must be finite and keep Hermiticity.")
    ordered = reverse_sites(ptm, 4) if sites[0] < sites[-1] else ptm
    return Brick(tuple(sorted(map(int, sites))), ordered.real.copy())
