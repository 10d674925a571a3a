"""TEMEstimator as a V2 estimator: the PUB contract, refusals, folders and executors."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from mitigation.dense_device import Device, ideal
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate, real_amplitudes
from qiskit.primitives import (
    BackendSamplerV2,
    BaseEstimatorV2,
    BaseSamplerV2,
    BindingsArray,
    ObservablesArray,
    StatevectorEstimator,
)
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp
from qiskit.transpiler import CouplingMap, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error, depolarizing_error
from scipy.optimize import minimize

from qiskit_tn_noise import (
    SPAM,
    TEM,
    Channel,
    NoiseProfile,
    TEMEstimator,
    TNNoiseError,
    TNNoiseWarning,
    fit,
)
from qiskit_tn_noise.channels.report import FitReport
from qiskit_tn_noise.execution import resolve
from qiskit_tn_noise.mitigation.pipeline import analysing
from qiskit_tn_noise.simulation import (
    ProfileSimulator,
    brickwork_layers,
    depolarizing_noise,
    realistic_noise,
    simulate_tomography,
)

DEVICE = Device.random(2, 0)
ANSATZ = real_amplitudes(2, reps=2)
ENERGY = SparsePauliOp(["II", "IZ", "ZI", "ZZ", "XX"], [-1.05, 0.4, -0.4, -0.01, 0.18])
THETA = np.array([[0, 1, 1, 2, 3, 5], [1, 2, 3, 4, 5, 6], [0.3, -1, 0, 2, 1, 1]])


class Counting(BaseSamplerV2):
    def __init__(self, backend, seed=0):
        self.inner, self.calls = resolve(backend, seed=seed)[1], 0

    def run(self, pubs, *, shots=None):
        self.calls += 1
        return self.inner.run(pubs, shots=shots)


def estimator(**options):
    return TEMEstimator(DEVICE.backend, DEVICE.profile, **{"seed": 1, **options})


def assert_agrees(result, expected, precision=1 / 64):
    evs, stds = result.data.evs, result.data.stds
    assert evs.shape == stds.shape == result.data.shape == np.shape(expected)
    assert (np.abs(evs - expected) <= 4 * stds + 1e-12).all()
    assert (stds < 1.5 * precision).all()


def one_qubit_gates():
    circuit = QuantumCircuit(2)
    circuit.x(0), circuit.ry(0.7, 1)
    return circuit


PUBS = {
    "one set of values": (ANSATZ, ENERGY, THETA[0]),
    "a list of one observable": (ANSATZ, [ENERGY], THETA[0].tolist()),
    "a sweep": (ANSATZ, ENERGY, THETA),
    "zipped": (ANSATZ, [ENERGY, "YY", Pauli("-ZX")], THETA),
    "outer product": (ANSATZ, [["ZI"], [{"XX": 0.5, "IZ": -1}]], THETA),
    "values by parameter": (
        ANSATZ,
        "XZ",
        dict(zip(ANSATZ.parameters[::-1], THETA[1], strict=True)),
    ),
    "containers": (
        ANSATZ,
        ObservablesArray(["IZ"]),
        BindingsArray({tuple(ANSATZ.parameters): THETA}),
    ),
    "a pub object": EstimatorPub.coerce((ANSATZ, "ZZ", THETA[2])),
    "bound": (ANSATZ.assign_parameters(THETA[1]), ["IZ", "ZI", "XI", "IY"]),
    "no values of a shape": (one_qubit_gates(), "ZI", np.empty((2, 0))),
    "no two-qubit gate": (one_qubit_gates(), ["IZ", "ZI", "XZ"]),
    "no gate": (QuantumCircuit(2), ["ZZ", "XI"], None),
    "constants": (
        ANSATZ,
        [SparsePauliOp("II", 3), SparsePauliOp(["II", "ZI"], [1e9, 1])],
        THETA[0],
    ),
    "only a constant": (ANSATZ, "II", THETA),
}


@pytest.mark.parametrize("name", PUBS)
def test_agrees_with_qiskits_exact_estimator(name):
    (expected,) = StatevectorEstimator().run([PUBS[name]]).result()
    assert_agrees(estimator().run([PUBS[name]]).result()[0], expected.data.evs)


def test_projectors():
    pub = (ANSATZ, SparseObservable.from_list([("0+", 1.0)]), THETA[1])
    spelled_out = SparsePauliOp(["II", "IX", "ZI", "ZX"]) / 4
    exact = ideal(ANSATZ.assign_parameters(THETA[1]), spelled_out)
    assert_agrees(estimator().run([pub]).result()[0], exact)


def test_several_pubs_keep_their_order_precision_and_metadata():
    named = one_qubit_gates()
    named.metadata = {"name": "mine"}
    named.measure_all()
    tem = estimator(default_precision=0.05)
    job = tem.run(iter([(ANSATZ, "ZZ", THETA[0], 0.004), (named, "IZ")]), precision=0.03)
    first, second = job.result()
    assert isinstance(tem, BaseEstimatorV2) and job.done() and job.job_id()
    assert_agrees(first, ideal(ANSATZ.assign_parameters(THETA[0]), Pauli("ZZ")), 0.004)
    assert_agrees(second, -1.0, 0.03)
    assert [r.metadata["target_precision"] for r in job.result()] == [0.004, 0.03]
    assert first.metadata["shots"] > 30 * second.metadata["shots"]
    assert second.metadata["circuit_metadata"] == {"name": "mine"}
    assert tem.run([(named, "IZ")]).result()[0].metadata["target_precision"] == 0.05
    assert pickle.loads(pickle.dumps(job)).result()[0].data.evs == first.data.evs
    assert len(tem.run([]).result()) == 0


def test_a_seed_repeats_the_run_but_not_the_call():
    tem, pub = estimator(), (ANSATZ, "XX", THETA[1])
    first, second, again = (e.run([pub]).result()[0].data.evs for e in (tem, tem, estimator()))
    assert first == again != second


def test_a_small_vqe_finds_the_ground_energy():
    tem, ansatz = estimator(), real_amplitudes(2, reps=1)

    def energy(values, precision=0.002):
        return tem.run([(ansatz, ENERGY, values)], precision=precision).result()[0]

    best = minimize(
        lambda v: energy(v).data.evs, [2, 1, 0.5, 2], method="COBYLA", options={"maxiter": 40}
    )
    final, ground = energy(best.x), np.linalg.eigvalsh(ENERGY.to_matrix())[0]
    assert abs(final.data.evs - ground) < 0.03 < final.metadata["evs_unmitigated"] - ground


def test_parameters_of_two_qubit_gates_are_bound_if_they_do_not_vary():
    device, circuit = Device.random(2, 3, RZZGate(0.8)), QuantumCircuit(2)
    circuit.rx(Parameter("a"), [0, 1]), circuit.rzz(2 * Parameter("b"), 0, 1)
    tem, pub = (
        TEMEstimator(device.backend, device.profile, seed=0),
        (circuit, "ZX", [[1, 0.4], [2, 0.4]]),
    )
    assert_agrees(
        tem.run([pub]).result()[0], StatevectorEstimator().run([pub]).result()[0].data.evs
    )
    with pytest.raises(TNNoiseError, match="two-qubit gates"):
        tem.run([(circuit, "ZX", [[1, 0.4], [1, 0.5]])])


@pytest.mark.parametrize("level", [0, 3])
def test_a_routed_circuit_on_a_reversed_chain_of_a_wider_device(level):
    circuit = QuantumCircuit(3)
    circuit.ry(1.0, 0), circuit.ry(0.4, 1), circuit.cx(0, 1), circuit.cx(0, 2), circuit.cz(1, 2)
    chain = [6, 5, 4]
    isa = generate_preset_pass_manager(
        level,
        basis_gates=["rz", "sx", "x", "cz"],
        coupling_map=CouplingMap.from_line(8),
        initial_layout=chain,
        seed_transpiler=1,
    ).run(circuit)
    noise = realistic_noise(brickwork_layers(3, "cz"), pauli=3, physical_qubits=chain, seed=2)
    observables = [SparsePauliOp(label) for label in ("IIZ", "IZI", "ZII", "XXX")]
    laid_out = [o.apply_layout(isa.layout) for o in observables] + ["I" * 7 + "Z", "X" + "I" * 7]
    tem = TEMEstimator(ProfileSimulator(noise, engine="numpy"), noise, seed=3)
    assert_agrees(
        tem.run([(isa, laid_out)]).result()[0], [*(ideal(circuit, o) for o in observables), 1, 0]
    )


def test_stock_aer_noise_through_a_users_sampler():
    error = amplitude_damping_error(0.08).tensor(depolarizing_error(0.03, 1))
    model, flips = NoiseModel(), [[0.01, 0.08], [0.04, 0.02]]
    model.add_quantum_error(error, "cx", [0, 1])
    for qubit, (up, down) in enumerate(flips):
        model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    backend = AerSimulator(noise_model=model, method="density_matrix")
    channel = Channel.from_local(2, [(error, [0, 1])])
    noise = NoiseProfile(brickwork_layers(2), channel, spam=SPAM.from_readout_errors(flips))
    pub = (ANSATZ, ["IZ", "ZI", "XX"], THETA[2])
    sampler = BackendSamplerV2(backend=backend, options={"seed_simulator": 5})
    (result,) = TEMEstimator(backend, noise, sampler=sampler, seed=0).run([pub]).result()
    exact = StatevectorEstimator().run([pub]).result()[0].data.evs
    assert_agrees(result, exact)
    assert np.abs(result.metadata["evs_unmitigated"] - exact).max() > 0.1


def uncoupled():
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    return circuit


@pytest.mark.parametrize(
    ("pub", "kind", "message"),
    [
        ((ANSATZ, "ZZZ", THETA[0]), ValueError, "3 qubits.*apply_layout"),
        ((ANSATZ, "ZZ"), ValueError, "number of values"),
        ((ANSATZ, "ZZ", [1, 2]), ValueError, "each parameter"),
        ((ANSATZ, "ZZ", np.full(6, np.nan)), ValueError, "finite"),
        ((ANSATZ, ["ZZ", "XX"], THETA), ValueError, "broadcast"),
        ((ANSATZ, SparsePauliOp("ZZ", 1j), THETA), ValueError, "Hermitian"),
        ((ANSATZ, {"ZZ": np.inf}, THETA), ValueError, "finite"),
        ((ANSATZ, [], THETA[0]), ValueError, "nothing to estimate"),
        ((ANSATZ, 3.0, THETA[0]), TypeError, "observable type"),
        ((ANSATZ, "ZZ", THETA[0], 0), ValueError, "precision"),
        ((ANSATZ, "ZZ", THETA[0], -1), ValueError, "precision"),
        ((ANSATZ, "ZZ", THETA[0], 1j), TypeError, "precision"),
        (ANSATZ, ValueError, "wrap it"),
        ((uncoupled(), "ZZ"), TNNoiseError, "layer that the profile lacks"),
        ((ANSATZ, "ZZ", THETA[0], 1e-6), TNNoiseError, "max_shots"),
    ],
)
def test_a_bad_pub_is_refused_before_any_shot(pub, kind, message):
    sampler = Counting(DEVICE.backend)
    with pytest.raises(kind, match=message) as caught:
        estimator(sampler=sampler).run([(ANSATZ, "ZZ", THETA[0]), pub])
    assert isinstance(caught.value, TNNoiseError) and not sampler.calls


@pytest.mark.parametrize(
    "options",
    [
        {"max_bond": 0},
        {"method": "exact"},
        {"twirl": "yes"},
        {"tolerance": np.nan},
        {"bond": 3},
        {"seed": -1},
        {"executor": 2},
        {"default_precision": 0},
    ],
)
def test_a_bad_option_is_refused_by_name(options):
    with pytest.raises(TNNoiseError, match=next(iter(options)).removeprefix("default_")):
        estimator(**options)


def test_the_dry_run_predicts_the_run_and_the_overhead_limit_holds():
    noise = depolarizing_noise(brickwork_layers(2), p=0.5)
    backend, circuit = ProfileSimulator(noise, engine="numpy"), QuantumCircuit(2)
    for _ in range(4):
        circuit.cx(0, 1)
    sampler, pubs = Counting(backend), [(circuit, "ZZ", None, 0.1)]
    strict = TEMEstimator(backend, noise, sampler=sampler, max_overhead=100)
    (cost,) = strict.dry_run(pubs)
    assert cost.sampling_overhead == pytest.approx(256) and "max_overhead" in repr(cost)
    assert (
        cost.shots == pytest.approx(25600, rel=0.01) and cost.device_seconds > 0 < cost.memory_bytes
    )
    with pytest.raises(TNNoiseError, match="overhead is 256"):
        strict.run(pubs)
    assert not sampler.calls
    (result,) = TEMEstimator(backend, noise, sampler=sampler, seed=0).run(pubs).result()
    assert result.metadata["shots"] == cost.shots
    assert_agrees(result, 1.0, 0.1)
    with pytest.raises(TNNoiseError, match="too little of the signal"):
        strict.run([(circuit.repeat(20).decompose(), "ZZ")])


def test_a_foreign_stale_or_badly_fitted_profile():
    noise = DEVICE.profile
    noise.metadata["backend"] = "ibm_elsewhere"
    with pytest.raises(TNNoiseError, match="ibm_elsewhere"):
        TEMEstimator(DEVICE.backend, noise)
    noise.metadata = {"time": "2020-01-01T00:00:00+00:00"}
    with pytest.warns(TNNoiseWarning, match="too old"):
        TEMEstimator(DEVICE.backend, noise)
    noise.metadata, noise.report = {}, FitReport("local", "fitted", quality="bad")
    with pytest.warns(TNNoiseWarning, match="fits its data badly"):
        (result,) = TEMEstimator(DEVICE.backend, noise).run([PUBS["bound"]]).result()
    assert result.metadata["twirled"] and "badly" in repr(result)


def test_a_folder_replays_every_call_without_new_shots(tmp_path):
    pubs, values, samplers = [PUBS["a sweep"], PUBS["bound"]], [], []
    for seed in range(2):
        samplers.append(Counting(DEVICE.backend, seed))
        tem = estimator(sampler=samplers[-1], seed=None, folder=tmp_path, twirl=True)
        values.append([tem.run([pub]).result()[0].data.evs.tolist() for pub in pubs])
    assert values[0] == values[1] and [sampler.calls for sampler in samplers] == [2, 0]
    with pytest.raises(TNNoiseError, match="folder"):
        estimator(seed=None, folder=tmp_path).run(pubs[::-1])


def test_the_shots_outlive_the_result_and_a_failure(monkeypatch):
    (result,) = estimator().run([PUBS["a sweep"]]).result()
    again = TEM(ANSATZ, DEVICE.profile).mitigate(result.samples, ENERGY)
    assert again.data.evs == pytest.approx(result.data.evs)
    with monkeypatch.context() as patch:
        patch.setattr(analysing, "evaluate_pub", lambda *_, **__: 1 / 0)
        with pytest.raises(ZeroDivisionError) as caught:
            estimator().run([PUBS["a sweep"]]).result()
    rescued = TEM(ANSATZ, DEVICE.profile).mitigate(caught.value.samples[0], ENERGY)
    assert rescued.data.evs == pytest.approx(result.data.evs)


@pytest.fixture(params=["threads", "dask"])
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
        return
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "n_workers": 1,
        "threads_per_worker": 2,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client.get_executor()


def test_an_executor_changes_no_fit_and_no_value(executor):
    device = Device.random(3, 4, strength=1)
    data = simulate_tomography(device.profile, num_settings=150, shots=200, depths=(0, 1), seed=0)
    circuit, results = device.circuit(3, 5), []
    for pool in (None, executor):
        noise = fit(data, model="local", seed=0, executor=pool)
        tem = TEMEstimator(device.backend, noise, seed=0, executor=pool)
        (result,) = tem.run([(circuit, ["ZZI", "XIY"])], precision=0.03).result()
        results.append([*noise.parameters.values, *result.data.evs, *result.data.stds])
    assert results[1] == pytest.approx(results[0], abs=1e-9)
