"""Noise to and from other tools, with noise that is not symmetric under reversal or the gate."""

import json
import warnings

import mthree
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RYGate, RZGate
from qiskit.quantum_info import (
    PTM,
    Pauli,
    PauliLindbladMap,
    PauliList,
    QubitSparsePauliList,
    SuperOp,
)
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, PauliLindbladError, ReadoutError
from qiskit_experiments.library import MitigatedProcessTomography, ProcessTomography
from qiskit_experiments.library.tomography.basis import LocalPreparationBasis
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder
from qiskit_ibm_runtime.results import noise_learner, noise_learner_v3
from reference import brick_layer
from samplomatic import Twirl

from experiments.harness import data_file
from qiskit_tn_noise import SPAM, Channel, NoiseProfile, TNNoiseError, TNNoiseWarning, io
from qiskit_tn_noise.simulation import realistic_noise

LABELS, RATES = ["IIX", "IZY", "XZI", "YII"], [0.01, 0.02, 0.04, 0.08]
DENSE = SuperOp(PauliLindbladError(PauliList(LABELS), RATES).to_quantumchannel())


def noisy_layer(profile):
    return PTM(SuperOp(profile.layers[0]).compose(profile.channels[0].to_ptm()))


def layer_error(qubits):
    error = noise_learner.PauliLindbladError(PauliList(LABELS), RATES)
    return noise_learner.LayerError(brick_layer(3), qubits, error)


@pytest.mark.parametrize("site", ["after", "before"])
def test_learner_order_and_side(site, tmp_path):
    result = noise_learner.NoiseLearnerResult([layer_error([9, 4, 6])], {"backend": "ibm_x"})
    expected = DENSE.compose(SuperOp(brick_layer(3)), front=site == "after")
    (tmp_path / "saved.json").write_text(json.dumps(result, cls=RuntimeEncoder))
    for profile in (
        NoiseProfile.from_noise_learner(result, [6, 4, 9], noise_site=site),
        io.read_noise_learner(tmp_path / "saved.json", [6, 4, 9], noise_site=site),
    ):
        assert noisy_layer(profile) == PTM(reversal().compose(expected).compose(reversal()))
        assert profile.metadata["backend"] == "ibm_x"


def reversal():
    circuit = QuantumCircuit(3)
    circuit.swap(0, 2)
    return SuperOp(circuit)


def test_a_cut_keeps_the_part_of_each_term_on_the_chain():
    with pytest.warns(TNNoiseWarning, match=r"dropped.*\[9, 4\] in layer 0"):
        profile = NoiseProfile.from_noise_learner([layer_error([9, 4, 6])], [4, 6])
    assert not profile.layers[0].data
    np.testing.assert_allclose(
        profile.channels[0].to_ptm().data, PTM(DENSE).data[::4, ::4], 0, 1e-12
    )


@pytest.mark.parametrize(
    ("result", "qubits", "cause"),
    [
        ([layer_error([9, 4, 6])], [9, 4, 5], r"did not cover the qubits \[5\]"),
        ([noise_learner.LayerError(brick_layer(2), [0, 1])], [0, 1], "not learned"),
        ([], [0], "non-empty"),
        ("saved.json", [0], "read_noise_learner"),
    ],
)
def test_learner_refusals(result, qubits, cause):
    with pytest.raises(TNNoiseError, match=cause):
        NoiseProfile.from_noise_learner(result, qubits)


def test_learner_v3_maps_are_in_ascending_physical_order():
    circuit = QuantumCircuit(8, 3)
    with circuit.box([Twirl()]):
        circuit.h(7)  # dressing, which is not part of the layer
        circuit.cx(7, 2)
        circuit.noop(5)
    with circuit.box([Twirl()]):
        circuit.measure([7, 2, 5], range(3))
    results = noise_learner_v3.NoiseLearnerV3Results(
        noise_learner_v3.NoiseLearnerV3Result.from_generators(
            [QubitSparsePauliList.from_label(label) for label in labels], rates
        )
        for labels, rates in [(["IIX", "ZYI"], [0.01, 0.02]), (["IIX", "XII"], [0.03, 0.04])]
    )
    profile = NoiseProfile.from_noise_learner(results, [7, 2, 5], instructions=circuit.data)
    assert profile.layers == [brick_layer(3)]
    for label, rate in [("IZI", 0.01), ("IIX", 0.02), ("ZII", 0.02), ("YXZ", 0)]:
        assert profile.channels[0].ptm_element(label, label) == pytest.approx(np.exp(-2 * rate))
    flips = (1 - np.exp([-0.08, -0.06, 0])) / 2
    np.testing.assert_allclose(profile.spam.readout_errors, np.c_[flips, flips], atol=1e-12)
    with pytest.raises(TNNoiseError, match="instructions"):
        NoiseProfile.from_noise_learner(results, [7, 2, 5])


