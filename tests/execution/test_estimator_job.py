"""The estimator and its jobs keep the contract of Qiskit's own, on a service and off it."""

import copy
import pickle
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np
import pytest
from execution.rest_api import DEADLOCK_SECONDS, FOREVER
from execution.running import assert_cosine, cosine_pub, no_noise
from qiskit.primitives import BasePrimitiveJob
from qiskit.providers import JobStatus
from qiskit_aer import AerSimulator

from qiskit_tn_noise import TEMEstimator, TNNoiseError
from qiskit_tn_noise.execution.local import LocalSampler

COPIES = [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]


@pytest.fixture(params=["service", "simulator"])
def held(request, monkeypatch):
    """A backend whose jobs wait, and a function that lets them run."""
    if request.param == "service":
        api = request.getfixturevalue("api")
        api.queue = FOREVER
        yield api.backend(), api.empty_queue
        return
    go, sample = threading.Event(), LocalSampler._sample

    def waiting(*args):
        go.wait(DEADLOCK_SECONDS)
        return sample(*args)

    monkeypatch.setattr(LocalSampler, "_sample", waiting)
    yield AerSimulator(), go.set
    go.set()


def state(job):
    return job.status(), job.running(), job.done(), job.cancelled(), job.in_final_state()


def test_a_job_runs_and_is_done_for_good(held):
    backend, release = held
    job = TEMEstimator(backend, no_noise()).run([cosine_pub(1.0)])
    assert isinstance(job, BasePrimitiveJob)
    with pytest.raises(TimeoutError):
        job.result(timeout=0)
    with pytest.raises(TNNoiseError, match="timeout must be"):
        job.result(timeout="soon")
    assert state(job) == (JobStatus.RUNNING, True, False, False, False)
    release()
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: job.result(FOREVER), range(3)))
    assert all(result is job.result() for result in results)
    assert_cosine(job.result()[0], 1.0)
    assert not job.cancel()
    assert state(job) == (JobStatus.DONE, False, True, False, True)


def test_a_cancelled_job_stays_cancelled(held):
    backend, release = held
    estimator = TEMEstimator(backend, no_noise())
    job = estimator.run([cosine_pub(1.0)])
    assert job.cancel()
    release()
    for same in (job, *(make(job) for make in COPIES)):
        assert state(same) == (JobStatus.CANCELLED, False, False, True, True)
        assert same.cancel()
        with pytest.raises(CancelledError):
            same.result()
    assert_cosine(estimator.run([cosine_pub(1.0)]).result()[0], 1.0)


def test_a_job_that_is_cancelled_on_the_service_says_so(api):
    api.fates[0] = "Cancelled"
    job = TEMEstimator(api.backend(), no_noise()).run([cosine_pub(1.0)])
    with pytest.raises(CancelledError):
        job.result()
    assert job.cancelled()


def test_a_failed_job_keeps_its_cause_in_every_copy(api):
    api.fates[0] = "Failed"
    job = TEMEstimator(api.backend(), no_noise()).run([cosine_pub(1.0)])
    for make in (lambda same: same, *COPIES):
        with pytest.raises(TNNoiseError, match="fridge"):
            make(job).result()
        assert not make(job).cancel()
        assert state(make(job)) == (JobStatus.ERROR, False, False, False, True)


def test_copies_are_made_while_a_job_waits(held):
    backend, release = held
    with ThreadPoolExecutor(2) as pool:
        estimator = TEMEstimator(backend, no_noise(), executor=pool)
        job = estimator.run([cosine_pub(1.0)])
        estimators = [copy.copy(estimator), copy.deepcopy(estimator)]
        if isinstance(backend, AerSimulator):
            estimators.append(pickle.loads(pickle.dumps(estimator)))
        else:
            with pytest.raises(TNNoiseError, match="cannot be pickled"):
                pickle.dumps(estimator)
        jobs = [pool.submit(make, job) for make in COPIES]
        release()
        for same in (future.result() for future in jobs):
            assert same.job_id() == job.job_id()
            assert same.result()[0].data.evs == job.result()[0].data.evs
        for other in estimators:
            assert_cosine(other.run([cosine_pub(2.0)]).result()[0], 2.0)


@pytest.mark.parametrize("make", COPIES)
def test_copies_without_a_seed_take_their_own_shots(make):
    estimator = TEMEstimator(AerSimulator(), no_noise(), twirl=True)
    first, second = (
        each.run([cosine_pub(1.0)]).result()[0].samples.data.meas.array
        for each in [make(estimator), make(estimator)]
    )
    assert (first != second).mean() > 0.2


@pytest.mark.parametrize("where", ["service", "simulator"])
def test_threads_share_an_estimator_and_its_folder(request, tmp_path, where):
    api = request.getfixturevalue("api") if where == "service" else None
    backend = api.backend() if api else AerSimulator()

    def values(angles):
        estimator = TEMEstimator(backend, no_noise(), folder=tmp_path / "run")

        def value(angle):
            result = estimator.run([cosine_pub(angle)]).result()[0]
            copy.deepcopy(estimator)
            assert_cosine(result, angle)
            return float(result.data.evs)

        with ThreadPoolExecutor(4) as pool:
            return list(pool.map(value, angles))

    angles = np.linspace(0.5, 2.5, 6)
    assert values(angles) == values(angles[::-1])[::-1]
    assert len(list((tmp_path / "run").glob("call-*"))) == 6
    assert api is None or len(api.jobs) == 6


def test_copies_in_a_pool_resume_their_folder_in_any_order(tmp_path):
    def value(estimator, angle):
        worker = pickle.loads(pickle.dumps(estimator))
        return worker.run([cosine_pub(angle)]).result()[0].data.evs

    first = value(TEMEstimator(AerSimulator(), no_noise(), folder=tmp_path), 1.0)
    resumed = TEMEstimator(AerSimulator(), no_noise(), folder=tmp_path)
    assert value(resumed, 2.0) < 0
    assert value(resumed, 1.0) == first
    assert len(list(tmp_path.glob("call-*"))) == 2
