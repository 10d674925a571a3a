"""A circuit as a flat list of unitary operations."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, CircuitInstruction, ControlFlowOp, Gate, Instruction, Parameter

from ..errors import TNNoiseError
from ..layers.definitions import (
    MAX_CIRCUIT_EXPANSION,
    borrows_name,
    check_expansion,
    definition_of,
    is_ambiguous,
)
from ..layers.gates import Placed
from .padding import Clock, echoing_qubits, is_padded


@dataclass(frozen=True)
class FlatCircuit:
    """A circuit with composite instructions expanded and final measurements set aside.

    Attributes:
        operations: Barriers, delays, and gates on one or two qubits, in time order.
        measurements: The qubit that each classical bit reads.
        active: The qubits that have a gate.
        placed: Qubits that the user means even if they have no gate: laid out, or measured.
        scheduled: Whether the delays are a scheduler's padding.
        resets: Qubits that are reset while they are still in 0. Those resets are left out.
        parameters: The unbound parameters, in the circuit's order.
        wants_decoupling: Whether an option asks for pulses on idle qubits, which it need not have.
    """

    operations: list[Placed]
    measurements: dict[int, int]
    active: set[int]
    placed: set[int]
    scheduled: bool
    resets: set[int]
    parameters: tuple[Parameter, ...]
    wants_decoupling: bool = False

    @property
    def pairs(self) -> set[tuple[int, int]]:
        gates = (placed.qubits for placed in self.operations if placed.is_two_qubit_gate)
        return {(min(qubits), max(qubits)) for qubits in gates}

    def without_decoupling_beyond(self, qubits: Collection[int]) -> "FlatCircuit":
        """The circuit without the pulses of those other qubits that are only decoupled."""
        outside = self.active.difference(qubits)
        if not outside or not (spectators := outside & echoing_qubits(self.operations)):
            return self
        kept = [
            placed
            for placed in self.operations
            if placed.qubits[0] not in spectators or placed.operation.name in ("barrier", "delay")
        ]
        return replace(self, operations=kept, active=self.active - spectators)


def listed_circuits(circuits: QuantumCircuit | Sequence[QuantumCircuit]) -> list[QuantumCircuit]:
    listed = list(circuits) if isinstance(circuits, Sequence) else [circuits]
    if not listed or not all(isinstance(circuit, QuantumCircuit) for circuit in listed):
        raise TNNoiseError("circuits must be a QuantumCircuit or a non-empty list of them.")
    return listed


def flatten(circuit: QuantumCircuit, clock: Clock | None = None) -> FlatCircuit:
    """Read a circuit, and refuse by name what is not unitary.

    The device's ``clock`` helps to recognise a scheduled circuit that no longer says so.
    """
    if not isinstance(circuit, QuantumCircuit) or not circuit.num_qubits:
        raise TNNoiseError(f"Expected a QuantumCircuit with qubits, not {circuit!r}.")
    check_expansion(circuit, MAX_CIRCUIT_EXPANSION)
    operations, measurements = [], {}
    resets: set[int] = set()
    measured: set[int] = set()
    active: set[int] = set()
    waiting: set[int] = set()
    for operation, qubits, clbits, within in _expand(
        circuit, range(circuit.num_qubits), range(circuit.num_clbits)
    ):
        if operation.name == "measure":
            measurements[clbits[0]] = qubits[0]
            measured.add(qubits[0])
        elif operation.name == "delay":
            waiting.add(qubits[0])
            if qubits[0] not in measured:
                operations.append(Placed(operation, qubits))
        elif operation.name == "barrier":
            operations.append(Placed(operation, qubits))
        elif operation.name == "reset":
            if qubits[0] in active | measured:
                raise TNNoiseError(
                    f"The circuit has 'reset'{within} on qubit {qubits[0]} after that qubit was "
                    "used. Only a reset at the start is supported. Use a fresh qubit instead."
                )
            resets.add(qubits[0])
        elif early := measured.intersection(qubits):
            raise TNNoiseError(
                f"Mid-circuit measurement is not supported: qubit {min(early)} has "
                f"{operation.name!r} after a measure. Move measurements to the end."
            )
        else:
            active.update(qubits)
            operations.append(Placed(operation, qubits))
    # With a layout, a delay on a qubit without gates can only be a scheduler's.
    scheduled = _has_start_times(circuit) or bool(active and circuit.layout and waiting - active)
    echoing = echoing_qubits(operations) if waiting else set()
    working = active - echoing or active
    if waiting and not scheduled:
        used = working | _meant(working, set(), measured)
        scheduled = is_padded(operations, circuit.num_qubits, used, clock)
    if not scheduled:
        working = active
    placed = _meant(working, _laid_out(circuit, working), measured)
    parameters = tuple(circuit.parameters)
    flat = FlatCircuit(operations, measurements, active, placed, scheduled, resets, parameters)
    # A scheduler may decouple every qubit of the device, which does not make them the user's.
    return flat.without_decoupling_beyond(working | placed)


def is_written_on_physical_qubits(circuit: QuantumCircuit) -> bool:
    """Whether a circuit came from OpenQASM 3's ``$0, $1, ...``, which end at the last one used."""
    return circuit.layout is not None and not circuit.qregs


