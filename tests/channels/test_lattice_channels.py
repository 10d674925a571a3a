"""Channels and profiles whose couplers are no chain, against qiskit.quantum_info."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import (
    PTM,
    DensityMatrix,
    Pauli,
    PauliLindbladMap,
    SuperOp,
    process_fidelity,
)
from qiskit_aer.noise import depolarizing_error
from reference import dense_channel, grid, mixed_operations, ring

from qiskit_tn_noise import Channel, NoiseProfile, TNNoiseWarning, TomographyData, archive, io
from qiskit_tn_noise.channels import marginals
from qiskit_tn_noise.numerics import lpdo, mpo, weak_bricks
from qiskit_tn_noise.simulation import brickwork_layers, kyiv_noise, realistic_noise

BRANCH = [(0, 2), (1, 2), (2, 3), (3, 4)]


def drawn(width, edges, seed):
    operations = mixed_operations(width, np.random.default_rng(seed), edges=edges)
    return Channel.from_local(width, operations), operations


@pytest.mark.parametrize("edges", [ring(4), [(0, 3), (1, 3), (2, 3)], [(0, 2), (0, 1), (1, 2)]])
def test_every_form_of_a_channel_is_that_of_qiskit(edges):
    (channel, operations), (other, others) = (drawn(4, edges, seed) for seed in (0, 1))
    exact = dense_channel(4, operations)
    matrix = PTM(exact).data.real
    np.testing.assert_allclose(channel.to_ptm().data, matrix, atol=1e-12)
    as_mpo = Channel(4, mpo_tensors=channel.to_arrays())
    np.testing.assert_allclose(as_mpo.to_ptm().data, matrix, atol=1e-10)
    np.testing.assert_allclose(
        *(marginals.marginals(c, edges) for c in (as_mpo, channel)), atol=1e-10
    )
    assert channel.process_fidelity() == pytest.approx(process_fidelity(exact))
    difference = matrix - PTM(dense_channel(4, others)).data.real
    assert channel.distance(other) == pytest.approx(np.sum(difference**2) / 4**4)
    assert channel.ptm_element("ZIIY", "IIIX") == pytest.approx(matrix[3 * 64 + 2, 1], abs=1e-8)


def test_kraus_tensors_pass_the_sites_between():
    operations = [(RZZGate(0.3), [0, 3]), (depolarizing_error(0.1, 2), [2, 0])]
    kraus = lpdo.from_bricks(4, Channel.from_local(4, operations).bricks)
    exact = PTM(dense_channel(4, operations)).data
    np.testing.assert_allclose(Channel(4, kraus_tensors=kraus).to_ptm().data, exact, atol=1e-10)


def test_the_mpo_of_a_wider_ring_has_its_entries():
    channel, _ = drawn(7, ring(7), 0)
    tensors = channel.to_arrays()
    rng = np.random.default_rng(0)
    for pauli in rng.integers(4, size=(5, 7)):
        label = "".join("IXYZ"[letter] for letter in pauli[::-1])
        element = channel.ptm_element(label, label)
        assert mpo.element(tensors, pauli, pauli) == pytest.approx(element, abs=3e-5)


def test_what_stands_in_for_contractions_on_wide_lattices(monkeypatch):
    first, second = (drawn(6, grid(2, 3), seed)[0] for seed in (0, 1))
    places = first.graph.singles + first.graph.couplers
    exact = first.process_fidelity(), first.distance(second), marginals.marginals(first, places)
    monkeypatch.setattr(marginals, "WIDEST_EXACT_GRAPH", 0)
    assert first.process_fidelity() == pytest.approx(exact[0], abs=1e-6)
    assert weak_bricks.distance(first.bricks, second.bricks) == pytest.approx(exact[1], rel=0.01)
    for near, whole in zip(marginals.marginals(first, places), exact[2], strict=True):
        np.testing.assert_allclose(near, whole, atol=3e-4)


def test_pauli_lindblad_maps_come_in_and_go_out_whole():
    edges = grid(3, 4)
    layers = brickwork_layers(12, "cz", edges=edges)
    noise = kyiv_noise(layers, edges=edges, seed=1)
    for side in ("after", "before"):
        maps = io.to_pauli_lindblad(noise, noise_site=side).noise
        back = io.from_pauli_lindblad(layers, maps, noise_site=side)
        assert max(map(Channel.distance, noise.channels, back.channels)) < 1e-12
    assert back.edges == edges


def test_a_term_on_three_distant_sites():
    noise = PauliLindbladMap.from_sparse_list([("XZY", [0, 4, 7], 0.01), ("ZZ", [2, 8], 0.02)], 9)
    channel = Channel.from_pauli_lindblad(noise)
    for label in ("IIIIIIIIZ", "XIIIIIIIZ", "IXIIIIIIZ", "XYIIXIIII"):
        flips = noise.get_qubit_sparse_pauli_list_copy().to_pauli_list().anticommutes(Pauli(label))
        assert channel.ptm_element(label, label) == pytest.approx(np.exp(-2 * noise.rates @ flips))


def test_probabilities_on_a_branch():
    channel, operations = drawn(5, BRANCH, 0)
    layer = QuantumCircuit(5)
    layer.cx([0, 4], [2, 3])
    state = DensityMatrix.from_label("0r+1+").evolve(layer)
    for operation, qubits in operations:
        state = state.evolve(SuperOp(operation), qubits)
    found = NoiseProfile(layer, channel).probabilities("0r+1+", "ZZZZZ")
    np.testing.assert_allclose(found, state.probabilities(), atol=1e-12)


def test_a_dead_coupler_lends_no_rotation_to_its_neighbour():
    operations = [(depolarizing_error(1, 2), [0, 2]), (RZZGate(0.02), [1, 2])]
    noise = NoiseProfile(QuantumCircuit(3), Channel.from_local(3, operations))
    assert all(abs(term.value) <= 0.0201 for term in noise.errors().select(kind="zz"))


def test_default_edges():
    layer = QuantumCircuit(4)
    layer.cz(0, 1)
    assert NoiseProfile(layer, Channel.from_local(4, [])).edges == [(0, 1), (1, 2), (2, 3)]
    crosstalk = Channel.from_local(4, [(RZZGate(0.1), [3, 1])])
    assert NoiseProfile(layer, crosstalk).edges == [(0, 1), (1, 3)]


def test_files_keep_their_edges_and_those_without_are_paths(tmp_path):
    edges = grid(2, 2)
    noise = realistic_noise(brickwork_layers(4, edges=edges)[:1], edges=edges, seed=1)
    shape = (60, 4)
    rng = np.random.default_rng(0)
    settings = rng.integers(4, size=shape), rng.integers(3, size=shape)
    data = TomographyData(QuantumCircuit(4), *settings, np.zeros((60, 1, 4), int), edges=edges)
    for saved in (noise, data, data.merge(data.select(slice(5)))):
        saved.save(tmp_path / "file.npz")
        assert type(saved).load(tmp_path / "file.npz").edges == edges
    header, arrays = data._contents()
    del header["edges"]
    archive.write_archive(tmp_path / "old.npz", "tomography data", header, arrays)
    assert TomographyData.load(tmp_path / "old.npz").edges == [(0, 1), (1, 2), (2, 3)]


def test_an_lpdo_keeps_what_fits_of_many_loops():
    pairs = [(0, 5), (0, 4), (1, 5), (1, 4), (2, 3)]
    channel = Channel.from_local(6, [(RZZGate(0.1), pair) for pair in pairs])
    with pytest.warns(TNNoiseWarning, match=r"no room for the pairs \[\(0, 5\), \(1, 5\)\]"):
        kraus = Channel(6, kraus_tensors=lpdo.from_bricks(6, channel.bricks))
    np.testing.assert_allclose(
        *(marginals.marginals(c, [(0,), (2,), (5,)]) for c in (kraus, channel)), atol=1e-10
    )
