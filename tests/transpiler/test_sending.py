"""What a template holds is valid for the target, and is still the same after an upload."""

import io

import numpy as np
import pytest
from execution.conftest import api  # noqa: F401
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Parameter
from qiskit.circuit.library import CZGate, RXGate, get_standard_gate_name_mapping
from qiskit.quantum_info import Operator, random_unitary
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from reference import brick_layer
from transpiler.test_cutting import fake, operator_on

from qiskit_tn_noise import (
    Channel,
    LayerTomography,
    NoiseProfile,
    TEMEstimator,
    TNNoiseError,
)
from qiskit_tn_noise.layers import Layer, check_layers
from qiskit_tn_noise.transpiler import Template, cut_circuit
from qiskit_tn_noise.transpiler.dead_places import dead_places
from qiskit_tn_noise.transpiler.decoupling import decoupled
from qiskit_tn_noise.transpiler.native import Device

CHAIN = [0, 1, 2]


def waiting(duration=2, unit="us"):
    layer = QuantumCircuit(3)
    layer.cz(0, 1)
    layer.delay(duration, 2, unit)
    return layer


def line(names=("rz", "sx", "x", "measure", "delay"), **timing):
    target = Target(num_qubits=3, **timing)
    for name in names:
        places = dict.fromkeys((qubit,) for qubit in CHAIN)
        target.add_instruction(get_standard_gate_name_mapping()[name], places)
    target.add_instruction(CZGate(), dict.fromkeys([(0, 1), (1, 2)]))
    return target


def uploaded(layer, backend):
    file = io.BytesIO()
    qpy.dump(Template(check_layers(layer), CHAIN, backend).circuit, file)
    return qpy.load(io.BytesIO(file.getvalue()))[0]


def delays(circuit):
    return [(item.params[0], item.operation.unit) for item in circuit.get_instructions("delay")]


@pytest.mark.parametrize(
    ("name", "duration", "unit", "sent"),
    [
        ("FakeTorino", 2, "us", [500]),  # dt is 4 ns, and the shortest delay has two
        ("FakeTorino", 1e-7, "s", [25]),
        ("FakeTorino", 1, "dt", [2]),
        ("FakeTorino", 0, "ns", []),
        ("FakeKyiv", 0.003, "ms", [13504]),  # dt is 2/9 ns; multiples of 16 from 64 are valid
        ("FakeKyiv", 100, "dt", [96]),
        ("FakeKyiv", 500, "ps", [64]),
    ],
)
def test_a_delay_arrives_as_the_nearest_valid_one(name, duration, unit, sent):
    circuit = uploaded(waiting(duration, unit), fake(name))
    assert delays(circuit) == [(length, "dt") for length in sent]


@pytest.mark.parametrize("duration", [np.nan, np.inf])
def test_a_delay_that_is_not_finite_is_refused(duration):
    for read in (check_layers, cut_circuit):
        with pytest.raises(TNNoiseError, match="delay has the duration"):
            read(waiting(duration).compose(brick_layer(3, 1)))


def test_delays_suit_both_pulses_and_readouts():
    target = line(dt=1e-9, pulse_alignment=4, acquire_alignment=6, min_length=20)
    assert delays(uploaded(waiting(40, "ns"), target)) == [(36, "dt")]
    assert delays(uploaded(waiting(4, "dt"), target)) == [(24, "dt")]
    layer = QuantumCircuit(3)
    layer.delay(130, 0)
    layer.cz(0, 1)
    echo = decoupled(Layer(layer), CHAIN, Device(target))
    assert delays(uploaded(echo, target))[-3:] == [(24, "dt"), (48, "dt"), (24, "dt")]


def test_a_delay_inside_a_gate_is_converted_too():
    layer = QuantumCircuit(3)
    layer.append(waiting().to_instruction(), CHAIN)
    assert delays(uploaded(layer, fake("FakeTorino"))) == [(500, "dt")]


def test_a_local_simulator_gets_a_delay_as_written():
    backend = AerSimulator.from_backend(fake("FakeManilaV2"))
    assert delays(Template([Layer(waiting())], CHAIN, backend).circuit) == [(2, "us")]


