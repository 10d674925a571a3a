"""The instruction set of a simulated device: the gates of a profile's layers, and IBM's basis."""

from collections import defaultdict

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import InstructionProperties, Target

from ..channels.marginals import process_fidelities
from ..channels.profile import NoiseProfile

# Seconds, typical of superconducting devices. They serve scheduling and cause no noise.
DT = 4e-9
DURATIONS = {"rz": 0, "sx": 8 * DT, "x": 8 * DT, "id": 8 * DT}
GATE_DURATION = 17 * DT
READOUT_DURATION = 390 * DT
SYMMETRIC = ("cz", "cp", "rxx", "ryy", "rzz", "swap", "iswap")


def profile_target(profile: NoiseProfile) -> Target:
    """A target whose reported errors are those of the profile."""
    qubits = profile.physical_qubits
    standard = get_standard_gate_name_mapping()
    target = Target(num_qubits=max(qubits) + 1, dt=DT)
    every = [(qubit,) for qubit in range(target.num_qubits)]
    for name, duration in DURATIONS.items():
        target.add_instruction(
            standard[name], {q: InstructionProperties(duration, 0) for q in every}
        )
    target.add_instruction(standard["delay"], dict.fromkeys(every))
    target.add_instruction(standard["reset"], {q: InstructionProperties(0) for q in every})
    readout = dict(zip(qubits, profile.spam.readout_errors.mean(axis=1).tolist(), strict=True))
    target.add_instruction(
        standard["measure"],
        {q: InstructionProperties(READOUT_DURATION, readout.get(q[0], 1.0)) for q in every},
    )
    gates = {}
    placed = defaultdict[str, dict](dict)
    for layer, channel in zip(profile.frozen_layers, profile.channels, strict=True):
        own = [gate for gate in layer.placed_gates if len(gate.qubits) == 2]
        fidelities = process_fidelities(channel, [tuple(sorted(sites)) for _, sites in own])
        for (gate, (a, b)), fidelity in zip(own, fidelities, strict=True):
            gates[gate.name] = standard.get(gate.name, gate)
            error = float(np.clip(0.8 * (1 - fidelity), 0, 1))  # the average gate infidelity
            properties = InstructionProperties(GATE_DURATION, error)
            placed[gate.name][qubits[a], qubits[b]] = properties
            if gate.name in SYMMETRIC:
                placed[gate.name][qubits[b], qubits[a]] = properties
    for name, gate in gates.items():
        target.add_instruction(gate, placed[name])
    return target
