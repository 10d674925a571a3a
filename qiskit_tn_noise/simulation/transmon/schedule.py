"""A circuit as gates in time. Each runs as late as it can, as on IBM's devices."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Parameter, ParameterExpression

from ...errors import TNNoiseError
from .calibration import Calibration

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}

Angle = TypeVar("Angle", float, np.ndarray)


class TimedGate(NamedTuple):
    """A gate between two times, in samples of ``dt``.

    Its angle, if it has one, is ``angle`` plus the ``column`` of :meth:`GateSchedule.angles`.
    """

    name: str
    qubits: tuple[int, ...]
    start: int
    stop: int
    angle: float
    column: int


@dataclass(frozen=True)
class GateSchedule:
    """What happens in one shot.

    Attributes:
        gates: In the circuit's order, without delays and barriers.
        readout_start: When all qubits are read, in samples of ``dt``.
        qubits: Those that have a gate or are read, ascending. All others stay in 0.
        measured: The qubit that each classical bit reads.
        expressions: The angles that depend on parameters, as an index into ``parameters`` or
            else as an expression.
    """

    gates: list[TimedGate]
    readout_start: int
    qubits: list[int]
    measured: dict[int, int]
    parameters: list[Parameter]
    expressions: list[int | ParameterExpression]

    def angles(self, values: np.ndarray) -> np.ndarray:
        """For values ``(bindings, parameters)``, the expressions and a last column of zeros."""
        angles = np.zeros((len(values), len(self.expressions) + 1))
        plain = {k: index for k, index in enumerate(self.expressions) if isinstance(index, int)}
        angles[:, list(plain)] = values[:, list(plain.values())]
        for column, expression in enumerate(self.expressions):
            if not isinstance(expression, int):
                own = list(expression.parameters)
                rows = values[:, [self.parameters.index(parameter) for parameter in own]].tolist()
                angles[:, column] = [
                    expression.bind_all(dict(zip(own, row, strict=True))) for row in rows
                ]
        return _within_half_turn(angles)


def schedule_circuit(circuit: QuantumCircuit, calibration: Calibration) -> GateSchedule:
    """Place every gate in time, or refuse what the device cannot run."""
    parameters = list(circuit.parameters)
    parameter_index = {parameter: index for index, parameter in enumerate(parameters)}
    qubit_index = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    expressions: list[int | ParameterExpression] = []
    gates: list[TimedGate] = []
    measured: dict[int, int] = {}
    readout_starts: list[int] = []
    used: set[int] = set()
    readout = _samples_of_readout(calibration)
    # Going backwards from time 0: when each qubit's next instruction starts.
    next_start = [0] * circuit.num_qubits
    for item in reversed(circuit.data):
        name = item.name
        qubits = tuple([qubit_index[qubit] for qubit in item.qubits])
        stop = min([next_start[qubit] for qubit in qubits], default=0)
        if name not in ("barrier", "delay", "measure"):
            stop = min(stop, -readout)  # also on a qubit that is not read
        start = stop - _samples(item, qubits, calibration)
        for qubit in qubits:
            next_start[qubit] = start
        if name in ("barrier", "delay"):
            continue
        if name == "measure":
            if qubits[0] in used:
                raise TNNoiseError(
                    f"Qubit {qubits[0]} is used after it is measured. The transmon simulator "
                    "measures each qubit once, at the end."
                )
            measured.setdefault(circuit.find_bit(item.clbits[0]).index, qubits[0])
            readout_starts.append(start)
        elif name != "id":
            angle = item.params[0] if item.params else 0.0
            column = -1
            if isinstance(angle, ParameterExpression) and angle.parameters:
                column = len(expressions)
                expressions.append(parameter_index[angle] if angle.is_symbol() else angle)
                angle = 0.0
            if not np.isfinite(angle := float(angle)):
                raise TNNoiseError(f"The angle of {name} on {list(qubits)} is {angle}.")
            gates.append(TimedGate(name, qubits, start, stop, _within_half_turn(angle), column))
        used.update(qubits)
    beginning = min(next_start, default=0)
    return GateSchedule(
        gates=[
            TimedGate(name, qubits, start - beginning, stop - beginning, angle, column)
            for name, qubits, start, stop, angle, column in reversed(gates)
        ],
        readout_start=max([*readout_starts, *(gate.stop for gate in gates)], default=0) - beginning,
        qubits=sorted(used),
        measured=measured,
        parameters=parameters,
        expressions=expressions,
    )


def _within_half_turn(angle: Angle) -> Angle:
    """The same rotation by at most pi, which is the one that a device would drive."""
    return np.pi - (np.pi - angle) % (2 * np.pi)


def _samples_of_readout(calibration: Calibration) -> int:
    return round(calibration.readout_duration / calibration.dt)


def _samples(item: CircuitInstruction, qubits: tuple[int, ...], calibration: Calibration) -> int:
    """The duration of an instruction."""
    name = item.name
    if name == "barrier":
        return 0
    if max(qubits, default=0) >= calibration.num_qubits:
        raise TNNoiseError(
            f"The circuit uses qubit {max(qubits)}, but the device has {calibration.num_qubits}."
        )
    if name == "rz":
        return 0
    if name == "measure":
        return _samples_of_readout(calibration)
    if name == "delay":
        unit = item.operation.unit
        if item.is_parameterized() or unit not in ("dt", *SECONDS):
            raise TNNoiseError("A delay must have a fixed duration. Give one circuit for each.")
        sample = 1.0 if unit == "dt" else calibration.dt / SECONDS[unit]
        return round(float(item.params[0]) / sample)
    if (name, qubits) not in calibration.gates:
        raise TNNoiseError(
            f"The device has no {name!r} on qubits {list(qubits)}. Transpile the circuit for "
            "it; resets and control flow are not simulated."
        )
    return max(1, round(calibration.gates[name, qubits][0] / calibration.dt))
