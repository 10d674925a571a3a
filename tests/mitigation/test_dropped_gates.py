"""Only the barrier of ``measure_all`` shows that a transpiler has dropped no diagonal gate."""

import io
import warnings

import pytest
from qiskit import ClassicalRegister, QuantumCircuit, generate_preset_pass_manager, qasm2, qpy
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_tn_noise import PinLayers, TEMEstimator


def bell(barrier=False):
    """Its XX is -1, and 1 without the z."""
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    if barrier:
        circuit.barrier()
    circuit.z(1)
    return circuit


def measured_into(circuit, name, qubits=(0, 1)):
    circuit.add_register(ClassicalRegister(len(qubits), name))
    circuit.measure(qubits, range(len(qubits)))
    return circuit


def through_qpy(circuit):
    qpy.dump(circuit, stream := io.BytesIO())
    return qpy.load(io.BytesIO(stream.getvalue()))[0]


def through_qasm(circuit):
    return qasm2.loads(qasm2.dumps(circuit), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)


def value_and_warning(circuit, then=QuantumCircuit.copy, **options):
    backend = FakeManilaV2()
    isa = generate_preset_pass_manager(2, backend, seed_transpiler=1, **options).run(circuit)
    observable = SparsePauliOp("XX").apply_layout(isa.layout)
    isa = then(isa)
    state = Statevector(isa.remove_final_measurements(inplace=False))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        TEMEstimator(backend).dry_run([(isa, observable)], precision=0.1)
    is_warned = any("remove_final_measurements" in str(own.message) for own in said)
    return round(state.expectation_value(observable).real), is_warned


@pytest.mark.parametrize("then", [QuantumCircuit.copy, through_qpy, through_qasm, PinLayers()])
@pytest.mark.parametrize("name", ["meas", "meas0", "measurements"])
def test_the_barrier_of_pin_layers_hides_no_loss(name, then):
    circuit = measured_into(bell(), name)
    assert value_and_warning(circuit, then, scheduling_method="pin_layers") == (1, True)


def test_nor_does_it_for_one_measured_qubit_or_as_a_pass():
    one = measured_into(bell(), "meas", [1])
    assert value_and_warning(one, scheduling_method="pin_layers") == (1, True)
    assert value_and_warning(measured_into(bell(), "meas"), PinLayers()) == (1, True)


def test_nor_does_a_barrier_of_the_users_with_a_name_that_begins_alike():
    assert value_and_warning(measured_into(bell(barrier=True), "measured")) == (1, True)


@pytest.mark.parametrize("then", [QuantumCircuit.copy, through_qasm, PinLayers()])
@pytest.mark.parametrize("measure", [QuantumCircuit.measure_all, QuantumCircuit.measure_active])
def test_measure_all_stays_quiet_when_pinned(measure, then):
    circuit = measure(bell(), inplace=False)
    assert value_and_warning(circuit, then, scheduling_method="pin_layers") == (-1, False)
