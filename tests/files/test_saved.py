"""Saved data and profiles come back whole, or are refused by name."""

import datetime
import hashlib
import json
import os

import numpy as np
import pytest
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.circuit.library import CXGate, PauliEvolutionGate, XXPlusYYGate
from qiskit.quantum_info import Operator, Pauli, random_unitary
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

from qiskit_tn_noise import (
    Channel,
    NoiseProfile,
    TNNoiseError,
    TNNoiseWarning,
    TomographyData,
    archive,
    fit,
)
from qiskit_tn_noise.layers.storage import decode_circuit, encode_circuit
from qiskit_tn_noise.numerics import lpdo
from qiskit_tn_noise.simulation import brickwork_layers, realistic_noise, simulate_tomography
from qiskit_tn_noise.tomography.settings import FIELDS


@pytest.fixture(scope="module")
def truth():
    return realistic_noise(brickwork_layers(3), physical_qubits=[7, 2, 4], seed=1)


@pytest.fixture(scope="module")
def data(truth):
    return simulate_tomography(truth, num_settings=90, shots=50, depths=(0, 1, 2), seed=2)


@pytest.fixture(scope="module")
def fitted(data):
    return fit(data, model="local", seed=3)


def assert_same_data(a, b):
    assert (a.layers, a.states, a.physical_qubits) == (b.layers, b.states, b.physical_qubits)
    for name in FIELDS:
        np.testing.assert_array_equal(getattr(a.settings, name), getattr(b.settings, name))
    np.testing.assert_array_equal(a.outcomes, b.outcomes)


def assert_same_profile(a, b):
    assert (a.layers, a.physical_qubits, a.metadata) == (b.layers, b.physical_qubits, b.metadata)
    for layer in range(len(a.layers)):
        both = [profile.probabilities("0+r", "XZY", layer) for profile in (a, b)]
        np.testing.assert_allclose(*both, atol=1e-14)


def test_data_round_trip(data, tmp_path):
    data.save(tmp_path / "new" / "data")
    loaded = TomographyData.load(tmp_path / "new" / "data")
    assert_same_data(data, loaded)
    assert loaded.metadata == data.metadata
    assert os.listdir(tmp_path / "new") == ["data"]


def test_numpy_and_sha256_alone_can_read_a_file(data, tmp_path):
    data.save(tmp_path / "data.npz")
    raw = (tmp_path / "data.npz").read_bytes()
    assert hashlib.sha256(raw[:-64]).hexdigest() == raw[-64:].decode()
    with np.load(tmp_path / "data.npz", allow_pickle=False) as arrays:
        np.testing.assert_array_equal(arrays["bases"], data.bases)
        assert json.loads(arrays["header.json"])["version"] == 3


def test_fitted_profile_round_trip(fitted, tmp_path):
    fitted.save(tmp_path / "noise.npz")
    loaded = NoiseProfile.load(tmp_path / "noise.npz")
    assert_same_profile(fitted, loaded)
    assert json.dumps(loaded.report.to_dict()) == json.dumps(fitted.report.to_dict())
    assert loaded.parameters.slots == fitted.parameters.slots
    np.testing.assert_array_equal(loaded.parameters.covariance, fitted.parameters.covariance)
    np.testing.assert_array_equal(loaded.parameters.spam().povms, fitted.parameters.spam().povms)


def test_channels_keep_their_form(truth, tmp_path):
    local = truth.channels[0]
    forms = [
        Channel(3, kraus_tensors=lpdo.from_bricks(3, local.bricks)),
        Channel(3, mpo_tensors=local.to_arrays()),
        Channel.from_local(3, []),
    ]
    profile = NoiseProfile([truth.layers[0]] * 3, forms)
    profile.save(tmp_path / "noise.npz")
    loaded = NoiseProfile.load(tmp_path / "noise.npz")
    assert_same_profile(profile, loaded)
    kinds = [(c.bricks is not None, c.kraus_tensors is not None) for c in loaded.channels]
    assert kinds == [(False, True), (False, False), (True, False)]


