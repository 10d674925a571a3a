"""The default sampler's threads, copies and jobs."""

import copy
import pickle
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.providers import JobStatus
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator

from qiskit_tn_noise.execution.local import LocalJob, LocalSampler
from qiskit_tn_noise.simulation import TransmonSimulator

BACKENDS = {
    "aer": AerSimulator,
    "fake": lambda: GenericBackendV2(2, seed=1),
    "transmon": lambda: TransmonSimulator.heron_like(2, seed=1),
}
COPIES = [copy.copy, copy.deepcopy, lambda sampler: pickle.loads(pickle.dumps(sampler))]


def coins(bindings=1):
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.rz(Parameter("angle"), 0)
    circuit.measure_all()
    return [(circuit, np.zeros((bindings, 1)))]


def bits(job):
    return job.result()[0].data.meas.array.tobytes()


@pytest.mark.parametrize("name", BACKENDS)
def test_threads_get_the_same_jobs_as_one_caller_would(name):
    pubs = coins()
    alone = LocalSampler(BACKENDS[name](), seed=4)
    expected = {bits(alone.run(pubs, shots=64)) for _ in range(16)}
    shared = LocalSampler(BACKENDS[name](), seed=4)
    with ThreadPoolExecutor(8) as pool:
        found = set(pool.map(lambda _: bits(shared.run(pubs, shots=64)), range(16)))
    assert len(found) == 16
    assert found == expected


@pytest.mark.parametrize("name", BACKENDS)
@pytest.mark.parametrize("duplicate", COPIES)
def test_a_sampler_is_copied_while_its_job_runs(name, duplicate):
    sampler = LocalSampler(BACKENDS[name](), seed=4)
    bits(sampler.run(coins(), shots=8))
    release = threading.Event()
    sampler._latest = LocalJob(lambda job: [release.wait()], None).thread
    try:
        waiting = sampler.run(coins(), shots=8)
        from_copy = bits(duplicate(sampler).run(coins(), shots=64))
        assert waiting.running()
    finally:
        release.set()
    assert bits(sampler.run(coins(), shots=64)) == from_copy
    assert waiting.done()


@pytest.mark.parametrize("duplicate", COPIES)
def test_copies_of_an_unseeded_sampler_are_independent(duplicate):
    sampler = LocalSampler(AerSimulator())
    assert len({bits(duplicate(sampler).run(coins(), shots=64)) for _ in range(3)}) == 3


@pytest.mark.parametrize("outcome", [list, lambda: 1 / 0])
def test_a_cancelled_job_stays_cancelled_however_its_work_ends(outcome):
    started, release = threading.Event(), threading.Event()

    def work(job):
        started.set()
        release.wait()
        return outcome()

    job = LocalJob(work, None)
    queued = LocalJob(lambda job: [job.advance(1)], job.thread)
    started.wait()
    try:
        for cancelled in (job, queued):
            assert cancelled.cancel() is True
            with pytest.raises(CancelledError):
                cancelled.result(timeout=10)
    finally:
        release.set()
    queued.thread.join()
    assert queued.shots_done == 0
    for cancelled in (job, queued):
        assert cancelled.status() is JobStatus.CANCELLED
        assert cancelled.cancelled() and cancelled.in_final_state()
        assert not cancelled.done() and not cancelled.running()


def test_cancelling_a_job_that_ended_changes_nothing():
    done = LocalJob(lambda job: [], None)
    failed = LocalJob(lambda job: 1 / 0, done.thread)
    failed.thread.join()
    assert (done.cancel(), failed.cancel()) == (False, False)
    assert (done.status(), failed.status()) == (JobStatus.DONE, JobStatus.ERROR)
    assert len(done.result()) == 0
    with pytest.raises(ZeroDivisionError):
        failed.result()


def test_a_transmon_job_reports_progress_and_stops_when_cancelled(monkeypatch):
    advance = LocalJob.advance

    def cancel_after_some_shots(job, shots):
        if shots:
            job.cancel()
        advance(job, shots)

    sampler = LocalSampler(BACKENDS["transmon"]())
    whole = sampler.run(coins(100), shots=2000)
    whole.result()
    assert whole.shots_done == 200_000
    monkeypatch.setattr(LocalJob, "advance", cancel_after_some_shots)
    stopped = sampler.run(coins(100), shots=2000)
    stopped.thread.join()
    assert 0 < stopped.shots_done < 200_000


@pytest.mark.parametrize("name", ["aer", "basic", "transmon"])
def test_each_register_gets_its_own_bits(name):
    silent = dict.fromkeys(TransmonSimulator.EFFECTS, 0)
    backend = {
        "aer": AerSimulator(),
        "basic": BasicSimulator(),
        "transmon": TransmonSimulator.heron_like(3, **silent),
    }[name]
    first, second = ClassicalRegister(2, "first"), ClassicalRegister(10, "second")
    circuit = QuantumCircuit(QuantumRegister(3), first, second)
    circuit.x([0, 2])
    circuit.measure([0, 1, 2], [second[9], second[0], first[1]])
    data = LocalSampler(backend).run([(circuit, np.empty((2, 3, 0)))], shots=5).result()[0].data
    assert data.first.shape == (2, 3)
    assert data.first.get_counts() == {"10": 30}
    assert data.second.get_counts() == {"1000000000": 30}
