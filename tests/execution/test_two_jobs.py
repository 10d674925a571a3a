"""A call that learns in one job and amplifies in a second, through Runtime's client."""

import threading

import pytest
from execution.rest_api import FOREVER
from execution.running import decaying_pub

from qiskit_tn_noise import TEMEstimator, TNNoiseError
from qiskit_tn_noise.mitigation.learning import design

PRECISION = 0.05


def estimator(backend, folder=None, **options):
    return TEMEstimator(backend, folder=folder, method="amplified", **options)


def run(own):
    return own.run([decaying_pub()], precision=PRECISION)


def assert_one(job):
    (result,) = job.result()
    assert abs(result.data.evs - 1) < 5 * result.data.stds < 0.5
    assert result.metadata["method"] == "amplified"
    return float(result.data.evs)


@pytest.fixture(autouse=True)
def noisy_gates(api):
    api.device.gate_noise = 0.02


def test_two_jobs_at_first_and_then_one(api, tmp_path):
    first = estimator(api.backend())
    (cost,) = first.dry_run([decaying_pub()], precision=PRECISION)
    assert_one(run(first))
    assert len(api.jobs) == cost.jobs == 2
    assert (
        sum(len(values) * shots for job in api.jobs for _, values, shots in job.pubs) <= cost.shots
    )
    assert first.noise.metadata["job_ids"] == [api.jobs[1].id]
    assert_one(run(first))
    assert len(api.jobs) == 3
    assert not list((tmp_path / "temporary").iterdir())


def test_a_failed_second_job_is_all_that_runs_again(api, tmp_path):
    api.fates[1] = "Failed"
    with pytest.raises(TNNoiseError, match="fridge"):
        run(estimator(api.backend(), tmp_path / "run")).result()
    value = assert_one(run(estimator(api.backend(), tmp_path / "run")))
    assert len(api.jobs) == 3 and api.jobs[2].settings == api.jobs[1].settings
    for path in (tmp_path / "run").rglob("noise.npz"):
        path.unlink()
    assert assert_one(run(estimator(api.service(), tmp_path / "run"))) == pytest.approx(value)
    assert len(api.jobs) == 3


def test_a_refused_second_job_keeps_the_first_without_a_folder(api):
    own = estimator(api.backend())
    api.before = lambda method, path: 400 if method == "POST" and len(api.jobs) == 1 else None
    with pytest.raises(TNNoiseError, match="did not take"):
        run(own).result()
    assert own.noise.metadata["job_ids"] == [api.jobs[0].id]
    api.before = lambda method, path: None
    assert_one(run(own))
    assert len(api.jobs) == 2


def test_the_price_of_both_is_checked_before_the_first(api):
    (cost,) = estimator(api.backend()).dry_run([decaying_pub()], precision=PRECISION)
    with pytest.raises(TNNoiseError, match="max_device_seconds"):
        run(estimator(api.backend(), max_device_seconds=0.95 * cost.device_seconds))
    assert not api.jobs


def test_a_call_that_is_cancelled_during_the_fit_submits_no_more(api, monkeypatch):
    is_fitting, may_go_on = threading.Event(), threading.Event()
    fit = design.fit_local

    def slow_fit(*arguments, **options):
        is_fitting.set()
        may_go_on.wait()
        return fit(*arguments, **options)

    monkeypatch.setattr(design, "fit_local", slow_fit)
    job = run(estimator(api.backend()))
    is_fitting.wait()
    assert job.cancel()
    may_go_on.set()
    api.close()
    assert job.cancelled() and len(api.jobs) == 1


@pytest.mark.parametrize("tracks", [True, False])
def test_a_call_waits_for_the_rates_that_an_earlier_one_is_learning(api, tmp_path, tracks):
    api.queue = FOREVER
    own = estimator(api.backend(), tmp_path / "run", track_drift=tracks)
    jobs = [run(own), run(own)]
    assert len(api.jobs) == 1
    api.empty_queue()
    values = list(map(assert_one, jobs))
    assert len(api.jobs) == 3
    resumed = estimator(api.service(), tmp_path / "run", track_drift=tracks)
    assert [assert_one(run(resumed)) for _ in jobs] == pytest.approx(values)
