"""Find a profile's layers in a circuit, so that each can be followed by its channel."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, Operation, Parameter, ParameterExpression
from qiskit.quantum_info import Operator

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError
from ..layers.definitions import (
    MAX_CIRCUIT_EXPANSION,
    check_expansion,
    is_ambiguous,
    is_standard,
    is_unbound,
    spelled_out,
)
from ..layers.gates import in_site_order, unitary_of
from ..numerics.bricks import Brick, merge
from ..numerics.graph import Sites
from ..numerics.pauli import ptm_from_kraus
from .results import Binds


class SiteGate(NamedTuple):
    """A gate, in site order. A swept gate has a stack of unitaries."""

    sites: Sites
    unitary: np.ndarray
    name: str = ""


class NoisyLayer(NamedTuple):
    """Ideal gates, then the channel of a layer, then more ideal gates."""

    before: list[Brick]
    layer: int
    after: list[Brick]


class LayerSequence(NamedTuple):
    """Sheets of one-qubit gates around steps, and then measurements.

    Attributes:
        sheets: Unitaries ``(bindings, steps + 1, sites, 2, 2)``.
        steps: Indices into :attr:`LayerFinder.steps`.
        measured: Pairs ``(site, clbit)``.
    """

    sheets: np.ndarray
    steps: tuple[int, ...]
    measured: tuple[tuple[int, int], ...]


class LayerFinder:
    """Turns circuits into programs, by the rules that ``ProfileSimulator`` states."""

    def __init__(self, profile: NoiseProfile) -> None:
        self.num_qubits = profile.num_qubits
        self._graph = profile.graph
        self.site_of = {qubit: site for site, qubit in enumerate(profile.physical_qubits)}
        self.steps: list[NoisyLayer] = []
        self._step_indices: dict[Hashable, int] = {}
        self._matches: dict[int, int | None] = {}
        layers = profile.frozen_layers
        gates = [[SiteGate(*gate) for gate in layer.gates] for layer in layers]
        self._bricks = [_bricks(ops) for ops in gates]
        self._couplers = [_couplers(ops) for ops in gates]
        self._loose = {}
        for index, (layer, ops) in enumerate(zip(layers, gates, strict=True)):
            pairs = [op for op in ops if len(op.sites) == 2]
            if len({site for op in pairs for site in op.sites}) == 2 * len(pairs):
                # A gate with an angle is known by its name too, so that any angle runs.
                names = {
                    tuple(sorted(sites)): gate.name
                    for gate, sites in layer.operations
                    if len(sites) == 2 and is_standard(gate) and gate.params
                }
                named = {op.sites: op._replace(name=names.get(op.sites, "")) for op in pairs}
                self._loose[index] = (named, _trailing(ops))

    def programs(self, circuit: QuantumCircuit, binds: Binds) -> list[LayerSequence]:
        """Programs whose bindings, one after the other, are those of ``binds``."""
        if unbound := [p.name for p in circuit.parameters if p not in binds]:
            raise TNNoiseError(f"The circuit has unbound parameters ({', '.join(unbound[:5])}).")
        circuit = _in_small_gates(circuit)
        try:
            count = np.array(list(binds.values()), dtype=float).shape[1] if binds else 1
        except (IndexError, TypeError, ValueError) as error:
            raise TNNoiseError(
                "parameter_binds must give each parameter a list of numbers, all of one length."
            ) from error
        if any(len(item.qubits) > 1 and item.is_parameterized() for item in circuit.data):
            values = ({p: binds[p][k] for p in circuit.parameters} for k in range(count))
            return [self._program(circuit.assign_parameters(row), {}, 1) for row in values]
        return [self._program(circuit, binds, count)]

    def _program(self, circuit: QuantumCircuit, binds: Binds, count: int) -> LayerSequence:
        segments, measured = self._segments(circuit, binds)
        sheets: list[dict[int, np.ndarray]] = [{}]
        steps: list[int] = []
        after_layer = False
        for position, ops in enumerate(segments):
            # A bound sheet of rz-sx-rz-sx-rz can equal a layer of one-qubit gates by chance.
            may_be_sheet = position in (0, len(segments) - 1) or (
                after_layer and len(ops) >= 5 * self.num_qubits
            )
            layer = None if may_be_sheet and not _couplers(ops) else self._whole_layer(ops)
            if layer is None:
                self._cut(ops, sheets, steps)
            else:
                steps.append(self._index(layer, NoisyLayer(self._bricks[layer], layer, [])))
                sheets.append({})
            after_layer = layer is not None or bool(_couplers(ops))
        stacked = np.tile(np.eye(2, dtype=complex), (count, len(sheets), self.num_qubits, 1, 1))
        for position, sheet in enumerate(sheets):
            for site, unitary in sheet.items():
                stacked[:, position, site] = unitary
        return LayerSequence(stacked, tuple(steps), measured)

    def _segments(
        self, circuit: QuantumCircuit, binds: Binds
    ) -> tuple[list[list[SiteGate]], tuple[tuple[int, int], ...]]:
        """The gates between barriers, and the measurements."""
        site_of = {bit: self.site_of.get(index) for index, bit in enumerate(circuit.qubits)}
        levels = [0] * self.num_qubits
        segments: dict[int, list[SiteGate]] = defaultdict(list)
        measured: dict[int, int] = {}
        finished: set[int] = set()
        used: set[int] = set()
        for item in circuit.data:
            name = item.name
            sites = [site for qubit in item.qubits if (site := site_of[qubit]) is not None]
            if name in ("delay", "id", "global_phase") or (name == "barrier" and not sites):
                continue
            if name == "reset" and not used.intersection(sites):
                continue  # the qubit is still in 0
            if name not in ("barrier", "measure") and not item.is_standard_gate():
                _require_gate(item.operation)
            if name != "barrier":
                used.update(sites)
            if name != "barrier" and (
                len(sites) != len(item.qubits) or not self._graph.holds(sites)
            ):
                qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
                raise TNNoiseError(
                    f"The profile says nothing of {name} on qubits {qubits}. Transpile the circuit "
                    f"for this backend, onto the qubits {list(self.site_of)}."
                )
            level = max(levels[site] for site in sites) + (name == "barrier")
            for site in sites:
                levels[site] = level
            if name == "measure":
                measured[circuit.find_bit(item.clbits[0]).index] = sites[0]
                finished.add(sites[0])
            elif name != "barrier":
                if finished.intersection(sites):
                    raise TNNoiseError("This backend has no mid-circuit measurement. Measure last.")
                unitary = _unitary(item, binds)
                if not np.isfinite(unitary).all():
                    raise TNNoiseError(f"The gate {name!r} has a parameter that is not finite.")
                ordered = in_site_order(unitary, sites)
                segments[level].append(SiteGate(tuple(sorted(sites)), ordered, name))
        pairs = tuple((site, clbit) for clbit, site in sorted(measured.items()))
        return [segments[level] for level in range(max(levels) + 1)], pairs

    def _whole_layer(self, ops: list[SiteGate]) -> int | None:
        """The layer that does what these gates do."""
        couplers = _couplers(ops)
        if couplers not in self._couplers or any(op.unitary.ndim > 2 for op in ops):
            return None
        key = hash(tuple((op.sites, op.unitary.tobytes()) for op in ops))
        if key not in self._matches:
            found = _by_site(_bricks(ops))
            same = (
                index
                for index, bricks in enumerate(self._bricks)
                if self._couplers[index] == couplers and _same(_by_site(bricks), found)
            )
            self._matches[key] = next(same, None)
        return self._matches[key]

    def _cut(
        self, ops: list[SiteGate], sheets: list[dict[int, np.ndarray]], steps: list[int]
    ) -> None:
        """Run the gates as early as they can, in layers that the profile has at least in part."""
        queues: dict[int, deque[SiteGate]] = defaultdict(deque)
        for op in ops:
            for site in op.sites:
                queues[site].append(op)
        while True:
            sheet = sheets[-1]
            for site, queue in queues.items():
                while queue and queue[0].unitary.shape[-1] == 2:
                    unitary = queue.popleft().unitary
                    sheet[site] = unitary @ sheet[site] if site in sheet else unitary
            front = {site: queue[0] for site, queue in queues.items() if queue}
            ready = [
                op
                for site, op in sorted(front.items())
                if site == op.sites[0] and front.get(op.sites[1]) is op
            ]
            if not ready:
                return
            layer, gates = self._best_layer(ready)
            for op in gates:
                for site in op.sites:
                    queues[site].popleft()
            key = (layer, *((op.sites, op.unitary.tobytes()) for op in gates))
            if key not in self._step_indices:
                # The channel follows the layer's last one-qubit gates, which may be merged away.
                trailing = self._loose[layer][1]
                undone = [Brick(brick.sites, brick.ptm.T) for brick in trailing]
                self._index(key, NoisyLayer(_bricks(gates) + trailing, layer, undone))
            steps.append(self._step_indices[key])
            sheets.append({})

    def _best_layer(self, ready: list[SiteGate]) -> tuple[int, list[SiteGate]]:
        """Prefer a complete layer, then more gates, then equal angles."""
        options = []
        for index, (gates, _) in self._loose.items():
            candidates = [(op, gates[op.sites]) for op in ready if op.sites in gates]
            equal = [abs(np.vdot(op.unitary, own.unitary)) > 4 - 1e-9 for op, own in candidates]
            kept = [
                op
                for (op, own), same in zip(candidates, equal, strict=True)
                if same or op.name == own.name
            ]
            if kept:
                score = (len(kept) == len(gates), len(kept), sum(equal), -len(gates))
                options.append((score, index, kept))
        if not options:
            qubits = [list(self.site_of)[site] for site in ready[0].sites]
            raise TNNoiseError(
                f"No layer of the profile has this {ready[0].name} on qubits {qubits}, so its "
                "noise is unknown. Transpile for this backend, put barriers around a layer of "
                "several sheets, or add the layer to the profile."
            )
        return max(options, key=lambda option: option[0])[1:]

    def _index(self, key: Hashable, step: NoisyLayer) -> int:
        if key not in self._step_indices:
            self._step_indices[key] = len(self.steps)
            self.steps.append(step)
        return self._step_indices[key]


def _in_small_gates(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with composite operations spelled out as learning and mitigation read them."""
    if all(
        item.is_standard_gate() or item.is_directive() or item.name == "measure"
        for item in circuit.data
    ):
        return circuit
    check_expansion(circuit, MAX_CIRCUIT_EXPANSION)

    def has_parts(operation: Operation) -> bool:
        is_small_gate = isinstance(operation, Gate) and operation.num_qubits <= 2
        return not is_small_gate or is_unbound(operation) or is_ambiguous(operation)

    return spelled_out(circuit, has_parts)


