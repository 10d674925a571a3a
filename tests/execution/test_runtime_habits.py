"""Code that was written for Runtime's estimator, through Runtime's client."""

import copy
import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from execution.rest_api import FOREVER
from execution.rest_device import DEFAULT_REP_DELAY
from execution.running import assert_cosine, cosine_pub, decaying_pub, no_noise
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Batch, EstimatorOptions, Session
from qiskit_ibm_runtime import options as older
from qiskit_ibm_runtime.executor_sampler import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_tn_noise import TEMEstimator, TNNoiseError, TNNoiseWarning

try:
    from qiskit_ibm_runtime.server_side import SamplerV2 as OlderSampler
except ImportError:
    from qiskit_ibm_runtime import SamplerV2 as OlderSampler

PUB = cosine_pub(1.0)
OPEN_PUB = PUB[:2]
REP_DELAY = 1e-4
KINDS = [dict, EstimatorOptions, older.EstimatorOptions]


def shots_of(job):
    return sum(len(values) * shots for _, values, shots in job.pubs)


@pytest.mark.parametrize("kind", KINDS)
def test_options_reach_the_service(api, kind):
    options = kind(
        max_execution_time=300,
        environment={"job_tags": ["paper"], "private": True},
        execution={"rep_delay": REP_DELAY},
    )
    estimator = TEMEstimator(mode=api.backend(), noise=no_noise(), options=options)
    assert_cosine(estimator.run([PUB]).result()[0], 1.0)
    (job,) = api.jobs
    assert job.tags[0] == "paper" and len(job.tags) == 2
    assert (job.rep_delay, job.payload["cost"], job.payload["private"]) == (REP_DELAY, 300, True)
    assert estimator.options.environment.job_tags == ["paper"]


def test_options_change_between_calls_and_leave_the_users_sampler_alone(api):
    sampler = SamplerV2(api.backend(), {"environment": {"job_tags": ["own"]}})
    estimator = TEMEstimator(noise=no_noise(), sampler=sampler)
    estimator.options.environment.job_tags = ["first"]
    estimator.run([PUB]).result()
    estimator.options.update(environment={"job_tags": ["second"]})
    estimator.run([PUB]).result()
    estimator.options = {}
    estimator.run([PUB]).result()
    assert [job.tags[:-1] for job in api.jobs] == [["first"], ["second"], ["own"]]


def test_the_second_job_has_the_options_that_its_call_began_with(api):
    api.device.gate_noise, api.queue = 0.02, FOREVER
    estimator = TEMEstimator(
        api.backend(), {"environment": {"job_tags": ["a"]}}, method="amplified"
    )
    job = estimator.run([decaying_pub()], precision=0.1)
    estimator.options.environment.job_tags[0] = "b"
    assert job.job_ids() == ["job0"]
    api.empty_queue()
    assert job.result()[0].metadata["job_ids"] == job.job_ids() == ["job0", "job1"]
    assert [own.tags[0] for own in api.jobs] == ["a", "a"]
    assert job.job_id() == "job0" and job.usage() == 3 + 4
    metrics = job.metrics()
    assert metrics["usage"] == {"status": "complete", "qpu_charge_time_seconds": 7}
    first, second = (own["timestamps"] for own in metrics["jobs"].values())
    assert metrics["timestamps"]["running"] == first["running"]
    assert metrics["timestamps"]["finished"] == second["finished"]
    stored = pickle.loads(pickle.dumps(job))
    assert stored.job_ids() == job.job_ids()
    with pytest.raises(TNNoiseError, match=r"no connection.*job1"):
        stored.usage()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_options_reach_the_older_sampler_and_no_wrapper(api):
    sampler = OlderSampler(api.backend())
    options = {"environment": {"job_tags": ["paper"]}, "execution": {"rep_delay": REP_DELAY}}
    TEMEstimator(noise=no_noise(), sampler=sampler, options=options).run([PUB]).result()
    assert api.jobs[0].tags[0] == "paper" and not sampler.options.environment.job_tags
    assert api.jobs[0].payload["params"]["options"]["execution"]["rep_delay"] == REP_DELAY
    wrapper = SimpleNamespace(inner=sampler, run=sampler.run)
    with pytest.raises(TNNoiseError, match="sampler that it holds"):
        TEMEstimator(noise=no_noise(), sampler=wrapper, options=options).run([PUB])


