"""Fast Aer simulators for a few qubits of a large noisy device.

Aer converts its whole noise model at every call, which takes seconds for a 133-qubit backend.
"""

import copy
from collections import Counter
from functools import lru_cache
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Qubit
from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Kraus
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError, RelaxationNoisePass

from ..numerics.graph import Sites
from .sweep_engine import SweepEngine, small_groups

# A density matrix of this width takes 1 GiB, and a state vector of the next 256 MiB.
MAX_DENSITY_MATRIX_QUBITS = 13
MAX_STATEVECTOR_QUBITS = 24
# A density matrix with this many entries costs as much as one noisy trajectory.
ENTRIES_PER_TRAJECTORY = 8000
# Up to this width, Aer's time goes into handling gates and not into the state.
PART_QUBITS = 4
# For fewer bindings Aer is as quick.
_FEWEST_FOR_SWEEP_ENGINE = 4
# Aer has no public view of a noise model's errors.
_HOOKS = (
    "_custom_noise_passes",
    "_default_quantum_errors",
    "_default_readout_error",
    "_local_quantum_errors",
    "_local_readout_errors",
)


def is_aer(backend: BackendV2) -> bool:
    return isinstance(backend, AerSimulator)


def simulator_for(
    backend: BackendV2, circuit: QuantumCircuit, shots: int, cache: dict[tuple, Any]
) -> tuple[BackendV2, dict[str, Any]]:
    """What to run a circuit on, and with which options, to get the backend's own statistics.

    A backend with a ``run`` of its own is returned as it is.
    """
    if not _is_stock(backend):
        return backend, {}
    couplers = Counter(
        frozenset(item.qubits)
        for item in circuit.data
        if len(item.qubits) == 2 and item.name != "barrier"
    )
    qubits = _used_qubits(circuit)
    if (qubits,) not in cache:
        cache[qubits,] = _noise_on(backend, qubits)
    model = cache[qubits,]
    method = getattr(backend.options, "method", None) or "automatic"
    if method == "automatic":
        method = _cheapest_method(len(qubits), couplers, shots, model.is_ideal())
        gates = {item.name for item in circuit.data} - {"barrier", "measure", "delay"}
        if not gates <= _gates_of(method):
            method = "automatic"
    if (qubits, method) not in cache:
        simulator = AerSimulator()
        if is_aer(backend):
            stock = dict(simulator.options.items())
            changed = {k: v for k, v in backend.options.items() if k in stock and v is not stock[k]}
            simulator.set_options(**changed)
        simulator.set_options(noise_model=_as_kraus(model) if method == "density_matrix" else model)
        simulator.set_max_qubits(max(qubits) + 1)
        cache[qubits, method] = simulator
    options: dict[str, Any] = {"method": method}
    if method == "density_matrix" and 5 <= len(qubits) <= 7:  # Aer fuses gates from 8 on
        options |= {"fusion_threshold": 1, "fusion_max_qubit": 2}
    return cache[qubits, method], options


def independent_parts(backend: BackendV2, circuit: QuantumCircuit) -> list[QuantumCircuit]:
    """The circuit as pieces that no gate and no noise joins, each with all the classical bits.

    Repeats of one layer entangle only pairs, so their cost then grows linearly with the width.
    """
    if not _is_stock(backend) or not _follows_gates(getattr(backend.options, "noise_model", None)):
        return [circuit]
    items = [item for item in circuit.data if item.name != "barrier"]
    joined = {qubit: {qubit} for item in items for qubit in item.qubits}
    for qubits in {item.qubits for item in items if len(item.qubits) > 1}:
        block = set().union(*(joined[qubit] for qubit in qubits))
        joined.update(dict.fromkeys(block, block))
    parts: list[QuantumCircuit] = []
    part_of: dict[Qubit, QuantumCircuit] = {}
    room = 0
    for qubit, block in joined.items():
        if qubit not in part_of:
            if len(block) > room:
                parts.append(circuit.copy_empty_like())
                room = PART_QUBITS
            part_of.update(dict.fromkeys(block, parts[-1]))
            room -= len(block)
    if len(parts) == 1:
        return [circuit]
    for item in items:
        part_of[item.qubits[0]].append(item, copy=False)
    return parts


def sweep_engine_for(
    backend: BackendV2, circuit: QuantumCircuit, bindings: int, cache: dict[tuple, Any]
) -> tuple[SweepEngine, list[Sites]] | None:
    """The quicker engine and its groups of qubits, if the sweep suits it."""
    if bindings < _FEWEST_FOR_SWEEP_ENGINE or not _is_stock(backend):
        return None
    if not _follows_gates(getattr(backend.options, "noise_model", None)):
        return None
    if (groups := small_groups(circuit)) is None:
        return None
    qubits = _used_qubits(circuit)
    if (qubits, SweepEngine) not in cache:
        cache[qubits, SweepEngine] = SweepEngine(_noise_on(backend, qubits))
    return cache[qubits, SweepEngine], [group for group in groups if group[0] in qubits]


