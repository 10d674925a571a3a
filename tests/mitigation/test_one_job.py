"""An estimator without a profile: learning beside the circuits, and what that costs."""

import copy
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from mitigation.changing_device import Changing, brickwork, exact, z_scores
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit import Parameter
from qiskit.circuit.library import XGate
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDynamicalDecoupling
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_tn_noise import TEM, NoiseProfile, TEMEstimator, TNNoiseError, TNNoiseWarning, fit
from qiskit_tn_noise.execution import cost, splitting
from qiskit_tn_noise.execution.local import LocalSampler
from qiskit_tn_noise.mitigation.learning import design
from qiskit_tn_noise.simulation import TransmonSimulator

pytestmark = pytest.mark.filterwarnings("error::qiskit_tn_noise.TNNoiseWarning")


@pytest.fixture
def device():
    return Changing(TransmonSimulator.heron_like(3, seed=1))


def estimator_on(device, **options):
    return TEMEstimator(device.backend, sampler=device, seed=1, **options)


def one_layer(first):
    circuit = QuantumCircuit(3)
    for _ in range(6):
        circuit.sx(range(3))
        circuit.rz(0.4, range(3))
        circuit.cz(first, first + 1)
        circuit.barrier()
    return circuit, ["ZII", "IXZ", "IIY"]


def test_one_job_learns_and_mitigates_at_the_predicted_cost(device):
    pubs = [brickwork(3, 12, seed) for seed in (1, 2)]
    estimator = estimator_on(device)
    costs = estimator.dry_run(pubs, precision=0.015)
    assert estimator.noise is None and not device.jobs
    results = estimator.run(pubs, precision=0.015).result()
    assert device.jobs == [sum(cost.shots for cost in costs)]
    learning = results[0].metadata["learning_shots"]
    assert learning == sum(cost.learning_shots for cost in costs)
    assert learning + sum(result.metadata["shots"] for result in results) == device.jobs[0]
    seconds = sum(cost.device_seconds for cost in costs)
    loading = cost.JOB_OVERHEAD + cost.BINDING_SECONDS * device.bindings
    assert seconds == pytest.approx(device.backend.clock + loading, rel=0.02)
    assert np.abs(z_scores(results, pubs)).max() < 3.5
    assert all(abs(result.metadata["evs_unmitigated"]) < 0.9 for result in results)
    model = max(result.metadata["error_budget"]["model"] for result in results)
    assert 0.4 < model / 0.015 < 1.3
    assert estimator.noise is results[0].noise and estimator.noise.report.quality == "good"
    again = TEM(pubs[0][0], results[0].noise).mitigate(results[0].samples, pubs[0][1])
    assert again.data.evs == pytest.approx(results[0].data.evs)


def test_the_budget_follows_the_precision_and_the_depth(device):
    def learning(depth, precision):
        pubs = [brickwork(3, depth, 1)]
        return estimator_on(device).dry_run(pubs, precision=precision)[0].learning_shots

    assert 3 < learning(16, 0.002) / learning(16, 0.004) < 5.5
    assert learning(100, 0.004) > 2 * learning(16, 0.004)
    for depth, deepest in ((3, 8), (30, 32)):
        estimator = estimator_on(device)
        estimator.run([brickwork(3, depth, 1)], precision=0.05).result()
        assert max(check.depth for check in estimator.noise.report.checks) == deepest


def test_qubits_outside_the_light_cone_cost_nothing():
    backend = FakeManilaV2()
    properties = backend.target["cx"]
    for pair in ((3, 4), (4, 3)):
        properties[pair].error = 0.06
    circuit = QuantumCircuit(5)
    for _ in range(10):
        circuit.cx([0, 3], [1, 4])
        circuit.barrier()
    near, far = (
        TEMEstimator(backend).dry_run([(circuit, label)], precision=0.005)[0].learning_shots
        for label in ("ZZIII", "IIIZZ")
    )
    assert near > 5 * far


