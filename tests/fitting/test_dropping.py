"""A profile that loses old layers keeps what it knew of the rest, and does not grow in a loop."""

import json
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_tn_noise import NoiseProfile, simulation
from qiskit_tn_noise.channels.findings import Finding, FindingKind
from qiskit_tn_noise.channels.report import Misfit, with_findings
from qiskit_tn_noise.fitting.local.local_fit import fit_local
from qiskit_tn_noise.fitting.update import dropping, previous_posterior
from qiskit_tn_noise.fitting.update.dropping import without_layers
from qiskit_tn_noise.fitting.update.learning_record import LearningRecord
from qiskit_tn_noise.fitting.update.update import update
from qiskit_tn_noise.tomography.data import EXECUTION


def device(*angles):
    """Each angle has its own noise, and all share one SPAM."""
    layers, channels = [], []
    for angle in angles:
        layers.append(QuantumCircuit(2, name="layer"))
        layers[-1].rzz(angle, 0, 1)
        channels += simulation.realistic_noise(layers[-1], seed=round(10 * angle)).channels
    return NoiseProfile(layers, channels, spam=simulation.realistic_noise(layers, seed=0).spam)


def shots(true, seed):
    options = {"num_settings": 72, "shots": 200, "depths": (0, 1, 4)}
    data = simulation.simulate_tomography(true, seed=seed, **options)
    data.metadata[EXECUTION] = {"native_layers": {own.digest: None for own in data.frozen_layers}}
    return data


@pytest.fixture(scope="module")
def fitted():
    return fit_local(shots(device(0.3, 0.5, 0.7), 0)).profile


def test_the_other_layers_keep_their_values_and_covariance(fitted, tmp_path):
    without_layers(fitted, [1]).save(tmp_path / "noise.npz")
    left = NoiseProfile.load(tmp_path / "noise.npz")
    assert left.layers == fitted.layers[::2] and len(fitted.layers) == 3
    expected = [own._replace(layer=own.layer // 2) for own in fitted.fidelities() if own.layer != 1]
    for own, other in zip(left.fidelities(), expected, strict=True):
        assert own[:2] == other[:2] and own[2:] == pytest.approx(other[2:])
    gone = fitted.parameters.spans[1]
    covariance = np.delete(np.delete(fitted.parameters.covariance, gone, 0), gone, 1)
    np.testing.assert_allclose(left.parameters.covariance, covariance, atol=1e-15)
    assert left.report.checks == tuple(
        replace(own, layer=own.layer // 2) for own in fitted.report.checks if own.layer != 1
    )


def test_findings_follow_their_layers(fitted):
    marked = NoiseProfile.__json_decode__(fitted.__json_encode__())
    found = [
        Finding(FindingKind.SCATTER, 2, ((0, 1),)),
        Finding(FindingKind.DEAD_GATE, 1, ((0, 1),)),
    ]
    misfit = Misfit(2, 1, 0.1, 0.01, 0.0)
    report = with_findings(marked.report, found)
    marked.report = replace(report, quality="bad", suspects=((2, 1),), misfits=(misfit,))

    left = without_layers(marked, [0])
    assert left.report.problems == ("Layer 1: scatter beyond shot noise on qubits [0, 1].",)
    assert (left.report.quality, left.report.suspects) == ("bad", ((1, 1),))
    assert left.report.details["dead_gates"] == [[0, 0, 1]]
    record = LearningRecord.of(left)
    assert record.misfits == list(left.report.misfits) == [misfit._replace(layer=1)]
    assert record.problems == [replace(found[0], layer=1)]

    sound = without_layers(marked, [1, 2]).report
    assert (sound.quality, sound.problems, sound.notes, sound.misfits) == ("good", (), (), ())
    assert "dead_gates" not in sound.details


def test_a_sketched_covariance_is_not_inverted_once_it_is_small(fitted, monkeypatch):
    monkeypatch.setattr(dropping, "COVARIANCE_RANK", 100)  # as if the three layers were sketched
    monkeypatch.setattr(previous_posterior, "_inverse", None)
    true = device(0.3)
    noise = without_layers(fitted, [1, 2])
    for seed in (1, 2):
        noise = update(noise, shots(true, seed), may_drift=False)
    found, real = noise.fidelities()[0], true.fidelities()[0]
    assert abs(found.value - real.value) < 3 * found.std < 3 * fitted.fidelities()[0].std


@pytest.mark.parametrize("retunes", [False, True])
def test_a_loop_over_angles_stays_level(fitted, retunes):
    """Each step learns a new angle in place of the last, or tracks the layer to that angle."""
    noise, sizes = without_layers(fitted, [0, 1]), []
    for step in range(6):
        last, angle = 0.7 + step / 1000, 0.7 + (step + 1) / 1000
        if retunes:
            noise.layers = device(angle).layers
            noise = update(noise, shots(device(angle), step), may_drift=True)
        else:
            noise = update(noise, shots(device(last, angle), step), may_drift=False)
            noise = without_layers(noise, [0])
        header, _ = noise._contents()
        sizes.append([len(json.dumps(header)), noise.parameters.factor.size])
        assert list(noise.metadata[EXECUTION]["native_layers"]) == [noise.frozen_layers[0].digest]
    # The digits of numbers and the steps of a fit vary a little.
    assert (np.max(sizes, axis=0) < 1.2 * np.array(sizes[0])).all()
