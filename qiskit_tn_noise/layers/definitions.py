"""What a composite gate means, and how far its definition may expand.

A gate means what a transpiler builds from it, because that is what a device runs. Qiskit has two
other readings, which can disagree with that one: the gate's matrix, and its name.
"""

from collections.abc import Callable

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Instruction, Operation, ParameterExpression
from qiskit.circuit.library import (
    PauliEvolutionGate,
    PermutationGate,
    get_standard_gate_name_mapping,
)
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from ..errors import TNNoiseError

#: Library circuits nest about ten deep. Qiskit's recursive code overflows at a few hundred.
MAX_NESTING = 100
#: Operations in the definitions of one layer: hundreds on each coupler of the longest chains.
MAX_LAYER_EXPANSION = 50_000
#: The same for a circuit. A hundred qubits by a thousand layers stay well below it.
MAX_CIRCUIT_EXPANSION = 5_000_000

STANDARD_GATES = get_standard_gate_name_mapping()


def same_unitary(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two unitaries are equal but for a global phase."""
    return bool(np.abs(a * (np.vdot(a, b) / len(a)) - b).max() < 1e-9)


def is_unbound(operation: Operation) -> bool:
    """Whether an operation has a free parameter. Qiskit's own test misses controlled gates'."""
    angles = getattr(operation, "params", ())
    return any(isinstance(angle, ParameterExpression) and angle.parameters for angle in angles)


def definition_of(operation: Operation) -> QuantumCircuit | None:
    """The circuit that stands for an operation, or None if it has none."""
    try:
        if isinstance(operation, Instruction) and operation.definition is not None:
            return operation.definition
        if hasattr(operation, "to_circuit"):
            return operation.to_circuit()
        return _synthesized(operation)
    except (QiskitError, TypeError, ValueError) as error:
        remedy = (
            "Assign its parameters first."
            if is_unbound(operation)
            else "Build it from standard gates."
        )
        raise TNNoiseError(
            f"Qiskit cannot write {operation.name!r} as a circuit ({error}). {remedy}"
        ) from error


def is_abstract(operation: Operation) -> bool:
    """Whether an operation, such as an annotated gate, waits for a transpiler to define it."""
    return not isinstance(operation, Instruction) or isinstance(operation, PermutationGate)


def _synthesized(operation: Operation) -> QuantumCircuit | None:
    if not is_abstract(operation):
        return None
    from qiskit.transpiler.passes import HighLevelSynthesis

    circuit = QuantumCircuit(operation.num_qubits, operation.num_clbits)
    circuit.append(operation, circuit.qubits, circuit.clbits)
    built = HighLevelSynthesis(qubits_initially_zero=False)(circuit)
    # Its parts get a new name at each call, and would never match a learned layer.
    return None if built == circuit else spelled_out(built, lambda part: True)


def _is_elementary(operation: Operation) -> bool:
    """Whether there is nothing to find inside: a standard operation, or a small plain matrix."""
    standard = STANDARD_GATES.get(operation.name)
    if standard is not None:
        return isinstance(operation, standard.base_class)
    # A gate from elsewhere, such as OpenQASM 2, may take its matrix from its definition.
    is_from_library = type(operation).__module__.startswith("qiskit.circuit.library")
    return is_from_library and operation.num_qubits <= 2 and hasattr(operation, "__array__")


def standard_form(operation: Operation) -> Operation | None:
    """The standard gate that a bound gate has both the name and the matrix of, or None.

    OpenQASM 3 gives ``ecr`` and ``rzz`` back as such look-alikes.
    """
    standard = STANDARD_GATES.get(operation.name)
    if (
        not isinstance(standard, Gate)
        or not isinstance(operation, Gate)
        or is_unbound(operation)
        or (operation.num_qubits, len(operation.params))
        != (standard.num_qubits, len(standard.params))
    ):
        return None
    try:
        standard = standard.base_class(*operation.params)
        return standard if same_unitary(Operator(operation).data, standard.to_matrix()) else None
    except (QiskitError, TypeError):
        return None


def borrows_name(operation: Operation) -> bool:
    """Whether an operation is not the standard one of its name, for which a backend takes it."""
    return operation.name in STANDARD_GATES and not _is_elementary(operation)


def is_standard(operation: Operation) -> bool:
    """Whether an operation is one of Qiskit's standard ones, which every backend knows by name."""
    return operation.name in STANDARD_GATES and _is_elementary(operation)


def holds_impostor(operation: Operation) -> bool:
    """Whether an operation, or a part of it, has a standard gate's name but does something else."""
    if _is_elementary(operation) or (definition := definition_of(operation)) is None:
        return False
    if borrows_name(operation):
        return standard_form(operation) is None
    return any(holds_impostor(item.operation) for item in definition.data)


def _holds_product_formula(operation: Operation) -> bool:
    """Whether an operation, or a part of it, is an evolution that its definition approximates."""
    if _is_elementary(operation) or (definition := definition_of(operation)) is None:
        return False
    if isinstance(operation, PauliEvolutionGate):
        if is_unbound(operation):
            return False  # it has no matrix yet
        if operation.num_qubits > 2:
            return True  # its matrix may be too large to compare
        return not same_unitary(operation.to_matrix(), Operator(definition).data)
    return any(_holds_product_formula(item.operation) for item in definition.data)


def is_ambiguous(operation: Operation) -> bool:
    """Whether the name or the matrix of an operation, or of a part, belies its definition."""
    return holds_impostor(operation) or _holds_product_formula(operation)


def spelled_out(circuit: QuantumCircuit, wanted: Callable[[Operation], bool]) -> QuantumCircuit:
    """A copy in which the wanted composite operations, at any depth, are their definitions."""
    result = circuit.copy_empty_like()
    for item in circuit.data:
        is_wanted = not _is_elementary(item.operation) and wanted(item.operation)
        if is_wanted and (definition := definition_of(item.operation)) is not None:
            result.compose(spelled_out(definition, wanted), item.qubits, item.clbits, inplace=True)
        else:
            result.append(item)
    return result


def check_expansion(circuit: QuantumCircuit, limit: int, *, exact: bool = False) -> None:
    """Refuse definitions that nest too deeply, or that hold more than ``limit`` operations.

    Forty gates that each use the last one twice make 1e12 operations. So definitions that look
    alike are counted once and multiplied, which is instant. With ``exact``, all are then counted.
    """
    _count(circuit, limit, limit, 0, {})
    if exact:
        _count(circuit, limit, limit, 0, None)


def _count(
    circuit: QuantumCircuit, limit: int, room: int, depth: int, alike: dict[tuple, int] | None
) -> int:
    """The operations inside a circuit's composite ones, of which there is ``room`` for so many."""
    total = 0
    for item in circuit.data:
        if item.is_standard_gate() or _is_elementary(operation := item.operation):
            continue
        inner = operation.blocks[0] if item.name == "box" else definition_of(operation)
        if inner is None:
            continue
        key = (depth, item.name, inner.num_qubits, len(inner.data))
        total += len(inner.data)
        if depth >= MAX_NESTING or total > room:
            raise too_nested(limit)
        if alike is not None and key in alike:
            total += alike[key]
        else:
            inside = _count(inner, limit, room - total, depth + 1, alike)
            total += inside
            if alike is not None:
                alike[key] = inside
    if total > room:
        raise too_nested(limit)
    return total


def too_nested(limit: int) -> TNNoiseError:
    return TNNoiseError(
        f"The gate definitions expand to more than {limit:,} operations, or nest more than "
        f"{MAX_NESTING} deep, which are the limits. Write the gates with fewer nested definitions."
    )
