"""A circuit as a flat list of unitary operations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, ControlFlowOp, Gate, Instruction

from ...errors import TNNoiseError


class PlacedV1(NamedTuple):
    """A gate, barrier or delay on qubits given by index."""

    operation: Instruction
    qubits: tuple[int, ...]


@dataclass(frozen=True)
class FlatCircuitV1:
    """A circuit with composite instructions expanded and final measurements set aside.

    Attributes:
        operations: Barriers, delays, and gates on one or two qubits, in time order.
        measurements: The qubit that each classical bit reads.
        active: The qubits that have a gate.
        scheduled: Whether the delays are a scheduler's padding.
    """

    operations: list[PlacedV1]
    measurements: dict[int, int]
    active: set[int]
    scheduled: bool


def flatten(circuit: QuantumCircuit) -> FlatCircuitV1:
    """Read a circuit, and refuse by name what is not unitary."""
    if not isinstance(circuit, QuantumCircuit) or not circuit.num_qubits:
        raise TNNoiseError(f"Expected a QuantumCircuit with qubits, not {circuit!r}.")
    operations, measurements = [], {}
    measured: set[int] = set()
    active: set[int] = set()
    waiting: set[int] = set()
    for operation, qubits, clbits in _expand(
        circuit, range(circuit.num_qubits), range(circuit.num_clbits)
    ):
        if operation.name == "measure":
            measurements[clbits[0]] = qubits[0]
            measured.add(qubits[0])
        elif operation.name == "delay":
            waiting.add(qubits[0])
            if qubits[0] not in measured:
                operations.append(PlacedV1(operation, qubits))
        elif operation.name == "barrier":
            operations.append(PlacedV1(operation, qubits))
        elif early := measured.intersection(qubits):
            raise TNNoiseError(
                f"Mid-circuit measurement is not supported: qubit {min(early)} has "
                f"{operation.name!r} after a measure. Move measurements to the end."
            )
        else:
            active.update(qubits)
            operations.append(PlacedV1(operation, qubits))
    # Copies and files lose the start times, but only a scheduler pads unused qubits.
    scheduled = _has_start_times(circuit) or bool(active and circuit.layout and waiting - active)
    return FlatCircuitV1(operations, measurements, active, scheduled)


def _has_start_times(circuit: QuantumCircuit) -> bool:
    try:
        return circuit.op_start_times is not None
    except AttributeError:
        return False


def _expand(
    circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int], within: str = ""
) -> Iterator[tuple[Instruction, tuple[int, ...], list[int]]]:
    index = dict(zip(circuit.qubits, qubits, strict=True))
    for instruction in circuit.data:
        operation, name = instruction.operation, instruction.name
        targets = tuple(index[qubit] for qubit in instruction.qubits)
        bits = [clbits[circuit.find_bit(bit).index] for bit in instruction.clbits]
        if name == "box":
            yield Barrier(len(targets)), targets, []
            yield from _expand(operation.blocks[0], targets, bits, within)
            yield Barrier(len(targets)), targets, []
        elif isinstance(operation, ControlFlowOp) or name in ("store", "break_loop"):
            raise TNNoiseError(
                f"Control flow is not supported: the circuit has {name!r}. Unroll it into gates."
            )
        elif name == "reset":
            raise TNNoiseError(
                f"Reset is not supported: the circuit has 'reset'{within} on qubit {targets[0]}. "
                "Remove it; every qubit starts in 0."
            )
        elif not targets:
            continue
        elif name in ("barrier", "delay", "measure") or (
            isinstance(operation, Gate)
            and len(targets) <= 2
            and (instruction.is_standard_gate() or not instruction.is_parameterized())
        ):
            yield operation, targets, bits
        elif getattr(operation, "definition", None) is not None:
            yield from _expand(operation.definition, targets, bits, within or f" in {name!r}")
        elif hasattr(operation, "to_circuit"):
            yield from _expand(operation.to_circuit(), targets, bits, within)
        else:
            kind = "Mid-circuit measurement" if name.startswith("measure") else "The instruction"
            raise TNNoiseError(
                f"{kind} {name!r} on qubits {list(targets)} is not supported: it is not a gate "
                "with a definition. Remove it, or transpile the circuit first."
            )