def _require_gate(operation: Operation) -> None:
    if not isinstance(operation, Gate):
        what = "'reset' on a used qubit" if operation.name == "reset" else repr(operation.name)
        raise TNNoiseError(
            f"This backend runs gates and final measurements, not {what}. Remove it."
        )


def _unitary(item: CircuitInstruction, binds: Binds) -> np.ndarray:
    if (matrix := item.matrix) is not None:
        return matrix
    operation = item.operation
    if not item.is_parameterized():
        return unitary_of(operation)
    angles = np.broadcast_arrays(*(_values(angle, binds) for angle in item.params))
    if item.name == "rz":
        return np.exp(0.5j * angles[0][:, None, None] * [-1, 1]) * np.eye(2)
    return np.array(
        [Operator(operation.base_class(*row)).data for row in zip(*angles, strict=True)]
    )


def _values(angle: ParameterExpression | float, binds: Binds) -> np.ndarray:
    if isinstance(angle, Parameter):
        return np.asarray(binds[angle], dtype=float)
    if not isinstance(angle, ParameterExpression) or not angle.parameters:
        return np.asarray(float(angle))
    names = list(angle.parameters)
    rows = zip(*(binds[name] for name in names), strict=True)
    return np.array([angle.bind_all(dict(zip(names, row, strict=True))) for row in rows], float)


