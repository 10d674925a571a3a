"""Aer's noise model on a circuit whose gates join qubits in pairs only, for all bindings at once.

That is what learning runs. Aer takes its gates one binding at a time, which for a whole device
lasts ten times as long. The result is exact.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import isqrt
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Parameter
from qiskit.quantum_info import PTM
from qiskit_aer.noise import NoiseModel

from ..numerics import dense
from ..numerics.graph import Graph, Sites
from ..numerics.pauli import ptm_from_kraus, reverse_sites

_MEASURED = np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) / 2


def pairs_of(circuit: QuantumCircuit) -> list[Sites] | None:
    """The groups of qubits that gates join, or None if this engine cannot run the circuit."""
    couplers: set[tuple[int, ...]] = set()
    measured: set[int] = set()
    for item in circuit.data:
        if item.name == "barrier":
            continue
        if measured.intersection(item.qubits):
            return None
        if item.name == "measure":
            measured.update(item.qubits)
        elif not item.is_standard_gate() or not 1 <= len(item.qubits) <= 2:
            return None  # a delay gets its noise from a pass of Aer's
        elif item.is_parameterized():
            if item.name != "rz" or not isinstance(item.params[0], Parameter):
                return None
        elif len(item.qubits) == 2:
            couplers.add(tuple(circuit.find_bit(qubit).index for qubit in item.qubits))
    groups = Graph(circuit.num_qubits, couplers).pieces()
    return groups if max(map(len, groups)) <= 2 else None


class PairEngine:
    """Keeps the transfer matrices of a noise model's errors."""

    def __init__(self, model: NoiseModel) -> None:
        self._model = model
        self._errors: dict[tuple[str, tuple[int, ...]], np.ndarray | None] = {}

    def sample(
        self,
        circuit: QuantumCircuit,
        groups: Sequence[Sites],
        values: np.ndarray,
        shots: int,
        rng: np.random.Generator,
        on_progress: Callable[[int], object],
    ) -> np.ndarray:
        """All classical bits ``(bindings, shots, bytes)``, the lowest first."""
        index_of = {qubit: index for index, qubit in enumerate(circuit.qubits)}
        angles = dict(zip(circuit.parameters, values.T, strict=True))
        by_group: dict[Sites, list[CircuitInstruction]] = {group: [] for group in groups}
        group_of = {qubit: group for group in groups for qubit in group}
        for item in circuit.data:
            if item.name != "barrier":
                by_group[group_of[index_of[item.qubits[0]]]].append(item)
        packed = np.zeros((len(values), shots, -(-circuit.num_clbits // 8)), dtype=np.uint8)
        for group, items in by_group.items():
            state = np.tile(dense.ground_state(len(group)), (len(values), 1))
            effects = np.tile(_MEASURED, (len(group), 1, 1))
            clbits = {}
            for item in items:
                qubits = tuple(index_of[qubit] for qubit in item.qubits)
                sites = tuple(sorted(map(group.index, qubits)))
                if item.name == "measure":
                    clbits[sites[0]] = circuit.find_bit(item.clbits[0]).index
                    effects[sites[0]] = self._confusion(qubits) @ _MEASURED
                else:
                    state = _apply_gate(item, qubits, sites, angles, state)
                if (error := self._error(item.label or item.name, qubits)) is not None:
                    state = dense.apply(error, sites, state)
            edges = np.cumsum(dense.probabilities(effects, state), axis=1)[:, None, :-1]
            outcomes = (rng.random((len(values), shots, 1)) >= edges).sum(axis=2, dtype=np.uint8)
            for site, clbit in clbits.items():
                packed[..., clbit // 8] |= (outcomes >> site & 1) << clbit % 8
            on_progress(len(values) * shots // len(groups))
        return packed

    def _error(self, name: str, qubits: tuple[int, ...]) -> np.ndarray | None:
        if (name, qubits) not in self._errors:
            default = self._model._default_quantum_errors.get(name)
            error = self._model._local_quantum_errors.get(name, {}).get(qubits, default)
            ptm = None if error is None else PTM(error.to_quantumchannel()).data.real
            if ptm is not None and qubits[0] < qubits[-1]:
                ptm = reverse_sites(ptm, 4)  # Qiskit's first qubit is the least significant
            self._errors[name, qubits] = ptm
        return self._errors[name, qubits]

    def _confusion(self, qubits: tuple[int, ...]) -> np.ndarray:
        """The chance of each recorded bit (rows), for each true one."""
        error = self._model._local_readout_errors.get(qubits, self._model._default_readout_error)
        return np.eye(2) if error is None else np.transpose(error.probabilities)


def _apply_gate(
    item: CircuitInstruction,
    qubits: tuple[int, ...],
    sites: Sites,
    angles: dict[Any, np.ndarray],
    state: np.ndarray,
) -> np.ndarray:
    if not item.is_parameterized():
        return dense.apply(_gate_ptm(item.matrix.tobytes(), qubits[0] < qubits[-1]), sites, state)
    angle = angles[item.params[0]][:, None, None]
    by_site = state.reshape(len(state), 4 ** sites[0], 4, -1).copy()
    x, y = by_site[:, :, 1].copy(), by_site[:, :, 2].copy()
    by_site[:, :, 1] = np.cos(angle) * x - np.sin(angle) * y
    by_site[:, :, 2] = np.sin(angle) * x + np.cos(angle) * y
    return by_site.reshape(state.shape)


@lru_cache(maxsize=256)
def _gate_ptm(matrix: bytes, ascending: bool) -> np.ndarray:
    entries = np.frombuffer(matrix, dtype=complex)
    unitary = entries.reshape(isqrt(len(entries)), -1)
    return ptm_from_kraus(reverse_sites(unitary, 2) if ascending else unitary)
