"""What release 0.1.0 stored opens in every release. Never write these samples again."""

import base64
import io
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from files import version_1_cuts as cuts
from files import version_1_programs as programs
from qiskit.circuit import Gate
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveJob,
    PrimitiveResult,
    SamplerPubResult,
)
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder, ExperimentEncoder
from qiskit_ibm_runtime import RuntimeDecoder

from qiskit_tn_noise import (
    SPAM,
    TEM,
    LayerTomography,
    NoiseProfile,
    TEMEstimator,
    TNNoiseError,
    TomographyData,
)
from qiskit_tn_noise.mitigation import compiled
from qiskit_tn_noise.version_1 import call

SAMPLES = Path(__file__).parent / "version_1"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())
RUNS = SAMPLES / "runs"
VALUES = json.loads((RUNS / "expected.json").read_text())
FIELDS = ("preparations", "bases", "frames", "depths", "layer_indices")


def test_data():
    data, expected = TomographyData.load(SAMPLES / "data.npz"), EXPECTED["data"]
    assert (data.physical_qubits, data.states) == ((9, 4, 6), "pauli")
    assert [layer.count_ops() for layer in data.layers] == [{"cx": 1}, {"rzz": 1}]
    assert data.shots.histogram([0, 1, 2]).sum(axis=0).tolist() == expected["counts"]
    for name, first in expected["settings"].items():
        assert getattr(data.settings, name)[:4].tolist() == first


@pytest.mark.parametrize("name", ["profile", "forms"])
def test_profiles(name):
    profile = NoiseProfile.load(SAMPLES / f"{name}.npz")
    found = [profile.probabilities("0+r", "XZY", layer) for layer in range(len(profile.layers))]
    np.testing.assert_allclose(found, EXPECTED[name], atol=1e-12)


def test_a_fit_keeps_its_report_and_covariance():
    profile = NoiseProfile.load(SAMPLES / "profile.npz")
    assert (profile.report.model, profile.metadata["backend"]) == ("pauli", "sample")
    np.testing.assert_allclose(profile.parameters.stds[:5], EXPECTED["stds"], rtol=1e-6)
    for rebuilt, saved in zip(profile.parameters.channels(), profile.channels, strict=True):
        assert rebuilt.distance(saved) < 1e-12
    np.testing.assert_allclose(profile.parameters.spam().povms, profile.spam.povms, atol=1e-12)


class Refusing(BaseSamplerV2):
    def run(self, pubs, *, shots=None):
        pytest.fail("Finished work was run again.")


class Finishing(BaseSamplerV2):
    """Takes only the one job that the release left unfinished, and gives the shots it had."""

    def __init__(self, name):
        self.missing = dict(np.load(RUNS / f"{name}-missing.npz"))

    def run(self, pubs, *, shots=None):
        results = []
        for index, (circuit, angles, count) in enumerate(pubs):
            assert programs.gate_list(circuit) == self.missing.pop(f"gates{index}")
            released = self.missing.pop(f"angles{index}")
            np.testing.assert_allclose(np.exp(1j * angles), np.exp(1j * released), atol=1e-9)
            bits = BitArray(self.missing.pop(f"bits{index}"), circuit.num_clbits)
            assert bits.num_shots == count
            results.append(SamplerPubResult(DataBin(meas=bits, shape=bits.shape)))
        job = PrimitiveJob(PrimitiveResult, results)
        job._submit()
        return job


def copied(name, tmp_path):
    return shutil.copytree(RUNS / name, tmp_path / name)


def assert_released_data(data):
    """The same settings with the same shots, in whatever order their jobs ran."""

    def rows(each):
        columns = [getattr(each.settings, name) for name in FIELDS] + [each.outcomes]
        return sorted(np.hstack([c.reshape(len(each), -1) for c in columns]).tolist())

    assert rows(data) == rows(TomographyData.load(RUNS / "learning-data.npz"))
    assert data.physical_qubits == tuple(programs.CHAIN)


