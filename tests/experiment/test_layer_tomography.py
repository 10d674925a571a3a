"""The experiment measures the settings that it records, inside the framework and on any sampler."""

import io
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector, process_fidelity
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error, pauli_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_ibm_runtime import Batch, Executor, RuntimeDecoder, RuntimeEncoder, SamplerV2, Session
from qiskit_ibm_runtime.executor import executor
from qiskit_ibm_runtime.executor_sampler.prepare import prepare
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeSherbrooke, FakeTorino
from qiskit_ibm_runtime.options_models.sampler import SamplerOptions
from reference import brick_layer

from qiskit_tn_noise import (
    LayerTomography,
    NoiseCheck,
    TNNoiseError,
    TNNoiseWarning,
    learn_noise,
)
from qiskit_tn_noise.experiment import base
from qiskit_tn_noise.experiment.records import read_records
from qiskit_tn_noise.numerics.pauli import STATES
from qiskit_tn_noise.tomography.rotations import FRAME_UNITARIES

ERRORS = {
    (3, 2): pauli_error([("IX", 0.02), ("ZY", 0.01), ("II", 0.97)]),
    (1, 0): coherent_unitary_error(np.kron(np.eye(2), np.diag([1, np.exp(0.1j)]))),
    (2, 1): pauli_error([("YI", 0.015), ("II", 0.985)]),
}


def noisy_aer(errors=ERRORS):
    model = NoiseModel()
    for qubits, error in errors.items():
        model.add_quantum_error(error, "cx", qubits)
    for qubit in range(4):
        up, down = 0.005 * (qubit + 1), 0.03 - 0.004 * qubit
        model.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    return AerSimulator(noise_model=model)


def data_of(results):
    results.block_for_results()
    assert results.status().name == "DONE", results.errors()
    return read_records(results.data(), results.metadata)


def ideal_probabilities(data, index):
    """One setting from its definition: Bloch vectors, frames, layers, and eigenvalues."""
    settings, circuit = data.settings, QuantumCircuit(data.num_qubits)
    for site, (_, x, y, z) in enumerate(STATES[data.states][data.preparations[index]]):
        circuit.u(np.arccos(z), np.arctan2(y, x), 0, site)
    for _ in range(data.depths[index]):
        for site, frame in enumerate(settings.frames[index]):
            circuit.unitary(FRAME_UNITARIES[frame], site)
        circuit.compose(data.layers[settings.layer_indices[index]], inplace=True)
    for site, basis in enumerate(data.bases[index]):
        if basis == 1:
            circuit.sdg(site)
        if basis != 2:
            circuit.h(site)
    return Statevector(circuit).probabilities()


def assert_ideal(data):
    counts = data.shots.histogram(range(data.num_qubits)[::-1])
    expected = np.array([ideal_probabilities(data, index) for index in range(len(data))])
    possible = expected > 1e-9
    assert not counts[~possible].any()
    expected = (expected * counts.sum(axis=1, keepdims=True))[possible]
    chi_squared = ((counts[possible] - expected) ** 2 / expected).sum()
    assert chi_squared < 1.5 * (possible.sum() - len(data))


class Spy(BaseSamplerV2):
    def __init__(self):
        self.pubs = []

    def run(self, pubs, *, shots=None):
        self.pubs += pubs
        return AerSampler(seed=1).run(pubs, shots=shots)


def uneven_layers():
    first, second = QuantumCircuit(3), QuantumCircuit(3)
    first.ecr(1, 0)
    first.t(2)
    second.rzz(0.7, 1, 2)
    return [first, second]


@pytest.mark.parametrize(
    "make",
    [
        lambda backend: None,
        lambda backend: StatevectorSampler(seed=1),
        lambda backend: BackendSamplerV2(backend=backend, options={"seed_simulator": 1}),
        lambda backend: Spy(),
    ],
)
@pytest.mark.parametrize("depths", [(0, 1), (0, 1, 3)])
def test_shots_follow_their_settings_on_any_sampler(make, depths):
    backend = GenericBackendV2(4, noise_info=False, seed=0)
    experiment = LayerTomography(
        uneven_layers(), backend, [3, 0, 2], num_settings=20, depths=depths, seed=1
    )
    data = data_of(experiment.run(sampler=make(backend), analysis=None, shots=300))
    assert data.states == ("sic" if depths == (0, 1) else "pauli")
    assert data.num_shots == experiment.estimate(300).shots
    assert_ideal(data)


@pytest.mark.parametrize("mode", [Batch, Session])
def test_batch_and_session(mode):
    backend = AerSimulator()
    experiment = LayerTomography(brick_layer(3), num_settings=20, depths=(0, 1), seed=0)
    with mode(backend=backend) as opened:
        assert_ideal(data_of(experiment.run(opened, analysis=None)))
        assert_ideal(data_of(experiment.run(sampler=SamplerV2(opened), analysis=None)))


