"""Runs on a service lose nothing and pay once, whatever happens to jobs or to the process."""

import multiprocessing
import os
import pickle
import signal

import numpy as np
import pytest
from execution.rest_api import DEADLOCK_SECONDS, DEVICE, FOREVER, Api
from execution.running import (
    SHOTS,
    assert_cosine,
    bit_pubs,
    cosine_pub,
    cz_layer,
    no_noise,
    run_bits,
    run_of,
    run_pubs,
)
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch
from qiskit_ibm_runtime.executor_sampler import SamplerV2
from reference import brick_layer

from qiskit_tn_noise import (
    LayerTomography,
    TEMEstimator,
    TNNoiseError,
    TNNoiseWarning,
    TomographyData,
    learn_noise,
)
from qiskit_tn_noise.execution import resolve, splitting
from qiskit_tn_noise.execution.folder import folder_seed
from qiskit_tn_noise.experiment import analysis
from qiskit_tn_noise.experiment.records import read_records


@pytest.fixture
def run(api, tmp_path, monkeypatch):
    """Runs three jobs in one folder, each time as a new process would."""
    monkeypatch.setattr(splitting, "MAX_EXECUTIONS", 4 * SHOTS)
    return lambda: run_bits(api.backend(), tmp_path / "run")


def test_split_jobs_match_their_settings_in_any_order(api, run):
    api.queues[0] = 100
    run()
    run()
    assert [(job.settings, job.downloads) for job in api.jobs] == [(4, 1)] * 3


@pytest.mark.parametrize(
    ("fate", "cause"),
    [("Failed", "fridge"), ("Cancelled", "cancelled"), ("Empty", "0 results")],
)
def test_only_the_failed_job_is_submitted_again(api, run, fate, cause):
    api.fates[1] = fate
    with pytest.raises(TNNoiseError, match=f"1 of 3 jobs.*{cause}.*Run again with folder"):
        run()
    run()
    assert len(api.jobs) == 4


def test_a_refused_submission_keeps_the_earlier_jobs(api, run, tmp_path):
    api.before = lambda method, path: method == "POST" and len(api.jobs) == 1 and 403
    with pytest.raises(TNNoiseError, match=r"403.*\['job0'\]"):
        run()
    assert len(list((tmp_path / "run").glob("shots-*"))) == 1
    api.before = lambda method, path: None
    run()
    assert len(api.jobs) == 3


def test_damaged_shots_are_fetched_again(api, run, tmp_path):
    run()
    file = next((tmp_path / "run").glob("shots-0001*"))
    file.write_bytes(file.read_bytes()[:-70])
    with pytest.warns(TNNoiseWarning, match="count as missing"):
        run()
    assert [job.downloads for job in api.jobs] == [1, 2, 1]


def test_jobs_that_cannot_be_found_are_not_repeated(api, run, tmp_path):
    run_of(bit_pubs(), *resolve(api.backend()), folder=tmp_path / "run").submit()
    api.jobs.clear()
    with pytest.raises(TNNoiseError, match="Cannot tell what became of job job0"):
        run()
    assert not api.jobs


def test_a_folder_refuses_another_run(api, run, tmp_path):
    run()
    with pytest.raises(TNNoiseError, match="other circuits"):
        run_pubs(bit_pubs()[::-1], *resolve(api.backend()), tmp_path / "run")
    with pytest.raises(TNNoiseError, match=f"on the backend '{DEVICE}'"):
        run_bits(api.service().backend("ibm_other"), tmp_path / "run")
    seed = folder_seed(tmp_path, None)
    assert folder_seed(tmp_path, None) == seed
    with pytest.raises(TNNoiseError, match=f"seed={seed}"):
        folder_seed(tmp_path, seed + 1)


def test_an_interrupt_names_a_folder_that_resumes(api, tmp_path, monkeypatch):
    def interrupt(method, path):
        if method == "POST" and len(api.jobs) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(splitting, "MAX_EXECUTIONS", 1000)
    api.after = interrupt
    options = {"num_settings": 24, "depths": (1,), "shots": 100}
    with pytest.raises(KeyboardInterrupt) as caught:
        learn_noise(cz_layer(), api.backend(), **options)
    (folder,) = (tmp_path / "temporary").iterdir()
    assert str(folder) in caught.value.__notes__[0]
    learn_noise(cz_layer(), api.backend(), folder=folder, **options)
    assert [job.settings for job in api.jobs] == [10, 10, 4]


def experiment(backend):
    """It has 20 settings in three jobs."""
    made = LayerTomography(cz_layer(), backend, num_settings=8, depths=(0, 1))
    made.set_experiment_options(max_circuits=7)
    made.set_run_options(shots=2)
    return made


