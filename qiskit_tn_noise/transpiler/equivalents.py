"""Run one gate in place of others that differ from it by one-qubit gates only.

Where a backend has several two-qubit gates, Qiskit's optimizer trades them one by one to save
one-qubit gates, which turns two layers into dozens. A template has those one-qubit gates anyway.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from qiskit.circuit import Gate, Instruction
from qiskit.circuit.library import UnitaryGate
from qiskit.synthesis import TwoQubitWeylDecomposition

from ..layers import Layer
from ..layers.definitions import (
    definition_of,
    is_ambiguous,
    is_standard,
    is_unbound,
    same_unitary,
)
from ..layers.gates import Placed, unitary_of
from ..numerics.pauli import reverse_sites
from .reading import FlatCircuit, flatten


def two_qubit_gates(flat: FlatCircuit) -> Iterator[Placed]:
    gates = (placed for placed in flat.operations if placed.is_two_qubit_gate)
    return (gate for gate in gates if not is_unbound(gate.operation))


def representatives(circuits: Sequence[FlatCircuit]) -> list[Placed]:
    """On each coupler, the most used of each set of equivalent gates."""
    gates = [gate for flat in circuits for gate in two_qubit_gates(flat)]
    names = Counter(gate.operation.name for gate in gates)
    uses = Counter(map(_key, gates))
    distinct = {_key(gate): gate for gate in gates}
    chosen: list[Placed] = []
    for key in sorted(distinct, key=lambda key: (-names[key[0]], -uses[key])):
        if not any(_rewritten(distinct[key], other) for other in chosen):
            chosen.append(distinct[key])
    return chosen


def unified(flat: FlatCircuit, wanted: Iterable[Placed]) -> FlatCircuit:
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


def learned_gates(layers: Sequence[Layer], chain: Sequence[int]) -> Iterator[Placed]:
    """The layers' two-qubit gates, on physical qubits."""
    for layer in layers:
        for gate, (a, b) in two_qubit_gates(flatten(layer.to_circuit())):
            yield Placed(gate, (chain[a], chain[b]))


def with_learned_gates(
    flat: FlatCircuit, layers: Sequence[Layer], chain: Sequence[int]
) -> FlatCircuit | None:
    """The circuit with its composite gates as they were learned, or None if that changes nothing.

    Such a gate may have been learned under another name, as ``to_gate`` makes up a new one at each
    call. Or it was learned in parts, because its parameters were not bound yet.
    """
    learned: dict[tuple[int, ...], list[Instruction]] = {}
    for gate, qubits in learned_gates(layers, chain):
        learned.setdefault(qubits, []).append(gate)

    def as_learned(operation: Instruction, qubits: tuple[int, ...]) -> Iterator[Placed]:
        is_composite = len(qubits) == 2 and not is_standard(operation)
        if is_composite and (twin := _twin(operation, learned.get(qubits, []))):
            yield Placed(twin, qubits)
        elif is_composite and (definition := definition_of(operation)) is not None:
            for part, places in flatten(definition).operations:
                yield from as_learned(part, tuple(qubits[place] for place in places))
        else:
            yield Placed(operation, qubits)

    operations = [new for old in flat.operations for new in as_learned(*old)]
    if [new.name for new, _ in operations] == [old.name for old, _ in flat.operations]:
        return None
    return replace(flat, operations=operations)


def _twin(operation: Instruction, gates: Iterable[Instruction]) -> Instruction | None:
    """The gate that does what an operation does."""
    if not isinstance(operation, Gate) or is_unbound(operation) or is_ambiguous(operation):
        return None
    return next((g for g in gates if same_unitary(unitary_of(g), unitary_of(operation))), None)


def _key(gate: Placed) -> tuple[str, tuple[int, ...], bytes]:
    return gate.operation.name, gate.qubits, unitary_of(gate.operation).tobytes()


def _rewritten(gate: Placed, other: Placed) -> list[Placed]:
    """``gate`` as ``other`` between one-qubit gates; empty if it is not."""
    if set(gate.qubits) != set(other.qubits):
        return []
    goal = unitary_of(gate.operation)
    given = unitary_of(other.operation)
    goal = goal if gate.qubits == other.qubits else reverse_sites(goal, 2)
    if same_unitary(goal, given):
        return [other]
    a = TwoQubitWeylDecomposition(goal)
    b = TwoQubitWeylDecomposition(given)
    before = [b.K2r.conj().T @ a.K2r, b.K2l.conj().T @ a.K2l]
    after = [a.K1r @ b.K1r.conj().T, a.K1l @ b.K1l.conj().T]
    if not same_unitary(np.kron(*after[::-1]) @ given @ np.kron(*before[::-1]), goal):
        return []
    first, last = (
        [Placed(UnitaryGate(u), (qubit,)) for u, qubit in zip(side, other.qubits, strict=True)]
        for side in (before, after)
    )
    return [*first, other, *last]
