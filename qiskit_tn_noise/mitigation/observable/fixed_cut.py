"""A circuit as it was cut into layers when its shots were taken."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit


@dataclass(frozen=True, eq=False)
class FixedCut:
    """A circuit as it was once cut, at the parameter values that ran.

    It stands in for a ``LayeredCircuit``, so that shots are mitigated for the layers that they
    met even if a later release would cut the circuit in another way.

    Attributes:
        layers: The distinct layers.
        known: For each layer, its index in the profile, or None if its noise is assembled.
        sequence: The index of the layer at each step.
        points: The parameter values, with shape ``(points, parameters)``.
        unitaries: The one-qubit gates, with shape ``(points, steps + 1, sites, 2, 2)``.
    """

    layers: list[QuantumCircuit]
    known: list[int | None]
    sequence: list[int]
    points: np.ndarray
    unitaries: np.ndarray

    @classmethod
    def of(cls, cut: Any, points: np.ndarray) -> FixedCut:
        return cls(cut.layers, cut.known, cut.sequence, points, cut.sheets(points))

    def sheets(self, values: np.ndarray) -> np.ndarray:
        """The unitaries for values ``(..., parameters)``, which must be among the points."""
        place = {point.tobytes(): index for index, point in enumerate(self.points)}
        values, batch = np.asarray(values, dtype=self.points.dtype), values.shape[:-1]
        indices = [place[values[at].tobytes()] for at in np.ndindex(batch)]
        return self.unitaries[np.reshape(indices, batch)]

    def equals(self, other: FixedCut) -> bool:
        """Whether both run the same gates, up to rounding and global phases."""
        if self.sequence != other.sequence or self.unitaries.shape != other.unitaries.shape:
            return False
        overlaps = np.abs((self.unitaries.conj() * other.unitaries).sum(axis=(-2, -1))) / 2
        same_layers = gates_digest(self.layers) == gates_digest(other.layers)
        return same_layers and bool((overlaps > 1 - 1e-12).all())


def gates_digest(circuits: Sequence[QuantumCircuit]) -> str:
    described = [list(_gates(circuit)) for circuit in circuits]
    return hashlib.sha256(repr(described).encode()).hexdigest()


def _gates(circuit: QuantumCircuit) -> Iterator[tuple]:
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        if item.is_standard_gate() or item.name in ("barrier", "delay", "measure", "unitary"):
            params = [p.tolist() if isinstance(p, np.ndarray) else str(p) for p in item.params]
            yield item.name, qubits, params
        elif item.name == "box":
            yield item.name, qubits, list(_gates(item.operation.blocks[0]))
        elif (definition := getattr(item.operation, "definition", None)) is not None:
            yield qubits, list(_gates(definition))  # its name may hold a running number
        else:
            yield qubits, repr(item.operation)
