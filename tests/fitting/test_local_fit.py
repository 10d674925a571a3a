"""Inject known noise, and see that the fit finds it, knows its error, and notices what it lacks."""

import json
import re

import numpy as np
import pytest
from qiskit.circuit.library import CXGate, RZGate, RZXGate, RZZGate, SwapGate
from qiskit.quantum_info import PTM, Kraus, Pauli, PauliLindbladMap
from reference import brick_layer, mixed_operations

from qiskit_tn_noise import SPAM, Channel, NoiseProfile, TomographyData
from qiskit_tn_noise.fitting.likelihood.detectors import fit_detectors
from qiskit_tn_noise.fitting.local import local_fit
from qiskit_tn_noise.fitting.profile_check import check_profile
from qiskit_tn_noise.simulation import sample, simulate_tomography
from qiskit_tn_noise.tomography.design import DEFAULT_DEPTHS, design_settings
from qiskit_tn_noise.tomography.shots import Shots

PHYSICAL = (7, 3, 9, 4, 12, 10)


def fit_local(data):
    return local_fit.fit_local(data).profile


def device(width, extra=(), starts=(0,), gate="cx"):
    rng = np.random.default_rng(width)
    channels = [Channel.from_local(width, [*mixed_operations(width, rng), *extra]) for _ in starts]
    return NoiseProfile(
        [brick_layer(width, start, gate) for start in starts],
        channels,
        spam=SPAM.from_readout_errors(rng.uniform(0.01, 0.03, (width, 2)), 0.005),
        physical_qubits=PHYSICAL[:width],
    )


def repeats(true, settings=300, seed=0):
    options = {"num_settings": settings, "shots": 500, "depths": DEFAULT_DEPTHS}
    return simulate_tomography(true, seed=seed, **options)


def depolarizing(strength):
    return PTM(np.diag([1] + [1 - strength] * 15))


def between(first, last, operation):
    swaps = [(SwapGate(), [site, site + 1]) for site in range(first, last - 1)]
    return [*swaps, (operation, [last - 1, last]), *reversed(swaps)]


def assert_fidelities_covered(learned, true):
    for found, real in zip(learned.fidelities(), true.fidelities(), strict=True):
        assert abs(found.value - real.value) < 4 * found.std


@pytest.fixture(scope="module")
def learned_pair():
    true = device(3, starts=(0, 1))
    return fit_local(repeats(true)), true


def test_repeats_recover_every_term_within_its_error_bar(learned_pair):
    learned, true = learned_pair
    assert learned.report.quality == "good"
    assert all(channel.to_ptm().is_cptp() for channel in learned.channels)
    assert_fidelities_covered(learned, true)
    assert learned.fidelities()[0].std < 1e-3
    truth = {error[:4]: error.value for error in true.errors()}
    scores = np.array([(e.value - truth.get(e[:4], 0)) / e.std for e in learned.errors()])
    assert np.abs(scores).max() < 4.5
    assert 0.4 < scores.std() < 1.2


def test_error_bars_show_the_gauge():
    # A CX takes XI to XX, so no shots tell their rates apart; ZI it leaves alone.
    true, stds = device(2), []
    for shots in (500, 8000):
        options = {"num_settings": 300, "shots": shots, "depths": DEFAULT_DEPTHS}
        errors = fit_local(simulate_tomography(true, seed=0, **options)).errors()
        stds.append({e.label: e.std for e in errors.select(kind="pauli") if e.qubits == (7,)})
    few, many = stds
    assert many["Z"] < few["Z"] / 2 < few["X"] / 2 < many["X"]
    assert many["X"] > 2 * many["Z"]


def test_check_passes_the_same_device_and_fails_a_changed_one(learned_pair):
    learned, true = learned_pair
    changed = device(3, [(depolarizing(0.01), [1, 2])], starts=(0, 1))
    assert check_profile(learned, repeats(true, 60, seed=1)).quality == "good"
    assert check_profile(learned, repeats(changed, 60, seed=1)).quality == "bad"


def test_non_clifford_layer():
    layer = brick_layer(3, 3)
    layer.rzz(0.7, 2, 1)
    true = NoiseProfile(layer, device(3).channels, spam=device(3).spam)
    learned = fit_local(repeats(true))
    assert learned.report.quality == "good"
    assert_fidelities_covered(learned, true)
    nothing = Channel.from_local(3, []).distance(true.channels[0])
    assert learned.channels[0].distance(true.channels[0]) < nothing / 20


def test_one_strong_term_survives_and_leaks_nowhere():
    rates = PauliLindbladMap.from_sparse_list([("XZ", [1, 2], 0.01)], 5)
    bricks = Channel.from_pauli_lindblad(rates).bricks
    bricks += Channel.from_local(5, [(RZXGate(0.04), [3, 2])]).bricks
    true = NoiseProfile(brick_layer(5), Channel(5, bricks=bricks))
    learned = fit_local(simulate_tomography(true, num_settings=400, depths=(1,), seed=0))
    first, second, third = learned.errors()[:3]
    assert first[1:4] == ((1, 2), "pauli", "XZ") and abs(first.value - 0.01) < 4 * first.std
    assert second[1:4] == ((2, 3), "coupling", "XZ") and abs(second.value - 0.04) < 4 * second.std
    assert third.infidelity < 2e-4
    assert learned.report.spam == "ideal" and "ideal" in learned.report.notes[0]


