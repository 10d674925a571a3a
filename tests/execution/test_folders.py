"""A folder never mixes up jobs, never pays twice, and is never blocked by what did not run."""

import logging
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import pytest
from execution.rest_api import DEADLOCK_SECONDS, FOREVER
from execution.running import assert_cosine, cosine_pub, cz_layer, decaying_pub, no_noise
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.executor_sampler import SamplerV2

from qiskit_tn_noise import (
    LayerTomography,
    TEMEstimator,
    TNNoiseError,
    TNNoiseWarning,
    learn_noise,
)
from qiskit_tn_noise.execution import splitting
from qiskit_tn_noise.mitigation import pipeline

SMALL = {"num_settings": 24, "depths": (1,), "shots": 100}


def lose_jobs(folder):
    """As the error for a job that has expired advises."""
    for file in [*folder.glob("shots-*"), *folder.glob("job-*")]:
        file.unlink()


def assert_one(result):
    assert abs(result.data.evs - 1) < 3 * result.data.stds < 0.25


def test_a_fit_goes_with_the_job_that_it_came_from(api, tmp_path):
    def values():
        estimator = TEMEstimator(api.backend(), folder=tmp_path, seed=1, track_drift=False)
        return [estimator.run([decaying_pub()], precision=0.02).result()[0] for _ in range(2)]

    api.device.gate_noise = 0.02
    before = values()
    assert before[1].metadata["learning_shots"] == 0
    lose_jobs(tmp_path / "call-0")
    api.jobs.clear()  # so the new job even gets the old one's id
    api.device.gate_noise = 0.06
    after = values()
    assert after[0].metadata["evs_unmitigated"] < before[0].metadata["evs_unmitigated"] - 0.15
    assert_one(after[0])
    # The second call's shots met the earlier noise, and keep its profile.
    assert after[1].data.evs == before[1].data.evs
    assert len(api.jobs) == 1


def test_a_stored_fit_of_other_jobs_is_not_used(api, tmp_path):
    def value(folder):
        estimator = TEMEstimator(api.backend(), folder=tmp_path / folder, seed=1)
        return estimator.run([decaying_pub()], precision=0.02).result()[0]

    value("quiet")
    api.device.gate_noise = 0.06
    value("noisy")
    (tmp_path / "quiet/call-0/noise.npz").replace(tmp_path / "noisy/call-0/noise.npz")
    assert_one(value("noisy"))


def test_stored_shots_do_not_serve_a_profile_that_was_learned_after_them(api, tmp_path):
    noise = no_noise()
    noise.metadata["time"] = "2000-01-01T00:00:00+00:00"
    with pytest.warns(TNNoiseWarning, match="hours ago"):
        TEMEstimator(api.backend(), noise, folder=tmp_path).run([cosine_pub(1.0)]).result()
    noise.metadata["time"] = "2100-01-01T00:00:00+00:00"
    with pytest.warns(TNNoiseWarning), pytest.raises(TNNoiseError, match="holds a call with other"):
        TEMEstimator(api.backend(), noise, folder=tmp_path).run([cosine_pub(1.0)])


def test_two_estimators_that_plan_one_learning_call_at_once_pay_once(api, tmp_path, monkeypatch):
    both_have_planned = threading.Barrier(2, timeout=DEADLOCK_SECONDS)
    monkeypatch.setattr(pipeline, "accept", lambda *_: both_have_planned.wait())

    def value(_):
        estimator = TEMEstimator(api.backend(), folder=tmp_path)
        return estimator.run([decaying_pub()], precision=0.05).result()[0]

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(value, range(2))
    assert len(api.jobs) == 1
    assert first.data.evs == pytest.approx(second.data.evs)


def test_two_experiments_without_a_seed_share_one_design(api, tmp_path):
    backends = [api.backend(), api.backend()]
    with ThreadPoolExecutor(2) as pool:
        profiles = list(
            pool.map(lambda own: learn_noise(cz_layer(), own, folder=tmp_path, **SMALL), backends)
        )
    assert len(api.jobs) == 1
    assert profiles[0].parameters.values == pytest.approx(profiles[1].parameters.values)


def spoil(api, fate):
    """Make the next job one that gives no shots."""
    if fate == "Refused":
        api.before = lambda method, path: (method, path) == ("POST", "/jobs") and 403
    elif fate == "Over quota":
        api.usage = {"usage_limit_seconds": 600, "usage_consumed_seconds": 597.5}
    else:
        api.fates[len(api.jobs)] = fate


def mend(api):
    api.before, api.usage = lambda method, path: None, {}


@pytest.mark.parametrize("fate", ["Refused", "Over quota", "Cancelled", "Failed"])
def test_a_call_that_gave_nothing_does_not_block_its_folder(api, tmp_path, fate):
    def estimator():
        return TEMEstimator(api.backend(), no_noise(), folder=tmp_path)

    first = estimator()
    spoil(api, fate)
    with pytest.raises(TNNoiseError):
        first.run([cosine_pub(0.5, 0.02)]).result()
    mend(api)
    first.run([cosine_pub(1.0)]).result()
    paid = len(api.jobs)
    restarted = estimator()
    for angle in (1.0, 2.0):
        assert_cosine(restarted.run([cosine_pub(angle)]).result()[0], angle)
    assert len(api.jobs) == paid + 1


