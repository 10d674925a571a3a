"""What commit 8c3f9ae stored, in format version 2, opens in every release.

Never write these samples again. A file in a run folder is whole or absent, so an unfinished folder
is a finished one without its last files. ``sent`` has what each folder's last job ran and gave.
"""

import gzip
import hashlib
import json
import pickle
import shutil
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
import qiskit
import qiskit_aer
from execution import rest_api
from execution.conftest import api  # noqa: F401
from files import version_2_programs as programs
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveJob,
    PrimitiveResult,
    SamplerPubResult,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder, ExperimentEncoder
from qiskit_ibm_runtime import RuntimeDecoder

from qiskit_tn_noise import (
    TEM,
    LayerTomography,
    NoiseProfile,
    TEMEstimator,
    TNNoiseError,
    TomographyData,
    fit,
    learn_noise,
)

pytestmark = pytest.mark.filterwarnings("ignore::qiskit_tn_noise.TNNoiseWarning")

SAMPLES = Path(__file__).parent / "version_2"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())
PICKLED = EXPECTED["pickles"]
# A later fitter may move a number by this part of its error bar, and the bar by as much.
REFIT = 0.2


class Replay(BaseSamplerV2):
    """Takes only the job of a name, once, and gives the shots that it had. With None, no job."""

    def __init__(self, name=None):
        self.missing = {} if name is None else dict(np.load(SAMPLES / "sent" / f"{name}.npz"))

    def run(self, pubs, *, shots=None):
        if not self.missing:
            pytest.fail("Finished work was run again.")
        results = []
        for index, pub in enumerate(SamplerPub.coerce(pub, shots) for pub in pubs):
            assert programs.gate_list(pub.circuit) == self.missing.pop(f"gates{index}")
            angles = pub.parameter_values.as_array(pub.circuit.parameters)
            released = self.missing.pop(f"angles{index}")
            np.testing.assert_allclose(np.exp(1j * angles), np.exp(1j * released), atol=1e-6)
            bits = BitArray(self.missing.pop(f"bits{index}"), pub.circuit.num_clbits)
            assert bits.num_shots == pub.shots
            results.append(SamplerPubResult(DataBin(meas=bits, shape=bits.shape)))
        job = PrimitiveJob(PrimitiveResult, results)
        job._submit()
        return job


def copied(name, tmp_path, lacking=()):
    """A folder whose last call lacks its ``"fit"``, or its last job's ``"shots"`` or ``"job"``."""
    folder = shutil.copytree(SAMPLES / name, tmp_path / name)
    run = max(folder.glob("call-*"), default=folder)
    for part in lacking:
        if part == "fit":
            (run / "noise.npz").unlink(missing_ok=True)
        else:
            max(run.glob(f"{part}-*.zip")).unlink()
    return folder


def released_profile(name):
    return NoiseProfile.load(SAMPLES / f"noise-{name}.npz")


def assert_same_profile(profile, expected):
    found = programs.profile_summary(profile)
    for name in ("sites", "layers", "verdict", "misfits"):
        assert found[name] == expected[name]
    for name in ("probabilities", "fidelities"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-9)
    np.testing.assert_allclose(found["stds"], expected["stds"], rtol=1e-4)


def assert_fitted_alike(profile, expected):
    found = programs.profile_summary(profile)
    assert (found["sites"], found["layers"]) == (expected["sites"], expected["layers"])
    assert found["verdict"][:2] == expected["verdict"][:2]
    moved = np.subtract(found["fidelities"], expected["fidelities"])
    assert (np.abs(moved) <= REFIT * np.array(expected["stds"])).all()
    np.testing.assert_allclose(found["stds"], expected["stds"], rtol=REFIT)


def assert_released_data(data, name):
    digest = hashlib.sha256(repr(programs.data_rows(data)).encode()).hexdigest()
    assert digest == EXPECTED["data"][name]


def assert_released_values(result, expected, refitted=False):
    found = programs.result_summary(result)
    assert (found["counts"], found["twirled"]) == (expected["counts"], expected["twirled"])
    np.testing.assert_allclose(found["unmitigated"], expected["unmitigated"], atol=1e-12)
    moved = np.abs(np.subtract(found["evs"], expected["evs"]))
    assert (moved <= (REFIT * np.array(expected["stds"]) if refitted else 1e-6)).all()
    np.testing.assert_allclose(found["stds"], expected["stds"], rtol=REFIT if refitted else 0.02)


@pytest.mark.parametrize("name", EXPECTED["profiles"])
def test_a_profile(name, tmp_path):
    profile = released_profile(name)
    profile.save(tmp_path / "again.npz")
    for each in (profile, NoiseProfile.load(tmp_path / "again.npz")):
        assert_same_profile(each, EXPECTED["profiles"][name])


