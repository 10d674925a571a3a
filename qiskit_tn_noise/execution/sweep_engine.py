"""Aer's noise model on a circuit whose gates join few qubits, for all bindings at once.

Learning runs such circuits at any width, and so does a small variational problem. Aer takes their
gates one binding at a time, which lasts ten times as long. The result is exact.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from math import isqrt

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Parameter, Qubit
from qiskit.quantum_info import PTM
from qiskit_aer.noise import NoiseModel

from ..numerics import dense
from ..numerics.graph import Graph, Sites
from ..numerics.pauli import batch_kron, ptm_from_kraus, reverse_sites

_MEASURED = np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) / 2
# From about this width on, Aer's time goes into the state and not into handling the gates.
_WIDEST_GROUP = 5
# The states of this many bindings fit into a processor's cache, or nearly.
_BINDINGS_AT_ONCE = 512


def small_groups(circuit: QuantumCircuit) -> list[Sites] | None:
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
    return groups if max(map(len, groups)) <= _WIDEST_GROUP else None


class SweepEngine:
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
        by_group: dict[Sites, list[CircuitInstruction]] = {group: [] for group in groups}
        group_of = {qubit: group for group in groups for qubit in group}
        for item in circuit.data:
            if item.name != "barrier":
                by_group[group_of[index_of[item.qubits[0]]]].append(item)
        packed = np.zeros((len(values), shots, -(-circuit.num_clbits // 8)), dtype=np.uint8)
        for start in range(0, len(values), _BINDINGS_AT_ONCE):
            rows = packed[start : start + _BINDINGS_AT_ONCE]
            angles = dict(zip(circuit.parameters, values[start : start + len(rows)].T, strict=True))
            for group, items in by_group.items():
                probabilities = self._probabilities(items, group, index_of, angles, len(rows))
                outcomes = _draw(probabilities, shots, rng)
                for item in (item for item in items if item.name == "measure"):
                    site = group.index(index_of[item.qubits[0]])
                    clbit = circuit.find_bit(item.clbits[0]).index
                    rows[..., clbit // 8] |= (outcomes >> site & 1) << clbit % 8
                on_progress(len(rows) * shots // len(groups))
        return packed

    def _probabilities(
        self,
        items: Sequence[CircuitInstruction],
        group: Sites,
        index_of: Mapping[Qubit, int],
        angles: Mapping[Parameter, np.ndarray],
        count: int,
    ) -> np.ndarray:
        """Those of a group's outcomes, ``(bindings, outcomes)``."""
        state = np.tile(dense.ground_state(len(group)), (count, 1))
        # One-qubit maps are multiplied up, and meet the state only when they must.
        identity = np.broadcast_to(np.eye(4), (count, 4, 4))
        waiting = [identity] * len(group)
        effects = [_MEASURED] * len(group)
        for item in items:
            qubits = tuple(index_of[qubit] for qubit in item.qubits)
            sites = tuple(sorted(map(group.index, qubits)))
            error = self._error(item.label or item.name, qubits)
            if item.name == "measure":
                effects[sites[0]] = self._confusion(qubits) @ _MEASURED
                ptm = np.eye(4)
            elif item.is_parameterized():
                ptm = _z_rotations(angles[item.params[0]])
            else:
                ptm = _gate_ptm(item.matrix.tobytes(), qubits[0] < qubits[-1])
            ptm = ptm if error is None else error @ ptm
            if len(sites) == 1:
                waiting[sites[0]] = ptm @ waiting[sites[0]]
                continue
            state = dense.apply(ptm @ batch_kron(*(waiting[site] for site in sites)), sites, state)
            for site in sites:
                waiting[site] = identity
        return dense.probabilities(np.stack(list(map(np.matmul, effects, waiting)), axis=1), state)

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


def _z_rotations(angles: np.ndarray) -> np.ndarray:
    ptms = np.tile(np.eye(4), (len(angles), 1, 1))
    ptms[:, 1, 1] = ptms[:, 2, 2] = np.cos(angles)
    ptms[:, 2, 1] = np.sin(angles)
    ptms[:, 1, 2] = -ptms[:, 2, 1]
    return ptms


def _draw(probabilities: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
    """The index of each shot's outcome, ``(bindings, shots)``."""
    draws = rng.random((len(probabilities), shots))
    outcomes = np.zeros(draws.shape, dtype=np.uint8)
    for edges in np.cumsum(probabilities, axis=1).T[:-1]:
        outcomes += draws >= edges[:, None]
    return outcomes


@lru_cache(maxsize=256)
def _gate_ptm(matrix: bytes, ascending: bool) -> np.ndarray:
    entries = np.frombuffer(matrix, dtype=complex)
    unitary = entries.reshape(isqrt(len(entries)), -1)
    return ptm_from_kraus(reverse_sites(unitary, 2) if ascending else unitary)
