"""Reorder gates that commute, so that those of one layer stand together.

A loop that puts ``cz`` or ``rzz`` on every coupler, in any order, is then as shallow as the graph's
edge colouring.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import cycle, islice

import numpy as np
from qiskit.circuit import Instruction

from ..layers.definitions import is_standard, is_unbound
from ..layers.gates import Placed, generic_unitary, unitary_of
from ..numerics.pauli import PAULIS
from .reading import FlatCircuit

_AXES = {"X": PAULIS[1], "Z": PAULIS[3]}
# One-qubit gates that keep an axis at any value of their parameter.
_AXIS_BY_NAME = {"rz": "Z", "p": "Z", "u1": "Z", "rx": "X"}


def in_rounds(flat: FlatCircuit, rounds: Sequence[Collection[frozenset[int]]]) -> FlatCircuit:
    """The same unitary, with the two-qubit gates on each round's pairs of qubits taking turns."""
    operations = flat.operations
    groups = _commuting_groups(operations)
    # How many of its qubits have come to each operation.
    arrived = Counter(index for own in groups.values() for index in own[0])
    ready = {i for i, count in arrived.items() if count == len(operations[i].qubits)}
    order: list[Placed] = []

    def emit(indices: Iterable[int]) -> None:
        for index in sorted(indices):
            order.append(operations[index])
            ready.remove(index)
            for own in (groups[qubit] for qubit in operations[index].qubits):
                own[0].remove(index)
                if not own[0]:
                    own.popleft()
                    arrived.update(own[0] if own else ())
                    ready.update(
                        i
                        for i in (own[0] if own else ())
                        if arrived[i] == len(operations[i].qubits)
                    )

    turns = cycle(rounds)
    while ready:
        if others := [index for index in ready if not operations[index].is_two_qubit_gate]:
            emit(others)
            continue
        first_on = {frozenset(operations[i].qubits): i for i in sorted(ready, reverse=True)}
        for pairs in islice(turns, len(rounds)):
            if chosen := [index for pair, index in first_on.items() if pair in pairs]:
                break
        else:
            chosen = [min(ready)]  # no round has it
        emit(chosen)
    return replace(flat, operations=order)


def can_reorder(flat: FlatCircuit) -> bool:
    """Whether two gates that share one qubit may change places."""
    operations = flat.operations
    return any(
        len({frozenset(operations[i].qubits) for i in group if operations[i].is_two_qubit_gate}) > 1
        for own in _commuting_groups(operations).values()
        for group in own
    )


def _commuting_groups(operations: Sequence[Placed]) -> dict[int, deque[set[int]]]:
    """For each qubit, its operations as runs that all keep one axis of that qubit."""
    groups: dict[int, deque[set[int]]] = defaultdict(deque)
    shared: dict[int, frozenset[str]] = defaultdict(frozenset)
    known: dict[tuple, list[frozenset[str]]] = {}
    for index, (operation, qubits) in enumerate(operations):
        for qubit, axes in zip(qubits, _kept_axes(operation, len(qubits), known), strict=True):
            if shared[qubit] & axes:
                shared[qubit] &= axes
                groups[qubit][-1].add(index)
            else:
                shared[qubit] = axes
                groups[qubit].append({index})
    return groups


def _kept_axes(
    operation: Instruction, width: int, known: dict[tuple, list[frozenset[str]]]
) -> list[frozenset[str]]:
    """For each of an operation's qubits, the Paulis there that commute with it."""
    if operation.name in ("barrier", "delay"):
        return [frozenset()] * width
    if not is_unbound(operation):
        unitary = unitary_of(operation)
    elif width == 2 and is_standard(operation):
        unitary = generic_unitary(operation)
    else:
        return [frozenset(_AXIS_BY_NAME.get(operation.name, ""))] * width
    key = (width, unitary.tobytes())
    if key not in known:
        known[key] = []
        for qubit in range(width):
            # Qiskit's first qubit is the least significant.
            higher, lower = np.eye(2 ** (width - 1 - qubit)), np.eye(2**qubit)
            paulis = {name: np.kron(higher, np.kron(p, lower)) for name, p in _AXES.items()}
            gaps = {name: np.abs(p @ unitary - unitary @ p).max() for name, p in paulis.items()}
            known[key].append(frozenset(name for name, gap in gaps.items() if gap < 1e-12))
    return known[key]
