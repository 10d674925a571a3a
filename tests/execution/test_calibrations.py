"""A profile is compared with the conditions that its jobs, and later ones, really ran under."""

import warnings

import pytest
from execution.rest_api import FOREVER
from execution.running import cz_layer, decaying_pub
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.executor_sampler import SamplerV2

from qiskit_tn_noise import (
    TEM,
    LayerTomography,
    TEMEstimator,
    TNNoiseError,
    TNNoiseWarning,
    learn_noise,
)
from qiskit_tn_noise.execution import splitting

pytestmark = pytest.mark.filterwarnings("error::qiskit_tn_noise.TNNoiseWarning")
SMALL = {"num_settings": 72, "depths": (0, 1, 4), "shots": 200, "seed": 1}


def recalibrate_in_the_queue(api, gate_noise):
    api.clock.sleep(10)
    api.recalibrate(gate_noise)
    api.clock.sleep(10)
    api.empty_queue()


def test_another_calibration_id_is_refused(api):
    slow = api.backend(calibration_id="slow_gates")
    noise = learn_noise(cz_layer(), slow, **SMALL)
    circuit, observable = pub = decaying_pub()
    remedy = "calibration_id='slow_gates'"
    for options in ({}, {"track_drift": True}, {"sampler": SamplerV2(api.backend())}):
        estimator = TEMEstimator(slow if "sampler" in options else api.backend(), noise, **options)
        assert remedy in estimator.dry_run([pub])[0].refusal
        with pytest.raises(TNNoiseError, match=remedy):
            estimator.run([pub])
    with pytest.raises(TNNoiseError, match=remedy):
        TEM(circuit, noise, backend=api.backend()).pubs(observable)
    assert len(api.jobs) == 1
    TEMEstimator(slow, noise).run([pub], precision=0.1).result()
    assert api.jobs[1].payload["calibration_id"] == "slow_gates"


def test_a_run_is_not_finished_or_merged_under_another_calibration_id(api, tmp_path):
    experiment = LayerTomography(cz_layer(), api.backend(), num_settings=8, depths=(0, 1))
    experiment.set_experiment_options(max_circuits=10)
    api.fates[1] = "Cancelled"
    experiment.run(analysis=None, folder=tmp_path / "a", shots=2).block_for_results()
    slow = api.backend(calibration_id="slow_gates")
    resumed = LayerTomography.from_folder(tmp_path / "a", slow).run(analysis=None)
    assert "calibration_id=None" in resumed.block_for_results().errors()
    assert len(api.jobs) == 2
    experiment.run(slow, analysis=None, folder=tmp_path / "b", shots=2).block_for_results()
    with warnings.catch_warnings(action="ignore"):
        first, second = (LayerTomography.from_folder(tmp_path / k).saved_data() for k in "ab")
    with pytest.raises(TNNoiseError, match="calibration_id"):
        first.merge(second)


def test_what_an_earlier_release_did_not_record_is_warned_of(api):
    waiting = QuantumCircuit(2)
    waiting.cz(0, 1)
    waiting.delay(2, 0, unit="us")
    noise = learn_noise(waiting, api.backend(), **SMALL)
    TEMEstimator(api.backend(), noise)
    with pytest.warns(TNNoiseWarning, match="drops the unit"):
        TEM(waiting, noise).pubs("ZZ")
    del noise.metadata["execution"]["sampler_options"]["calibration_id"]
    with pytest.warns(TNNoiseWarning, match="calibration_id='slow_gates'.*delays in dt"):
        TEMEstimator(api.backend(calibration_id="slow_gates"), noise)


@pytest.mark.parametrize("is_given", [True, False])
def test_a_calibration_in_the_queue_is_said_on_collecting(api, is_given):
    if is_given:
        estimator = TEMEstimator(api.backend(), learn_noise(cz_layer(), api.backend(), **SMALL))
    else:
        estimator = TEMEstimator(api.backend(), track_drift=False, seed=1)
        estimator.run([decaying_pub()], precision=0.05).result()
    api.queue = FOREVER
    with pytest.warns(TNNoiseWarning, match="when the job ran.*calibrated"):
        job = estimator.run([decaying_pub()], precision=0.05)
        recalibrate_in_the_queue(api, 0.04)
        (result,) = job.result()
    assert "calibrated" in repr(result)


