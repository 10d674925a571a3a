"""Jobs are shared, paced and tagged within the service's limits, and never paid for twice."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import requests
from execution.rest_api import DEVICE, FOREVER
from execution.rest_device import DEFAULT_REP_DELAY
from execution.running import (
    SHOTS,
    assert_bits,
    assert_cosine,
    bit_pubs,
    cosine_pub,
    cz_layer,
    no_noise,
    run_bits,
    run_of,
)
from qiskit_ibm_runtime import Batch
from qiskit_ibm_runtime.executor_sampler import SamplerV2

from qiskit_tn_noise import TEM, LayerTomography, TEMEstimator, TNNoiseError
from qiskit_tn_noise.execution import resolve, splitting
from qiskit_tn_noise.runs import Role

SUBMISSION = ("POST", "/jobs")


def once(failure):
    """A hook that fails the first submission, with an HTTP status or an exception."""
    left = [failure]

    def hook(*request):
        if request != SUBMISSION or not left:
            return None
        if isinstance(left.pop(), Exception):
            raise failure
        return failure

    return hook


def tagged(backend, count):
    sampler = SamplerV2(backend)
    sampler.options.environment.job_tags = [f"mine-{k}" for k in range(count)]
    return sampler


def test_pubs_with_unequal_shots_share_a_job(api):
    angles = np.linspace(0.3, 2.5, 8)
    pubs = [cosine_pub(angle, 0.03 + 0.005 * k) for k, angle in enumerate(angles)]
    estimator = TEMEstimator(api.backend(), no_noise())
    costs = estimator.dry_run(pubs)
    results = estimator.run(pubs).result()
    (job,) = api.jobs
    taken = [result.samples.data.meas.num_shots * result.samples.data.size for result in results]
    assert len(set(taken)) > 2
    assert [each.shots for each in costs] == taken
    assert sum(taken) == job.settings * job.program.shots
    alone = [estimator.dry_run([pub])[0].shots for pub in pubs]
    assert all(np.greater_equal(taken, alone))
    assert sum(taken) <= (1 + splitting.MAX_SURPLUS) * sum(alone)
    for (circuit, observable, *_), result, angle in zip(pubs, results, angles, strict=True):
        assert_cosine(result, angle)
        again = TEM(circuit, no_noise()).mitigate(result.samples, observable)
        assert again.data.evs == pytest.approx(result.data.evs, abs=1e-12)


def test_a_setting_that_is_sent_several_times_keeps_its_shots(api):
    run = run_of(bit_pubs((3, 11)), *resolve(api.backend()), binding_shots=4)
    run.submit()
    run.wait()
    assert_bits(run.shots(Role.CIRCUIT), (4, 12))
    assert [(job.settings, job.program.shots) for job in api.jobs] == [(6 + 18, 4)]


def test_threads_keep_to_five_jobs_a_minute(api, monkeypatch):
    monkeypatch.setattr(splitting, "MAX_EXECUTIONS", 4 * SHOTS)
    sampler = tagged(api.backend(), 1)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: run_bits(None, sampler=sampler), range(4)))
    assert len({tuple(job.tags) for job in api.jobs}) == len(api.jobs) == 12
    assert {len(job.tags) for job in api.jobs} == {2}
    assert not api.refusals


def test_the_limit_is_waited_out_when_another_process_used_it_up(api):
    for _ in range(6):
        run_bits(api.backend())
    assert set(api.refusals) == {429}
    assert len(api.jobs) == 6


@pytest.mark.parametrize("user_tags", [0, 7, 8])
@pytest.mark.parametrize("moment", ["before", "after"])
@pytest.mark.parametrize("failure", [429, 503, requests.ReadTimeout("The reply was lost.")])
def test_a_failed_submission_gives_one_job(api, user_tags, moment, failure):
    sampler = tagged(api.backend(), user_tags)
    own = list(sampler.options.environment.job_tags)
    run_bits(None, sampler=sampler)  # an earlier job with the user's tags
    setattr(api, moment, once(failure))
    run_bits(None, sampler=sampler)
    assert [job.downloads for job in api.jobs] == [1, 1]
    assert api.jobs[1].tags[:user_tags] == own == sampler.options.environment.job_tags


@pytest.mark.parametrize("shows_inputs", [True, False])
def test_another_job_with_the_same_eight_tags_is_not_taken_for_ours(api, tmp_path, shows_inputs):
    def submit_another_first(*request):
        if request == SUBMISSION:
            api.before = lambda *request: None
            tagged(api.backend(), 8).run(bit_pubs()[::-1])
            raise requests.ConnectionError("No route.")

    api.before, api.shows_inputs = submit_another_first, shows_inputs
    if not shows_inputs:
        with pytest.raises(TNNoiseError, match="belongs to another run"):
            run_bits(None, tmp_path, tagged(api.backend(), 8))
    run_bits(None, tmp_path, tagged(api.backend(), 8))
    assert len(api.jobs) == 2


def test_a_private_job_that_may_be_anothers_is_neither_read_nor_repeated(api):
    sampler = tagged(api.backend(), 8)
    sampler.options.environment.private = True
    api.after = once(requests.ReadTimeout("The reply was lost."))
    with pytest.raises(TNNoiseError, match=r"may be one of \['job0'\]"):
        run_bits(None, sampler=sampler)
    assert [job.downloads for job in api.jobs] == [0]


def test_a_job_that_is_listed_late_is_not_submitted_again(api):
    api.listing_delay = 20
    api.after = once(requests.ReadTimeout("The reply was lost."))
    run_bits(api.backend())
    assert len(api.jobs) == 1


def test_a_job_that_may_exist_is_left_to_a_resume(api, tmp_path):
    def cut_off(*request):
        if request == SUBMISSION:
            api.down_until = FOREVER
            raise requests.ReadTimeout("The reply was lost.")

    api.after = cut_off
    estimator = TEMEstimator(api.backend(), no_noise())
    with pytest.raises(TNNoiseError, match="may have the job") as caught:
        estimator.run([cosine_pub(1.0)])
    (folder,) = (tmp_path / "temporary").iterdir()
    assert str(folder) in str(caught.value)
    api.down_until = 0
    assert_cosine(estimator.run([cosine_pub(1.0)]).result()[0], 1.0)
    assert len(api.jobs) == 1
    assert not folder.exists()


def test_a_refusal_is_quick_and_leaves_nothing_behind(api, tmp_path):
    api.before = lambda *request: request == SUBMISSION and 403
    backend = api.backend()
    with pytest.raises(TNNoiseError, match=r"403.*Nothing was submitted"):
        TEMEstimator(backend, no_noise()).run([cosine_pub(1.0)])
    with Batch(backend) as closed:
        pass
    with pytest.raises(TNNoiseError, match=r"closed.*Nothing was submitted"):
        LayerTomography(cz_layer(), closed, num_settings=8, depths=(0, 1)).run()
    assert api.clock.now == 0
    assert not list((tmp_path / "temporary").iterdir())


def test_a_job_goes_to_the_instance_of_its_backend(api):
    service = api.service()
    backend = service.backend(DEVICE)
    service.backend("ibm_other")
    api.after = once(requests.ReadTimeout("The reply was lost."))
    run_bits(backend)
    assert [job.instance for job in api.jobs] == ["open"]


def test_costs_and_splits_use_the_samplers_rep_delay(api):
    backend, rep_delay = api.backend(), 4e-3
    sampler = SamplerV2(backend)
    sampler.options.execution.rep_delay = rep_delay
    experiment = LayerTomography(cz_layer(), backend, num_settings=8, depths=(0, 1))
    usual = experiment.estimate(200_000)
    slow = experiment.estimate(200_000, sampler=sampler)
    # The gates and the readout take 2 us, and loading a job 2 s.
    assert usual.device_seconds == pytest.approx(4e6 * (DEFAULT_REP_DELAY + 2e-6) + 2, rel=2e-3)
    assert slow.device_seconds == pytest.approx(4e6 * (rep_delay + 2e-6) + 6, rel=2e-3)
    api.queue = FOREVER
    experiment.run(sampler=sampler, shots=200_000, analysis=None)
    assert (usual.jobs, slow.jobs, len(api.jobs)) == (1, 3, 3)
    assert max(job.settings * job.program.shots * job.rep_delay for job in api.jobs) < 3 * 3600

    (fast,), (slowly,) = (
        TEMEstimator(backend, no_noise(), sampler=each).dry_run([cosine_pub(1.0)])
        for each in (None, sampler)
    )
    longer = fast.shots * (rep_delay - DEFAULT_REP_DELAY)
    assert slowly.device_seconds - fast.device_seconds == pytest.approx(longer)


def test_a_job_that_the_users_time_limit_would_stop_is_not_paid_for(api):
    sampler = SamplerV2(api.backend())
    sampler.options.max_execution_time = 30
    experiment = LayerTomography(cz_layer(), num_settings=8, depths=(0, 1))
    with pytest.raises(TNNoiseError, match=r"about 52.5 s.*max_execution_time=30"):
        experiment.run(sampler=sampler, shots=10_000)
    assert not api.jobs