@pytest.mark.parametrize(
    ("name", "chain"), [("brisbane", [4, 3, 2, 1, 0]), ("strasbourg", [97, 96, 95, 94, 90, 75, 76])]
)
def test_real_learner_results(name, chain):
    path = data_file(f"noise_learner_{name}.json")
    if path is None:
        pytest.skip("The real learner results are not part of the project.")
    result = json.loads(path.read_text(), cls=RuntimeDecoder)
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):
        profiles = (
            NoiseProfile.from_noise_learner(result, chain),
            io.read_noise_learner(path, chain),
        )
    rng = np.random.default_rng(1)
    for index, layer in enumerate(result["data"]):
        for letters in rng.choice(list("IXYZ"), (10, len(chain))):
            on = dict(zip(chain, letters, strict=True))
            whole = Pauli("".join(on.get(qubit, "I") for qubit in layer.qubits[::-1]))
            expected = np.exp(-2 * layer.error.rates @ layer.error.generators.anticommutes(whole))
            label = "".join(letters[::-1])
            for profile in profiles:
                assert profile.channels[index].ptm_element(label, label) == pytest.approx(expected)


@pytest.mark.parametrize("site", ["after", "before"])
def test_maps_in_and_out(site):
    noise = PauliLindbladMap.from_list(list(zip(LABELS, RATES, strict=True)))
    profile = io.from_pauli_lindblad(brick_layer(3), noise, [9, 6, 4], noise_site=site)
    mirrored = reversal().compose(DENSE).compose(reversal())
    assert noisy_layer(profile) == PTM(
        mirrored.compose(SuperOp(brick_layer(3)), front=site == "after")
    )
    export = io.to_pauli_lindblad(profile, noise_site=site)
    assert export.qubits == (4, 6, 9)
    assert Channel.from_pauli_lindblad(export.noise[0]).to_ptm() == PTM(DENSE)
    assert export.distances[0] < 1e-12


def test_the_statement_says_what_twirling_dropped():
    channel = Channel.from_local(2, [(RZGate(0.1), [1])])
    export = io.to_pauli_lindblad(NoiseProfile(brick_layer(2), channel, physical_qubits=[3, 8]))
    assert export.distances[0] == pytest.approx(np.sin(0.1) ** 2 / 2)
    assert "rotation Z on [8]: 0.1" in repr(export)


@pytest.mark.parametrize("pair", [(0, 1), (1, 0)])
def test_noise_model_runs_the_twirled_channel(pair):
    layer = QuantumCircuit(2)
    layer.cx(*pair)
    spam = SPAM.from_readout_errors([[0.01, 0.1], [0.2, 0.04]])
    profile = realistic_noise(layer, pauli=40, spam=spam, physical_qubits=[2, 0], seed=3)
    simulator = AerSimulator(noise_model=io.to_noise_model(profile).noise, seed_simulator=1)
    circuit = QuantumCircuit(3, 2).compose(layer, [2, 0])
    whole = circuit.copy()
    whole.save_superop()
    found = PTM(
        simulator.run(whole, method="superop", enable_truncation=False).result().data()["superop"]
    ).data
    twirl = PTM(np.diag(profile.channels[0].to_ptm().data.diagonal()))
    assert PTM(found) == PTM(
        SuperOp(QuantumCircuit(3).compose(layer, [2, 0])).compose(twirl, [2, 0])
    )
    circuit = QuantumCircuit(3, 2)
    circuit.x(2)
    circuit.measure([2, 0], [0, 1])
    counts = simulator.run(circuit, shots=50_000).result().get_counts()
    assert counts["01"] / 50_000 == pytest.approx(0.9 * 0.8, abs=0.01)


