"""Every gate means what a transpiler builds from it, however it reaches the package."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import AnnotatedOperation, InverseModifier, Parameter, PowerModifier
from qiskit.circuit.library import (
    Initialize,
    PauliEvolutionGate,
    PermutationGate,
    RYGate,
)
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector, random_clifford
from qiskit.synthesis import SuzukiTrotter
from qiskit_aer import AerSimulator
from transpiler.test_cutting import cut_into, fake, layers_for, operator_on

from qiskit_tn_noise import (
    Channel,
    LayerTomography,
    NoiseProfile,
    PinLayers,
    TEMEstimator,
    TNNoiseError,
    transpile_to_chain,
)
from qiskit_tn_noise.simulation import ProfileSimulator, realistic_noise
from qiskit_tn_noise.transpiler import Template

CHAIN = [0, 1, 2]


def holding(operation, width=3):
    circuit = QuantumCircuit(width)
    circuit.ry(0.5, 0)
    circuit.append(operation, range(operation.num_qubits))
    return circuit


def evolution(labels=("XX", "IZ", "YI"), time=0.8, **options):
    return PauliEvolutionGate(SparsePauliOp(list(labels), [1, 0.8, 0.6]), time, **options)


def built(circuit):
    return transpile(circuit, basis_gates=["u", "cx"], optimization_level=0)


def noiseless(layers):
    return NoiseProfile(layers, [Channel.from_local(layers[0].num_qubits, [])] * len(layers))


def as_it_runs(circuit, backend, path):
    """The unitary of the template, with layers that went through a file."""
    noiseless(layers_for(circuit, backend, physical_qubits=CHAIN)[0]).save(path)
    layers = NoiseProfile.load(path).layers
    cut = cut_into(circuit, physical_qubits=CHAIN, known_layers=layers, backend=backend)
    assert None not in cut.known
    template = Template(cut.steps, CHAIN, backend)
    return operator_on(template.circuit.assign_parameters(template.bind(cut.sheets())), CHAIN)


def estimated(learned_for, *pub):
    layers = layers_for(learned_for, physical_qubits=CHAIN, max_layers=20)[0]
    noise = realistic_noise(layers, seed=3)
    estimator = TEMEstimator(ProfileSimulator(noise, engine="numpy"), noise, seed=3)
    return estimator.run([pub], precision=0.02).result()[0].data


OPERATIONS = {
    "one qubit": evolution(["X", "Z", "Y"]),
    "two qubits": evolution(),
    "padded": evolution(["IXX", "IIZ", "IYI"]),
    "second order": evolution(synthesis=SuzukiTrotter(reps=2)),
    "commuting": evolution(["XX", "YY", "ZZ"]),
    "wrapped": holding(evolution(), 2).to_gate(),
    "inverse": AnnotatedOperation(evolution(), InverseModifier()),
    "power": AnnotatedOperation(evolution(), PowerModifier(2)),
    "permutation": PermutationGate([1, 0]),
    "clifford": random_clifford(2, seed=1),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_gate_is_what_a_transpiler_builds(name, tmp_path):
    circuit = holding(OPERATIONS[name])
    expected = Operator(built(circuit))
    for backend in (fake("FakeManilaV2"), AerSimulator()):
        assert as_it_runs(circuit, backend, tmp_path / "noise.npz").equiv(expected)
    noiseless([circuit]).save(tmp_path / "layer.npz")
    assert Operator(noiseless([circuit]).layers[0]).equiv(expected)
    assert Operator(NoiseProfile.load(tmp_path / "layer.npz").layers[0]).equiv(expected)


def test_an_exact_evolution_stays_one_gate():
    (layer,) = cut_into(holding(OPERATIONS["commuting"])).layers
    assert layer.count_ops() == {"PauliEvolution": 1}


@pytest.mark.parametrize("labels", [("X", "Z", "Y"), ("XX", "IZ", "YI"), ("IXX", "IIZ", "IYI")])
def test_it_does_not_matter_when_an_evolution_is_bound(labels):
    swept = holding(evolution(labels, Parameter("t")))
    bound = swept.assign_parameters([0.8])
    exact, expected = (
        Statevector(each).expectation_value(SparsePauliOp("IIZ")) for each in (bound, built(bound))
    )
    assert abs(exact - expected) > 0.2
    for data in (estimated(bound, bound, "IIZ"), estimated(bound, swept, "IIZ", [0.8])):
        assert abs(data.evs - expected) < 4 * data.stds < 0.12


def test_a_borrowed_name_does_not_change_a_gate(tmp_path):
    impostor = QuantumCircuit(2, name="cx")
    impostor.h(0)
    impostor.cx(1, 0)
    circuit, backend = holding(impostor.to_gate()), fake("FakeManilaV2")
    expected = Operator(circuit)
    assert Operator(built(circuit.decompose("cx"))).equiv(expected)
    assert as_it_runs(circuit, backend, tmp_path / "noise.npz").equiv(expected)
    assert operator_on(transpile_to_chain(circuit, backend, physical_qubits=CHAIN), CHAIN).equiv(
        expected
    )
    layers = LayerTomography(circuit, backend).layers
    assert all(item.is_standard_gate() for item in layers[0].data)


def block(angle):
    circuit = QuantumCircuit(2)
    circuit.ry(angle, 0)
    circuit.cx(0, 1)
    return holding(circuit.to_gate())


def test_a_composite_gate_matches_however_it_was_learned():
    free = block(Parameter("t"))
    for data, angles in [
        (estimated(free, free, "IZI", [[0.2], [1.5]]), [0.2, 1.5]),
        (estimated(free, block(1.5), "IZI"), 1.5),
        (estimated(free.assign_parameters([1.5]), free, "IZI", [1.5]), 1.5),
        (estimated(block(1.5), block(1.5), "IZI"), 1.5),  # two gates with made-up names
    ]:
        assert np.all(abs(data.evs - np.cos(np.add(angles, 0.5))) < 4 * data.stds)
        assert np.all(data.stds < 0.03)


def test_a_controlled_rotation_is_bound_from_the_pub():
    free = holding(RYGate(Parameter("t")).control(1, annotated=True))
    bound = free.assign_parameters([2.0])
    with pytest.raises(TNNoiseError, match="'cry' has an unbound parameter"):
        layers_for(free)
    data = estimated(bound, free, "IZI", [2.0])
    expected = Statevector(bound).expectation_value(SparsePauliOp("IZI"))
    assert abs(data.evs - expected) < 4 * data.stds < 0.12


@pytest.mark.parametrize("route", ["as written", "preset", "chain", "no reset on the device"])
def test_initialize_and_resets_on_fresh_qubits(route, tmp_path):
    amplitudes, backend = np.sqrt([0.5, 0.3, 0.05, 0.15]), fake("FakeManilaV2")
    circuit = QuantumCircuit(3)
    circuit.reset([0, 2, 2])
    circuit.barrier()
    circuit.append(Initialize(amplitudes), [0, 1])
    if route == "preset":
        circuit = transpile(circuit, backend, initial_layout=CHAIN, seed_transpiler=0)
    elif route == "chain":
        circuit = transpile_to_chain(circuit, backend, physical_qubits=CHAIN)
    elif route != "as written":
        target = type(backend.target).from_configuration(["rz", "sx", "cz", "measure"], 3)
        circuit = transpile_to_chain(circuit, target)
        assert "reset" not in circuit.count_ops()
    state = Statevector(as_it_runs(circuit, backend, tmp_path / "noise.npz").data[:, 0])
    assert state.equiv(np.kron([1, 0], amplitudes))


def test_resets_survive_pinning_and_run_on_the_simulator():
    circuit = QuantumCircuit(2)
    circuit.initialize("10")
    circuit.cx(1, 0)
    assert PinLayers()(circuit).count_ops()["reset"] == 2
    circuit.measure_all()
    backend = ProfileSimulator(noiseless(layers_for(circuit)[0]), engine="numpy")
    for form in (circuit, transpile(circuit, backend, initial_layout=[0, 1])):
        assert backend.run(form, shots=20).result().get_counts() == {"11": 20}