@pytest.mark.parametrize("has_times", [True, False])
@pytest.mark.parametrize("moment", ["before pubs", "in the queue", "after the job"])
def test_tem_compares_calibrations_before_and_after_the_users_job(api, moment, has_times):
    noise = learn_noise(cz_layer(), api.backend(), **SMALL)
    circuit, observable = decaying_pub()
    tem = TEM(circuit, noise, backend=api.backend())

    def one_chunk(sizes):
        start = api.time_at(api.jobs[-1].starts)
        part = {
            "idx_item": 0,
            "size": sizes[0],
            "permutation": [0],
            "element_range": (0, sizes[0], 1),
        }
        return [{"start": start, "stop": start, "parts": [part]}] * has_times

    api.chunk_timing = one_chunk
    api.queue = FOREVER if moment == "in the queue" else 0
    with warnings.catch_warnings(record=True) as before:
        warnings.simplefilter("always", TNNoiseWarning)
        if moment == "before pubs":
            recalibrate_in_the_queue(api, 0.04)
        job = SamplerV2(api.backend()).run(tem.pubs(observable, precision=0.1))
    with warnings.catch_warnings(record=True) as after:
        warnings.simplefilter("always", TNNoiseWarning)
        if moment != "before pubs":
            recalibrate_in_the_queue(api, 0.04)
        result = tem.mitigate(job.result(), observable)
    is_doubtful = moment != "after the job" or not has_times
    counts = [sum("calibrated" in str(own.message) for own in said) for said in (before, after)]
    assert counts == ([1, 0] if moment == "before pubs" else [0, is_doubtful])
    assert ("calibrated" in repr(result)) == is_doubtful


def test_a_calibration_after_the_job_is_no_concern_of_its_values(api, tmp_path):
    noise = learn_noise(cz_layer(), api.backend(), **SMALL)
    api.before = lambda method, path: path.endswith("results") and 403
    estimator = TEMEstimator(api.backend(), noise, folder=tmp_path)
    with pytest.raises(TNNoiseError, match="goes on"):
        estimator.run([decaying_pub()], precision=0.05).result()
    api.before = lambda method, path: None
    recalibrate_in_the_queue(api, 0.04)
    (result,) = estimator.run([decaying_pub()], precision=0.05).result()
    assert "calibrated" not in repr(result) and len(api.jobs) == 2


def test_a_profile_has_the_calibration_that_its_job_ran_under(api):
    api.queue = FOREVER
    estimator = TEMEstimator(api.backend(), seed=1)
    job = estimator.run([decaying_pub()], precision=0.05)
    recalibrate_in_the_queue(api, 0.02)
    (result,) = job.result()
    assert abs(result.data.evs - 1) < 4 * result.data.stds
    TEMEstimator(api.backend(), result.noise).run([decaying_pub()], precision=0.1).result()


def test_data_from_two_calibrations_says_so(api, monkeypatch):
    monkeypatch.setattr(splitting, "MAX_EXECUTIONS", 10_000)
    api.queues[1] = 100
    api.after = lambda method, path: len(api.jobs) == 2 and api.device.gate_noise == 0 and later()

    def later():
        api.clock.sleep(10)
        api.recalibrate(0.001)

    with pytest.warns(TNNoiseWarning, match="calibrated between"):
        noise = learn_noise(cz_layer(), api.backend(), **SMALL)
    with pytest.warns(TNNoiseWarning, match="calibrated since"):
        TEMEstimator(api.backend(), noise)


def test_days_in_the_queue_are_said_on_collecting(api):
    estimator = TEMEstimator(api.backend(), learn_noise(cz_layer(), api.backend(), **SMALL))
    api.queue = FOREVER
    with pytest.warns(TNNoiseWarning, match="when the job ran.*7[23] hours"):
        job = estimator.run([decaying_pub()], precision=0.1)
        api.clock.sleep(72 * 3600)
        api.empty_queue()
        job.result()