def test_experiment_json(data, fitted):
    text = json.dumps([data, fitted], cls=ExperimentEncoder)
    data_again, fitted_again = json.loads(text, cls=ExperimentDecoder)
    assert_same_data(data, data_again)
    assert_same_profile(fitted, fitted_again)


def test_any_layer_survives():
    angle = Parameter("angle")
    layer = QuantumCircuit(QuantumRegister(1, "a"), QuantumRegister(2, "b"), global_phase=0.3)
    layer.rzz(2 * angle, 1, 0)
    layer.delay(16, 2)
    layer.delay(1.5, 1, "us")
    layer.barrier(label="pin")
    layer.append(XXPlusYYGate(0.1, 0.2, label="mine"), [2, 1])
    layer.unitary(random_unitary(4, seed=1), [1, 0])
    layer = layer.assign_parameters([0.2])
    assert decode_circuit(json.loads(json.dumps(encode_circuit(layer)))) == layer
    inner = QuantumCircuit(2, name="cx")  # a standard name on another gate
    inner.cy(1, 0)
    layer.append(inner.to_gate(), [0, 1])
    layer.append(CXGate(ctrl_state=0), [1, 2])
    layer.append(PauliEvolutionGate(Pauli("XZ"), 0.4), [0, 1])
    layer.append(brickwork_layers(3)[1].to_instruction(), [2, 1, 0])
    again = decode_circuit(json.loads(json.dumps(encode_circuit(layer))))
    assert Operator(again) == Operator(layer)
    assert again.count_ops() == layer.count_ops()


def test_every_changed_or_lost_byte_is_noticed(truth, tmp_path):
    path = tmp_path / "noise.npz"
    truth.save(path)
    raw = path.read_bytes()
    for position in [*range(64), *range(64, len(raw), 101), *range(len(raw) - 400, len(raw))]:
        flipped = raw[:position] + bytes([raw[position] ^ 0x10]) + raw[position + 1 :]
        for damaged in (flipped, raw[:position]):
            path.write_bytes(damaged)
            with pytest.raises(TNNoiseError, match=r"noise\.npz is damaged"):
                NoiseProfile.load(path)


def test_newer_wrong_missing_and_huge_files(truth, tmp_path, monkeypatch):
    path = tmp_path / "noise.npz"
    with pytest.raises(TNNoiseError, match=r"Cannot read .*noise\.npz"):
        NoiseProfile.load(path)
    with pytest.raises(TNNoiseError, match="not a file"):
        NoiseProfile.load(tmp_path)
    truth.save(path)
    with pytest.raises(TNNoiseError, match="holds 'noise profile'"):
        TomographyData.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", 4)
        truth.save(path)
    with pytest.raises(TNNoiseError, match=r"noise\.npz has format version 4.*Upgrade"):
        NoiseProfile.load(path)
    monkeypatch.setattr(archive, "MAX_FILE_BYTES", 100)
    with pytest.raises(TNNoiseError, match="past the limit"):
        NoiseProfile.load(path)


def test_an_interrupted_save_keeps_the_old_file(data, truth, tmp_path, monkeypatch):
    truth.save(tmp_path / "file")

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        data.save(tmp_path / "file")
    assert os.listdir(tmp_path) == ["file"]
    assert_same_profile(truth, NoiseProfile.load(tmp_path / "file"))


def test_odd_metadata_does_not_cost_the_shots(data, tmp_path):
    noted = data.select(slice(None))
    noted.metadata = {"day": datetime.date(2026, 1, 2), "levels": np.arange(2)}
    with pytest.warns(TNNoiseWarning, match="date"):
        noted.save(tmp_path / "data")
    assert TomographyData.load(tmp_path / "data").metadata == {
        "day": "2026-01-02",
        "levels": [0, 1],
    }


def test_merge_matches_layers_by_their_gates(data):
    first, second = data.select(slice(100)), data.select(slice(100, None))
    second.layers.reverse()
    second.settings.layer_indices[:] = 1 - second.settings.layer_indices
    assert_same_data(data, first.merge(second))
    second.physical_qubits = (0, 1, 2)
    with pytest.raises(TNNoiseError, match="different physical qubits"):
        first.merge(second)
