"""Run one gate in place of others that differ from it by one-qubit gates only.

Where a backend has several two-qubit gates, Qiskit's optimizer trades them one by one to save
one-qubit gates, which turns two layers into dozens. A template has those one-qubit gates anyway.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from qiskit.circuit.library import UnitaryGate
from qiskit.synthesis import TwoQubitWeylDecomposition

from ...numerics.pauli import reverse_sites
from .events_v1 import same_unitary, unitary_of
from .reading_v1 import FlatCircuitV1, PlacedV1

#: The name of a layer whose gates also stand in for their equivalents.
UNIFIED = "unified_layer"


def two_qubit_gates(flat: FlatCircuitV1) -> Iterator[PlacedV1]:
    for placed in flat.operations:
        operation = placed.operation
        if (
            len(placed.qubits) == 2
            and operation.name != "barrier"
            and not operation.is_parameterized()
        ):
            yield placed


def unified(flat: FlatCircuitV1, wanted: Iterable[PlacedV1]) -> FlatCircuitV1:
    """The same unitary, with each two-qubit gate replaced by a wanted one where it can be."""
    targets = {_key(gate): gate for gate in wanted}
    forms = {key: [gate] for key, gate in targets.items()}
    replaced = {}
    for gate in two_qubit_gates(flat):
        if (key := _key(gate)) not in forms:
            options = (_rewritten(gate, other) for other in targets.values())
            forms[key] = next(filter(None, options), [gate])
        replaced[id(gate)] = forms[key]
    operations = [new for old in flat.operations for new in replaced.get(id(old), [old])]
    return replace(flat, operations=operations)


def _key(gate: PlacedV1) -> tuple[str, tuple[int, ...], bytes]:
    return gate.operation.name, gate.qubits, unitary_of(gate.operation).tobytes()


def _rewritten(gate: PlacedV1, other: PlacedV1) -> list[PlacedV1]:
    """``gate`` as ``other`` between one-qubit gates; empty if it is not."""
    if set(gate.qubits) != set(other.qubits):
        return []
    goal, given = unitary_of(gate.operation), unitary_of(other.operation)
    goal = goal if gate.qubits == other.qubits else reverse_sites(goal, 2)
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