def _used_qubits(circuit: QuantumCircuit) -> frozenset[int]:
    used = {qubit for item in circuit.data for qubit in item.qubits}
    return frozenset(circuit.find_bit(qubit).index for qubit in used)


def _follows_gates(model: NoiseModel | None) -> bool:
    """Whether all of a model's noise acts on the qubits of one gate or measurement."""
    return model is None or (
        "barrier" not in model.noise_instructions
        and all(len(where) == 1 for where in model._local_readout_errors)
        and all(isinstance(extra, RelaxationNoisePass) for extra in model._custom_noise_passes)
    )


@lru_cache(maxsize=1)
def _has_hooks() -> bool:
    model = NoiseModel()
    return all(hasattr(model, name) for name in _HOOKS)


def _is_stock(backend: BackendV2) -> bool:
    if not _has_hooks():
        return False  # the backend's own ``run`` is slower, and needs nothing private
    if is_aer(backend):
        return type(backend) is AerSimulator and "run" not in vars(backend)
    owner = getattr(backend.run, "__qualname__", "")
    return owner in ("FakeBackendV2.run", "GenericBackendV2.run")


@lru_cache
def _gates_of(method: str) -> set[str]:
    return set(AerSimulator(method=method).configuration().basis_gates)


def _cheapest_method(width: int, couplers: Counter, shots: int, ideal: bool) -> str:
    if (
        not ideal
        and width <= MAX_DENSITY_MATRIX_QUBITS
        and 4**width <= ENTRIES_PER_TRAJECTORY * shots
    ):
        return "density_matrix"
    in_pairs = len(set().union(*couplers)) == 2 * len(couplers)
    entanglement = 1 if in_pairs else min(max(couplers.values()), width // 2)
    # A matrix product state costs its bond cubed, and has a large overhead.
    if width <= min(3 * entanglement + 7, MAX_STATEVECTOR_QUBITS):
        return "statevector"
    return "matrix_product_state"


def _noise_on(backend: BackendV2, qubits: frozenset[int]) -> NoiseModel:
    model = getattr(backend.options, "noise_model", None)
    if model is None:
        ideal = is_aer(backend) or not getattr(backend, "_noise_info", True)
        return NoiseModel() if ideal else _reported_noise(backend, qubits)
    cut = copy.copy(model)
    cut._local_quantum_errors = {
        name: {where: error for where, error in errors.items() if qubits.issuperset(where)}
        for name, errors in model._local_quantum_errors.items()
    }
    cut._local_readout_errors = {
        where: error
        for where, error in model._local_readout_errors.items()
        if qubits.issuperset(where)
    }
    return cut


def _reported_noise(backend: BackendV2, qubits: frozenset[int]) -> NoiseModel:
    """The model that a fake backend runs with, built only where it is needed."""
    full = backend.target
    target = Target(num_qubits=full.num_qubits, dt=full.dt, qubit_properties=full.qubit_properties)
    for name, places in full.items():
        kept = {where: v for where, v in places.items() if where and qubits.issuperset(where)}
        if kept:
            target.add_instruction(full.operation_from_name(name), kept, name=name)
    part = copy.copy(backend)
    part._target = target
    generic = isinstance(backend, GenericBackendV2)
    # This runs on a job's thread, where a filter of warnings would hide those of the user's too.
    model = NoiseModel.from_backend(part, readout_error=generic)
    if not generic:
        # The target holds only the mean of the two readout errors.
        properties = backend.properties()
        for qubit in qubits:
            reported = properties.qubit_property(qubit)
            up, down = (
                reported.get(name, reported.get("readout_error", (0,)))[0]
                for name in ("prob_meas1_prep0", "prob_meas0_prep1")
            )
            model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    return model


def _as_kraus(model: NoiseModel) -> NoiseModel:
    """Each mixture of circuits as one channel, which Aer would otherwise redo for every setting."""

    def convert(error: QuantumError) -> QuantumError:
        if not isinstance(error, QuantumError) or error.size == 1 or error.num_qubits > 2:
            return error
        return QuantumError(Kraus(error.to_quantumchannel()))

    converted = copy.copy(model)
    converted._local_quantum_errors = {
        name: {where: convert(error) for where, error in errors.items()}
        for name, errors in model._local_quantum_errors.items()
    }
    return converted