def _laid_out(circuit: QuantumCircuit, active: set[int]) -> set[int]:
    """The qubits on which a transpiler put the user's own."""
    if circuit.layout is None:
        return set()
    if is_written_on_physical_qubits(circuit):
        qubits = set(range(circuit.num_qubits))  # Qiskit cannot read this layout
    else:
        qubits = set(circuit.layout.final_index_layout())
    # In a circuit that was written at the device's full width, most qubits are not meant.
    return set() if len(qubits) == circuit.num_qubits and active else qubits


def _meant(active: set[int], laid_out: set[int], measured: set[int]) -> set[int]:
    """The qubits that belong to the circuit even if they have no gate."""
    measures_whole_device = active and len(measured - active) > len(active)
    return laid_out if measures_whole_device else laid_out | measured


def _has_start_times(circuit: QuantumCircuit) -> bool:
    try:
        return circuit.op_start_times is not None
    except AttributeError:
        return False


def _expand(
    circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int], within: str = ""
) -> Iterator[tuple[Instruction, tuple[int, ...], list[int], str]]:
    """Each operation with its qubits and bits, and the words for the gate that it came from."""
    index = dict(zip(circuit.qubits, qubits, strict=True))
    for instruction in circuit.data:
        operation, name = instruction.operation, instruction.name
        targets = tuple(index[qubit] for qubit in instruction.qubits)
        bits = [clbits[circuit.find_bit(bit).index] for bit in instruction.clbits]
        if name == "box":
            yield Barrier(len(targets)), targets, [], within
            yield from _expand(operation.blocks[0], targets, bits, within)
            yield Barrier(len(targets)), targets, [], within
        elif isinstance(operation, ControlFlowOp) or name in ("store", "break_loop"):
            raise TNNoiseError(
                f"Control flow is not supported: the circuit has {name!r}. Write it as gates; "
                "for a loop of fixed length, Qiskit's pass UnrollForLoops does that."
            )
        elif not targets:
            continue
        elif _stays_whole(instruction):
            yield operation, targets, bits, within
        elif (definition := definition_of(operation)) is not None:
            yield from _expand(definition, targets, bits, within or f" in {name!r}")
        else:
            kind = "Mid-circuit measurement" if name.startswith("measure") else "The instruction"
            raise TNNoiseError(
                f"{kind} {name!r} on qubits {list(targets)} is not supported: it is not a gate "
                "with a definition. Remove it, or give it one."
            )


def _stays_whole(instruction: CircuitInstruction) -> bool:
    """Whether an instruction is read as it stands, and not as its definition."""
    operation = instruction.operation
    if instruction.is_standard_gate():
        return len(instruction.qubits) <= 2
    if instruction.name in ("barrier", "delay", "measure", "reset"):
        return not isinstance(operation, Gate) and not borrows_name(operation)
    return (
        isinstance(operation, Gate)
        and len(instruction.qubits) <= 2
        and not instruction.is_parameterized()
        and not is_ambiguous(operation)
    )