def test_a_later_call_learns_only_its_new_layer_in_the_same_gauge(device):
    estimator = estimator_on(device, track_drift=False)
    estimator.run([one_layer(0)], precision=0.01).result()
    first = estimator.noise
    assert estimator.run([one_layer(0)], precision=0.01).result()[0].metadata["learning_shots"] == 0
    assert estimator.noise is first
    device.gates.clear()
    estimator.run([one_layer(1)], precision=0.01).result()
    assert device.gates == {(1, 2)}
    assert estimator.noise.layers[:1] == first.layers and len(estimator.noise.layers) == 2
    both = one_layer(0)[0].compose(one_layer(1)[0]).compose(one_layer(0)[0])
    pubs = [(both.compose(both.inverse()), ["ZII", "IZI", "ZZZ"])]
    results = estimator.run(pubs, precision=0.01).result()
    assert results[0].metadata["learning_shots"] == 0
    assert np.abs(z_scores(results, pubs)).max() < 3.5
    assert results[0].data.stds.max() < 0.05


def test_other_qubits_get_a_profile_of_their_own():
    device = Changing(TransmonSimulator.heron_like(4, seed=2))
    pubs = []
    for first in (0, 2, 0):
        circuit = QuantumCircuit(4)
        circuit.cz(first, first + 1)
        pubs.append((circuit, "ZZZZ"))
    estimator = estimator_on(device, track_drift=False)
    spent = []
    for pub, qubits in zip(pubs, [(0, 1), (2, 3), (0, 1)], strict=True):
        spent.append(estimator.run([pub]).result()[0].metadata["learning_shots"])
        assert estimator.noise.physical_qubits == qubits
    assert min(spent[:2]) > 0 == spent[2]


def test_a_circuit_without_two_qubit_gates(device):
    circuit = QuantumCircuit(3)
    circuit.x(1)
    estimator = estimator_on(device)
    for _ in range(2):
        results = estimator.run([(circuit, "IZI")], precision=0.005).result()
        assert abs(z_scores(results, [(circuit, "IZI")])[0]) < 3.5
    assert not estimator.run([]).result()


def test_noise_that_is_worse_than_reported_is_said_and_the_bar_holds(device):
    device.backend = device.backend.scaled(gate_noise=12)
    pubs = [brickwork(3, 12, seed) for seed in (1, 2, 3)]
    estimator = estimator_on(device)
    with pytest.warns(TNNoiseWarning, match="missed by a factor.*worse than planned"):
        results = estimator.run(pubs, precision=0.015).result()
    worst = max(results, key=lambda result: result.metadata["precision_ratio"])
    ratio = worst.metadata["error_budget"]["shots"] / 0.015
    assert worst.metadata["precision_ratio"] == ratio > 1.25
    assert f"factor of {ratio:.1f}" in repr(worst)
    assert np.abs(z_scores(results, pubs)).max() < 3.5
    results = estimator.run(pubs, precision=0.015).result()
    assert max(result.metadata["precision_ratio"] for result in results) < 1.25


def test_a_backend_that_reports_nothing_is_planned_with_typical_errors():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), "cz")
    model.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.03, 0.97]]))
    estimator = TEMEstimator(AerSimulator(noise_model=model), seed=1)
    pubs = [brickwork(3, 10, 4)]
    assert estimator.dry_run(pubs)[0].sampling_overhead > 1.1
    assert abs(z_scores(estimator.run(pubs).result(), pubs)[0]) < 3.5


@pytest.mark.parametrize("decoupled", [False, True])
def test_a_routed_circuit_is_learned_once(decoupled):
    backend = FakeManilaV2()
    circuit = QuantumCircuit(4)
    circuit.h(0)
    circuit.cx([0, 0, 0], [1, 2, 3])
    isa = generate_preset_pass_manager(1, backend, seed_transpiler=1).run(circuit)
    observable = SparsePauliOp("XXXX").apply_layout(isa.layout)
    if decoupled:
        padding = PadDynamicalDecoupling(target=backend.target, dd_sequence=[XGate()] * 2)
        isa = PassManager([ALAPScheduleAnalysis(target=backend.target), padding]).run(isa)
    pubs = [(isa, observable)]
    estimator = TEMEstimator(backend, seed=1)
    first, second = (estimator.run(pubs, precision=0.03).result()[0] for _ in range(2))
    assert first.noise.layers == second.noise.layers
    assert any("x" in layer.count_ops() for layer in first.noise.layers) == decoupled
    assert all(abs(result.data.evs - 1) < 3.5 * result.data.stds for result in (first, second))


