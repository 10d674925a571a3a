"""Following a device that changes between calls."""

from dataclasses import replace

import numpy as np
import pytest
from mitigation.changing_device import Changing, brickwork, z_scores
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap

from qiskit_tn_noise import (
    SPAM,
    Channel,
    NoiseProfile,
    TEMEstimator,
    TNNoiseError,
    TNNoiseWarning,
    fit,
)
from qiskit_tn_noise.channels.report import Misfit
from qiskit_tn_noise.channels.spam import povms_from_flips
from qiskit_tn_noise.fitting.update import previous_posterior
from qiskit_tn_noise.fitting.update.profile_parameters import profile_parameters
from qiskit_tn_noise.fitting.update.update import update
from qiskit_tn_noise.simulation import (
    ProfileSimulator,
    TransmonSimulator,
    brickwork_layers,
    realistic_noise,
    simulate_tomography,
)

PUBS = [brickwork(4, 24, seed) for seed in range(3)]
DEPTHS = (0, 1, 4, 16)


@pytest.fixture(scope="module")
def learned():
    """A device, and the result of a first call on it."""
    backend = TransmonSimulator.heron_like(4, seed=1)
    return backend, TEMEstimator(backend, seed=1).run(PUBS, precision=0.01).result()[0]


def worsened(backend):
    return backend.scaled(gate_noise=1.8).with_values(t1={2: backend.values["t1"][2] / 4})


def test_tracking_mends_what_an_old_profile_gets_wrong(learned):
    backend, first = learned
    before = first.noise.__json_encode__(), dict(first.noise.metadata)
    stale, tracked = (
        TEMEstimator(worsened(backend), first.noise, seed=2, **options)
        for options in ({}, {"track_drift": True})
    )
    results = stale.run(PUBS, precision=0.01).result()
    assert z_scores(results, PUBS).max() < -5 and "drift" not in results[0].metadata
    assert stale.noise is first.noise
    results = tracked.run(PUBS, precision=0.01).result()
    assert np.abs(z_scores(results, PUBS)).max() < 3.5
    assert max(result.data.stds for result in results) < 0.025
    assert 0 < results[0].metadata["learning_shots"] <= first.metadata["learning_shots"] / 3
    largest = results[0].metadata["drift"][0]
    assert largest["kind"] == "gate error" and 2 in largest["qubits"]
    assert largest["after"] > 1.4 * largest["before"]
    assert f"gate error on qubits {largest['qubits']}" in repr(results[0])
    assert tracked.noise is not first.noise and tracked.noise.report.quality == "good"
    assert before[1] == first.noise.metadata
    decoded = NoiseProfile.__json_decode__(before[0])
    assert (decoded.parameters.values == first.noise.parameters.values).all()
    assert (decoded.parameters.factor == first.noise.parameters.factor).all()


def test_a_steady_device_shows_no_drift_but_its_bar_allows_for_some(learned, tmp_path):
    backend, first = learned
    estimator = TEMEstimator(backend, first.noise, track_drift=True, seed=3)
    (result,) = estimator.run(PUBS[:1], precision=0.01).result()
    assert result.metadata["drift"] == []
    assert result.metadata["error_budget"]["model"] > first.metadata["error_budget"]["model"]
    estimator.noise.save(tmp_path / "noise.npz")
    assert NoiseProfile.load(tmp_path / "noise.npz").metadata == estimator.noise.metadata


def test_a_changed_readout_is_followed_and_named(learned):
    backend, first = learned
    device = Changing(backend.with_values(readout_error_1={3: 0.12}))
    estimator = TEMEstimator(backend, first.noise, sampler=device, track_drift=True, seed=4)
    results = estimator.run(PUBS, precision=0.01).result()
    assert np.abs(z_scores(results, PUBS)).max() < 3.5
    largest = results[0].metadata["drift"][0]
    assert (largest["kind"], largest["qubits"]) == ("readout error", [3])


@pytest.mark.parametrize("is_pauli", [False, True])
def test_a_profile_that_was_never_fitted_is_tracked(is_pauli):
    layers = brickwork_layers(4, "cz")
    given = realistic_noise(layers, pauli=0.3, seed=1)
    backend = ProfileSimulator(realistic_noise(layers, pauli=0.45, seed=1), engine="numpy")
    if is_pauli:  # as from IBM's learner, which knows nothing of SPAM
        twirled = [Channel.from_pauli_lindblad(own.to_pauli_lindblad()) for own in given.channels]
        given = NoiseProfile(layers, twirled)
    pubs = [brickwork(4, 12, seed) for seed in range(3)]
    results = TEMEstimator(backend, given, track_drift=True, seed=1).run(pubs).result()
    assert np.abs(z_scores(results, pubs)).max() < 3.5
    assert max(result.data.stds for result in results) < 0.045
    assert given.parameters is None