def test_a_simulator_uses_nothing():
    job = TEMEstimator(AerSimulator(), no_noise()).run([PUB])
    assert job.result()[0].metadata["job_ids"] == job.job_ids()
    assert job.usage() == copy.deepcopy(job).usage() == 0 and job.metrics()["jobs"] == {}


def test_which_precision_wins():
    estimator = TEMEstimator(AerSimulator(), no_noise(), default_precision=0.1)

    def target(pub, **options):
        return estimator.run([pub], **options).result()[0].metadata["target_precision"]

    assert target(OPEN_PUB) == estimator.options.default_precision == 0.1
    estimator.options.default_precision = 0.2
    assert target(OPEN_PUB) == 0.2
    estimator.options.default_shots = 10_000
    assert target(OPEN_PUB) == pytest.approx(np.sin(1.0) / 100, rel=0.3)
    assert target(OPEN_PUB, precision=0.3) == 0.3
    assert target(PUB, precision=0.3) == PUB[3]


@pytest.mark.parametrize("method", ["auto", "amplified"])
def test_default_shots_are_those_of_each_basis_whatever_the_coefficients(api, method):
    api.device.gate_noise = 0.02
    circuit, _ = decaying_pub()
    energy = SparsePauliOp(["XX", "XI", "ZZ", "YY"], [50, 20, 10, 10])
    estimator = TEMEstimator(api.backend(), options={"default_shots": 4000}, method=method)
    estimator.run([(circuit, energy)]).result()
    # Beside learning, they are rounded up to whole bindings of the job's size.
    estimator = TEMEstimator(
        api.backend(), estimator.noise, options=estimator.options, method=method
    )
    (result,) = estimator.run([(circuit, energy)]).result()
    assert result.metadata["shots"] == pytest.approx(3 * 4000, rel=0.15)
    assert abs(result.data.evs - 70) < 5 * result.data.stds < 25


def test_very_few_shots_give_a_wide_bar():
    (result,) = TEMEstimator(AerSimulator(), {"default_shots": 1}).run([OPEN_PUB]).result()
    assert abs(result.data.evs - np.cos(1.0)) < 5 * result.data.stds


def test_max_execution_time_refuses_the_call_before_it_is_paid_for(api):
    estimator = TEMEstimator(api.backend(), options={"max_execution_time": 3})
    assert "max_execution_time=3" in estimator.dry_run([OPEN_PUB]).total.refusal
    with pytest.raises(TNNoiseError, match="max_execution_time=3"):
        estimator.run([OPEN_PUB])
    assert not api.jobs


def test_another_rep_delay_has_its_own_noise(api):
    estimator = TEMEstimator(api.backend(), track_drift=False)
    learned = []
    for rep_delay in (None, REP_DELAY, DEFAULT_REP_DELAY, REP_DELAY):
        if rep_delay:
            estimator.options.execution.rep_delay = rep_delay
        (result,) = estimator.run([PUB]).result()
        learned.append(result.metadata["learning_shots"] > 0)
        ran = api.jobs[-1].rep_delay or DEFAULT_REP_DELAY
        for noise in (result.noise, estimator.noise):
            recorded = noise.metadata["execution"]["sampler_options"]["execution.rep_delay"]
            assert recorded == pytest.approx(ran) == (rep_delay or DEFAULT_REP_DELAY)
    assert learned == [True, True, False, False]

    for tracks in (False, True):
        given = TEMEstimator(api.backend(), estimator.noise, track_drift=tracks)
        given.options.execution.rep_delay = DEFAULT_REP_DELAY
        with pytest.raises(TNNoiseError, match=r"measured with .*rep_delay=0.0001"):
            given.run([PUB])
    assert len(api.jobs) == 4


@pytest.mark.parametrize(
    "other",
    [
        {"execution": {"rep_delay": REP_DELAY}},
        {"dynamical_decoupling": {"enable": True}},
        {"default_shots": 200},
    ],
)
def test_a_folder_does_not_answer_a_call_with_other_options(api, tmp_path, other):
    def run(**options):
        options = {"default_shots": 100} | options
        return TEMEstimator(api.backend(), options, folder=tmp_path / "run").run([OPEN_PUB])

    assert run().result()[0].data.evs == run(max_execution_time=99).result()[0].data.evs
    with pytest.raises(TNNoiseError, match="holds a call with other"):
        run(**other)
    assert len(api.jobs) == 1