def test_what_is_submitted_fits_the_backend_and_survives_encoding():
    backend, spy = FakeSherbrooke(), Spy()
    experiment = LayerTomography(
        uneven_layers(), backend, [4, 3, 2], num_settings=6, dynamical_decoupling=True, seed=0
    )
    assert_ideal(data_of(experiment.run(sampler=spy, analysis=None)))
    decoded = json.loads(json.dumps(spy.pubs, cls=RuntimeEncoder), cls=RuntimeDecoder)
    program, options = prepare(spy.pubs, SamplerOptions(), backend=backend)
    converter = executor.QUANTUM_PROGRAM_PARAMS_CONVERTERS[Executor._SCHEMA_VERSION]
    uploaded, _ = converter.decoder(converter.encoder(program, options))
    assert [item.circuit for item in uploaded.items] == [pub[0] for pub in spy.pubs]
    for (circuit, values, _), again in zip(spy.pubs, decoded, strict=True):
        qpy.dump(circuit, stream := io.BytesIO())
        assert qpy.load(io.BytesIO(stream.getvalue()))[0] == circuit == again[0]
        np.testing.assert_array_equal(values, again[1])
        for item in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
            assert item.name == "barrier" or backend.target.instruction_supported(item.name, qubits)


def test_every_layer_and_depth_is_spread_over_the_run():
    settings = LayerTomography([brick_layer(4), brick_layer(4, 1)], seed=0)._settings()
    times = np.linspace(0, 1, len(settings))
    for layer, depth in set(zip(settings.layer_indices, settings.depths, strict=True)):
        own = times[(settings.layer_indices == layer) & (settings.depths == depth)]
        assert own.mean() == pytest.approx(0.5, abs=0.01)
        assert own.min() < 1 / 6 and own.max() > 5 / 6


def test_default_design_and_its_cost():
    backend = GenericBackendV2(2, seed=0)
    cost = LayerTomography(brick_layer(2), backend).estimate()
    assert (cost.depths, cost.jobs) == ((0, 1, 2, 4, 8, 16, 32), 1)
    assert cost.shots <= 250_000
    # Beyond the job's overhead and the bindings, it is the wait between shots and a little more.
    assert 1 < (cost.device_seconds - 2 - 3e-3 * cost.settings) / (cost.shots * 250e-6) < 1.1
    backend.target.update_instruction_properties("cx", (0, 1), InstructionProperties(3e-7, 0.06))
    assert LayerTomography(brick_layer(2), backend).estimate().depths == (0, 1, 2, 4, 8)
    deep = brick_layer(3)
    deep.cx(1, 2)
    assert LayerTomography(deep).estimate().depths == (0, 1)
    assert (LayerTomography(deep, locality=2)._settings().depths == 1).sum() == 144


def test_copies_configs_and_json_have_the_same_settings():
    experiment = LayerTomography(
        uneven_layers(), AerSimulator(), range(3), num_settings=6, depths=range(3)
    )
    experiment.set_run_options(shots=7)
    decoded = json.loads(json.dumps(experiment, cls=ExperimentEncoder), cls=ExperimentDecoder)
    for other in (experiment.copy(), LayerTomography.from_config(experiment.config()), decoded):
        assert other.circuits() == experiment.circuits()
        assert other.run_options.shots == 7


def test_json_holds_the_settings_themselves_until_the_design_changes(monkeypatch):
    backend = GenericBackendV2(2, seed=0)
    backend.target.update_instruction_properties("cx", (0, 1), InstructionProperties(3e-7, 0.06))
    experiment, unplaced = (
        LayerTomography(brick_layer(2), given, num_settings=6) for given in (backend, None)
    )
    circuits, text = experiment.circuits(), json.dumps(experiment, cls=ExperimentEncoder)
    placed = LayerTomography.from_config(unplaced.config())
    placed.backend = backend
    assert placed.estimate().depths == experiment.estimate().depths != unplaced.estimate().depths
    # A later release draws other settings from the same seed.
    draw = base.design_settings
    monkeypatch.setattr(base, "design_settings", lambda *a, **k: draw(*a, **k | {"seed": 0}))
    decoded = json.loads(text, cls=ExperimentDecoder)
    assert decoded.circuits() == circuits != experiment.circuits()
    decoded.set_experiment_options(depths=(0, 1))
    assert decoded.estimate().depths == (0, 1)


@pytest.mark.parametrize("composite", [BatchExperiment, ParallelExperiment])
def test_composite_experiments(composite):
    pairs = [(3, 2), (1, 0)]
    parts = [
        LayerTomography(brick_layer(2), None, p, num_settings=60, depths=(0, 1, 4), seed=0)
        for p in pairs
    ]
    for part in parts:
        part.analysis.set_options(plot=False)
    backend = noisy_aer()
    sampler = AerSampler.from_backend(backend, seed=1)
    results = (
        composite(parts, backend, flatten_results=False).run(sampler=sampler).block_for_results()
    )
    for pair, child in zip(pairs, results.child_data(), strict=True):
        profile = child.artifacts("noise").data
        (fidelity,) = child.analysis_results("layer_fidelity", dataframe=True).value
        assert profile.physical_qubits == pair
        truth = process_fidelity(ERRORS[pair].to_quantumchannel())
        assert abs(fidelity.n - truth) < 4 * fidelity.s < 0.01