def saved_shots(folder):
    return LayerTomography.from_folder(folder).saved_data().num_shots


def _killed(path, moment, request, jobs):
    """Die at a request, once there are so many jobs. The service's jobs go into a file."""

    def kill(*seen):
        if (seen, len(api.jobs)) == (request, jobs):
            (path / "jobs").write_bytes(pickle.dumps(api.jobs))
            os.kill(os.getpid(), signal.SIGKILL)

    api = Api().install()
    setattr(api, moment, kill)
    experiment(api.backend()).run(analysis=None, folder=path / "run").block_for_results()


@pytest.fixture(scope="module")
def processes():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        [
            "qiskit_aer",
            "qiskit_ibm_runtime",
            "qiskit_tn_noise.experiment.learn",
            "qiskit_tn_noise.mitigation.estimator",
        ]
    )
    return context


@pytest.mark.parametrize(
    "death",
    [
        ("before", ("POST", "/jobs"), 0),
        ("after", ("POST", "/jobs"), 1),
        ("before", ("POST", "/jobs"), 2),
        ("after", ("POST", "/jobs"), 3),
        ("after", ("GET", "/jobs/job1/results"), 3),
    ],
)
def test_a_killed_process_is_resumed(api, tmp_path, processes, death):
    process = processes.Process(target=_killed, args=(tmp_path, *death))
    process.start()
    process.join(2 * DEADLOCK_SECONDS)
    assert process.exitcode == -signal.SIGKILL
    api.jobs = pickle.loads((tmp_path / "jobs").read_bytes())
    service = api.service()
    backend = service.backend(DEVICE)
    service.backend("ibm_other")  # leaves another instance active
    resumed = LayerTomography.from_folder(tmp_path / "run", backend)
    results = resumed.run(analysis=None).block_for_results()
    assert [job.settings for job in api.jobs] == [7, 7, 6]
    assert results.job_ids == ["job0", "job1", "job2"]
    assert saved_shots(tmp_path / "run") == 20 * 2


def _submit_and_end(path):
    api = Api().install()
    api.queue = FOREVER
    backend = api.backend()
    with Batch(backend) as batch:
        experiment(backend).run(batch, folder=path / "learning")
    TEMEstimator(backend, no_noise(), folder=path / "mitigation").run([cosine_pub(1.0)])
    (path / "jobs").write_bytes(pickle.dumps(api.jobs))


def test_a_script_ends_while_its_jobs_are_queued(api, tmp_path, processes):
    process = processes.Process(target=_submit_and_end, args=(tmp_path,), daemon=True)
    process.start()
    process.join(2 * DEADLOCK_SECONDS)
    assert process.exitcode == 0
    api.jobs = pickle.loads((tmp_path / "jobs").read_bytes())
    assert [job.payload.get("session_id") for job in api.jobs] == ["session0"] * 3 + [None]
    api.empty_queue()
    resumed = LayerTomography.from_folder(tmp_path / "learning", api.backend())
    resumed.run(analysis=None).block_for_results()
    assert saved_shots(tmp_path / "learning") == 20 * 2
    estimator = TEMEstimator(api.backend(), no_noise(), folder=tmp_path / "mitigation")
    assert_cosine(estimator.run([cosine_pub(1.0)]).result()[0], 1.0)
    assert len(api.jobs) == 4


def later_backend(api, change):
    """What a user can get from the service after a change to the device."""
    if change == "dead coupler":
        api.device.dead_coupler = {0, 1}
    if change == "retired":
        api.device.retired = True
        return api.service()
    return api.backend(use_fractional_gates=change == "other gates")


@pytest.mark.parametrize("change", ["dead coupler", "other gates", "retired"])
def test_shots_are_fetched_whatever_became_of_the_device(api, tmp_path, change):
    layer = QuantumCircuit(2)
    layer.rzz(0.3, 0, 1)
    learning = LayerTomography(layer, api.backend(), num_settings=8, depths=(0, 1))
    learning.set_experiment_options(max_circuits=10)
    api.fates[1] = "Failed"
    learning._start(None, None, None, tmp_path / "run", {"shots": 2})  # submits, and does not wait
    resumed = LayerTomography.from_folder(tmp_path / "run", later_backend(api, change))
    results = resumed.run(analysis=None).block_for_results()
    with pytest.warns(TNNoiseWarning, match="Only 10 of 20"):
        assert saved_shots(tmp_path / "run") == 10 * 2
    # The failed job cannot run as the first did, so it is not submitted again.
    causes = {"dead coupler": "no longer offers", "other gates": "fractional", "retired": "fetches"}
    assert causes[change] in results.errors()
    assert len(api.jobs) == 2