def ghz():
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.cx([0, 1], [1, 2])
    return circuit, "XXX", None, 0.1


def test_decoupling_runs_in_the_learning_and_in_the_circuit(api):
    estimator = TEMEstimator(api.backend(), track_drift=False)
    for enable, learns in [(False, True), (True, True), (True, False), (False, False)]:
        estimator.options.dynamical_decoupling.enable = enable
        (result,) = estimator.run([ghz()]).result()
        assert abs(result.data.evs - 1) < 0.3
        assert (result.metadata["learning_shots"] > 0) == learns
        layers = estimator.noise.layers
        assert [layer.count_ops().get("x", 0) for layer in layers] == [2 * enable] * 2
        for circuit, *_ in api.jobs[-1].pubs:
            counts = circuit.count_ops()
            assert counts.get("x", 0) == 2 * enable * counts.get("cz", 0)


@pytest.mark.parametrize("kind", KINDS)
def test_runtimes_mitigation_is_set_aside_with_one_warning(api, kind):
    options = kind(
        resilience_level=2,
        resilience={"zne": {"noise_factors": (1, 2, 4)}},
        twirling={"enable_gates": True},
        dynamical_decoupling={"enable": True, "sequence_type": "XY4"},
    )
    with pytest.warns(TNNoiseWarning) as said:
        estimator = TEMEstimator(api.backend(), no_noise(), options=options)
        estimator.dry_run([PUB])
        for _ in range(2):
            assert_cosine(estimator.run([PUB]).result()[0], 1.0)
    (warning,) = (own for own in said if own.category is TNNoiseWarning)
    for name in ("resilience_level", "noise_factors", "enable_gates", "sequence_type", "without"):
        assert name in str(warning.message)
    assert warning.filename == __file__


@pytest.mark.parametrize("kind", KINDS)
def test_options_that_are_followed_draw_no_warning(kind):
    options = kind(default_precision=0.1, environment={"job_tags": ["a"]})
    with warnings.catch_warnings():
        warnings.simplefilter("error", TNNoiseWarning)
        TEMEstimator(AerSimulator(), options).dry_run([OPEN_PUB])


@pytest.mark.parametrize("kind", [Batch, Session])
def test_the_open_batch_or_session_is_the_default(api, kind):
    backend = api.backend()
    with kind(backend) as mode:
        estimator = TEMEstimator(noise=no_noise(), options={"max_execution_time": 100})
        estimator.run([PUB]).result()
    assert estimator.mode is copy.deepcopy(estimator).mode is mode and estimator.backend is backend
    assert api.jobs[0].payload["session_id"] == "session0"


@pytest.mark.parametrize("make", [copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
def test_a_copy_has_options_and_noise_of_its_own(make):
    with Batch(FakeManilaV2()) as batch:
        estimator = TEMEstimator(batch, {"dynamical_decoupling": {"enable": True}})
    estimator.run([ghz()]).result()
    estimator.dry_run([ghz()])
    twin = make(estimator)
    assert twin.noise.layers == estimator.noise.layers
    assert not twin.dry_run([ghz()]).total.layers_to_learn
    twin.options.dynamical_decoupling.enable = False
    assert len(twin.dry_run([ghz()]).total.layers_to_learn) == 2
    assert estimator.options.dynamical_decoupling.enable


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_bond": 4}, "keyword arguments"),
        ({"default_shots": 0}, "default_shots"),
        ({"max_execution_time": -1}, "max_execution_time"),
        ({"execution": {"init_qubits": False}}, "init_qubits"),
        ({"execution": {"rep_delay": 250}}, "from 0 to 0.004 seconds"),
        ("fast", "EstimatorOptions or a dict"),
    ],
)
def test_bad_options_are_refused_by_name(api, options, words):
    with pytest.raises(TNNoiseError, match=words):
        TEMEstimator(api.backend(), options=options).run([PUB])
    assert not api.jobs


def test_a_backend_is_needed_once(api):
    with pytest.raises(TNNoiseError, match="another name"):
        TEMEstimator(AerSimulator(), mode=AerSimulator())
    with pytest.raises(TNNoiseError, match="nothing to run on"):
        TEMEstimator()