def test_dissipation_outside_the_usual_terms_is_found():
    decay = Kraus([np.diag([1, 0.97**0.5]), 0.03**0.5 * np.eye(2, k=1)])
    learned = fit_local(repeats(device(2, [(CXGate(), [0, 1]), (decay, [1]), (CXGate(), [0, 1])])))
    found = learned.errors()[0]
    assert (found.kind, found.label) == ("dissipation", "IX+iZY")
    assert abs(found.value - 0.03) < 4 * found.std and learned.report.quality == "good"


def test_a_dead_coupler_does_not_spoil_the_rest():
    true = device(5, [(depolarizing(0.9), [0, 1]), (RZXGate(0.3), [0, 1])])
    learned = fit_local(repeats(true))
    assert_fidelities_covered(learned, true)
    assert learned.fidelities()[2].std < 1e-3


def test_detector_tomography_is_physical_and_finds_a_tilted_basis():
    povms = SPAM.from_readout_errors([[0.0, 0.08], [0.03, 0.01]]).povms
    povms[1, 0, :, 1:] = povms[1, 0, :, 1:2] * [np.cos(0.1), np.sin(0.1), 0]
    true = NoiseProfile(brick_layer(2), Channel.from_local(2, []), spam=SPAM(povms))
    data = simulate_tomography(true, num_settings=400, shots=4000, seed=0)
    np.testing.assert_allclose(fit_detectors(data).povms, povms, atol=0.01)


def mixture(first, second, choose, twirled):
    settings = design_settings(
        first.frozen_layers, 600, states="pauli", depths=DEFAULT_DEPTHS, seed=0
    )
    settings.twirls *= twirled
    a, b = (sample(true, settings, 400, seed).outcomes for seed, true in enumerate([first, second]))
    shots = Shots.from_bits(np.where(choose(settings)[:, None, None], b, a), first.num_qubits)
    return TomographyData.from_settings(
        first.layers, settings, shots, physical_qubits=first.physical_qubits
    )


def is_late(settings):
    return np.arange(len(settings)) > 330


@pytest.mark.parametrize(
    ("change", "choose", "twirled", "message"),
    [
        ((depolarizing(0.005), [2, 3]), is_late, True, "drift over time"),
        ((RZGate(0.03), [2]), is_late, False, "drift over time"),
        # Twirled repeats add a rotation up as a random walk, which halves their sensitivity.
        ((RZGate(0.06), [2]), is_late, True, "drift over time"),
        ((depolarizing(0.008), [2, 3]), lambda s: s.depths >= 16, True, "changes with depth"),
    ],
)
def test_changing_noise_is_marked_bad_where_it_is(change, choose, twirled, message):
    report = fit_local(mixture(device(4), device(4, [change]), choose, twirled)).report
    (line,) = (line for line in report.problems if message in line)
    worst = json.loads(re.search(r"\[.*?\]", line)[0])
    assert report.quality == "bad" and set(worst) <= {9, 4}


FLIPS = Kraus([0.99**0.5 * np.eye(4), 0.01**0.5 * Pauli("XX").to_matrix()])


@pytest.mark.parametrize("operation", [RZZGate(0.04), FLIPS])
def test_distant_crosstalk_is_marked_bad_where_it_is(operation):
    report = fit_local(repeats(device(5, between(0, 4, operation)), 600)).report
    assert report.quality == "bad"
    assert any("crosstalk beyond neighbours on qubits [7, 12]" in line for line in report.problems)


def test_bases_without_calibration_take_the_readout_error_of_z():
    # The layer's data would rather have no readout error in X and Y.
    povms = SPAM.ideal(1).povms
    povms[:, 2] = SPAM.from_readout_errors([[0.02, 0.04]]).povms[:, 2]
    true = NoiseProfile(brick_layer(1), Channel.from_local(1, []), spam=SPAM(povms))
    data = simulate_tomography(true, num_settings=200, states="pauli", seed=0)
    found = fit_local(data.select((data.depths > 0) | (data.bases[:, 0] == 2))).spam.povms[0, :, 0]
    contrasts = np.linalg.norm(found[:, 1:], axis=1)
    np.testing.assert_allclose(contrasts, contrasts[2], atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_angles_that_show_only_in_second_order_do_not_make_a_fit_bad(seed):
    # Each state is read along its own axis, as happens by chance where the settings are few.
    spam = SPAM.from_readout_errors([[0.01, 0.03]])
    true = NoiseProfile(brick_layer(1), Channel.from_local(1, []), spam=spam)
    options = {"states": "pauli", "depths": (0, 1, 2, 4, 8), "seed": seed}
    settings = design_settings(true.frozen_layers, 100, **options)
    repeated = settings.depths > 0
    settings.frames[:] = 0
    settings.twirls[:] = 0
    settings.bases[repeated] = settings.preparations[repeated] // 2
    assert fit_local(sample(true, settings, 2000, seed)).report.problems == ()
