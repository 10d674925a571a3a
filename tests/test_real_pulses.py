"""The main job on devices whose noise lies outside the model."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager, transpile
from qiskit.circuit.library import RXGate
from qiskit.quantum_info import Clifford, Pauli, SparsePauliOp, Statevector, random_clifford
from qiskit_aer import AerSimulator, noise

from qiskit_tn_noise import NoiseCheck, NoiseProfile, TEMEstimator, TNNoiseWarning, learn_noise
from qiskit_tn_noise.simulation import TransmonSimulator


def clifford(width, depth, seed=0):
    """A circuit and a stabilizer of its state."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(width)
    for step in range(depth):
        for qubit in range(width):
            circuit.compose(random_clifford(1, seed=rng).to_circuit(), [qubit], inplace=True)
        for qubit in range(step % 2 if width > 2 else 0, width - 1, 2):
            circuit.cz(qubit, qubit + 1)
        circuit.barrier()
    return circuit, SparsePauliOp(Pauli("Z" * width).evolve(Clifford(circuit), frame="s"))


def on_device(circuit, device):
    layout = list(range(circuit.num_qubits))
    manager = generate_preset_pass_manager(1, device, initial_layout=layout, seed_transpiler=0)
    return manager.run(circuit)


def test_pulses_that_turn_too_far_leave_no_bias():
    model = noise.NoiseModel(["rz", "sx", "cz"])
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.005, 2), "cz")
    for qubit, angle in enumerate([0.016, 0.011]):
        error = noise.coherent_unitary_error(RXGate(angle).to_matrix())
        model.add_quantum_error(error, "sx", [qubit])
    backend, (circuit, observable) = AerSimulator(noise_model=model), clifford(2, 30)
    isa = transpile(circuit, basis_gates=["rz", "sx", "cz"], optimization_level=1)
    learned = learn_noise(isa, backend, num_settings=450, shots=500, seed=0)
    (result,) = TEMEstimator(backend, learned, seed=0).run([(isa, observable, [], 0.003)]).result()
    assert learned.report.quality == "good"
    assert abs(result.data.evs - 1) < 3 * result.data.stds < 0.015


def test_fractional_gates_on_transmons():
    device, circuit = TransmonSimulator.heron_like(3, seed=0, fractional=True), QuantumCircuit(3)
    for _ in range(15):
        circuit.rx(0.2, range(3))
        circuit.rzz(0.6, [0, 1], [1, 2])
    isa, observable = on_device(circuit, device), SparsePauliOp("IZI")
    learned = learn_noise(isa, device, seed=0)
    (result,) = TEMEstimator(device, learned, seed=0).run([(isa, observable, [], 0.01)]).result()
    exact = Statevector(circuit).expectation_value(observable).real
    assert learned.report.quality == "good"
    assert abs(result.data.evs - exact) < 3 * result.data.stds < 0.05
    assert exact - result.metadata["evs_unmitigated"] > 0.07


def test_leakage_at_fractional_gates_is_measured_and_lies_within_the_bar():
    # The coupling holds an end qubit's Z in place, until its neighbour leaks.
    effects = dict.fromkeys(TransmonSimulator.EFFECTS, 0) | {"gate_noise": 1, "spam": 1}
    device = TransmonSimulator.heron_like(3, seed=0, fractional=True, **effects | {"leakage": 4})
    circuit, observable = QuantumCircuit(3), SparsePauliOp("IIZ")
    for _ in range(20):
        circuit.rx(0.2, range(3))
        circuit.rzz(0.6, [0, 1], [1, 2])
    isa, exact = on_device(circuit, device), Statevector(circuit).expectation_value(observable).real
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):
        learned = learn_noise(isa, device, seed=0)
        job = TEMEstimator(device, learned, seed=0).run([(isa, observable)], precision=0.004)
        (result,) = job.result()
    assert any("may leak" in note for note in learned.report.notes)
    # A gate's leakage falls on either of its qubits. One qubit's rate is known to 2e-4.
    worst = max(misfit.leakage for misfit in learned.report.misfits)
    assert worst == pytest.approx(max(device.values["leakage"].values()) / 2, abs=4e-4)
    assert 3 * 0.004 < exact - result.data.evs < 2 * result.data.stds


def test_zz_during_cross_resonance_is_harmless_when_learned_and_when_checked():
    device, (circuit, observable) = TransmonSimulator.eagle_like(3, seed=0), clifford(3, 16)
    isa = on_device(circuit, device)
    learned = learn_noise(isa, device, seed=0)
    assert learned.report.quality == "good"
    assert any("turns three qubits" in note for note in learned.report.notes)
    (result,) = TEMEstimator(device, learned, seed=0).run([(isa, observable, [], 0.007)]).result()
    assert result.metadata["twirled"]
    assert abs(result.data.evs - 1) < 3 * result.data.stds < 0.06

    def check(device):
        results = NoiseCheck(learned, device, seed=1).run().block_for_results()
        return results.analysis_results(dataframe=True).iloc[0].quality

    assert check(device) == "good"
    assert check(device.scaled(gate_noise=3)) == "bad"


def test_the_bar_of_a_bad_fit_covers_what_the_model_misses(tmp_path):
    # A qubit that has leaked stays out, which no channel of one layer can describe.
    device = TransmonSimulator.heron_like(3, seed=0, leakage=25)
    cases = [clifford(3, 60, seed) for seed in range(3)]
    pubs = [(on_device(circuit, device), observable, [], 0.01) for circuit, observable in cases]
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):
        learn_noise(pubs[0][0], device, seed=0).save(tmp_path / "noise.npz")
    learned = NoiseProfile.load(tmp_path / "noise.npz")
    with pytest.warns(TNNoiseWarning, match="fits its data badly"):
        results = TEMEstimator(device, learned, seed=0).run(pubs).result()
    errors = np.array([result.data.evs - 1 for result in results])
    assert np.all(np.abs(errors) < 2 * np.array([result.data.stds for result in results]))

    learned.report = replace(learned.report, quality="good", misfits=())
    results = TEMEstimator(device, learned, seed=0).run(pubs).result()
    assert any(abs(result.data.evs - 1) > 3 * result.data.stds for result in results)