@pytest.mark.parametrize("name", ["chain", "lattice"])
def test_data_gives_the_released_fit(name):
    data = TomographyData.load(SAMPLES / f"data-{name}.npz")
    assert_released_data(data, name)
    assert_fitted_alike(fit(data, model=programs.MODELS[name]), EXPECTED["profiles"][name])


@pytest.mark.parametrize("name", programs.EXPERIMENTS)
@pytest.mark.parametrize("lacking", [(), ("shots",), ("shots", "job")], ids="-".join)
@pytest.mark.parametrize("repeats_call", [False, True])
def test_an_experiments_folder_runs_only_what_it_lacks(name, lacking, repeats_call, tmp_path):
    folder, sampler = copied(name, tmp_path, lacking), Replay(name if lacking else None)
    if repeats_call:
        experiment = programs.EXPERIMENTS[name](programs.device())
    else:
        experiment = LayerTomography.from_folder(folder, programs.device())
    results = experiment.run(sampler=sampler, analysis=None, folder=folder).block_for_results()
    assert results.status().name == "DONE" and not sampler.missing
    data = LayerTomography.from_folder(folder).saved_data()
    assert_released_data(data, name.removeprefix("experiment-"))


def test_learn_noise_finishes_a_folder(tmp_path):
    folder = copied("experiment-lattice", tmp_path, ["shots"])
    sampler, options = Replay(folder.name), {"num_settings": 60, "shots": 40, "model": "pauli"}
    profile = learn_noise(
        programs.STAR[0], programs.device(), sampler=sampler, folder=folder, **options
    )
    assert not sampler.missing
    assert_fitted_alike(profile, EXPECTED["profiles"]["lattice"])


def decoded(name):
    return json.loads((SAMPLES / f"{name}.json").read_text(), cls=ExperimentDecoder)


@pytest.mark.parametrize("name", ["chain", "lattice", "decoupled", "check"])
def test_an_experiment_as_json_runs_its_settings(name):
    experiment = decoded(f"config-{name}")
    again = json.loads(json.dumps(experiment, cls=ExperimentEncoder), cls=ExperimentDecoder)
    for each in (experiment, again):
        sampler = Replay(f"config-{name}")
        results = each.run(programs.device(), sampler, analysis=None).block_for_results()
        assert results.status().name == "DONE" and not sampler.missing


@pytest.mark.parametrize("name", ["chain", "lattice"])
def test_experiment_data_as_json_is_analysed_again(name):
    stored = decoded(f"experiment-{name}-data")
    # The framework cannot clear the empty table of results that it decodes, so use a new container.
    results = ExperimentData(experiment=stored.experiment)
    results.metadata.update(stored.metadata)
    results.add_data(stored.data())
    model = programs.MODELS[name]
    stored.experiment.analysis.run(results, model=model, plot=False).block_for_results()
    assert_released_data(results.artifacts("data").data, name)
    assert_fitted_alike(results.artifacts("noise").data, EXPECTED["profiles"][name])


@pytest.mark.parametrize("name", programs.OWN_SAMPLER)
def test_a_result_of_tem_pubs(name):
    circuit, observables, *_ = programs.OWN_SAMPLER[name]
    result = json.loads((SAMPLES / f"tem-{name}.json").read_text(), cls=RuntimeDecoder)
    tem = TEM(circuit, released_profile(name), backend=programs.device())
    assert_released_values(tem.mitigate(result, observables), EXPECTED["tem"][name])


def repeat_calls(name, folder, backend, sampler=None, refitted=False):
    """Repeat the program that filled a folder, and compare its values and its last profile."""
    given, options, calls = (programs.ESTIMATORS | programs.ESTIMATORS_ON_SERVICE)[name]
    noise = None if given is None else released_profile(given)
    estimator = TEMEstimator(backend, noise, sampler=sampler, folder=folder, **options)
    expected = EXPECTED["calls"][name]
    refitted &= (max((SAMPLES / folder.name).glob("call-*")) / "noise.npz").exists()
    for pubs, values in zip(calls, expected["values"], strict=True):
        for result, own in zip(estimator.run(pubs).result(), values, strict=True):
            assert_released_values(result, own, refitted and pubs is calls[-1])
    (assert_fitted_alike if refitted else assert_same_profile)(estimator.noise, expected["noise"])
    return estimator


@pytest.mark.parametrize("name", programs.ESTIMATORS)
def test_a_finished_estimators_folder_gives_the_released_values(name, tmp_path):
    repeat_calls(name, copied(f"estimator-{name}", tmp_path), programs.device(), Replay())