def test_parameters_that_are_read_off_a_profile_give_it_back():
    given = realistic_noise(brickwork_layers(3), seed=2)
    flips = np.random.default_rng(0).uniform(0.01, 0.05, (3, 3, 2))
    axes = np.eye(3) + np.random.default_rng(1).normal(0, 0.02, (3, 3, 3))

    given.spam = SPAM(povms_from_flips(flips, axes / np.linalg.norm(axes, axis=2)[..., None]), 0.01)
    found = profile_parameters(given, given.frozen_layers, given.graph)
    np.testing.assert_allclose(found.spam().povms, given.spam.povms, atol=1e-12)
    for own, true in zip(found.channels(), given.channels, strict=True):
        assert np.abs(own.to_ptm().data - true.to_ptm().data).max() < 2e-3


@pytest.fixture(scope="module")
def fitted():

    true = realistic_noise(brickwork_layers(3), seed=3)
    return true, fit(simulate_tomography(true, num_settings=300, shots=300, depths=DEPTHS, seed=1))


def few_shots(true, seed):
    return simulate_tomography(true, num_settings=120, shots=100, depths=DEPTHS, seed=seed)


def test_one_error_that_no_mode_describes_is_found(fitted):
    true, profile = fitted
    fault = Channel.from_pauli_lindblad(PauliLindbladMap.from_list([("IXY", 0.02)]))
    faulty = Channel(3, bricks=[*true.channels[0].bricks, *fault.bricks])
    changed = NoiseProfile(true.layers, [faulty, true.channels[1]], spam=true.spam)
    found = update(profile, few_shots(changed, 2), may_drift=True)
    largest = found.errors()[0]
    assert (largest.layer, largest.qubits, largest.kind) == (0, (0, 1), "pauli")
    assert abs(largest.value - 0.02) < 0.006 and found.report.quality == "good"


@pytest.mark.parametrize("is_sketched", [False, True])
def test_the_errors_of_updates_match_their_bars(fitted, is_sketched, monkeypatch):
    true, profile = fitted
    if is_sketched:  # as on more than about eight qubits
        monkeypatch.setattr(previous_posterior, "COVARIANCE_RANK", 10)
    scores = []
    for seed in range(8):
        scale = np.random.default_rng(seed).lognormal(0, 0.25, 2)
        now = realistic_noise(true.layers, pauli=scale[0], relaxation=scale[1], seed=3)
        found = update(profile, few_shots(now, 10 + seed), may_drift=True)
        pairs = zip(found.fidelities(), now.fidelities(), strict=True)
        scores += [(own.value - real.value) / own.std for own, real in pairs]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_what_the_learning_found_outlasts_updates_but_its_drift_does_not(fitted):
    true, profile = fitted
    misfit = Misfit(0, 1, 0.1, 0.01, 0.0, 4e-4)
    for cause, quality in (("scatter beyond shot noise", "bad"), ("drift over time", "good")):
        report = replace(
            profile.report, quality="bad", problems=(f"Layer 0: {cause}.",), misfits=(misfit,)
        )
        found = NoiseProfile.__json_decode__(profile.__json_encode__())
        found.report = report
        for seed in (1, 2):
            found = update(found, few_shots(true, seed), may_drift=True)
        kept = misfit if quality == "bad" else misfit._replace(signal=0.0, decay=0.0)
        assert (found.report.quality, found.report.misfits) == (quality, (kept,))


def test_what_cannot_be_tracked_is_refused(learned):
    backend, first = learned
    layer = QuantumCircuit(3)
    layer.cz([0, 1], [1, 2])
    with pytest.raises(TNNoiseError, match="drift cannot be tracked"):
        TEMEstimator(backend, NoiseProfile(layer, Channel.from_local(3, [])), track_drift=True)
    other = TransmonSimulator.eagle_like(4, seed=1)
    with pytest.raises(TNNoiseError, match="learned on the backend"):
        TEMEstimator(other, first.noise, track_drift=True)
    unknown = QuantumCircuit(4)
    unknown.cz(0, 1)
    with pytest.raises(TNNoiseError, match="layer that the profile lacks"):
        TEMEstimator(backend, first.noise, track_drift=True).run([(unknown, "ZZZZ")])


def test_only_an_untracked_profile_is_said_to_be_old(learned, recwarn):
    backend, first = learned
    old = NoiseProfile.__json_decode__(first.noise.__json_encode__())
    old.metadata["time"] = "2020-01-01T00:00:00+00:00"
    TEMEstimator(backend, old, track_drift=True).dry_run(PUBS[:1])
    assert not recwarn.list
    with pytest.warns(TNNoiseWarning, match="track_drift=True"):
        TEMEstimator(backend, old)
