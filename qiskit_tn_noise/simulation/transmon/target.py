"""The instruction set of a simulated device, with the errors that a calibration would find."""

from collections import defaultdict

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from .calibration import Calibration
from .values import Values, gate_error


def build_target(calibration: Calibration, values: Values) -> Target:
    qubits = range(calibration.num_qubits)
    target = Target(
        num_qubits=len(qubits),
        dt=calibration.dt,
        qubit_properties=[_lifetimes(values, qubit) for qubit in qubits],
    )
    placed: dict[str, dict] = defaultdict(dict)
    for (name, where), (duration, reported) in calibration.gates.items():
        # IBM marks a gate that does not work with an error of 1.
        error = 1.0 if reported >= 1 else gate_error(values, name, where, duration)
        placed[name][where] = InstructionProperties(duration, error)
    for qubit in qubits:
        misread = (values["readout_error_0"][qubit] + values["readout_error_1"][qubit]) / 2
        error = min(1.0, misread + values["preparation_error"][qubit])
        placed["measure"][qubit,] = InstructionProperties(calibration.readout_duration, error)
        placed["rz"][qubit,] = InstructionProperties(0.0, 0.0)
        placed["delay"][qubit,] = None
    standard = get_standard_gate_name_mapping()
    for name, places in placed.items():
        target.add_instruction(standard[name], places)
    return target


def _lifetimes(values: Values, qubit: int) -> QubitProperties:
    """T1, and T2 as an echo measures it. One that is infinite is not reported."""
    t1 = values["t1"][qubit]
    coherence_rate = 1 / (2 * t1) + 1 / values["t_phi"][qubit]
    return QubitProperties(
        t1=t1 if np.isfinite(t1) else None, t2=1 / coherence_rate if coherence_rate else None
    )