def test_mthree(tmp_path):
    matrices = [np.array([[0.99, 0.05], [0.01, 0.95]]), None, np.array([[0.9, 0.2], [0.1, 0.8]])]
    mitigation = mthree.M3Mitigation()
    mitigation.cals_from_matrices(matrices)
    mitigation.cals_to_file(tmp_path / "cals.json")
    for source in (mitigation, matrices, tmp_path / "cals.json"):
        errors = io.from_mthree(source, [2, 0]).readout_errors
        np.testing.assert_allclose(errors, [[0.1, 0.2], [0.01, 0.05]], atol=1e-6)
    with pytest.raises(TNNoiseError, match="qubit 1"):
        io.from_mthree(mitigation, [0, 1])
    with pytest.raises(TNNoiseError, match="columns"):
        io.from_mthree([matrices[0].T], [0])


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ProcessTomography, {"preparation_indices": [1, 0]}),
        (ProcessTomography, {"measurement_indices": [1, 0]}),
        (MitigatedProcessTomography, {}),
    ],
)
def test_process_tomography(kind, options):
    layer = brick_layer(2)
    layer.ry(0.7, 0)
    model, flips = NoiseModel(), [[0.2, 0.05], [0, 0]]
    model.add_readout_error(ReadoutError([[0.8, 0.2], [0.05, 0.95]]), [2])
    backend = AerSimulator(noise_model=model, seed_simulator=1)
    experiment = kind(layer, backend, physical_qubits=[2, 1], **options)
    experiment.set_transpile_options(optimization_level=0)
    data = io.from_process_tomography(experiment.run(analysis=None, shots=2000).block_for_results())
    assert data.physical_qubits == (2, 1)
    assert np.bincount(data.depths).tolist() == [0 if options else 2, 144]
    clean = [Channel.from_local(2, [])] * 2
    truth = NoiseProfile([QuantumCircuit(2), layer], clean, spam=SPAM.from_readout_errors(flips))
    for states, bases, depth, counts in zip(
        data.preparations, data.bases, data.depths, data.shots.histogram([1, 0]), strict=True
    ):
        labels = "".join("+-rl01"[k] for k in states[::-1]), "".join("XYZ"[k] for k in bases[::-1])
        np.testing.assert_allclose(counts / 2000, truth.probabilities(*labels, depth), atol=0.05)


def test_other_states_are_refused():
    experiment = ProcessTomography(
        QuantumCircuit(1),
        AerSimulator(),
        preparation_basis=LocalPreparationBasis("tilted", [RYGate(0.3)]),
    )
    with pytest.raises(TNNoiseError, match="PauliPreparationBasis"):
        io.from_process_tomography(experiment.run(analysis=None, shots=1).block_for_results())


def test_a_real_learner_result_comes_in_and_goes_out_whole():
    path = data_file("noise_learner_strasbourg.json")
    if path is None:
        pytest.skip("The real learner results are not part of the project.")
    learned = json.loads(path.read_text(), cls=RuntimeDecoder)["data"]
    with pytest.warns(TNNoiseWarning, match="none is assumed"):  # its layers leave out idle qubits
        profile = io.read_noise_learner(path)
    assert profile.physical_qubits == tuple(sorted({q for layer in learned for q in layer.qubits}))
    assert not profile.graph.is_chain
    export = io.to_pauli_lindblad(profile)
    for layer, noise in zip(learned, export.noise, strict=True):
        found = {
            frozenset(zip((export.qubits[k] for k in where), letters, strict=True)): rate
            for letters, where, rate in noise.to_sparse_list()
        }
        for label, rate in zip(layer.error.generators.to_labels(), layer.error.rates, strict=True):
            term = frozenset(
                (q, p) for q, p in zip(layer.qubits, label[::-1], strict=True) if p != "I"
            )
            assert found.get(term, 0) == pytest.approx(rate, abs=1e-12)
