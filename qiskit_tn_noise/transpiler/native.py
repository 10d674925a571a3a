"""What a backend can run, and layers in its own gates."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Instruction
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.exceptions import QiskitError
from qiskit.transpiler import PassManager, Target
from qiskit.transpiler.passes import BasisTranslator, GateDirection
from qiskit.transpiler.preset_passmanagers import generate_translation_passmanager

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError
from ..layers import Layer
from ..layers.definitions import borrows_name, standard_form
from ..numerics.graph import Sites
from .gates import Placed
from .reading import flatten

#: A gate or readout with this reported error or more does not work. IBM reports 1 for those.
DEAD_ERROR = 0.5


class Device:
    """A backend's target, read once: Aer builds a new one at every access.

    Args:
        backend: A backend, a target, or None for a device that runs every gate.
    """

    def __init__(self, backend: Any) -> None:
        self.target: Target | None = getattr(backend, "target", backend)
        if not isinstance(self.target, Target | None):
            raise TNNoiseError(f"backend must be a Qiskit BackendV2 or Target, not {backend!r}.")
        self._backend = backend
        self._is_ibm = any(
            cls.__module__.startswith("qiskit_ibm_runtime") for cls in type(backend).__mro__
        )
        # IBM's devices take rzz angles up to pi/2 only, and their targets need not say so.
        self._folds_rzz = self._is_ibm or (
            self.target is not None and self.target.gate_has_angle_bounds("rzz")
        )

    @classmethod
    def of(cls, backend: Any) -> Device:
        return backend if isinstance(backend, cls) else cls(backend)

    @cached_property
    def couplers(self) -> set[frozenset[int]] | None:
        """The coupled pairs, or None if all are."""
        coupling = self.target.build_coupling_map() if self.target is not None else None
        return None if coupling is None else set(map(frozenset, coupling.get_edges()))

    def edges_among(self, qubits: Sequence[int]) -> list[Sites] | None:
        """The pairs of sites that the device wires together, or None if it is all-to-all.

        A coupler whose gate is out of order leaves the target, but its crosstalk stays.
        """
        wired = self._wired_without_gates()
        size = self.target.num_qubits if self.target is not None else 0
        is_complete = self.couplers is None or 3 < len(self.couplers) == size * (size - 1) // 2
        if is_complete and not wired:
            return None
        site_of = {qubit: site for site, qubit in enumerate(qubits)}
        inside = (pair for pair in wired | (self.couplers or set()) if pair <= site_of.keys())
        return sorted(tuple(sorted(site_of[qubit] for qubit in pair)) for pair in inside)

    def _wired_without_gates(self) -> set[frozenset[int]]:
        if isinstance(profile := getattr(self._backend, "profile", None), NoiseProfile):
            qubits = profile.physical_qubits
            return {frozenset((qubits[a], qubits[b])) for a, b in profile.edges}
        if self.couplers is None or not self._is_ibm:
            return set()
        configuration = getattr(self._backend, "configuration", lambda: None)()
        return set(map(frozenset, getattr(configuration, "coupling_map", None) or ()))

    def supports(self, operation: Instruction, qubits: tuple[int, ...]) -> bool:
        if self.target is None or operation.name == "barrier":
            return True
        if borrows_name(operation) or self._expects_other_class(operation):
            return False
        if self._needs_folding(operation):
            return False
        if (
            len(qubits) == 2
            and self.couplers is not None
            and frozenset(qubits) not in self.couplers
        ):
            return False  # Aer lists its gates for all pairs even when it has a coupling map
        return self.has(operation.name, qubits)

    def _expects_other_class(self, operation: Instruction) -> bool:
        """Aer lists gates such as ``permutation`` by class, and a saved layer keeps no class."""
        assert self.target is not None
        if operation.name not in self.target:
            return False
        listed = self.target.operation_from_name(operation.name)
        return isinstance(listed, type) and type(operation) is Gate

    def has(self, name: str, qubits: tuple[int, ...]) -> bool:
        """Whether the target lists an operation for some qubits."""
        assert self.target is not None
        return bool(self.target.instruction_supported(name, qubits if self._is_local else None))

    @cached_property
    def _is_local(self) -> bool:
        return self.target is not None and self.target.qargs is not None

    def check_qubits(self, chain: Sequence[int]) -> None:
        if self.target is not None and self.target.qargs and max(chain) >= self.target.num_qubits:
            raise TNNoiseError(
                f"The backend has {self.target.num_qubits} qubits, so it has no qubit "
                f"{max(chain)}. Choose other physical_qubits, or on Aer call set_max_qubits."
            )

    def translate(self, layer: QuantumCircuit, chain: Sequence[int]) -> QuantumCircuit:
        """The layer in supported gates, still indexed by site; itself if it already is.

        Gates are translated one at a time. Nothing is routed, merged or cancelled.
        """
        if isinstance(layer, Layer):  # TRANSITION
            circuit = layer.to_circuit()
            built = self.translate(circuit, chain)
            return layer if built is circuit else Layer(built)
        self.check_qubits(chain)
        if all(
            self.supports(
                item.operation, tuple(chain[layer.find_bit(q).index] for q in item.qubits)
            )
            for item in layer.data
        ):
            return layer
        native = QuantumCircuit(len(chain), name=layer.name)
        for operation, sites in flatten(layer).operations:
            qubits = tuple(chain[site] for site in sites)
            if borrows_name(operation):
                operation = standard_form(operation) or operation
            if self.supports(operation, qubits):
                native.append(operation, sites)
                continue
            for gate, targets in self.translate_gate(operation, qubits):
                native.append(gate, [chain.index(qubit) for qubit in targets])
        return native

    def translate_gate(
        self, operation: Instruction, qubits: tuple[int, ...]
    ) -> list[tuple[Instruction, tuple[int, ...]]]:
        """One unsupported gate as supported ones, on physical qubits."""
        assert self.target is not None
        if (
            len(qubits) == 2
            and self.couplers is not None
            and frozenset(qubits) not in self.couplers
        ):
            raise TNNoiseError(
                f"The gate {operation.name!r} joins qubits {list(qubits)}, which are not coupled "
                "on the backend. Transpile the circuit for the backend, or give the layers "
                "physical_qubits that are coupled as their gates are."
            )
        places = qubits if self.target.qargs else tuple(range(len(qubits)))
        try:
            gates = self._built(operation, places, self._translator)
        except QiskitError:
            gates = None
        if gates is None or not all(self.supports(*gate) for gate in gates):
            # Qiskit's translator fails where couplers have different gates, so show it one coupler.
            places = tuple(range(len(qubits)))
            try:
                gates = self._built(operation, places, self._translator_for(self._part(qubits)))
            except QiskitError as error:
                raise TNNoiseError(
                    f"The backend cannot run {operation.name!r} on qubits {list(qubits)}, nor "
                    f"build it from its gates there, {sorted(self._part(qubits).operation_names)}."
                    " Leave it out, or choose qubits that work."
                ) from error
        return [
            (gate, tuple(qubits[places.index(place)] for place in where)) for gate, where in gates
        ]

    def _built(
        self, operation: Instruction, places: tuple[int, ...], translator: PassManager
    ) -> list[Placed]:
        circuit = QuantumCircuit(max(places) + 1)
        circuit.append(operation, places)
        circuit = translator.run(circuit)
        if "rzz" in circuit.count_ops():
            circuit = translator.run(self._fold(circuit))
        return flatten(circuit).operations

    def _part(self, qubits: tuple[int, ...]) -> Target:
        """The gates on some qubits alone, as a device whose qubit k is ``qubits[k]``."""
        assert self.target is not None
        part = Target(num_qubits=len(qubits))
        for name in self.target:
            operation = self.target.operation_from_name(name)
            if not isinstance(operation, Gate):
                continue
            places = [
                where
                for where in permutations(range(len(qubits)), operation.num_qubits)
                if self.has(name, tuple(qubits[k] for k in where))
            ]
            if places:
                part.add_instruction(operation, dict.fromkeys(places), name=name)
        return part

    @cached_property
    def _translator(self) -> PassManager:
        return self._translator_for(self.target)

    def _translator_for(self, target: Target) -> PassManager:
        passes = generate_translation_passmanager(target)
        if self.couplers is not None:
            passes.append(GateDirection(None, target))
            passes.append(BasisTranslator(SessionEquivalenceLibrary, None, target))
        return passes

    def _needs_folding(self, operation: Instruction) -> bool:
        return (
            self._folds_rzz
            and operation.name == "rzz"
            and not operation.is_parameterized()
            and not 0 < float(operation.params[0]) <= np.pi / 2
        )

    def _fold(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Bring rzz angles into (0, pi/2]: Z Z shifts one by pi, and X flips its sign."""
        folded = circuit.copy_empty_like()
        for item in circuit.data:
            if not self._needs_folding(item.operation):
                folded.append(item)
                continue
            turns = round(float(item.params[0]) / np.pi)
            angle = float(item.params[0]) - turns * np.pi
            if turns % 2:
                folded.z(item.qubits)
            if angle < 0:
                folded.x(item.qubits[0])
            if angle:
                folded.rzz(min(abs(angle), np.pi / 2), *item.qubits)
            if angle < 0:
                folded.x(item.qubits[0])
        return folded

    def seconds(self, operation: Instruction, qubits: tuple[int, ...]) -> float:
        """How long a supported operation takes; 0 where the backend does not say."""
        if operation.name == "delay":
            dt = self.target.dt if self.target is not None else None
            units = {"dt": dt or 0.0, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
            return float(operation.params[0]) * units[operation.unit]
        return self.reported(operation.name, qubits, "duration") or 0.0

    def error(self, name: str, qubits: tuple[int, ...]) -> float:
        """The reported error of a supported operation; 0 where the backend does not say."""
        return self.reported(name, qubits, "error") or 0.0

    def reported(self, name: str, qubits: tuple[int, ...], field: str) -> float | None:
        """An operation's ``"error"`` or ``"duration"``, or None where the backend does not say."""
        if self.target is None or name not in self.target:
            return None
        return getattr(self.target[name].get(qubits), field, None)