@pytest.mark.parametrize("name", ["given-tracked", "angles", "doubtful"])
def test_shots_without_their_fit_are_fitted_again(name, tmp_path):
    folder = copied(f"estimator-{name}", tmp_path, ["fit"])
    repeat_calls(name, folder, programs.device(), Replay(), refitted=True)


def test_a_whole_chain_of_calls_is_fitted_again(tmp_path):
    folder = copied("estimator-growing", tmp_path)
    for path in folder.glob("call-*/noise.npz"):
        path.unlink()
    estimator = TEMEstimator(programs.device(), sampler=Replay(), folder=folder)
    expected = EXPECTED["calls"]["growing"]
    for pubs, values in zip(programs.ESTIMATORS["growing"].calls, expected["values"], strict=True):
        for result, own in zip(estimator.run(pubs).result(), values, strict=True):
            assert_released_values(result, own, refitted=True)
    assert_fitted_alike(estimator.noise, expected["noise"])


@pytest.mark.parametrize(
    ("name", "lacking"),
    [(name, ("fit", "shots")) for name in programs.ESTIMATORS]
    + [(name, ("fit", "shots", "job")) for name in ("given-chain", "growing")],
    ids=lambda value: value if isinstance(value, str) else value[-1],
)
def test_an_unfinished_estimators_folder_runs_only_what_it_lacks(name, lacking, tmp_path):
    folder = copied(f"estimator-{name}", tmp_path, lacking)
    for sampler in (Replay(folder.name), Replay()):
        repeat_calls(name, folder, programs.device(), sampler, refitted=True)
        assert not sampler.missing


def assert_true_values(estimator, pub):
    """Within five standard errors, since the twirls and shots have no seed."""
    circuit, observables, *_ = pub
    (result,) = estimator.run([pub]).result()
    exact = [Statevector(circuit).expectation_value(SparsePauliOp(o)).real for o in observables]
    assert (np.abs(result.data.evs - exact) < 5 * result.data.stds).all()
    assert (result.data.stds < 3 * pub[-1]).all()
    return result


def test_a_folder_refuses_other_calls_and_takes_further_ones(tmp_path):
    folder, further = copied("estimator-growing", tmp_path), programs.brickwork([(4, 3)], angle=1)
    pub = (further, ["ZIIII", "IXIII"], None, 0.05)
    with pytest.raises(TNNoiseError, match="call-0 holds a call with other"):
        TEMEstimator(programs.device(), sampler=Replay(), folder=folder).run([pub])
    result = assert_true_values(repeat_calls("growing", folder, programs.device()), pub)
    # It tracks what the folder has learned, which takes far fewer shots than learning it again.
    learned = EXPECTED["calls"]["growing"]["values"][0][0]["counts"][-1]
    assert 0 < result.metadata["learning_shots"] < learned
    (again,) = repeat_calls("growing", folder, programs.device(), Replay()).run([pub]).result()
    np.testing.assert_array_equal(again.data.evs, result.data.evs)


def restore_service(server, name, state, monkeypatch):
    """Give the service a folder's last job. Any job that runs must be that one."""
    sampler = Replay(name)
    monkeypatch.setattr(rest_api, "LocalSampler", lambda *_, **__: sampler)
    queued = json.loads((SAMPLES / "queued.json").read_text())[name]
    # The earlier jobs are there only to take up their ids.
    for number in range(queued["number"] + (state != "never sent")):
        job = rest_api.Job(f"job{number}", "open", queued["payload"], -1e3, 0, "Failed")
        if number < queued["number"]:
            job.payload = job.payload | {"tags": []}
        elif state == "queued":
            job.starts, job.fate = 30, "Completed"
        server.jobs.append(job)
    return sampler


#: What a folder lacks in each state of its last job, and how many jobs it takes to finish.
STATES = {"queued": (["shots"], 0), "failed": (["shots"], 1), "never sent": (["shots", "job"], 1)}


@pytest.mark.parametrize(
    ("name", "state"),
    [(name, state) for name in ("service-given", "service-tracked") for state in STATES]
    + [("service-delay", "queued")],
)
def test_an_estimators_folder_on_the_service(name, state, api, tmp_path, monkeypatch):  # noqa: F811
    lacking, new_jobs = STATES[state]
    folder = copied(f"estimator-{name}", tmp_path, ["fit", *lacking])
    sampler = restore_service(api, folder.name, state, monkeypatch)
    before = len(api.jobs)
    repeat_calls(name, folder, api.backend(), refitted=True)
    assert not sampler.missing and len(api.jobs) == before + new_jobs


