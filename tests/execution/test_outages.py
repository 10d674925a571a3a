"""Waiting outlasts the service's outages, and what gives up says where the work is."""

import itertools

import numpy as np
import pytest
import requests
from execution.rest_api import FOREVER
from execution.running import assert_cosine, cosine_pub, cz_layer, no_noise, run_bits
from qiskit.providers import JobStatus

from qiskit_tn_noise import LayerTomography, TEMEstimator, TNNoiseError, learn_noise

POLL = ("GET", "/jobs/job0")


def go_down_once_submitted(api, seconds=FOREVER):
    def hook(*request):
        if request == ("POST", "/jobs"):
            api.down_until = api.clock.now + seconds
            api.after = lambda *request: None

    api.after = hook


@pytest.fixture
def abandoned(api):
    """An estimator and its job, which is queued although an outage ended the wait for it."""
    estimator = TEMEstimator(api.backend(), no_noise())
    api.queue = FOREVER
    go_down_once_submitted(api)
    job = estimator.run([cosine_pub(1.0)])
    with pytest.raises(TNNoiseError, match=r"job0 goes on.*\['job0'\].*folder="):
        job.result()
    assert job.status() is JobStatus.ERROR
    api.down_until = 0
    return estimator, job


@pytest.mark.parametrize("status", [None, 401, 404, 429, 500, 503])
def test_scattered_failures_do_not_add_up(api, status):
    count = itertools.count()

    def every_second_poll(*request):
        if request != POLL or next(count) % 2:
            return None
        if status is None:
            raise requests.ConnectionError("No route.")
        return status

    api.queue = 100
    api.before = every_second_poll
    run_bits(api.backend())
    assert next(count) > 20


def test_a_long_outage_is_waited_through_with_a_slowing_poll(api, caplog):
    tries = []

    def unavailable(*request):
        if request == POLL and api.clock.now < 1800:
            tries.append(api.clock.now)
            return 503
        return None

    api.before = unavailable
    run_bits(api.backend())
    pauses = np.diff(tries).round(6)
    assert (np.diff(pauses) >= 0).all()
    assert (pauses[0], pauses[-1]) == (1, 60)
    assert caplog.text.count("out of reach") == 1


def test_a_long_queue_is_polled_slowly(api):
    api.queue = 600
    run_bits(api.backend())
    assert len(api.jobs[0].polls) < 600 / 10 + 20
    assert api.clock.now <= 600 + 10


def test_an_outage_during_the_download_costs_nothing(api):
    api.after = lambda method, path: path.endswith("results") and api.clock.now < 40 and 502
    run_bits(api.backend())
    assert len(api.jobs) == 1


def test_a_run_starts_and_resumes_through_an_outage(api, tmp_path):
    for _ in range(2):
        backend = api.backend()
        api.down_until = api.clock.now + 40
        run_bits(backend, tmp_path)
        (tmp_path / "shots-0000.zip").unlink()
    assert len(api.jobs) == 1


def test_result_can_be_called_again(api, abandoned, tmp_path):
    _, job = abandoned
    api.empty_queue()
    assert_cosine(job.result()[0], 1.0)
    assert job.status() is JobStatus.DONE
    assert len(api.jobs) == 1
    assert not list((tmp_path / "temporary").iterdir())


def test_a_repeated_call_takes_up_the_job(api, abandoned):
    estimator, _ = abandoned
    api.empty_queue()
    assert_cosine(estimator.run([cosine_pub(1.0)]).result()[0], 1.0)
    assert len(api.jobs) == 1


def test_job_ids_are_on_disk_without_being_asked(api, abandoned, tmp_path):
    (folder,) = (tmp_path / "temporary").iterdir()
    api.empty_queue()
    estimator = TEMEstimator(api.backend(), no_noise(), folder=folder)
    assert_cosine(estimator.run([cosine_pub(1.0)]).result()[0], 1.0)
    assert len(api.jobs) == 1


def test_cancel_reaches_a_job_that_is_no_longer_waited_for(api, abandoned):
    _, job = abandoned
    api.down_until = FOREVER
    with pytest.raises(TNNoiseError, match=r"job0 could not be cancelled.*folder="):
        job.cancel()
    api.down_until = 0
    assert job.cancel()
    assert job.status() is JobStatus.CANCELLED
    assert api.status(api.jobs[0]) == "Cancelled"


def test_an_experiment_that_gives_up_names_its_jobs_and_can_cancel_them(api, tmp_path, caplog):
    experiment = LayerTomography(cz_layer(), api.backend(), num_settings=8, depths=(0, 1))
    api.queue = FOREVER
    go_down_once_submitted(api)
    results = experiment.run().block_for_results()
    api.down_until = 0
    (folder,) = (tmp_path / "temporary").iterdir()
    assert "No longer waiting: job job0 goes on" in caplog.text
    assert f"['job0']. Run again with folder={str(folder)!r}" in results.errors()
    assert results.cancel_jobs()
    assert api.status(api.jobs[0]) == "Cancelled"


def test_learn_noise_names_a_folder_that_resumes(api, tmp_path):
    options = {"num_settings": 24, "depths": (1,), "shots": 100}
    backend = api.backend()
    go_down_once_submitted(api)
    with pytest.raises(TNNoiseError, match="job0 goes on") as caught:
        learn_noise(cz_layer(), backend, **options)
    (folder,) = (tmp_path / "temporary").iterdir()
    assert str(folder) in str(caught.value)
    api.down_until = 0
    noise = learn_noise(cz_layer(), backend, folder=folder, **options)
    assert noise.metadata["job_ids"] == [job.id for job in api.jobs] == ["job0"]