@pytest.mark.parametrize("two_qubit_angle", [False, True])
def test_a_variational_loop_learns_once(two_qubit_angle):
    device = Changing(TransmonSimulator.heron_like(2, seed=1, fractional=True))
    angle = Parameter("angle")
    circuit = QuantumCircuit(2)
    for _ in range(4):
        circuit.sx([0, 1])
        circuit.rzz(angle if two_qubit_angle else 0.5, 0, 1)
        circuit.rz(angle, 0)
    estimator = estimator_on(device)
    spent = []
    for value in (0.3, 0.5, 0.9, 1.2):
        (result,) = estimator.run([(circuit, "ZI", [value])], precision=0.02).result()
        spent.append(result.metadata["learning_shots"])
        assert (
            abs(result.data.evs - exact(circuit.assign_parameters([value]), "ZI"))
            < 3.5 * result.data.stds
        )
    assert 0 < max(spent[1:]) <= spent[0] / 3
    assert len(estimator.noise.layers) == 1


def test_far_more_demanding_circuits_get_their_layers_learned_again(device):
    estimator = estimator_on(device)
    estimator.run([brickwork(3, 2, 1)], precision=0.05).result()
    pubs = [brickwork(3, 30, 1)]
    (result,) = estimator.run(pubs, precision=0.005).result()
    assert result.metadata["error_budget"]["model"] < 1.3 * 0.005
    assert estimator.dry_run(pubs, precision=0.005)[0].learning_shots < (
        result.metadata["learning_shots"] / 3
    )


@pytest.mark.parametrize("first_is_cancelled", [False, True])
def test_a_call_builds_on_one_that_is_still_queued(first_is_cancelled, monkeypatch):
    go, sample = threading.Event(), LocalSampler._sample
    monkeypatch.setattr(LocalSampler, "_sample", lambda *args: go.wait(60) and sample(*args))
    estimator = TEMEstimator(FakeManilaV2(), seed=1)
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    whole = estimator.dry_run([(circuit, "ZZ")])[0].learning_shots
    jobs = [estimator.run([(circuit, "ZZ")]) for _ in range(2)]
    twins = [copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))]
    if first_is_cancelled:
        assert jobs[0].cancel()
    go.set()
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):
        (result,) = jobs[1].result()
    assert result.metadata["learning_shots"] <= whole / 3
    assert abs(result.data.evs - 1) < 3.5 * result.data.stds
    assert estimator.noise is result.noise
    assert [twin.noise for twin in twins] == [None, None]
    later = pickle.loads(pickle.dumps(estimator))
    assert later.noise.parameters.values.tolist() == result.noise.parameters.values.tolist()


def test_threads_learn_a_layer_once(device):
    estimator = estimator_on(device, track_drift=False)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: estimator.run([one_layer(0)]).result()[0], range(3)))
    assert sorted(result.metadata["learning_shots"] > 0 for result in results) == [0, 0, 1]


def test_limits_refuse_before_any_shot(device):
    pubs = [brickwork(3, 8, 1)]
    (whole,) = estimator_on(device).dry_run(pubs, precision=0.01)
    for options, message in (
        ({"max_device_seconds": 0.95 * whole.device_seconds}, "max_device_seconds"),
        ({"max_shots": whole.learning_shots - 1000}, "Measuring the noise.*max_shots"),
    ):
        estimator = estimator_on(device, **options)
        assert next(iter(options)) in estimator.dry_run(pubs, precision=0.01)[0].refusal
        with pytest.raises(TNNoiseError, match=message):
            estimator.run(pubs, precision=0.01)
    assert not device.jobs
    estimator = estimator_on(device, max_device_seconds=1.05 * whole.device_seconds)
    estimator.run(pubs, precision=0.01).result()
    with pytest.raises(TNNoiseError, match="max_device_seconds"):
        TEMEstimator(device.backend, estimator.noise, max_device_seconds=1).run(pubs)


