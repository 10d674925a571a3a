"""Layers in a backend's own gates."""

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit.transpiler.passes import BasisTranslator, GateDirection
from qiskit.transpiler.preset_passmanagers import generate_translation_passmanager

from ...errors import TNNoiseError
from .reading_v1 import PlacedV1, flatten


class DeviceV1:
    """The gates of a backend or a target on a chain of its qubits. None runs every gate."""

    def __init__(self, backend: BackendV2 | Target | None, chain: Sequence[int]) -> None:
        self.target: Target = getattr(backend, "target", backend)
        self.chain = chain
        # IBM's devices take rzz angles up to pi/2 only, and their targets need not say so.
        self._folds_rzz = any(
            cls.__module__.startswith("qiskit_ibm_runtime") for cls in type(backend).__mro__
        ) or (self.target is not None and self.target.gate_has_angle_bounds("rzz"))

    def translate(self, layer: QuantumCircuit) -> QuantumCircuit:
        """The layer in supported gates, translated one at a time; itself if it already is."""
        if all(
            self._supports(item.operation, [layer.find_bit(qubit).index for qubit in item.qubits])
            for item in layer.data
        ):
            return layer
        native = QuantumCircuit(len(self.chain))
        for gate in flatten(layer).operations:
            for operation, sites in [gate] if self._supports(*gate) else self._built(*gate):
                native.append(operation, sites)
        return native

    def error(self, name: str, sites: Sequence[int]) -> float:
        """The reported error of a supported gate; 0 where the backend does not say."""
        if self.target is None or name not in self.target:
            return 0.0
        return getattr(self.target[name].get(self._qubits(sites)), "error", None) or 0.0

    def _qubits(self, sites: Sequence[int]) -> tuple[int, ...]:
        return tuple(self.chain[site] for site in sites)

    def _supports(self, operation: Instruction, sites: Sequence[int]) -> bool:
        if self.target is None or operation.name == "barrier":
            return True
        where = None if self.target.qargs is None else self._qubits(sites)
        is_listed = self.target.instruction_supported(operation.name, where)
        return is_listed and not self._needs_folding(operation)

    def _built(self, operation: Instruction, sites: Sequence[int]) -> list[PlacedV1]:
        places = self._qubits(sites) if self.target.qargs else range(len(sites))
        circuit = QuantumCircuit(max(places) + 1)
        circuit.append(operation, places)
        translator = generate_translation_passmanager(self.target)
        if self.target.build_coupling_map() is not None:
            translator.append(GateDirection(None, self.target))
            translator.append(BasisTranslator(SessionEquivalenceLibrary, None, self.target))
        try:
            circuit = translator.run(circuit)
            if "rzz" in circuit.count_ops():
                circuit = translator.run(self._fold(circuit))
        except QiskitError as error:
            raise TNNoiseError(
                f"The backend cannot run {operation.name!r} on qubits {list(self._qubits(sites))}. "
                "Give the backend that the stored work was made for."
            ) from error
        return [
            PlacedV1(gate, tuple(sites[places.index(place)] for place in where))
            for gate, where in flatten(circuit).operations
        ]

    def _needs_folding(self, gate: Instruction) -> bool:
        return self._folds_rzz and gate.name == "rzz" and not 0 < gate.params[0] <= np.pi / 2

    def _fold(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Bring rzz angles into (0, pi/2]: Z Z shifts one by pi, and X flips its sign."""
        folded = circuit.copy_empty_like()
        for item in circuit.data:
            if not self._needs_folding(item.operation):
                folded.append(item)
                continue
            turns = round(item.params[0] / np.pi)
            angle = item.params[0] - turns * np.pi
            if turns % 2:
                folded.z(item.qubits)
            if angle < 0:
                folded.x(item.qubits[0])
            if angle:
                folded.rzz(min(abs(angle), np.pi / 2), *item.qubits)
            if angle < 0:
                folded.x(item.qubits[0])
        return folded