def _couplers(ops: list[SiteGate]) -> set[Sites]:
    return {op.sites for op in ops if op.unitary.shape[-1] == 4}


def _bricks(ops: list[SiteGate]) -> list[Brick]:
    merged = merge(Brick(op.sites, ptm_from_kraus(op.unitary)) for op in ops)
    return [b for b in merged if b.width == 2 or not np.allclose(b.ptm, np.eye(4), 0, 1e-9)]


def _trailing(ops: list[SiteGate]) -> list[Brick]:
    """The one-qubit gates that no two-qubit gate follows."""
    last = {site: k for k, op in enumerate(ops) if len(op.sites) == 2 for site in op.sites}
    return _bricks([op for k, op in enumerate(ops) if k > last.get(op.sites[0], -1)])


def _by_site(bricks: list[Brick]) -> list[tuple[int, Brick]]:
    """An order that does not depend on how gates on different qubits were listed."""
    return sorted(((site, b) for b in bricks for site in b.sites), key=lambda pair: pair[0])


def _same(first: list[tuple[int, Brick]], second: list[tuple[int, Brick]]) -> bool:
    return len(first) == len(second) and all(
        (i, a.sites) == (j, b.sites) and np.allclose(a.ptm, b.ptm, 0, 1e-8)
        for (i, a), (j, b) in zip(first, second, strict=True)
    )