@pytest.mark.parametrize("change", ["dead coupler", "retired"])
def test_values_are_fetched_whatever_became_of_the_device(api, tmp_path, change):
    api.before = lambda method, path: path.endswith("results") and 403
    with pytest.raises(TNNoiseError, match="job0 goes on"):
        TEMEstimator(api.backend(), no_noise(), folder=tmp_path).run([cosine_pub(1.0)]).result()
    api.before = lambda method, path: None
    estimator = TEMEstimator(later_backend(api, change), no_noise(), folder=tmp_path)
    assert_cosine(estimator.run([cosine_pub(1.0)]).result()[0], 1.0)
    with pytest.raises(TNNoiseError, match=r"not coupled|only fetches"):
        estimator.run([cosine_pub(2.0)])
    assert len(api.jobs) == 1


def test_learn_noise_fetches_its_shots_after_a_coupler_died(api, tmp_path):
    options = {"num_settings": 24, "depths": (1,), "shots": 100, "folder": tmp_path / "run"}
    api.before = lambda method, path: path.endswith("results") and 403
    with pytest.raises(TNNoiseError, match="job0 goes on"):
        learn_noise(cz_layer(), api.backend(), **options)
    api.before = lambda method, path: None
    noise = learn_noise(cz_layer(), later_backend(api, "dead coupler"), **options)
    assert noise.metadata["job_ids"] == [job.id for job in api.jobs] == ["job0"]


def test_private_shots_are_read_once(api, tmp_path):
    for _ in range(2):
        sampler = SamplerV2(api.backend())
        sampler.options.environment.private = True
        run_bits(None, tmp_path / "run", sampler)
    assert [job.downloads for job in api.jobs] == [1]


def test_settings_are_stored_in_the_order_that_they_ran(api):
    made = experiment(api.backend())
    api.queues[0] = 1000
    results = made.run(analysis=None).block_for_results()
    data = read_records(results.data(), results.metadata)
    designed = np.array([circuit.metadata["preparations"] for circuit in made.circuits()])
    np.testing.assert_array_equal(data.preparations, np.roll(designed, -7, axis=0))
    assert data.metadata["job_ids"] == ["job1", "job2", "job0"]


def test_learning_goes_on_with_part_of_the_data_and_resumes(api, tmp_path, monkeypatch):
    monkeypatch.setattr(splitting, "MAX_EXECUTIONS", 2000)
    options = {"num_settings": 48, "depths": (0, 1), "shots": 100, "folder": tmp_path / "run"}
    backend = api.backend()
    api.fates[1] = "Failed"
    with pytest.warns(TNNoiseWarning) as caught:
        partial = learn_noise(cz_layer(), backend, **options)
    assert "Only 40 of 60 settings" in " ".join(str(warning.message) for warning in caught)
    whole = learn_noise(cz_layer(), backend, **options)
    assert [profile.report.details["shots"] for profile in (partial, whole)] == [4000, 6000]
    assert len(api.jobs) == 4
    with pytest.raises(TNNoiseError, match=r"other layers.*from_folder"):
        learn_noise(brick_layer(2), backend, **options)
    with pytest.raises(TNNoiseError, match="other shots"):
        learn_noise(cz_layer(), backend, **options | {"shots": 99})


def test_mitigation_resumes_without_paying_twice(api, tmp_path):
    def estimate():
        estimator = TEMEstimator(api.backend(), no_noise(), folder=tmp_path / "run")
        return estimator.run([cosine_pub(1.0, 0.02), cosine_pub(2.0)]).result()

    api.fates[0] = "Failed"
    with pytest.raises(TNNoiseError, match=r"fridge.*Repeat this call"):
        estimate()
    first, again = estimate(), estimate()
    for result, repeated, angle in zip(first, again, [1.0, 2.0], strict=True):
        assert_cosine(result, angle)
        assert result.data.evs == repeated.data.evs
    assert len(api.jobs) == 2


@pytest.mark.parametrize("kind", [MemoryError, KeyboardInterrupt])
def test_a_failed_analysis_hands_over_the_shots(tmp_path, monkeypatch, kind):
    def fail(*_, **__):
        raise kind

    monkeypatch.setattr(analysis, "fit", fail)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(kind) as caught:
        learn_noise(QuantumCircuit(1), AerSimulator(), num_settings=12, shots=3)
    (file,) = tmp_path.glob("*/data.*")
    assert str(file) in caught.value.__notes__[-1]
    np.testing.assert_array_equal(TomographyData.load(file).outcomes, caught.value.data.outcomes)