@pytest.mark.parametrize(
    "options",
    [{"track_drift": "yes"}, {"max_device_seconds": 0}, {"max_device_seconds": "1"}, {"noise": 3}],
)
def test_a_bad_argument_is_refused_by_name(options):
    with pytest.raises(TNNoiseError, match=next(iter(options))):
        TEMEstimator(AerSimulator(), **options)


def test_jobs_that_must_be_several_each_hold_a_share_of_everything(device, monkeypatch):
    monkeypatch.setattr(splitting, "MAX_EXECUTIONS", 20_000)
    pubs = [brickwork(3, 8, 1)]
    results = estimator_on(device).run(pubs, precision=0.02).result()
    assert len(device.jobs) > 1 and max(device.jobs) <= 20_000
    assert all(depths == device.depths[0] for depths in device.depths)
    assert abs(z_scores(results, pubs)[0]) < 3.5


def test_a_new_process_replays_a_loop_and_goes_on(device, tmp_path, monkeypatch):
    def loop(steps):
        estimator = estimator_on(device, folder=tmp_path)
        values = [0.0]
        for _ in range(steps):
            circuit, observables = one_layer(len(values) % 2)
            circuit.rz(values[-1], 0)  # the next question depends on the last answer
            values.append(float(estimator.run([(circuit, observables)]).result()[0].data.evs[0]))
        return values

    before = loop(3)
    (tmp_path / "call-1" / "noise.npz").write_bytes(b"damaged")
    assert loop(3) == before and len(device.jobs) == 3
    monkeypatch.setattr(design, "fit_local", None)
    assert loop(4)[:4] == before and len(device.jobs) == 4
    assert len(NoiseProfile.load(tmp_path / "call-3" / "noise.npz").layers) == 2


def test_the_shots_outlive_a_failed_fit(device, tmp_path, monkeypatch):
    pubs = [brickwork(3, 4, 1)]
    estimator = estimator_on(device, folder=tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(design, "fit_local", lambda *_, **__: 1 / 0)
        with pytest.raises(ZeroDivisionError) as failure:
            estimator.run(pubs).result()
    assert estimator.noise is None
    by_hand = TEM(pubs[0][0], fit(failure.value.data)).mitigate(
        failure.value.samples[0], pubs[0][1]
    )
    for again in (estimator, estimator_on(device, folder=tmp_path)):
        assert again.run(pubs).result()[0].data.evs == pytest.approx(by_hand.data.evs)
    assert len(device.jobs) == 1


def test_a_jump_in_mid_job_is_said_and_mostly_cancels(device):
    early, late = (device.backend.with_values(gate_noise={(1, 2): p}) for p in (0.01, 0.04))

    class Jumping(BaseSamplerV2):
        def run(self, pubs, *, shots=None):
            jobs = [LocalSampler(backend, 1).run(pubs) for backend in (early, late)]
            for first, second in zip(*(job.result() for job in jobs), strict=True):
                first.data.meas.array[:, shots // 2 :] = second.data.meas.array[:, shots // 2 :]
            return jobs[0]

    pubs = [brickwork(3, 8, seed) for seed in range(3)]
    with pytest.warns(TNNoiseWarning) as said:
        results = TEMEstimator(early, sampler=Jumping(), seed=1).run(pubs, precision=0.01).result()
    assert any("drift over time on qubits [1, 2]" in str(own.message) for own in said)
    assert np.abs(z_scores(results, pubs)).max() < 3
    assert max(result.data.stds for result in results) < 0.08


@pytest.mark.parametrize(("gate_noise", "precision"), [(1, 1e-5), (100, 0.01)])
def test_the_dry_run_of_a_hopeless_call_names_the_refusal(gate_noise, precision):
    backend = FakeManilaV2()
    for properties in backend.target["cx"].values():
        properties.error = 0.002 * gate_noise
    (whole,) = TEMEstimator(backend).dry_run([brickwork(3, 30, 1)], precision=precision)
    assert whole.shots > 1e8 and "above max_" in whole.refusal
