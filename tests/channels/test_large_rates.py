"""The account of noise that is far from weak, as imported for a dead coupler."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZGate
from qiskit.quantum_info import Pauli, PauliLindbladMap, SuperOp, process_fidelity
from qiskit_aer.noise import amplitude_damping_error, pauli_error

from qiskit_tn_noise import Channel, NoiseProfile, io

pytestmark = pytest.mark.filterwarnings("error")


def imported(rate):
    terms = [("X", [0], rate), ("ZY", [0, 1], rate / 2), ("XX", [1, 2], 0.02), ("Z", [2], 0.01)]
    noise = PauliLindbladMap.from_sparse_list(terms, 3)
    return io.from_pauli_lindblad(QuantumCircuit(3), noise, [10, 11, 12]), noise


@pytest.mark.parametrize("rate", [0.1, 2, 10, 30, 200])
def test_large_pauli_rates_are_read_back(rate, tmp_path):
    profile, noise = imported(rate)
    profile.save(tmp_path / "noise.npz")
    errors = NoiseProfile.load(tmp_path / "noise.npz").errors()
    places = [("X", (10,)), ("ZY", (10, 11)), ("XX", (11, 12)), ("Z", (12,))]
    assert [(error.label, error.qubits) for error in errors] == places
    np.testing.assert_allclose([error.value for error in errors], noise.rates, rtol=1e-9)
    flips = 1 - noise.probabilities()
    np.testing.assert_allclose([error.infidelity for error in errors], flips, rtol=1e-5)
    back = profile.channels[0].to_pauli_lindblad()
    np.testing.assert_allclose(sorted(back.rates), sorted(noise.rates), rtol=1e-9)
    assert "pauli X on 10" in repr(profile)


def test_rates_beyond_a_float_stay_on_their_qubits():
    errors = imported(1e4)[0].errors()
    assert all(error.value > 0 and error.infidelity <= 0.5 for error in errors)
    assert {qubit for error in errors if error.value > 1 for qubit in error.qubits} == {10, 11}
    assert [error.value for error in errors.select(qubit=12)] == pytest.approx([0.02, 0.01])


@pytest.mark.parametrize(
    ("operation", "kind"),
    [
        (amplitude_damping_error(0.999), "relaxation"),
        (amplitude_damping_error(1), "relaxation"),
        (pauli_error([(Pauli("X"), 0.5), (Pauli("I"), 0.5)]), "pauli"),
        (RZGate(3.0), "rotation"),
    ],
)
def test_one_ruined_qubit_leaves_its_neighbours_account_alone(operation, kind):
    channel = Channel.from_local(3, [(operation, [0]), (RZGate(0.05), [1])])
    errors = NoiseProfile(QuantumCircuit(3), channel).errors()
    assert (errors[0].qubits, errors[0].kind) == ((0,), kind)
    expected = 1 - process_fidelity(SuperOp(operation))
    assert errors[0].infidelity == pytest.approx(expected, abs=1e-3)
    others = [error for error in errors if error.qubits != (0,) and abs(error.value) > 1e-4]
    assert [(error.qubits, error.kind) for error in others] == [((1,), "rotation")]
    assert others[0].value == pytest.approx(0.05, abs=1e-4)
