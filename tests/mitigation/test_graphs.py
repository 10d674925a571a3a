"""Maps on graphs that are no chains, against density matrices from qiskit.quantum_info."""

from dataclasses import replace

import numpy as np
import pytest
from mitigation.dense_device import ideal, modify
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, SuperOp
from reference import grid, mixed_operations, ring

from experiments.circuits import ising, on
from qiskit_tn_noise import TEM, Channel, NoiseProfile, TNNoiseError, TNNoiseWarning
from qiskit_tn_noise.fitting.solver.layout import initial_parameters, lower_bounds
from qiskit_tn_noise.layers import check_layers
from qiskit_tn_noise.mitigation.budget.bias import truncation_error, unmeasured_error
from qiskit_tn_noise.mitigation.budget.model import fit_error
from qiskit_tn_noise.mitigation.observable import vectors
from qiskit_tn_noise.numerics import dense, sparse_paulis
from qiskit_tn_noise.numerics.bricks import Brick
from qiskit_tn_noise.numerics.pauli_sums import Terms
from qiskit_tn_noise.numerics.sparse_paulis import SparsePaulis
from qiskit_tn_noise.simulation import brickwork_layers, kyiv_noise, realistic_noise
from qiskit_tn_noise.transpiler import cut_circuit

GRAPHS = {"branch": [(0, 2), (1, 2), (2, 3), (3, 4)], "ring": ring(5), "grid": grid(2, 3)}


def random_bricks(width, count, rng):
    bricks = []
    for _ in range(count):
        sites = tuple(sorted(rng.permutation(width)[: rng.integers(1, 3)].tolist()))
        size = 4 ** len(sites)
        sparse = rng.normal(size=(size, size)) * (rng.random((size, size)) < rng.random() / 3)
        bricks.append(Brick(sites, np.eye(size)[rng.permutation(size)] + sparse / 3))
    return bricks


@pytest.mark.parametrize("seed", range(6))
def test_sparse_paulis_follow_a_dense_vector_in_any_word(seed, monkeypatch):
    monkeypatch.setattr(sparse_paulis, "_TERMS_IN_CACHE", 64)
    rng = np.random.default_rng(seed)
    bricks = random_bricks(6, 14, rng)
    terms = Terms(
        np.unique(rng.integers(4, size=(3, 6), dtype=np.uint8), axis=0), rng.normal(size=3)
    )
    exact = dense.evolve(bricks, terms.to_vector())
    places = np.array([0, 31, 32, 63, 64, 99])
    wide = np.zeros((3, 100), dtype=np.uint8)
    wide[:, places] = terms.paulis
    start = SparsePaulis.of(Terms(wide, terms.coefficients))
    moved = [Brick(tuple(places[list(sites)].tolist()), ptm) for sites, ptm in bricks]
    paulis, values = start.evolved(moved, 0.0, 10**6).terms(100)
    np.testing.assert_allclose(Terms(paulis[:, places], values).to_vector(), exact, atol=1e-12)

    found = start.sensitivity(moved, range(len(moved)), 0.0, 10**6)
    assert found.value == pytest.approx(exact @ dense.ground_state(6))
    assert found.by_term @ terms.coefficients == pytest.approx(found.value)
    changed = rng.integers(len(bricks))
    change = bricks[changed].ptm * rng.normal(size=bricks[changed].ptm.shape)
    change[0, 0] = 0  # no channel changes the trace
    bricks[changed] = Brick(bricks[changed].sites, change)
    slope = dense.evolve(bricks, terms.to_vector()) @ dense.ground_state(6)
    assert np.sum(found.by_brick[changed] * change) == pytest.approx(slope, rel=1e-4, abs=1e-7)


def noisy_case(edges, gate, depth, seed):
    """A circuit, its profile, and the state that Qiskit finds."""
    rng, width = np.random.default_rng(seed), 1 + np.max(edges)
    layers = brickwork_layers(width, gate, edges=edges)
    noise = [mixed_operations(width, rng, edges=edges) for _ in layers]
    circuit, state = QuantumCircuit(width), DensityMatrix.from_label("0" * width)
    for step in range(depth):
        part = QuantumCircuit(width)
        for qubit in range(width):
            part.u(*rng.random(3), qubit)
        part.barrier()
        part.compose(layers[step % len(layers)], inplace=True)
        part.barrier()
        circuit.compose(part, inplace=True)
        state = state.evolve(part)
        for operation, qubits in noise[step % len(layers)]:
            state = state.evolve(SuperOp(operation), qubits)
    return circuit, NoiseProfile(layers, [Channel.from_local(width, own) for own in noise]), state


@pytest.mark.parametrize("method", ["auto", "sparse", "mps", "mpo"])
@pytest.mark.parametrize("name", GRAPHS)
def test_each_method_recovers_the_ideal_value(name, method):
    circuit, profile, state = noisy_case(GRAPHS[name], "cx", 4, 1)
    observable = on(circuit.num_qubits, "ZZ", 0, 2) + 0.5 * on(circuit.num_qubits, "X", 3)
    _, found = modify(circuit, observable, profile, method=method, tolerance=1e-5, max_bond=64)
    labels = ["".join("IXYZ"[letter] for letter in row[::-1]) for row in found.terms.paulis]
    value = state.expectation_value(SparsePauliOp(labels, found.terms.coefficients)).real
    exact = ideal(circuit, observable)
    assert abs(state.expectation_value(observable) - exact) > 0.004
    assert value == pytest.approx(exact, abs=3e-4)


