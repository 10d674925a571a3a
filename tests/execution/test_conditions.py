"""Mitigation runs the layers as they ran when their noise was learned, or refuses."""

import copy

import pytest
from execution.rest_api import Api
from execution.rest_device import DEFAULT_REP_DELAY
from execution.running import assert_cosine, cosine_pub, cz_layer, no_noise
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.executor_sampler import SamplerV2

from qiskit_tn_noise import (
    TEM,
    LayerTomography,
    NoiseCheck,
    NoiseProfile,
    TEMEstimator,
    TNNoiseError,
    TNNoiseWarning,
    TomographyData,
    learn_noise,
)
from qiskit_tn_noise.execution.conditions import record_conditions
from qiskit_tn_noise.execution.provenance import provenance

GATE_NOISE = 0.02
REP_DELAY = 1e-3
STEPS = 8


def rzz_steps():
    """Its XX is 1. With an rzz in each step noise leaves 0.85 of that, and with two cz 0.72."""
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    for _ in range(STEPS):
        circuit.rzz(0.3, 0, 1)
        circuit.barrier()
    return circuit


def sampler_with(backend, rep_delay):
    sampler = SamplerV2(backend)
    sampler.options.execution.rep_delay = rep_delay
    return sampler


def as_if_learned(backend, sampler=None):
    noise = no_noise()
    noise.metadata = provenance(noise.frozen_layers, [0, 1], backend, sampler or SamplerV2(backend))
    return noise


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    """A profile from a file, learned with fractional gates and a long rep_delay."""
    with pytest.MonkeyPatch.context() as patch:
        api = Api().install(patch.setattr)
        api.device.gate_noise = GATE_NOISE
        backend = api.backend(use_fractional_gates=True)
        options = {"num_settings": 120, "depths": (0, 1, 4, 16), "shots": 200, "seed": 1}
        noise = learn_noise(rzz_steps(), None, sampler=sampler_with(backend, REP_DELAY), **options)
    path = tmp_path_factory.mktemp("profile") / "noise.npz"
    noise.save(path)
    return NoiseProfile.load(path)


def test_the_same_gates_and_rep_delay_give_the_right_value(api, learned):
    api.device.gate_noise = GATE_NOISE
    estimator = TEMEstimator(api.backend(use_fractional_gates=True), learned, seed=1)
    data = estimator.run([(rzz_steps(), "XX")], precision=0.01).result()[0].data
    noisy = (1 - GATE_NOISE) ** STEPS
    assert abs(data.evs - 1) < 3 * data.stds < 1 - noisy
    (job,) = api.jobs
    assert job.gates & {"cz", "rzz"} == {"rzz"}
    assert job.rep_delay == REP_DELAY


def test_other_gates_are_refused_before_anything_is_paid_for(api, learned):
    backend = api.backend()
    with pytest.raises(TNNoiseError, match=r"1 rzz.*2 cz.*use_fractional_gates=True"):
        TEMEstimator(backend, learned).run([(rzz_steps(), "XX")])
    with pytest.raises(TNNoiseError, match="use_fractional_gates=True"):
        TEM(rzz_steps(), learned, backend=backend).pubs("XX")
    assert not api.jobs


def test_a_layer_that_was_built_from_cz_is_not_run_as_rzz(api):
    layer = QuantumCircuit(2)
    layer.rzz(0.3, 0, 1)
    noise = NoiseProfile(layer, no_noise().channels)
    noise.metadata = record_conditions(noise.frozen_layers, [0, 1], api.backend(), None)
    with pytest.raises(TNNoiseError, match="use_fractional_gates=False"):
        TEMEstimator(api.backend(use_fractional_gates=True), noise).run([(rzz_steps(), "XX")])
    (pub,) = TEM(rzz_steps(), noise).pubs("XX")
    assert pub.circuit.count_ops()["cz"] == 2 * STEPS


def test_a_profile_without_a_record_still_works(api, learned):
    released = copy.deepcopy(learned)
    del released.metadata["execution"]
    api.device.gate_noise = GATE_NOISE
    estimator = TEMEstimator(api.backend(use_fractional_gates=True), released, seed=1)
    data = estimator.run([(rzz_steps(), "XX")], precision=0.01).result()[0].data
    assert abs(data.evs - 1) < 3 * data.stds
    with pytest.warns(TNNoiseWarning, match="does not record which gates ran"):
        TEM(rzz_steps(), released, backend=api.backend()).pubs("XX")


