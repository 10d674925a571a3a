"""Results from a folder alone: no circuit, observable, profile or option is given again."""

import shutil
import threading

import numpy as np
import pytest
from execution.rest_api import FOREVER
from execution.running import assert_cosine, cosine_pub, decaying_pub, no_noise
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.providers import JobStatus
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator

from qiskit_tn_noise import TEMEstimator, TNNoiseError, covariance
from qiskit_tn_noise.execution.background import THREAD_NAME


def sweep():
    circuit = QuantumCircuit(4, metadata={"step": np.int64(3), "other": object})
    circuit.ry(Parameter("a"), 2)
    circuit.cx(2, 3)
    observables = [[SparsePauliOp(["ZIII", "XXII", "IIII"], [1, 0.5, 2])], ["IZII"]]
    return circuit, observables, [[0.3], [1.2], [2.0]], 0.05


def assert_same(result, other):
    np.testing.assert_allclose(covariance(result), covariance(other), rtol=1e-4, atol=1e-12)
    for own, same in zip(result, other, strict=True):
        np.testing.assert_allclose(own.data.evs, same.data.evs, rtol=1e-6)
        assert own.metadata["job_ids"] == same.metadata["job_ids"]


def left_in_the_queue(api, estimator, calls, folder):
    """What a process leaves behind that submits its calls and ends."""
    api.queue = FOREVER
    for pubs in calls:
        estimator.run(pubs)
    shutil.copytree(folder / "today", folder / "tomorrow")
    api.down_until = FOREVER  # until the waiting threads have given up
    for thread in threading.enumerate():
        if thread.name == THREAD_NAME:
            thread.join()
    api.down_until = 0.0
    api.empty_queue()
    return folder / "tomorrow"


@pytest.mark.parametrize("keeps_fits", [True, False])
@pytest.mark.parametrize("tracks", [True, False])
def test_a_finished_folder_needs_nothing_else(api, tmp_path, tracks, keeps_fits):
    api.device.gate_noise = 0.02
    folder = tmp_path / "run"
    estimator = TEMEstimator(api.backend(), folder=folder, track_drift=tracks, max_bond=7)
    results = [estimator.run([sweep(), sweep()]).result(), estimator.run([sweep()]).result()]
    estimator.options.update(default_shots=500, execution={"rep_delay": 1e-4})
    results += [estimator.run([sweep()[:3]]).result(), estimator.run([]).result()]
    for path in [] if keeps_fits else list(folder.rglob("noise.npz")):
        path.unlink()
    api.down_until = FOREVER
    jobs = TEMEstimator.jobs_from(folder)
    for job, result in zip(jobs, results, strict=True):
        assert_same(job.result(), result)
    assert jobs[0].result()[1].metadata["circuit_metadata"]["step"] == 3
    with pytest.raises(TNNoiseError, match="Only the service"):
        jobs[0].usage()
    api.down_until = 0.0
    fetched = TEMEstimator.jobs_from(folder, api.service())
    assert [(job.usage(), len(job.result())) for job in fetched] == [(3, 2), (4, 1), (5, 1), (0, 0)]


def test_jobs_that_were_still_queued_are_fetched_from_a_device_that_is_gone(api, tmp_path):
    estimator = TEMEstimator(api.backend(), folder=tmp_path / "today")
    folder = left_in_the_queue(api, estimator, [[cosine_pub(1.0)], [cosine_pub(2.0)]], tmp_path)
    with pytest.raises(TNNoiseError, match="ran on a service"):
        TEMEstimator.jobs_from(folder)[0].result()
    service = api.service()
    api.device.retired = True
    for job, angle in zip(TEMEstimator.jobs_from(folder, service), (1.0, 2.0), strict=True):
        assert_cosine(job.result()[0], angle)
    assert len(api.jobs) == 2


def test_the_second_of_two_jobs_is_submitted_once_and_only_on_request(api, tmp_path):
    api.device.gate_noise = 0.02
    options = {"environment": {"job_tags": ["paper"]}, "execution": {"rep_delay": 1e-4}}
    estimator = TEMEstimator(api.backend(), options, folder=tmp_path / "today", method="amplified")
    folder = left_in_the_queue(api, estimator, [[(*decaying_pub(), None, 0.05)]], tmp_path)
    for backend, submit in [(api.service(), True), (api.backend(), False)]:
        with pytest.raises(TNNoiseError, match="a backend and submit=True"):
            TEMEstimator.jobs_from(folder, backend, submit=submit)[0].result()
    assert len(api.jobs) == 1
    (job,) = TEMEstimator.jobs_from(folder, api.backend(), submit=True)
    (result,) = job.result()
    assert abs(result.data.evs - 1) < 5 * result.data.stds < 0.5
    assert (api.jobs[1].tags[0], api.jobs[1].rep_delay) == ("paper", 1e-4)
    for backend in (None, api.backend()):
        assert_same(TEMEstimator.jobs_from(folder, backend, submit=True)[0].result(), job.result())
    assert len(api.jobs) == 2


def test_a_call_that_gave_nothing_keeps_its_place_and_is_not_paid_for_again(api, tmp_path):
    estimator = TEMEstimator(api.backend(), no_noise(), folder=tmp_path / "run")
    api.queues[0] = FOREVER
    assert estimator.run([cosine_pub(1.0)]).cancel()
    estimator.run([cosine_pub(2.0)]).result()
    cancelled, done = TEMEstimator.jobs_from(tmp_path / "run", api.backend(), submit=True)
    assert cancelled.status() is JobStatus.ERROR
    with pytest.raises(TNNoiseError, match="gave no shots"):
        cancelled.result()
    assert_cosine(done.result()[0], 2.0)
    assert len(api.jobs) == 2 and len(list((tmp_path / "run").glob("given-*"))) == 1


def test_a_backend_only_fetches(api, tmp_path):
    estimator = TEMEstimator(api.backend(), folder=tmp_path / "today")
    folder = left_in_the_queue(api, estimator, [[cosine_pub(1.0)]], tmp_path)
    (job,) = TEMEstimator.jobs_from(folder, api.backend())
    assert_cosine(job.result()[0], 1.0)
    assert not job.result()[0].metadata["notes"] and job.usage() == 3


def test_the_temporary_folder_of_a_call_serves_too(api, tmp_path):
    api.queue = FOREVER
    TEMEstimator(api.backend(), no_noise()).run([cosine_pub(1.0)])
    (folder,) = (tmp_path / "temporary").iterdir()
    (job,) = TEMEstimator.jobs_from(folder, api.service())
    api.empty_queue()
    assert_cosine(job.result()[0], 1.0)


def test_folders_that_cannot_serve_say_why(tmp_path):
    with pytest.raises(TNNoiseError, match="holds no call"):
        TEMEstimator.jobs_from(tmp_path / "typo")
    assert not (tmp_path / "typo").exists()
    TEMEstimator(AerSimulator(), no_noise(), folder=tmp_path).run([cosine_pub(1.0)]).result()
    with pytest.raises(TNNoiseError, match="must be a BackendV2"):
        TEMEstimator.jobs_from(tmp_path, "ibm_line")
    (tmp_path / "call-0/asked.zip").write_bytes(b"PK")
    with pytest.raises(TNNoiseError, match="damaged"):
        TEMEstimator.jobs_from(tmp_path)[0].result()
    (tmp_path / "call-0/asked.zip").unlink()
    with pytest.raises(TNNoiseError, match="Repeat the call"):
        TEMEstimator.jobs_from(tmp_path)[0].result()
