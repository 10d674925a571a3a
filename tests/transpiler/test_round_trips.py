"""A transpiled circuit is cut in the same way after a copy, a file or ``compose``."""

import io
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, qpy, transpile
from qiskit.circuit.library import ECRGate, XGate
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDynamicalDecoupling
from transpiler.test_cutting import brickwork, checked_cut, cut_into, fake, layers_for

from qiskit_tn_noise import (
    LayerTomography,
    PinLayers,
    TEMEstimator,
    TNNoiseWarning,
    transpile_to_chain,
)
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.simulation import ProfileSimulator, brickwork_layers, realistic_noise
from qiskit_tn_noise.transpiler import Template
from qiskit_tn_noise.transpiler.decoupling import has_decoupling
from qiskit_tn_noise.transpiler.native import Device
from qiskit_tn_noise.transpiler.reading import flatten


def through_qpy(circuit):
    file = io.BytesIO()
    qpy.dump(circuit, file)
    file.seek(0)
    return qpy.load(file)[0]


def through_qasm(circuit):
    return qasm3.loads(qasm3.dumps(circuit))


TRIPS = {
    "copy": QuantumCircuit.copy,
    "qpy": through_qpy,
    "qasm": through_qasm,
    "compose": lambda c: QuantumCircuit(c.num_qubits, c.num_clbits).compose(c),
    "dag": lambda c: dag_to_circuit(circuit_to_dag(c)),
}


def decoupled(circuit, backend, *, everywhere=False, first=()):
    padding = PadDynamicalDecoupling(
        target=backend.target, dd_sequence=[XGate()] * 2, skip_reset_qubits=not everywhere
    )
    return PassManager([*first, ALAPScheduleAnalysis(target=backend.target), padding]).run(circuit)


@cache
def transpiled(name, width, form):
    backend, circuit = fake(name), brickwork(width, 6, np.random.default_rng(0))
    if form == "measured":
        circuit.measure_all()
    if form == "padded":
        options = {"initial_layout": range(width), "optimization_level": 1}  # level 2 turns a cx
        return transpile(circuit, backend, scheduling_method="alap", **options)
    isa = transpile_to_chain(circuit, backend, physical_qubits=range(width))
    if form == "plain":
        return isa
    first = [PinLayers()] * (form == "pinned")
    return decoupled(isa, backend, everywhere=form != "decoupled", first=first)


def learned(circuit, backend):
    layers, chain = layers_for(circuit, backend)
    decouples = has_decoupling(flatten(circuit, Device(backend).seconds))
    return (
        Template(list(map(Layer, layers)), chain, backend).circuit.count_ops(),
        layers,
        chain,
        decouples,
    )


# Manila has no unused qubit, or only one, for a scheduler to pad.
@pytest.mark.parametrize(
    ("name", "width"), [("FakeGuadalupeV2", 4), ("FakeManilaV2", 4), ("FakeManilaV2", 5)]
)
@pytest.mark.parametrize(
    "form", ["plain", "padded", "decoupled", "everywhere", "measured", "pinned"]
)
def test_the_same_layers_are_learned_after_any_trip(name, width, form):
    circuit, backend = transpiled(name, width, form), fake(name)
    expected = learned(circuit, backend)
    assert expected[2] == tuple(range(width))
    assert len(expected[1]) == 2
    assert expected[3] == (form not in ("plain", "padded"))
    for trip in TRIPS.values():
        assert learned(trip(circuit), backend) == expected


def test_decoupling_is_learned_for_a_loaded_circuit_that_fills_the_device():
    circuit = through_qpy(transpiled("FakeManilaV2", 5, "decoupled"))
    experiment = LayerTomography.for_circuits(circuit, fake("FakeManilaV2"), num_settings=20)
    assert [layer.count_ops().get("x") for layer in experiment.layers] == [2, 2]


def test_decoupling_of_a_whole_device_leaves_the_chain_short():
    backend = fake("FakeSherbrooke")
    circuit = through_qpy(transpiled("FakeSherbrooke", 5, "everywhere"))
    assert circuit.count_ops()["x"] > 2 * 122
    experiment = LayerTomography.for_circuits(circuit, backend, num_settings=20)
    assert experiment.physical_qubits == (0, 1, 2, 3, 4)
    assert all(layer.count_ops()["x"] == 2 for layer in experiment.layers)
    assert cut_into(circuit, known_layers=experiment.layers).known == (0, 1)


def test_without_a_backend_a_decoupled_spectator_is_still_left_out():
    circuit = transpiled("FakeManilaV2", 4, "everywhere")
    layers, chain = layers_for(circuit)
    with pytest.warns(TNNoiseWarning, match="delays are left out"):
        cut = cut_into(through_qpy(circuit), physical_qubits=chain, known_layers=layers)
    np.testing.assert_allclose(cut.sheets(), cut_into(circuit).sheets(), atol=1e-12)


@pytest.mark.parametrize("waiting", [[0], [0, 1], [2], [0, 1, 2, 3, 4]])
def test_written_delays_are_not_taken_for_padding(waiting):
    circuit = QuantumCircuit(5)
    circuit.sx([0, 1])
    circuit.cx(0, 1)
    circuit.delay(800, waiting)
    circuit.cx(0, 1)
    cut = checked_cut(circuit, backend=fake("FakeManilaV2"), physical_qubits=range(5))
    assert sum(layer.count_ops().get("delay", 0) for layer in cut.layers) == len(waiting)


def test_ecr_from_openqasm_runs_as_the_standard_gate():
    backend = fake("FakeSherbrooke")
    circuit = transpiled("FakeSherbrooke", 5, "plain")
    loaded = through_qasm(circuit)
    assert not isinstance(loaded.get_instructions("ecr")[0].operation, ECRGate)
    layers, chain = layers_for(loaded, backend)
    # The layers keep the circuit's own gates, as those in stored run folders do.
    assert layers[0][0].operation == loaded.get_instructions("ecr")[0].operation
    gates, expected = (
        Template(list(map(Layer, each)), chain, backend).circuit.get_instructions("ecr")
        for each in (layers, layers_for(circuit, backend)[0])
    )
    assert gates == expected
    assert [isinstance(gate.operation, ECRGate) for gate in gates] == [True] * 4


@pytest.mark.parametrize("device_wide", [False, True])
def test_values_after_openqasm(device_wide):
    layers = [*brickwork_layers(4), QuantumCircuit(4), QuantumCircuit(4)]
    layers[2].cx(0, 1)
    noise = realistic_noise(layers, seed=1)
    backend = ProfileSimulator(noise, engine="numpy")
    circuit = QuantumCircuit(3)
    circuit.ry(0.9, 0)
    circuit.cx([0, 1], [1, 2])
    circuit.rx(0.7, 2)
    isa = transpile(circuit, backend, initial_layout=[0, 1, 2], optimization_level=1)
    loaded, observable = through_qasm(isa), SparsePauliOp("ZII")
    assert (isa.num_qubits, loaded.num_qubits) == (4, 3)
    pub = (loaded, observable.apply_layout(isa.layout) if device_wide else observable)
    data = TEMEstimator(backend, noise, seed=1).run([pub]).result()[0].data
    assert abs(data.evs - Statevector(circuit).expectation_value(observable)) < 4 * data.stds < 0.1