def test_without_dt_a_target_keeps_the_unit_and_a_device_of_ibm_is_refused():
    assert delays(Template([Layer(waiting())], CHAIN, line()).circuit) == [(2, "us")]
    device = FakeManilaV2()
    device.target.dt = None
    with pytest.raises(TNNoiseError, match='unit="dt"'):
        uploaded(waiting(), device)
    assert delays(uploaded(waiting(160, "dt"), device)) == [(160, "dt")]


def test_what_the_target_lacks_is_refused():
    with pytest.raises(TNNoiseError, match=r"cannot run 'delay' on qubits \[2\]"):
        uploaded(waiting(), line(["rz", "sx", "measure"], dt=1e-9))
    target = line(["rz", "measure"])
    places = dict.fromkeys((qubit,) for qubit in CHAIN)
    target.add_instruction(RXGate(Parameter("t")), places, angle_bounds=[(0, 2)])
    layer = QuantumCircuit(3)
    layer.rx(1.5, 1)
    assert Device(target).translate(own := Layer(layer), CHAIN) is own
    layer.rx(3, 1)
    with pytest.raises(TNNoiseError, match=r"cannot run 'rx' on qubits \[1\]"):
        uploaded(layer, target)


@pytest.mark.parametrize("angle", [-0.3, 0, np.pi / 2 + 1e-9, 2.5, np.float32(0.25), -7])
def test_any_gate_arrives_in_the_instruction_set(api, angle):  # noqa: F811
    backend = api.backend(use_fractional_gates=True)
    layer = QuantumCircuit(3)
    layer.rzz(angle, 1, 0)
    layer.cx(2, 1, ctrl_state=0)
    layer.unitary(random_unitary(4, seed=1), [0, 1], label="mine")
    circuit = uploaded(layer, backend)
    for item in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        assert item.name == "barrier" or backend.target.instruction_supported(item.name, qubits)
        assert item.name != "rzz" or 0 < item.params[0] <= np.pi / 2
    values = Template([Layer(layer)], CHAIN).bind(np.tile(np.eye(2), (2, 3, 1, 1)))
    assert operator_on(circuit.assign_parameters(values), CHAIN).equiv(Operator(layer))


def delays_on_the_service(server):
    items = (item for job in server.jobs for item in job.program.items)
    return {delay for item in items for delay in delays(item.circuit)}


def test_the_service_gets_an_experiment_s_delays_in_dt(api):  # noqa: F811
    experiment = LayerTomography(waiting(), backend=api.backend(), num_settings=6, seed=1)
    experiment.run(shots=10, analysis=None).block_for_results()
    assert delays_on_the_service(api) == {(500, "dt")}


def test_the_service_gets_an_estimator_s_delays_in_dt(api):  # noqa: F811
    noise = NoiseProfile(waiting(), Channel.from_local(3, []))
    result = TEMEstimator(api.backend(), noise, seed=1).run([(waiting(), "ZZZ")], precision=0.1)
    assert result.result()[0].data.evs == pytest.approx(1)
    assert delays_on_the_service(api) == {(500, "dt")}


def test_every_dead_place_is_named():
    backend = fake("FakeKingston")
    layer = QuantumCircuit(156)
    for pair in [(83, 96), (0, 1), (121, 120)]:
        layer.cx(*pair)
    dead = dead_places([Layer(layer)], range(156), Device(backend))
    assert dead == ([96, 112, 113, 131, 146], [(83, 96), (120, 121)])
    assert (
        "qubits [96, 112, 113, 131, 146] and the couplers [(83, 96), (120, 121)]" in dead.message()
    )
    assert not dead_places([Layer(waiting())], CHAIN, Device(backend))


def test_a_coupler_that_left_the_target_is_dead_and_other_pairs_are_not_coupled(api):  # noqa: F811
    api.device.dead_coupler = {0, 1}
    device = Device(api.backend())
    layer = waiting()
    layer.cz(0, 2)
    assert dead_places([Layer(layer)], CHAIN, device) == ([], [(0, 1)])
    with pytest.raises(TNNoiseError, match=r"\[0, 1\], \[0, 2\], which are not coupled"):
        Template([Layer(layer)], CHAIN, device)