def test_a_small_cone_of_a_wide_lattice_is_dense_and_exact():
    edges = grid(4, 4)
    layers = brickwork_layers(16, "cz", edges=edges)
    circuit = QuantumCircuit(16)
    for layer in layers[:2]:
        circuit.ry(0.7, range(16))
        circuit.barrier()
        circuit.compose(layer, inplace=True)
        circuit.barrier()
    circuit.rx(0.3, range(16))
    noise = realistic_noise(layers, edges=edges, seed=1)
    _, found = modify(circuit, on(16, "Z", 5), noise, twirl=True)
    _, other = modify(circuit, on(16, "Z", 5), noise, twirl=True, method="sparse", tolerance=1e-7)
    assert found.method.name == "dense" and len(found.terms.paulis) > 3
    assert found.prediction.ideal == pytest.approx(ideal(circuit, on(16, "Z", 5)))
    listed = SparsePaulis.of(other.terms).coefficients(sparse_paulis.packed(found.terms.paulis))
    np.testing.assert_allclose(found.terms.coefficients, listed, atol=1e-6)
    assert found.terms.coefficients @ found.prediction.means == pytest.approx(
        found.prediction.ideal
    )


@pytest.mark.parametrize("max_bond", [6, 12, 24, 256])
@pytest.mark.parametrize("field", [0.3, 0.8])
def test_a_list_that_is_too_short_owns_its_error(field, max_bond, monkeypatch):
    edges = grid(2, 4)
    circuit, _ = ising(8, edges, 4, field, np.pi / 2)
    noise = kyiv_noise(cut_circuit(circuit).layers, edges=edges, seed=2)
    noisy, exact = modify(circuit, on(8, "Z", 1), noise, twirl=True)
    monkeypatch.setattr(vectors, "WIDEST_DENSE_OBSERVABLE", 0)
    try:
        _, found = modify(
            circuit, on(8, "Z", 1), noise, twirl=True, method="sparse", max_bond=max_bond
        )
    except TNNoiseError as refusal:
        assert max_bond < 24 and "Raise max_bond" in str(refusal)
        return
    means = noisy.state[found.terms.paulis @ 4 ** np.arange(8)[::-1]]
    error = found.terms.coefficients @ means - exact.prediction.ideal
    everything = np.ones(len(means), dtype=bool)
    bar = np.hypot(
        truncation_error(found, means, 0.0).std, unmeasured_error(noisy, found, everything).std
    )
    assert abs(error) < 2 * bar + 1e-4
    assert max_bond < 256 or (found.settled and bar < 0.005)


def uncertain(layers, edges, seed):
    """A profile with every term of the local model, and a covariance of low rank."""
    rng = np.random.default_rng(seed)
    graph = NoiseProfile(layers[0], Channel.from_local(layers[0].num_qubits, []), edges=edges).graph
    blank = initial_parameters(graph, check_layers(layers), "local", None)
    values = rng.normal(0, 0.003, len(blank.values))
    values = np.where(lower_bounds(blank) == 0, np.abs(values) / 10 + blank.values / 4, values)
    fitted = replace(blank, values=values, factor=rng.normal(0, 3e-5, (6, len(values))))
    return NoiseProfile(
        layers, fitted.channels(), spam=fitted.spam(), parameters=fitted, edges=edges
    )


@pytest.mark.parametrize("assembled", [False, True])
@pytest.mark.parametrize("gate", ["cz", RZZGate(0.6)], ids=["cz", "rzz"])
def test_the_sparse_gradient_is_the_response_to_the_parameters(gate, assembled, monkeypatch):
    edges = GRAPHS["grid"]
    layers = brickwork_layers(6, gate, edges=edges)
    profile = uncertain([*layers, QuantumCircuit(6)], edges, 0)
    circuit = QuantumCircuit(6)
    for layer in layers * 2:
        circuit.rx(0.4, range(6))
        circuit.barrier()
        for item in layer.data[: 1 if assembled else None]:
            circuit.append(item)
        circuit.barrier()
    noisy, found = modify(circuit, on(6, "Z", 1), profile, twirl=True)
    assert bool(noisy.noise.num_assembled) == assembled
    fitted, shifts = profile.parameters, []
    for row in fitted.factor:
        replica = noisy.noise.replica(replace(fitted, values=fitted.values + row))
        state = type(noisy)(replace(replica, is_replica=False), noisy.sheets, noisy.options).state
        shifts.append(found.terms.to_vector() @ (state - noisy.state))
    monkeypatch.setattr(vectors, "WIDEST_DENSE_OBSERVABLE", 0)
    everything = np.ones(len(found.prediction.means), dtype=bool)
    std = fit_error(noisy, found, everything, found.prediction.means).std
    assert std == pytest.approx(np.linalg.norm(shifts), rel=0.1)


def test_a_circuit_beyond_every_method_is_warned_of_before_any_shot():
    edges = grid(4, 5)
    circuit, _ = ising(20, edges, 4, 0.8, np.pi / 2)
    noise = kyiv_noise(cut_circuit(circuit).layers, edges=edges, seed=1)
    for plan in (TEM.pubs, TEM.dry_run):
        with pytest.warns(TNNoiseWarning) as caught:
            found = plan(TEM(circuit, noise, max_memory=5e6), on(20, "Z", 7), shots=1000)
        assert any("did not settle" in str(warning.message) for warning in caught)
    assert found.memory_bytes < 5e6
