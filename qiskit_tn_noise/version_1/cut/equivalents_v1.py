"""Run one gate in place of others that differ from it by one-qubit gates only.

Where a backend has several two-qubit gates, Qiskit's optimizer trades them one by one to save
one-qubit gates, which turns two layers into dozens. A template has those one-qubit gates anyway.
"""

from collections.abc import Iterable

import numpy as np
from qiskit.circuit.library import UnitaryGate
from qiskit.synthesis import TwoQubitWeylDecomposition

from .reading_v1 import FlatCircuitV1, PlacedV1, same_unitary, unitary_of

#: The name of a layer whose gates also stand in for their equivalents.
UNIFIED = "unified_layer"


def unified(flat: FlatCircuitV1, wanted: Iterable[PlacedV1]) -> FlatCircuitV1:
    """The same unitary, with each two-qubit gate replaced by a wanted one where it can be."""
    targets = {_key(gate): gate for gate in wanted if _is_pair_gate(gate)}
    forms = {key: [gate] for key, gate in targets.items()}
    operations = []
    for gate in flat.operations:
        if not _is_pair_gate(gate):
            operations.append(gate)
            continue
        if (key := _key(gate)) not in forms:
            options = (_rewritten(gate, other) for other in targets.values())
            forms[key] = next(filter(None, options), [gate])
        operations += forms[key]
    return flat._replace(operations=operations)


def _is_pair_gate(gate: PlacedV1) -> bool:
    return len(gate.qubits) == 2 and gate.operation.name != "barrier"


def _key(gate: PlacedV1) -> tuple[str, tuple[int, ...], bytes]:
    return gate.operation.name, gate.qubits, unitary_of(gate.operation).tobytes()


def _rewritten(gate: PlacedV1, other: PlacedV1) -> list[PlacedV1]:
    """``gate`` as ``other`` between one-qubit gates; empty if it is not."""
    if set(gate.qubits) != set(other.qubits):
        return []
    goal = unitary_of(gate.operation, swapped=gate.qubits != other.qubits)
    given = unitary_of(other.operation)
    if same_unitary(goal, given):
        return [other]
    a, b = TwoQubitWeylDecomposition(goal), TwoQubitWeylDecomposition(given)
    before = [b.K2r.conj().T @ a.K2r, b.K2l.conj().T @ a.K2l]
    after = [a.K1r @ b.K1r.conj().T, a.K1l @ b.K1l.conj().T]
    if not same_unitary(np.kron(*after[::-1]) @ given @ np.kron(*before[::-1]), goal):
        return []
    first, last = (
        [PlacedV1(UnitaryGate(u), (qubit,)) for u, qubit in zip(side, other.qubits, strict=True)]
        for side in (before, after)
    )
    return [*first, other, *last]
