"""Layers of several sheets."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate
from qiskit.quantum_info import SparsePauliOp
from reference import brick_layer, mixed_operations

from experiments.infinite_shots import infinite_shots
from qiskit_tn_noise import SPAM, Channel, NoiseProfile, TNNoiseError, fit, simulation
from qiskit_tn_noise.fitting.api import check_fit_options
from qiskit_tn_noise.fitting.profile_check import check_profile
from qiskit_tn_noise.layers import Layer


def two_sheets(width):
    return brick_layer(width).compose(brick_layer(width, 1))


def noise_after_each_sheet(width, seed):
    rng = np.random.default_rng(seed)
    second = [(CXGate(), [site, site + 1]) for site in range(1, width - 1, 2)]
    first, last = (mixed_operations(width, rng, 3) for _ in range(2))
    return Channel.from_local(width, [*second, *first, *second, *last])


def measure(truth, seed, **options):
    return simulation.simulate_tomography(truth, num_settings=400, seed=seed, **options)


@pytest.fixture(scope="module")
def learned():
    spam = SPAM.from_readout_errors([[0.01, 0.03], [0.02, 0.01], [0.0, 0.02], [0.03, 0.04]])
    truth = NoiseProfile(two_sheets(4), noise_after_each_sheet(4, 0), spam=spam)
    return truth, fit(measure(truth, 0))


def test_noise_after_each_gate_is_found(learned):
    truth, profile = learned
    guess = truth.channels[0].distance(Channel.from_local(4, []))
    assert profile.channels[0].distance(truth.channels[0]) < guess / 30
    assert (profile.report.model, profile.report.quality) == ("local", "good")
    assert any("after each gate" in note for note in profile.report.notes)
    assert profile.channels[0].to_ptm().is_cptp()
    np.testing.assert_allclose(profile.spam.readout_errors, truth.spam.readout_errors, atol=0.01)
    assert all(abs(term.value) < 0.3 for term in profile.errors())  # no ideal gate is listed


def test_mitigation_is_right_within_its_error_bar(learned, tmp_path):
    truth, profile = learned
    profile.save(tmp_path / "noise")
    loaded = NoiseProfile.load(tmp_path / "noise")
    circuit = two_sheets(4)
    circuit.barrier()
    circuit.compose(two_sheets(4), inplace=True)
    limit = infinite_shots(circuit, SparsePauliOp("ZZZZ"), truth, loaded)
    assert abs(limit.value - 1) < 4 * limit.model_std < 1 - limit.noisy


def test_check_tells_the_same_device_from_another(learned):
    truth, profile = learned
    assert check_profile(profile, measure(truth, 1)).quality == "good"
    changed = NoiseProfile(truth.layers, noise_after_each_sheet(4, 5), spam=truth.spam)
    assert check_profile(profile, measure(changed, 1)).quality == "bad"


def test_pauli_model_on_a_long_chain_with_mixed_layers():
    truth = simulation.kyiv_noise([two_sheets(7), brick_layer(7)], seed=1)
    profile = fit(measure(truth, 2, depths=(1,)), model="pauli")
    assert (profile.report.spam, profile.report.quality) == ("ideal", "good")
    for found, true in zip(profile.channels, truth.channels, strict=True):
        assert found.distance(true) < true.distance(Channel.from_local(7, [])) / 10
        assert found.ptm_element("IIIXIII", "IIIYIII") == pytest.approx(0, abs=1e-9)


def test_refusals_need_no_shots():
    with pytest.raises(TNNoiseError, match="no layer can be repeated"):
        check_fit_options([Layer(two_sheets(4))], (0, 1, 2))
    deep = QuantumCircuit(24)
    for _ in range(8):
        deep.compose(two_sheets(24), inplace=True)
    with pytest.raises(TNNoiseError, match="too deep"):
        check_fit_options([Layer(deep)], (0, 1))


def test_the_remedy_of_a_refusal_is_accepted():
    sheet, crossed = QuantumCircuit(3), QuantumCircuit(3)
    sheet.cz(0, 1)
    with pytest.raises(TNNoiseError, match='leave recipe at "default"'):
        check_fit_options([Layer(sheet)], (0, 1, 2), model="lpdo", recipe="paper")
    check_fit_options([Layer(sheet)], (0, 1, 2), model="lpdo")
    crossed.cz([0, 0], [1, 2])
    with pytest.raises(TNNoiseError, match="Cut it into layers"):  # model="local" would not help
        check_fit_options([Layer(crossed)], (0, 1), model="lpdo")