def test_a_finished_learning_folder(tmp_path):
    folder = copied("learning-finished", tmp_path)
    assert_released_data(LayerTomography.from_folder(folder).saved_data())
    repeated = LayerTomography(
        programs.layers(), programs.device(), programs.CHAIN, **programs.LEARNING
    )
    results = repeated.run(sampler=Refusing(), analysis=None, folder=folder).block_for_results()
    assert results.status().name == "DONE" and len(results.job_ids) == 3


def test_an_unfinished_learning_folder_finishes_with_its_own_circuits(tmp_path):
    folder, sampler = copied("learning-unfinished", tmp_path), Finishing("learning")
    experiment = LayerTomography.from_folder(folder, programs.device())
    experiment.run(sampler=sampler, analysis=None).block_for_results()
    data = experiment.saved_data()
    assert not sampler.missing
    assert_released_data(data)


@pytest.mark.filterwarnings("ignore::qiskit_tn_noise.TNNoiseWarning")
def test_a_repeated_call_of_learn_noise(tmp_path):
    folder = copied("learning-call", tmp_path)
    profile, data = (
        programs.learn(folder, Refusing()),
        LayerTomography.from_folder(folder).saved_data(),
    )
    assert profile.metadata["job_ids"] == data.metadata["job_ids"] and profile.layers == data.layers


def decoded(name):
    return json.loads((RUNS / f"experiment-{name}.json").read_text(), cls=ExperimentDecoder)


@pytest.mark.parametrize("name", ["default", "shallow", "local", "check"])
def test_an_experiment_as_json_has_its_settings(name):
    released, experiment = np.load(RUNS / "experiment-settings.npz"), decoded(name)
    for key in [name, f"{name}-device"] if name in ("default", "check") else [name]:
        if key != name:
            experiment.backend = programs.device()  # JSON holds no backend
        again = json.loads(json.dumps(experiment, cls=ExperimentEncoder), cls=ExperimentDecoder)
        for each in (experiment, again):
            kept = each.config().experiment_options["kept_settings"]
            settings = np.load(io.BytesIO(base64.b64decode(kept)))
            for field in FIELDS:
                np.testing.assert_array_equal(settings[field], released[f"{key}/{field}"])


@pytest.mark.filterwarnings("ignore::qiskit_tn_noise.TNNoiseWarning")
def test_experiment_data_as_json_is_analysed_again():
    stored = decoded("data")
    # The framework cannot clear the empty table of results that it decodes, so use a new container.
    results = ExperimentData(experiment=stored.experiment)
    results.metadata.update(stored.metadata)
    results.add_data(stored.data())
    stored.experiment.analysis.run(results, model="pauli", plot=False).block_for_results()
    assert_released_data(results.artifacts("data").data)


def assert_released_values(result, expected):
    found = programs.summary(result)
    for name in ("shots", "settings", "twirled"):
        assert found[name] == expected[name]
    np.testing.assert_allclose(found["unmitigated"], expected["unmitigated"], atol=1e-12)
    np.testing.assert_allclose(found["evs"], expected["evs"], atol=1e-6)
    np.testing.assert_allclose(found["stds"], expected["stds"], rtol=0.5)  # the budget may grow


def reopened(name, folder, sampler, noise=None):
    kind, options, calls = programs.ESTIMATORS[name]
    noise = noise or NoiseProfile.load(RUNS / f"noise-{kind}.npz")
    backend = programs.backend_for(kind, noise)
    return TEMEstimator(backend, noise, sampler=sampler, folder=folder, **options), calls


def forbid(*_, **__):
    pytest.fail("A stored call was worked out again.")