@pytest.fixture(scope="module")
def learned():
    layers = [brick_layer(4), brick_layer(4, 1)]
    experiment = LayerTomography(
        layers, noisy_aer(), [3, 2, 1, 0], num_settings=300, depths=(0, 1, 4, 16), seed=0
    )
    results = experiment.run().block_for_results()
    assert results.status().name == "DONE", results.errors()
    return results


def test_analysis_finds_each_gates_fidelity(learned):
    table = learned.analysis_results("gate_fidelity", dataframe=True)
    assert len(table) == 3
    for row in table.itertuples():
        truth = process_fidelity(ERRORS[tuple(q.index for q in row.components)].to_quantumchannel())
        assert abs(row.value.n - truth) < 4 * row.value.s < 0.003
    assert set(learned.analysis_results(dataframe=True).quality) == {"good"}
    assert learned.artifacts("noise").data.metadata["backend"] == "aer_simulator"
    assert learned.figure_names


def test_results_survive_json_and_can_be_analysed_again(learned):
    decoded = json.loads(json.dumps(learned, cls=ExperimentEncoder), cls=ExperimentDecoder)
    profile = learned.artifacts("noise").data
    assert decoded.artifacts("noise").data.channels[0].distance(profile.channels[0]) < 1e-12
    again = decoded.experiment.analysis.run(decoded, model="pauli", plot=False)
    with pytest.warns(TNNoiseWarning, match="does not describe the data"):
        again.block_for_results()
    assert again.artifacts("noise").data.report.quality == "bad"
    np.testing.assert_array_equal(
        again.artifacts("data").data.outcomes, learned.artifacts("data").data.outcomes
    )


@pytest.mark.parametrize("drifted", [False, True])
def test_check_tells_whether_the_device_has_changed(learned, drifted):
    change = {(2, 1): pauli_error([("YI", 0.025), ("II", 0.975)])} if drifted else {}
    check = NoiseCheck(learned.artifacts("noise").data, noisy_aer(ERRORS | change), seed=1)
    report = check.run().block_for_results().artifacts("report").data
    assert report.quality == ("bad" if drifted else "good")
    assert check.estimate().shots < 40_000


def test_learn_noise_on_a_fake_device():
    backend = FakeManilaV2()
    isa = transpile(brick_layer(2), backend, initial_layout=[3, 2])
    with ThreadPoolExecutor(1) as executor:
        profile = learn_noise(isa, backend, num_settings=240, seed=0, executor=executor)
    assert profile.physical_qubits == (2, 3)
    reported = backend.target["cx"][3, 2].error + 2 * sum(
        backend.target["sx"][q,].error for q in (2, 3)
    )
    assert 1 - profile.channels[0].process_fidelity() == pytest.approx(1.25 * reported, rel=0.1)
    qubit = backend.properties().qubit_property(2)
    skew = qubit["prob_meas0_prep1"][0] - qubit["prob_meas1_prep0"][0]
    assert np.diff(profile.spam.readout_errors[0]) == pytest.approx(skew, abs=0.01)


def test_a_timeout_cancels_the_jobs():
    results = LayerTomography(brick_layer(4), noisy_aer()).run(
        analysis=None, timeout=0.01, shots=10_000
    )
    assert results.block_for_results().status().name == "CANCELLED"


def test_dead_couplers_are_refused():
    backend = FakeTorino()
    dead = next(bond for bond, gate in backend.target["cz"].items() if gate.error == 1)
    circuit = QuantumCircuit(backend.num_qubits)
    circuit.cz(*dead)
    with pytest.raises(TNNoiseError, match=r"not working.*best_chain"):
        learn_noise(circuit, backend)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shots": 0}, "shots must be"),
        ({"num_settings": 2.5}, "num_settings must be"),
        ({"states": "mub"}, "states must be"),
        ({"depths": (0,)}, "largest depth"),
        ({"seed": -1}, "seed must be"),
        ({"model": "magic"}, "model"),
        ({"model": "lpdo", "bond_dim": 0}, "bond_dim"),
        ({"executor": 4}, "executor"),
        ({"colour": 1}, "no option 'colour'"),
        ({"physical_qubits": [0, 0]}, "physical_qubits"),
        ({"physical_qubits": [1, 2]}, "not among"),
        ({"folder": __file__}, "as a run folder"),
    ],
)
def test_bad_options_are_refused_before_any_shot(options, message):
    spy = Spy()
    with pytest.raises(TNNoiseError, match=message):
        learn_noise(brick_layer(2), AerSimulator(), sampler=spy, **options)
    assert not spy.pubs
