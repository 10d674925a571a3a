"""Device time, by IBM's formula.

A job costs its overhead, each binding its loading, and each shot the wait, the reset and the
circuit. The queue is free. A session is billed by the wall clock instead.
"""

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from ..transpiler.native import Device
from .angles import Angles

#: A circuit, its parameter values ``(settings, parameters)``, and the shots of each setting.
Pub = tuple[QuantumCircuit, Angles, int]

# IBM's usual wait between shots, and its rule of thumb for loading a job.
REPETITION_DELAY = 250e-6
JOB_OVERHEAD = 2.0
# Inferred from the circuit layers a second (CLOPS) that IBM publishes.
BINDING_SECONDS = 3e-3

WALL_CLOCK = "A session is billed by the wall clock, and not by the device time."


def copies_needed(shots: int, binding_shots: int | None) -> int:
    """How many bindings it takes to give a setting its shots."""
    return 1 if binding_shots is None else -(-shots // binding_shots)


def shots_taken(shots: int, binding_shots: int | None) -> int:
    """A setting's shots, once they are rounded up to whole bindings."""
    return copies_needed(shots, binding_shots) * (binding_shots or shots)


def wait_seconds(backend: BackendV2 | None, rep_delay: float | None) -> float:
    """The wait between two shots: ``rep_delay``, or else the backend's own."""
    if rep_delay is not None:
        return rep_delay
    return getattr(backend, "default_rep_delay", None) or REPETITION_DELAY


def shot_seconds(
    pubs: Sequence[Pub], backend: BackendV2 | None, rep_delay: float | None
) -> np.ndarray:
    """The time from one shot of each PUB to the next."""
    device = Device.of(backend)
    circuits = {id(circuit): circuit for circuit, _, _ in pubs}
    durations = {key: _duration(circuit, device) for key, circuit in circuits.items()}
    running = np.array([durations[id(circuit)] for circuit, _, _ in pubs])
    return wait_seconds(backend, rep_delay) + running


def _duration(circuit: QuantumCircuit, device: Device) -> float:
    """The seconds of the reset and of the circuit's longest path."""
    index = {qubit: position for position, qubit in enumerate(circuit.qubits)}
    clocks: dict[int, float] = {}
    for item in circuit.data:
        if item.name == "rz":  # a change of frame
            continue
        qubits = tuple(index[qubit] for qubit in item.qubits)
        start = max(clocks.get(qubit, 0.0) for qubit in qubits)
        clocks.update(dict.fromkeys(qubits, start + device.seconds(item.operation, qubits)))
    resets = (device.reported("reset", (qubit,), "duration") or 0.0 for qubit in clocks)
    return max(resets, default=0.0) + max(clocks.values(), default=0.0)