@pytest.mark.parametrize("name", programs.ESTIMATORS)
def test_an_estimators_folder_gives_the_released_values(name, tmp_path, monkeypatch):
    folder = copied(f"estimator-{name}", tmp_path)
    first = Finishing("estimator") if name == "unfinished" else Refusing()
    for sampler in (first, Refusing()):
        estimator, calls = reopened(name, folder, sampler)
        for pubs, expected in zip(calls, VALUES[name], strict=True):
            for result, values in zip(estimator.run(pubs).result(), expected, strict=True):
                assert_released_values(result, values)
        # The first opening has stored the plans.
        monkeypatch.setattr(call, "allocate", forbid)
    assert not getattr(first, "missing", None)


@pytest.mark.parametrize("name", cuts.CASES)
def test_a_folder_with_a_special_layer(name, tmp_path):
    samples = SAMPLES / "cuts"
    result = cuts.run(name, samples, shutil.copytree(samples / name, tmp_path / name), Refusing())
    assert_released_values(result, json.loads((samples / "expected.json").read_text())[name])


@pytest.mark.parametrize(
    "change",
    [
        lambda circuit: circuit.reset(1),
        lambda circuit: circuit.x(0),
        lambda circuit: circuit.cx(1, 3),
        lambda circuit: circuit.append(Gate("opaque", 1, []), [1]),
        lambda circuit: (circuit.measure_all(), circuit.id(1)),
    ],
    ids=["reset", "other qubit", "distant gate", "no matrix", "early measurement"],
)
def test_an_old_folders_shots_serve_no_circuit_that_it_could_not_have_run(change, tmp_path):
    folder = copied("estimator-translated", tmp_path)
    estimator, ([(circuit, *rest)],) = reopened("translated", folder, Refusing())
    change(circuit := circuit.copy())
    with pytest.raises(TNNoiseError):
        estimator.run([(circuit, *rest)])


def test_an_old_folder_refuses_other_calls_and_takes_further_ones(tmp_path):
    folder = copied("estimator-translated", tmp_path)
    estimator, (pubs,) = reopened("translated", folder, None)
    further = [(pubs[0][0], "XIZI", None, 0.05)]
    with pytest.raises(TNNoiseError, match="call-0 holds a call with other"):
        estimator.run(further)
    values = [estimator.run(each).result()[0].data.evs for each in (pubs, further)]
    estimator, _ = reopened("translated", folder, Refusing())
    assert [estimator.run(each).result()[0].data.evs for each in (pubs, further)] == values


@pytest.mark.filterwarnings("ignore:The noise profile may be too old")
@pytest.mark.parametrize("year", [2000, 3000])
def test_an_old_folder_takes_a_new_fit_of_its_noise_but_no_later_noise(tmp_path, year):
    noise = NoiseProfile.load(RUNS / "noise-cx.npz")
    spam = noise.spam
    noise.spam = SPAM.from_readout_errors(1.1 * spam.readout_errors, spam.preparation_errors)
    noise.metadata["time"] = f"{year}-01-01T00:00:00+00:00"
    estimator, calls = reopened("twirled", copied("estimator-twirled", tmp_path), Refusing(), noise)
    if year == 3000:
        with pytest.raises(TNNoiseError, match="holds a call with other"):
            estimator.run(calls[0])
        return
    for result, values in zip(estimator.run(calls[0]).result(), VALUES["twirled"][0], strict=True):
        np.testing.assert_allclose(result.metadata["evs_unmitigated"], values["unmitigated"])


@pytest.mark.parametrize("recut", [False, True])
def test_a_result_of_tem_pubs(recut, monkeypatch):
    if recut:  # stands for a later release that cuts circuits in another way
        cut = compiled.cut_flat

        def another_cut(*args, **options):
            found = cut(*args, **options)
            return replace(found, source=replace(found.source, runs=found.source.runs[::-1]))

        monkeypatch.setattr(compiled, "cut_flat", another_cut)
    result = json.loads((RUNS / "tem-result.json").read_text(), cls=RuntimeDecoder)
    tem = TEM(programs.ansatz(), NoiseProfile.load(RUNS / "noise-cx.npz"))
    assert_released_values(tem.mitigate(result, programs.SWEPT[1]), VALUES["tem"])
