"""A saved result has all that the original had."""

import copy
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import PrimitiveResult, StatevectorEstimator

from qiskit_tn_noise import (
    TEM,
    NoiseProfile,
    TEMEstimator,
    TNNoiseError,
    TNNoiseWarning,
    covariance,
    load_result,
    save_result,
)
from qiskit_tn_noise.archive import read_archive, write_archive
from qiskit_tn_noise.mitigation import result_files
from qiskit_tn_noise.simulation import ProfileSimulator, brickwork_layers, realistic_noise

OBSERVABLES = [["ZZI"], ["IZZ"]]


def circuit():
    own = QuantumCircuit(3, metadata={"step": 2, "couplings": np.arange(3.0)})
    own.ry(Parameter("a"), range(3))
    own.cx([0, 1], [1, 2])
    return own


@pytest.fixture(scope="module", params=["auto", "amplified"])
def result(request):
    backend = ProfileSimulator(realistic_noise(brickwork_layers(3), seed=1), engine="numpy")
    pubs = [(circuit(), OBSERVABLES, [[0.2], [0.9], [1.4]]), (circuit(), "ZIZ", [0.5])]
    return TEMEstimator(backend, seed=1, method=request.param).run(pubs, precision=0.05).result()


@pytest.fixture
def again(tmp_path):
    def saved_and_loaded(result):
        save_result(result, tmp_path / "result.npz")
        return load_result(tmp_path / "result.npz")

    return saved_and_loaded


def test_everything_comes_back(result, again):
    loaded = again(again(result))
    assert isinstance(loaded, PrimitiveResult) and loaded.metadata == result.metadata
    for own, original in zip(loaded, result, strict=True):
        np.testing.assert_equal(dict(own.data.items()), dict(original.data.items()))
        np.testing.assert_equal(own.metadata, original.metadata)
        assert own.data.shape == own.metadata["method"].shape == original.data.shape
        assert own.metadata["job_ids"] and own.metadata["versions"]["qiskit-tn-noise"]
        assert repr(own) == repr(original) and repr(own.noise) == repr(original.noise)
    assert loaded[0].noise is loaded[1].noise
    np.testing.assert_array_equal(covariance(loaded), covariance(result))
    np.testing.assert_allclose(covariance(loaded[1]), covariance(result[1]))
    backwards = PrimitiveResult([loaded[1], loaded[0]])
    np.testing.assert_array_equal(covariance(backwards)[0, 1:], covariance(result)[-1, :-1])


def test_one_pub_is_mitigated_again_from_its_file(result, again):
    own = again(result[0])
    redone = TEM(circuit(), own.noise).mitigate(own.samples, OBSERVABLES)
    np.testing.assert_allclose(redone.data.evs, result[0].data.evs, atol=1e-9)
    from_tem = again(redone)
    assert from_tem.noise.layers == own.noise.layers and "versions" in from_tem.metadata
    with pytest.raises(TNNoiseError, match="not saved together"):
        covariance(PrimitiveResult([own, again(result[1])]))


def test_values_are_kept_where_the_covariance_cannot_be(result, again, monkeypatch):
    without = [again(pickle.loads(pickle.dumps(result)))]
    monkeypatch.setattr(result_files, "MAX_CORRELATED_VALUES", 6)
    for own in [*without, again(result)]:
        np.testing.assert_array_equal(own[0].data.stds, result[0].data.stds)
        with pytest.raises(TNNoiseError, match="left its correlations behind"):
            covariance(own)
    assert len(again(PrimitiveResult([]))) == 0


def test_metadata_that_no_file_holds_becomes_text(result, again):
    own = copy.deepcopy(result[1])
    own.metadata["circuit_metadata"] = {"angle": Parameter("theta"), "lost": np.array(np.nan)}
    with pytest.warns(TNNoiseWarning, match="saved as its text"):
        kept = again(own).metadata["circuit_metadata"]
    assert kept["angle"] == "theta" and np.isnan(kept["lost"])


def test_other_things_and_damaged_files_are_refused(result, tmp_path):
    path = tmp_path / "result.npz"
    other = StatevectorEstimator().run([(QuantumCircuit(1), "Z")]).result()
    for arguments in [(other, path), (path, result)]:
        with pytest.raises(TNNoiseError, match="save_result takes"):
            save_result(*arguments)
    result[0].noise.save(path)
    with pytest.raises(TNNoiseError, match="holds 'noise profile'"):
        load_result(path)
    save_result(result, path)
    with pytest.raises(TNNoiseError, match="holds 'result'"):
        NoiseProfile.load(path)
    header, arrays = read_archive(path, "result")
    whole = path.read_bytes()
    path.write_bytes(whole[:-1000] + b"!" + whole[-999:])
    with pytest.raises(TNNoiseError, match="damaged"):
        load_result(path)
    write_archive(path, "result", header | {"pubs": header["pubs"][:1]}, arrays)
    with pytest.raises(TNNoiseError, match="covariance is not that of its values"):
        load_result(path)
