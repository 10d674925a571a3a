"""The drives that make up each gate, with their coherent errors."""

from math import cos, pi, sin
from typing import NamedTuple

from .calibration import Calibration, coupler
from .schedule import TimedGate
from .values import Values

X_AXIS = (1.0, 0.0, 0.0)
Z_AXIS = (0.0, 0.0, 1.0)


class Pulse(NamedTuple):
    """A constant drive between two times, in samples of ``dt``.

    Attributes:
        generator: ``"axis"`` turns one qubit about ``axis``. ``"zx"`` turns the second qubit
            about it, backwards if the first is 1. ``"zz"`` is ``rzz``, and ``"11"`` is ``cp``.
        angle: The whole pulse turns by this, plus ``gain`` times the swept angle in ``column``.
    """

    generator: str
    qubits: tuple[int, ...]
    start: float
    stop: float
    angle: float
    axis: tuple[float, float, float] = Z_AXIS
    gain: float = 0.0
    column: int = -1

    @property
    def largest_angle(self) -> float:
        return abs(self.angle) + (pi * abs(self.gain) if self.column >= 0 else 0.0)


def pulses_of(gate: TimedGate, calibration: Calibration, values: Values) -> list[Pulse]:
    """A gate's pulses in time order. That of ``rz`` takes no time and is exact."""
    name, qubits, start, stop, angle, column = gate
    if name == "rz":
        return [Pulse("axis", qubits, start, stop, angle, Z_AXIS, 1.0, column)]
    if name in ("sx", "x"):
        return [_x_pulse(name, qubits[0], start, stop, values)]
    if name == "rx":
        gain = 1 + values["sx_angle"][qubits[0]] / (pi / 2)
        axis = _tilted_axis(qubits[0], values)
        return [Pulse("axis", qubits, start, stop, gain * angle, axis, gain, column)]
    gain = 1 + values["gate_angle"][coupler(qubits)] / (pi / 2)
    if name == "cz":
        return [Pulse("11", qubits, start, stop, gain * pi)]
    if name == "rzz":
        return [Pulse("zz", qubits, start, stop, gain * angle, Z_AXIS, gain, column)]
    return _cross_resonance(gate, gain, calibration, values)


def _cross_resonance(
    gate: TimedGate, gain: float, calibration: Calibration, values: Values
) -> list[Pulse]:
    """``ecr``: two opposite ZX drives around an echo of the control. ``cx`` adds pulses before."""
    control, target = gate.qubits
    start = float(gate.start)
    pulse_length = round(calibration.gates["sx", (control,)][0] / calibration.dt)
    # A reported duration may be too short to hold whole pulses.
    length = min(max(pulse_length, 1), (gate.stop - start) / 4)
    before = []
    if gate.name == "cx":
        before = [
            Pulse("axis", (control,), start, start, pi / 2),
            _x_pulse("x", control, start, start + length, values),
            _x_pulse("sx", target, start, start + length, values),
        ]
        start += length
    echo_start = (start + gate.stop - length) / 2
    echo_stop = echo_start + length
    return [
        *before,
        Pulse("zx", gate.qubits, start, echo_start, gain * pi / 4, X_AXIS),
        _x_pulse("x", control, echo_start, echo_stop, values),
        Pulse("zx", gate.qubits, echo_stop, gate.stop, -gain * pi / 4, X_AXIS),
    ]


def _x_pulse(name: str, qubit: int, start: float, stop: float, values: Values) -> Pulse:
    angle = (pi if name == "x" else pi / 2) + values[f"{name}_angle"][qubit]
    return Pulse("axis", (qubit,), start, stop, angle, _tilted_axis(qubit, values))


def _tilted_axis(qubit: int, values: Values) -> tuple[float, float, float]:
    tilt = values["axis_tilt"][qubit]
    return cos(tilt), 0.0, sin(tilt)
