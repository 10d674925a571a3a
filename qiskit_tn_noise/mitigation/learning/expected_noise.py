"""The noise that a call is planned for: what was learned, and else what the backend reports."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...channels.parameters import SPAM_TERMS, Parameters
from ...channels.profile import NoiseProfile
from ...fitting.solver.layout import initial_parameters
from ...fitting.update import learning_record
from ...fitting.update.learning_record import LearningRecord
from ...fitting.update.profile_parameters import profile_parameters, terms_and_gates
from ...layers import Layer
from ...numerics.graph import Sites
from ...runs.design import LayerSet
from ...transpiler.native import Device

# Where a backend reports nothing: about the medians of IBM's devices.
_TYPICAL_GATE_ERROR = 5e-3
_TYPICAL_PULSE_ERROR = 2.5e-4
_TYPICAL_READOUT_ERROR = 0.015
_TYPICAL_IDLE_DECAY = 1e-3
# No backend reports these. Bases are chosen for the terms that the forecast has, so it needs them.
_CROSSTALK_RATE = 2e-5
_ANGLES = {"H:Z": 0.005, "H:ZZ": 0.01}
_PREPARATION_SHARE = 0.2
# What is reported as dead keeps this much of its signal, so that its noise can still be written.
_LEAST_SIGNAL = 1e-3
# A sheet of one-qubit gates has two pulses.
_PULSES = 2


def expected_noise(base: NoiseProfile | None, layer_set: LayerSet, device: Device) -> NoiseProfile:
    """A profile of the local model. Its first layers are those of ``base``."""
    layers, physical_qubits, graph = layer_set
    if base is None:
        parameters = initial_parameters(graph, layers, "local", None)
        parameters.values[parameters.spam_span] = _reported_spam(device, physical_qubits).ravel()
        metadata = {}
    else:
        parameters = profile_parameters(base, layers, graph)
        parameters = replace(parameters, factor=parameters.factor[:0])
        metadata = dict(base.metadata)
    known = LearningRecord([], [], []) if base is None else LearningRecord.of(base)
    first_new = len(known.shots)
    metadata[learning_record.KEY] = replace(
        known, shots=known.shots + [0] * len(layers[first_new:])
    ).to_dict()
    for layer in range(first_new, len(layers)):
        _put_reported(parameters, layer, layers, physical_qubits, device)
    return NoiseProfile(
        layers,
        parameters.channels(),
        spam=parameters.spam(),
        physical_qubits=physical_qubits,
        edges=graph.couplers,
        parameters=parameters,
        metadata=metadata,
    )


def _reported(device: Device, name: str, qubits: Sequence[int], typical: float) -> float:
    error = device.reported(name, tuple(qubits), "error")
    return typical if error is None or not np.isfinite(error) else error


def _reported_spam(device: Device, physical_qubits: Sequence[int]) -> np.ndarray:
    errors = [_reported(device, "measure", [q], _TYPICAL_READOUT_ERROR) for q in physical_qubits]
    shares = {"preparation": _PREPARATION_SHARE} | dict.fromkeys(
        ["flip:0", "flip:1"], 1 - _PREPARATION_SHARE
    )
    return np.outer(np.minimum(errors, 0.5), [shares.get(term, 0.0) for term in SPAM_TERMS])


def _put_reported(
    parameters: Parameters,
    index: int,
    layers: Sequence[Layer],
    physical_qubits: Sequence[int],
    device: Device,
) -> None:
    rates, idle = _gate_rates(layers[index], physical_qubits, device)
    idling = [_idling(device, *pair) for pair in zip(physical_qubits, idle, strict=True)]
    signs = np.random.default_rng(index).choice([-1, 1], len(parameters.values))
    for place, ((own, sites, name), gate) in enumerate(terms_and_gates(parameters, layers)):
        if own != index:
            continue
        value = signs[place] * _ANGLES.get(name, 0.0)
        if name[0] == "S":
            value = rates[gate] if gate else _CROSSTALK_RATE
            value += rates[sites] if len(sites) == 1 else 0.0
        if len(sites) == 1:
            value += idling[sites[0]].get(name, 0.0)
        parameters.values[place] = value


def _gate_rates(
    layer: Layer, physical_qubits: Sequence[int], device: Device
) -> tuple[dict[Sites, float], np.ndarray]:
    """The rate of each Pauli error on each gate and site, and the seconds that each site waits."""
    rates = {
        (site,): _PULSES * _pauli_rate(_reported(device, "sx", [qubit], _TYPICAL_PULSE_ERROR), 1)
        for site, qubit in enumerate(physical_qubits)
    } | dict.fromkeys(layer.couplers, 0.0)
    clocks = np.zeros(len(physical_qubits))
    busy = np.zeros(len(physical_qubits))
    for operation, sites in device.native_operations(layer, physical_qubits):
        if operation.name in ("barrier", "rz"):
            continue
        qubits = tuple(physical_qubits[site] for site in sites)
        seconds = device.seconds(operation, qubits)
        clocks[list(sites)] = clocks[list(sites)].max() + seconds
        if operation.name != "delay":
            busy[list(sites)] += seconds
            typical = _TYPICAL_GATE_ERROR if len(sites) == 2 else _TYPICAL_PULSE_ERROR
            error = _reported(device, operation.name, qubits, typical)
            rates[tuple(sorted(sites))] += _pauli_rate(error, len(sites))
    return rates, clocks.max() - busy


def _pauli_rate(error: float, width: int) -> float:
    """The rate of each Pauli in depolarizing noise of this average gate error."""
    dimension = 2**width
    signal = max(1 - error * dimension / (dimension - 1), _LEAST_SIGNAL)
    return float(-np.log(signal) / dimension**2)


def _idling(device: Device, qubit: int, seconds: float) -> dict[str, float]:
    """The relaxation and dephasing of a qubit that waits. A gate's error holds its own."""
    listed = None if device.target is None else device.target.qubit_properties
    t1, t2 = (getattr(listed[qubit], name, None) if listed else None for name in ("t1", "t2"))
    if not t1 or not t2:
        return {"T:Z": _TYPICAL_IDLE_DECAY, "S:Z": _TYPICAL_IDLE_DECAY / 4}
    return {"T:Z": seconds / t1, "S:Z": seconds * max(1 / t2 - 1 / (2 * t1), 0) / 2}
