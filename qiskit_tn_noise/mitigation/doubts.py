"""Reasons to doubt a PUB's values, as sentences by kind. Each is a warning once, and a note."""

import warnings
from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseWarning
from ..execution.conditions import has_timed_delay
from ..transpiler.shielding import unshielded_measurements
from .analysis.remarks import BAD_FIT
from .compiled import CompiledCircuit
from .inputs.request import Request

Doubts = dict[str, str]
OUTDATED = "outdated"

_Z = 3
# The one-qubit gates of IBM's devices. A circuit with no others has met a transpiler.
_NATIVE = {"rz", "sx", "x", "rx", "id", "delay", "barrier", "measure", "reset"}


def warn_of(doubts: Sequence[Doubts], earlier: Sequence[Doubts] | None = None) -> None:
    """Warn of each PUB's doubts, but not of a kind that was said of that PUB earlier."""
    pairs = zip(doubts, earlier or [{}] * len(doubts), strict=True)
    new = (text for own, said in pairs for kind, text in own.items() if kind not in said)
    for text in dict.fromkeys(new):
        warnings.warn(text, TNNoiseWarning, stacklevel=3)


def of_given_fit(noise: NoiseProfile) -> Doubts:
    is_bad = noise.report is not None and noise.report.quality == "bad"
    return {"bad fit": BAD_FIT} if is_bad else {}


def of_age(sentence: str | None) -> Doubts:
    """From what ``execution.provenance`` says of a profile's time and calibration."""
    return {} if sentence is None else {OUTDATED: sentence}


def of_upload(circuit: CompiledCircuit) -> Doubts:
    """Without a backend there is no ``dt`` to give a delay in."""
    is_for_ibm = str(circuit.noise.metadata.get("backend")).startswith("ibm_")
    if circuit.backend is None and is_for_ibm and any(map(has_timed_delay, circuit.cut.layers)):
        return {"delays": "An upload to IBM drops the unit of a delay. Give TEM the backend."}
    return {}


def of_measurements(
    circuit: QuantumCircuit, request: Request, physical_qubits: Sequence[int]
) -> Doubts:
    """Qiskit drops diagonal gates before a measurement. That changes X and Y, though not Z."""
    measured = _measured_in_reach_of_a_transpiler(circuit)
    if not measured:
        return {}
    paulis = np.concatenate([observable.paulis for observable in request.observables])
    reads_x_or_y = ((paulis != 0) & (paulis != _Z)).any(axis=0)
    qubits = sorted(measured.intersection(np.array(physical_qubits)[reads_x_or_y].tolist()))
    if not qubits:
        return {}
    return {
        "measurements": f"The circuit was transpiled with measurements on qubits {qubits}, where "
        "an observable has X or Y. A transpiler may drop gates such as z, rz and cz before a "
        "measurement, which changes those values. Call remove_final_measurements() on the "
        "circuit before you transpile it."
    }


def _measured_in_reach_of_a_transpiler(circuit: QuantumCircuit) -> set[int]:
    if not circuit.num_clbits or not _looks_transpiled(circuit):
        return set()
    return {circuit.find_bit(qubit).index for qubit, _ in unshielded_measurements(circuit)}


def _looks_transpiled(circuit: QuantumCircuit) -> bool:
    # A pass manager leaves this attribute even where it sets no layout. OpenQASM 2 keeps neither.
    if circuit.layout is not None or hasattr(circuit, "_clbit_write_latency"):
        return True
    return all(item.name in _NATIVE for item in circuit.data if len(item.qubits) == 1)
