"""The modified observable gives the ideal value in an independently evolved noisy state."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from mitigation.dense_device import Device, ideal, modify
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, RZZGate, UnitaryGate
from qiskit.quantum_info import (
    PTM,
    Clifford,
    Operator,
    Pauli,
    SparsePauliOp,
    SuperOp,
    random_unitary,
)
from reference import dense_channel

from experiments.infinite_shots import infinite_shots
from qiskit_tn_noise import SPAM, TEM, Channel, NoiseProfile, TNNoiseError, TNNoiseWarning
from qiskit_tn_noise.channels.spam import povms_from_flips
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.mitigation.budget.bias import unmeasured_error
from qiskit_tn_noise.mitigation.methods import networks
from qiskit_tn_noise.mitigation.observable import derived_channels
from qiskit_tn_noise.mitigation.observable.modified import Prediction
from qiskit_tn_noise.numerics import truncation
from qiskit_tn_noise.numerics.graph import Graph
from qiskit_tn_noise.numerics.mps import MPS
from qiskit_tn_noise.numerics.pauli_sums import Terms
from qiskit_tn_noise.simulation import brickwork_layers, kyiv_noise, realistic_noise

SUM = SparsePauliOp(["IIZX", "YIIZ", "ZXYZ", "IIIY"], [0.7, -1.1, 0.4, 0.3])


def label(row):
    return "".join("IXYZ"[letter] for letter in row[::-1])


def value_in(state, terms):
    operator = SparsePauliOp([label(row) for row in terms.paulis], terms.coefficients)
    return np.trace(operator.to_matrix() @ state.data).real


@pytest.mark.parametrize("method", ["auto", "mps", "mpo"])
@pytest.mark.parametrize("gate", ["ecr", RZZGate(0.7)], ids=["ecr", "rzz"])
@pytest.mark.parametrize("observable", [SUM, SparsePauliOp("IIIX")], ids=["sum", "edge"])
def test_each_method_recovers_the_ideal_value(method, gate, observable):
    device = Device.random(4, 1, gate)
    circuit = device.circuit(4, 2)
    _, found = modify(circuit, observable, device.profile, method=method, tolerance=1e-6)
    state, exact = device.state(circuit), ideal(circuit, observable)
    assert abs(state.expectation_value(observable) - exact) > 3e-3
    assert value_in(state, found.terms) == pytest.approx(exact, abs=3e-5)
    assert found.method.name == method.replace("auto", "dense")


@pytest.mark.parametrize("method", ["auto", "mps", "mpo"])
@pytest.mark.parametrize("form", ["cancelling bricks", "mpo"])
def test_three_qubit_noise_in_a_layer_of_two_sheets(method, form):
    ladder = QuantumCircuit(4)
    ladder.cx(1, 0), ladder.ry(0.3, 1), ladder.cz(1, 2), ladder.cx(2, 3)
    device = Device.random(4, 3, layers=[ladder])
    device.operations[0] += [(CXGate(), [0, 1]), (RZZGate(0.1), [1, 2]), (CXGate(), [0, 1])]
    profile, circuit = device.profile, device.circuit(2, 4)
    if form == "mpo":
        profile.channels = [Channel(4, mpo_tensors=profile.channels[0].to_arrays())]
    _, found = modify(circuit, SUM, profile, method=method, tolerance=1e-5)
    assert value_in(device.state(circuit), found.terms) == pytest.approx(
        ideal(circuit, SUM), abs=2e-4
    )


@pytest.mark.parametrize("width", [1, 2, 3])
def test_short_chains(width):
    device, observable = Device.random(width, 5), SparsePauliOp("ZYX"[:width])
    circuit = device.circuit(3, 6)
    if width == 1:
        device.operations = [[]]  # nothing marks a layer without gates
    for method in ("auto", "mps", "mpo"):
        _, found = modify(circuit, observable, device.profile, method=method, tolerance=1e-6)
        value = value_in(device.state(circuit), found.terms)
        assert value == pytest.approx(ideal(circuit, observable), abs=1e-5)


def test_clifford_gates_with_pauli_noise_are_a_rescaling():
    device = Device.random(4, 7)
    pauli = kyiv_noise(device.layers, seed=8)
    device.operations = [[(channel.to_ptm(), [0, 1, 2, 3])] for channel in pauli.channels]
    circuit = device.circuit(6, 9, clifford=True)
    stabilizer = Pauli("ZIZZ").evolve(Clifford.from_operator(Operator(circuit)), frame="s")
    profile = NoiseProfile(pauli.layers, pauli.channels, spam=device.spam)
    _, found = modify(circuit, stabilizer, profile)
    assert (found.method.name, len(found.terms.paulis)) == ("rescaling", 1)
    assert value_in(device.state(circuit), found.terms) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("clifford", [False, True])
def test_tilted_detectors_are_undone(clifford):
    rng, device = np.random.default_rng(0), Device.random(4, 1)
    axes = np.eye(3) + rng.normal(0, 0.1, (4, 3, 3))
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    spam = SPAM(povms_from_flips(rng.uniform(0, 0.05, (4, 3, 2)), axes))
    circuit = device.circuit(2, 3, clifford)
    _, found = modify(circuit, SUM, kyiv_noise(device.layers, rates=[], spam=spam))
    total = 0
    for row, coefficient in zip(*found.terms, strict=True):
        seen = SparsePauliOp("", [coefficient])
        for site, letter in enumerate(row.tolist()):
            axis = axes[site, letter - 1] / axes[site, letter - 1, letter - 1]
            seen = (SparsePauliOp(list("XYZ"), axis) if letter else SparsePauliOp("I")) ^ seen
        total += ideal(circuit, seen)
    assert total == pytest.approx(ideal(circuit, SUM), abs=1e-5)


@pytest.mark.parametrize(
    ("gate", "size"),
    [("cx", 64), ("ecr", 64), (RZZGate(0.4), 32), (UnitaryGate(random_unitary(4, 1)), 4)],
    ids=["cx", "ecr", "rzz", "generic"],
)
@pytest.mark.parametrize("strength", [1, 20])
def test_twirled_channel_is_the_mean_over_the_paulis_that_pass(gate, size, strength):
    device = Device.random(3, 2, gate, strength)
    layer, noise = device.layers[1], dense_channel(3, device.operations[1])
    unitary, total, count = Operator(layer), 0, 0
    for letters in product("IXYZ", repeat=3):
        pauli = Operator(Pauli("".join(letters)))
        if len(SparsePauliOp.from_operator(unitary.adjoint() @ pauli @ unitary)) == 1:
            total, count = total + (SuperOp(pauli) @ noise @ SuperOp(pauli)).data, count + 1
    twirl = Layer(layer).twirl(Graph.path(layer.num_qubits))
    assert count == 2 ** len(twirl.after) == size
    found = derived_channels.twirled(device.profile.channels[1], Layer(layer), twirl)
    assert np.abs(found.to_ptm().data - PTM(SuperOp(total / count)).data).max() < 1e-4
    before, after = twirl.draw(2, np.random.default_rng(0))
    for first, last in zip(before[0], after[0], strict=True):
        assert (Operator(Pauli(label(last))) @ unitary @ Operator(Pauli(label(first)))).equiv(
            unitary
        )


def test_sketched_split_is_near_the_best_one():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(300, 300)))[0] for _ in range(2))
    values = np.r_[1, 1e-2 * 0.9 ** np.arange(299)]
    matrix = (left * values @ right).astype(np.float32)
    isometry, rest, lost = truncation.split(matrix, 30, rng)
    best = np.sum(values[30:] ** 2)
    assert np.abs(isometry.T @ isometry - np.eye(30)).max() < 1e-4
    assert np.sum((matrix - isometry @ rest) ** 2) < 1.3 * best
    assert lost == pytest.approx(best, rel=0.4)


def test_a_sum_on_200_sites_becomes_a_small_train_and_back():
    paulis = np.zeros((399, 200), dtype=np.uint8)
    sites = np.arange(199)
    paulis[sites, sites] = paulis[sites, sites + 1] = 3
    paulis[199:] = np.eye(200)
    values = np.random.default_rng(0).uniform(1, 2, 399)
    train = MPS.from_terms(Terms(paulis, values), 8)
    assert train.bond == 3
    assert train.coefficients(paulis) == pytest.approx(values)
    assert sorted(map(bytes, train.largest(1000))) == sorted(map(bytes, paulis))


def wide_case(width=14, depth=6):
    device = Device.random(width, 0)
    profile = realistic_noise(device.layers, seed=1)
    circuit = QuantumCircuit(width)
    for time in range(depth):
        circuit.rx(0.3, range(width))
        circuit.compose(device.layers[time % 2], inplace=True)
        circuit.barrier()
    return circuit, SparsePauliOp.from_sparse_list([("Z", [4], 1)], width), profile


def test_wide_methods_agree_and_the_focused_mpo_beats_the_plain_one():
    circuit, observable, profile = wide_case()
    noisy, found = modify(circuit, observable, profile, twirl=True, method="mps", tolerance=1e-4)
    assert found.settled
    assert found.prediction.ideal == pytest.approx(ideal(circuit, observable), abs=1e-4)
    paulis, reference = found.terms
    focused, plain = (
        networks.middle_out(noisy.steps, found.observable, 16, focus=focus).coefficients(paulis)
        for focus in (True, False)
    )
    error = np.linalg.norm(focused - reference)
    assert error < 5e-3 and error < np.linalg.norm(plain - reference) / 2


def test_unmeasured_error_of_a_wide_circuit_is_predicted_or_bounded():
    circuit, observable, profile = wide_case(9)
    noisy, exact = modify(circuit, observable, profile, twirl=True)
    _, found = modify(circuit, observable, profile, twirl=True, method="mps", tolerance=1e-4)
    bias = unmeasured_error(noisy, exact, exact.is_own).std
    simulated = replace(found, prediction=found.prediction._replace(means=None))
    assert bias > 1e-3
    assert unmeasured_error(noisy, simulated, found.is_own).std == pytest.approx(bias, abs=1e-4)
    assert unmeasured_error(noisy, replace(found, prediction=Prediction()), found.is_own).std > bias


@pytest.mark.parametrize("limit", [{"max_bond": 1}, {"max_bond": 3}, {"max_memory": 3e4}])
def test_a_map_that_does_not_settle_warns_and_owns_its_error(limit):
    device = Device.random(4, 1, strength=4)
    circuit = device.circuit(8, 2)
    found = infinite_shots(circuit, SUM, device.profile, method="mpo", **limit)
    assert 2e-3 < abs(found.value - ideal(circuit, SUM)) <= 1.001 * found.truncation
    with pytest.warns(TNNoiseWarning) as caught:
        TEM(circuit, device.profile, method="mpo", **limit).pubs(SUM, precision=0.05)
    assert any("did not settle" in str(warning.message) for warning in caught)


def gate_local_noise(layer):
    """Noise that each gate or idle qubit brings along, and the same ZZ on every bond."""
    operations, busy = [], set()
    for item in layer.data:
        sites = [layer.find_bit(qubit).index for qubit in item.qubits]
        operations += [
            (op, [sites[0] + q for q in qs]) for op, qs in Device.random(2, sites[0]).operations[0]
        ]
        busy.update(sites)
    for site in set(range(layer.num_qubits)) - busy:
        operations += [(op, [site]) for op, _ in Device.random(1, 10 + site).operations[0]]
    bonds = [(RZZGate(0.01 * (site + 1)), [site, site + 1]) for site in range(layer.num_qubits - 1)]
    return Channel.from_local(layer.num_qubits, operations + bonds)


def test_partial_layers_are_assembled_only_when_idle_noise_was_learned():
    steps = [QuantumCircuit(4) for _ in range(3)]
    circuit = QuantumCircuit(4)
    circuit.h(0)
    for site, step in enumerate(steps):
        step.cx(site, site + 1), circuit.cx(site, site + 1)
    full = [*brickwork_layers(4), QuantumCircuit(4)]
    true, learned, lacking = (
        NoiseProfile(layers, [gate_local_noise(layer) for layer in layers])
        for layers in (steps, full, full[:2])
    )
    found = infinite_shots(circuit, "XXXX", true, learned)
    assert found.noisy < 0.95 and found.value == pytest.approx(1, abs=1e-3)
    with pytest.warns(TNNoiseWarning, match="assembled"):
        TEM(circuit, learned).pubs("XXXX")
    with pytest.raises(TNNoiseError, match=r"layer that the profile lacks.*idle"):
        TEM(circuit, lacking)
    circuit.cz(0, 1)
    with pytest.raises(TNNoiseError, match=r"lacks.*gates on \[\(0, 1\)\]"):
        TEM(circuit, learned)