def test_a_call_that_was_cancelled_on_a_simulator_does_not_block_its_folder(tmp_path, monkeypatch):
    go = threading.Event()
    with monkeypatch.context() as patch:
        patch.setattr(
            "qiskit_tn_noise.execution.local.LocalSampler._sample", lambda *_: go.wait(60)
        )
        assert (
            TEMEstimator(AerSimulator(), no_noise(), folder=tmp_path)
            .run([cosine_pub(0.5)])
            .cancel()
        )
        go.set()
    restarted = TEMEstimator(AerSimulator(), no_noise(), folder=tmp_path)
    assert_cosine(restarted.run([cosine_pub(1.0)]).result()[0], 1.0)


def test_a_queued_call_still_blocks_its_folder(api, tmp_path):
    api.queue = FOREVER
    TEMEstimator(api.backend(), no_noise(), folder=tmp_path / "a").run([cosine_pub(0.5)])
    with pytest.raises(TNNoiseError, match="holds a call with other"):
        TEMEstimator(api.backend(), no_noise(), folder=tmp_path / "a").run([cosine_pub(1.0)])
    LayerTomography(cz_layer(), api.backend(), num_settings=8).run(folder=tmp_path / "b")
    with pytest.raises(TNNoiseError, match="holds a run with other"):
        LayerTomography(cz_layer(), api.backend(), num_settings=9).run(folder=tmp_path / "b")
    assert len(api.jobs) == 2


def test_a_refused_call_can_be_repeated_with_a_shorter_wait(api, tmp_path):
    def value(rep_delay):
        sampler = SamplerV2(api.backend())
        sampler.options.execution.rep_delay = rep_delay
        estimator = TEMEstimator(None, sampler=sampler, folder=tmp_path)
        return estimator.run([decaying_pub()], precision=0.05).result()[0]

    api.usage = {"usage_limit_seconds": 600, "usage_consumed_seconds": 594}
    with pytest.raises(TNNoiseError, match="instance has 6 s"):
        value(250e-6)
    assert value(10e-6).data.evs == value(10e-6).data.evs
    assert [job.rep_delay for job in api.jobs] == [10e-6]


@pytest.mark.parametrize("fate", ["Refused", "Over quota", "Cancelled", "Failed"])
@pytest.mark.filterwarnings("ignore:The earlier job")
def test_an_experiment_that_gave_nothing_does_not_block_its_folder(api, tmp_path, fate):
    spoil(api, fate)
    with pytest.raises(TNNoiseError):
        learn_noise(cz_layer(), api.backend(), folder=tmp_path, **SMALL)
    mend(api)
    noise = learn_noise(cz_layer(), api.backend(), folder=tmp_path, **SMALL | {"shots": 50})
    assert (
        noise.report.details["shots"]
        == LayerTomography.from_folder(tmp_path).saved_data().num_shots
    )
    assert api.jobs[-1].program.shots == 50


@pytest.mark.parametrize(
    ("fate", "state"),
    [
        ("Cancelled", {"reason": "Your plan has ended."}),
        ("Cancelled", {"reason": "Your plan has ended.", "reason_code": 1305}),
        ("Failed", {"reason": "Your plan has ended.", "reason_code": 1517}),
    ],
)
def test_what_the_service_says_of_a_job_reaches_the_user(api, tmp_path, caplog, fate, state):
    api.fates = dict.fromkeys(range(3), fate)
    api.reasons = dict.fromkeys(range(3), state)
    with pytest.raises((TNNoiseError, CancelledError), match="plan has ended"):
        TEMEstimator(api.backend(), no_noise(), folder=tmp_path).run([cosine_pub(1.0)]).result()
    with pytest.raises(TNNoiseError, match="plan has ended"):
        learn_noise(cz_layer(), api.backend(), **SMALL)
    with caplog.at_level(logging.WARNING):
        experiment = LayerTomography(cz_layer(), api.backend(), num_settings=8)
        results = experiment.run(analysis=None).block_for_results()
    assert "plan has ended" in results.errors() + caplog.text
    with pytest.warns(TNNoiseWarning, match="earlier job job0.*plan has ended"):
        job = TEMEstimator(api.backend(), no_noise(), folder=tmp_path).run([cosine_pub(1.0)])
    assert_cosine(job.result()[0], 1.0)


def test_every_cause_of_many_failed_jobs_is_named(api, monkeypatch):
    monkeypatch.setattr(splitting, "MAX_EXECUTIONS", 500)
    api.fates = dict.fromkeys(range(5), "Failed")
    api.reasons[4] = {"reason": "A cable came loose."}
    with pytest.raises(TNNoiseError, match=r"5 of 5 jobs.*fridge.*cable"):
        learn_noise(cz_layer(), api.backend(), **SMALL)
