"""What a backend can run, and layers in its own gates."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import permutations
from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Gate, Instruction
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target
from qiskit.transpiler.passes import BasisTranslator, GateDirection
from qiskit.transpiler.preset_passmanagers import generate_translation_passmanager

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError
from ..layers import Layer
from ..layers.definitions import borrows_name, is_unbound, standard_form
from ..layers.gates import Placed
from ..numerics.graph import Sites
from .reading import flatten

#: A gate or readout with this reported error or more does not work. IBM reports 1 for those.
DEAD_ERROR = 0.5
#: The remedy for such places. Qiskit's transpiler does not avoid them by itself.
AVOID_THEM = (
    "Use qubits that avoid them: best_chain finds a line of those, and transpile_to_chain puts a "
    "circuit on it."
)

# The modules of backends that run in this process, with no upload.
_SIMULATORS = ("qiskit_aer", "qiskit.providers.fake_provider", "qiskit.providers.basic_provider")

DeviceLike: TypeAlias = "BackendV2 | Target | Device | None"


class Device:
    """A backend's target, read once: Aer builds a new one at every access.

    Args:
        backend: A backend, a target, or None for a device that runs every gate.
    """

    def __init__(self, backend: BackendV2 | Target | None) -> None:
        self.target: Target | None = getattr(backend, "target", backend)
        if not isinstance(self.target, Target | None):
            raise TNNoiseError(f"backend must be a Qiskit BackendV2 or Target, not {backend!r}.")
        self._backend = backend
        modules = [cls.__module__ for cls in type(backend).__mro__]
        self._is_ibm = any(module.startswith("qiskit_ibm_runtime") for module in modules)
        self._is_simulator = any(module.startswith(_SIMULATORS) for module in modules)
        # IBM's devices take rzz angles up to pi/2 only, and their targets need not say so.
        self._folds_rzz = self._is_ibm or (
            self.target is not None and self.target.gate_has_angle_bounds("rzz")
        )

    @classmethod
    def of(cls, backend: DeviceLike) -> Device:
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
        if self.lacks_coupler(qubits):
            return False  # Aer lists its gates for all pairs even when it has a coupling map
        return self.has(operation.name, qubits) and self._takes_angles(operation)

    def lacks_coupler(self, qubits: tuple[int, ...]) -> bool:
        """Whether these are two qubits with no gate between them."""
        is_limited = len(qubits) == 2 and self.couplers is not None
        return is_limited and frozenset(qubits) not in (self.couplers or ())

    def _takes_angles(self, operation: Instruction) -> bool:
        assert self.target is not None
        if not self.target.gate_has_angle_bounds(operation.name) or is_unbound(operation):
            return True
        return self.target.supported_angle_bound(operation.name, list(map(float, operation.params)))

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
                f"{max(chain)}. Choose qubits that it has, as transpiling for it does, or on Aer "
                "call set_max_qubits."
            )

    def translate(self, layer: Layer, chain: Sequence[int]) -> Layer:
        """The layer in supported gates, still indexed by site; itself if it already is."""
        circuit = layer.to_circuit()
        native = self.translate_circuit(circuit, chain)
        return layer if native is circuit else Layer(native)

    def native_operations(self, layer: Layer, chain: Sequence[int]) -> list[Placed]:
        """The barriers, delays and gates on one or two sites that the device runs for a layer."""
        return flatten(self.translate_circuit(layer.to_circuit(), chain)).operations

    def translate_circuit(self, circuit: QuantumCircuit, chain: Sequence[int]) -> QuantumCircuit:
        """The same for any unitary circuit on the sites.

        Gates are translated one at a time. Nothing is routed, merged or cancelled.
        """
        self.check_qubits(chain)
        qubit_of = dict(zip(circuit.qubits, chain, strict=False))
        if all(
            self.supports(item.operation, tuple(qubit_of[bit] for bit in item.qubits))
            for item in circuit.data
        ):
            return circuit
        flat = flatten(circuit)
        self._require_couplers((chain[a], chain[b]) for a, b in sorted(flat.pairs))
        native = QuantumCircuit(len(chain), name=circuit.name)
        for operation, sites in flat.operations:
            qubits = tuple(chain[site] for site in sites)
            if borrows_name(operation):
                operation = standard_form(operation) or operation
            if self.supports(operation, qubits):
                native.append(operation, sites)
                continue
            for gate, targets in self.translate_gate(operation, qubits):
                native.append(gate, [chain.index(qubit) for qubit in targets])
        return native

    def _require_couplers(self, pairs: Iterable[tuple[int, int]]) -> None:
        if lacking := [list(pair) for pair in pairs if self.lacks_coupler(pair)]:
            raise TNNoiseError(
                f"Gates join qubits {', '.join(map(str, lacking))}, which are not coupled on the "
                "backend. Transpile the circuit for the backend as it is now, or give the layers "
                "physical_qubits that are coupled as their gates are."
            )

    def translate_gate(self, operation: Instruction, qubits: tuple[int, ...]) -> list[Placed]:
        """One unsupported gate as supported ones, on physical qubits."""
        assert self.target is not None
        places = qubits if self.target.qargs else tuple(range(len(qubits)))
        gates = self._built(operation, qubits, places, self._translator)
        if gates is None:
            # Qiskit's translator fails where couplers have different gates, so show it one coupler.
            translator = self._translator_for(self._part(qubits))
            gates = self._built(operation, qubits, tuple(range(len(qubits))), translator)
        if gates is None:
            raise TNNoiseError(
                f"The backend cannot run {operation.name!r} on qubits {list(qubits)}, nor build "
                f"it from its gates there, {sorted(self._part(qubits).operation_names)}. Leave it "
                "out, or choose qubits that work."
            )
        return gates

    def _built(
        self,
        operation: Instruction,
        qubits: tuple[int, ...],
        places: tuple[int, ...],
        translator: PassManager,
    ) -> list[Placed] | None:
        """Supported gates from a translator that knows the qubits as ``places``, if it can."""
        circuit = QuantumCircuit(max(places) + 1)
        circuit.append(operation, places)
        try:
            circuit = translator.run(circuit)
            if "rzz" in circuit.count_ops():
                circuit = translator.run(self._fold(circuit))
        except (QiskitError, KeyError):  # the latter for an angle that Qiskit cannot wrap
            return None
        gates = [
            Placed(gate, tuple(qubits[places.index(place)] for place in where))
            for gate, where in flatten(circuit).operations
        ]
        return gates if all(self.supports(*gate) for gate in gates) else None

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

    @cached_property
    def time_grid(self) -> int:
        """Delays must be multiples of this many ``dt``, so that pulses and readouts can follow."""
        target = self.target
        assert target is not None
        return math.lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)

    def valid_delay(self, delay: Delay) -> Delay | None:
        """The nearest delay that the device takes, or None for one of no length.

        It is in whole ``dt``, because an upload drops the unit: 2 us would arrive as 2 dt.
        """
        if self._is_simulator or self.target is None:
            return delay  # as it is in the digests of stored runs; these read any unit and length
        if not (duration := float(delay.params[0])):
            return None
        if delay.unit != "dt" and not self.target.dt:
            if self._is_ibm:
                raise TNNoiseError(
                    f"The backend does not report its time step dt, so a delay of {duration:g} "
                    f'{delay.unit} cannot be sent to it. Give delays with unit="dt".'
                )
            return delay
        length = duration if delay.unit == "dt" else self.seconds(delay, ()) / self.target.dt
        shortest = max(1, math.ceil(self.target.min_length / self.time_grid))
        return Delay(max(round(length / self.time_grid), shortest) * self.time_grid)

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