def test_a_check_runs_with_the_rep_delay_of_its_profile(api):
    backend = api.backend()
    noise = as_if_learned(backend, sampler_with(backend, REP_DELAY))
    NoiseCheck(noise, backend, num_settings=8).run(shots=2, analysis=None).block_for_results()
    assert [job.rep_delay for job in api.jobs] == [REP_DELAY]


@pytest.mark.parametrize(
    ("group", "name", "value"),
    [
        ("execution", "rep_delay", REP_DELAY),
        ("execution", "init_qubits", False),
        ("dynamical_decoupling", "enable", True),
    ],
)
def test_an_option_that_is_changed_later_is_refused(api, group, name, value):
    backend = api.backend()
    noise, sampler = as_if_learned(backend), sampler_with(backend, DEFAULT_REP_DELAY)
    estimator = TEMEstimator(backend, noise, sampler=sampler)
    pub = cosine_pub(1.0)
    assert_cosine(estimator.run([pub]).result()[0], 1.0)
    setattr(getattr(sampler.options, group), name, value)
    with pytest.raises(TNNoiseError, match=f"{group}.{name}"):
        estimator.run([pub])
    assert len(api.jobs) == 1


def test_shots_that_the_user_took_with_another_rep_delay_are_refused(api):
    backend = api.backend()
    circuit, observable, *_ = cosine_pub(1.0)
    tem = TEM(circuit, as_if_learned(backend), backend=backend)
    pubs = tem.pubs(observable, precision=0.05)
    assert_cosine(tem.mitigate(SamplerV2(backend).run(pubs).result(), observable), 1.0)
    with pytest.raises(TNNoiseError, match="rep_delay"):
        tem.mitigate(sampler_with(backend, REP_DELAY).run(pubs).result(), observable)


def test_a_folder_does_not_lend_its_shots_to_noise_with_another_rep_delay(api, tmp_path):
    backend = api.backend()
    usual, slow = as_if_learned(backend), as_if_learned(backend, sampler_with(backend, REP_DELAY))
    TEMEstimator(backend, usual, folder=tmp_path).run([cosine_pub(1.0)]).result()
    with pytest.raises(TNNoiseError, match=f"holds a run with rep_delay={DEFAULT_REP_DELAY}"):
        TEMEstimator(backend, slow, folder=tmp_path).run([cosine_pub(1.0)])


def test_a_resumed_experiment_keeps_its_rep_delay(api, tmp_path):
    backend = api.backend()
    experiment = LayerTomography(cz_layer(), backend, num_settings=8, depths=(0, 1))
    experiment.set_experiment_options(max_circuits=10)
    api.fates[0] = "Failed"
    options = {"shots": 2, "analysis": None, "folder": tmp_path / "run"}
    experiment.run(sampler=sampler_with(backend, REP_DELAY), **options).block_for_results()
    refused = experiment.run(sampler=SamplerV2(backend), **options).block_for_results()
    assert "rep_delay" in refused.errors() and len(api.jobs) == 2
    experiment.run(**options).block_for_results()
    assert [job.rep_delay for job in api.jobs] == [REP_DELAY] * 3


def test_a_recalibration_is_seen_through_an_old_backend_object(api):
    backend = api.backend()
    estimator = TEMEstimator(backend, as_if_learned(backend))
    api.device.reported_error *= 2
    with pytest.warns(TNNoiseWarning, match="calibrated since"):
        estimator.dry_run([cosine_pub(1.0)])
    api.device.dead_coupler = {0, 1}
    with pytest.warns(TNNoiseWarning), pytest.raises(TNNoiseError, match=r"qubits \[0, 1\]"):
        estimator.run([cosine_pub(1.0)])
    assert not api.jobs


def test_merged_data_keeps_how_each_layer_ran_and_refuses_other_conditions(api):
    def measured(angle, fractional=True, rep_delay=REP_DELAY):
        backend, layer = api.backend(use_fractional_gates=fractional), QuantumCircuit(2)
        layer.rzz(angle, 0, 1)
        record = {"preparation": "00", "basis": "ZZ", "counts": {"00": 5}}
        data = TomographyData.from_counts(layer, [record])
        data.metadata = record_conditions(
            data.frozen_layers, [0, 1], backend, sampler_with(backend, rep_delay)
        )
        return data

    merged = measured(0.3, False).merge(measured(0.3, False), measured(0.5, False))
    assert len(merged.metadata["execution"]["native_layers"]) == 2
    with pytest.raises(TNNoiseError, match="different gates"):
        measured(0.3).merge(measured(0.3, False))
    with pytest.raises(TNNoiseError, match="rep_delay"):
        measured(0.3).merge(measured(0.3, rep_delay=REP_DELAY / 2))