@pytest.mark.parametrize("name", programs.ESTIMATORS_ON_SERVICE)
def test_a_finished_folder_needs_no_job_of_the_service(name, api, tmp_path):  # noqa: F811
    repeat_calls(name, copied(f"estimator-{name}", tmp_path), api.backend())
    assert not api.jobs


@pytest.mark.parametrize("state", STATES)
def test_an_experiments_folder_on_the_service(state, api, tmp_path, monkeypatch):  # noqa: F811
    lacking, new_jobs = STATES[state]
    folder = copied("experiment-pair", tmp_path, lacking)
    sampler = restore_service(api, folder.name, state, monkeypatch)
    before = len(api.jobs)
    experiment = LayerTomography.from_folder(folder, api.backend())
    experiment.run(analysis=None).block_for_results()
    assert not sampler.missing and len(api.jobs) == before + new_jobs
    assert_released_data(experiment.saved_data(), "pair")


def test_every_name_in_a_pickle_is_still_there():
    for name in {name for names in PICKLED["names"].values() for name in names}:
        assert callable(resolve_name(name)), name
    assert resolve_name("qiskit_tn_noise.mitigation.estimator._Job")  # a job of version 1


def unpickled(name):
    """A sample. It also holds Qiskit's objects, whose pickles may not outlive their version."""
    path = SAMPLES / "pickles" / f"{name}.pickle.gz"
    try:
        return pickle.loads(gzip.decompress(path.read_bytes()))
    except Exception:
        if [qiskit.__version__, qiskit_aer.__version__] == PICKLED["versions"]:
            raise
        pytest.skip(f"It was pickled with Qiskit and Aer {PICKLED['versions']}.")


def test_pickled_profiles_and_data():
    for name, kind in (("profile", "tracked"), ("lpdo-profile", "lpdo")):
        assert_same_profile(unpickled(name), EXPECTED["profiles"][kind])
    assert unpickled("report") == released_profile("tracked").report
    data = unpickled("data")
    assert_released_data(data, "lattice")
    assert_fitted_alike(fit(data, model="pauli"), EXPECTED["profiles"]["lattice"])
    errors, fidelities = unpickled("errors")
    assert json.loads(json.dumps(errors[0])) == PICKLED["largest error"]
    assert [entry.value for entry in fidelities] == PICKLED["noise"]["fidelities"]


def test_pickled_jobs_and_results():
    for result in (unpickled("result"), unpickled("job").result()[0]):
        assert_released_values(result, PICKLED["result"])
        assert_same_profile(result.noise, PICKLED["noise"])
        circuit, observables, *_ = programs.pair(0.4)
        again = TEM(circuit, result.noise).mitigate(result.samples, observables)
        np.testing.assert_allclose(again.data.evs, result.data.evs, atol=1e-6)
        assert "mitigated" in repr(result)
    with pytest.raises(TNNoiseError, match="fridge"):
        unpickled("failed-job").result()


def test_pickled_costs():
    cost = unpickled("cost")
    assert {name: getattr(cost, name) for name in PICKLED["cost"]} == PICKLED["cost"]
    assert f"{cost.shots:,}" in repr(cost)
    assert unpickled("experiment-cost").shots == PICKLED["experiment shots"]


@pytest.mark.parametrize("method", PICKLED["tem"])
def test_a_pickled_tem_remembers_its_plan(method):
    tem, shots = unpickled("tem")[method]
    observables = programs.pair(0.4)[1]
    assert_released_values(tem.mitigate(shots, observables), PICKLED["tem"][method])
    assert tem.pubs(observables, precision=0.05)[0].shape == shots[0].data.shape


@pytest.mark.parametrize("name", ["fresh", "learned", "given", "tracking"])
def test_a_pickled_estimator_goes_on(name):
    estimator = unpickled(f"{name}-estimator")
    if name == "fresh":
        assert estimator.noise is None
    else:
        assert_same_profile(estimator.noise, PICKLED["noise"])
    spent = assert_true_values(estimator, programs.pair(0.9)).metadata["learning_shots"]
    assert (spent == 0) == (name == "given")
    if name in ("learned", "tracking"):
        assert spent < PICKLED["result"]["counts"][-1]


def test_a_pickled_estimator_finds_its_folder(tmp_path, monkeypatch):
    folder = copied("estimator-pickled", tmp_path)
    monkeypatch.chdir(tmp_path)  # the sample's path is relative
    (result,) = unpickled("estimator-with-folder").run([programs.pair(0.4)]).result()
    assert_released_values(result, PICKLED["stored"])
    assert [path.name for path in folder.glob("call-*")] == ["call-0"]


def test_a_pickled_experiment_runs_on_a_pickled_device():
    results = unpickled("experiment").run(unpickled("transmons"), analysis=None).block_for_results()
    assert results.status().name == "DONE" and results.data()
