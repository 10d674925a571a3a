"""The windows, the likelihood and the twirls on graphs that are no chains."""

from dataclasses import replace

import numpy as np
import pytest
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, RZXGate, RZZGate
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, SuperOp, random_quantum_channel

from qiskit_tn_noise import SPAM, Channel, NoiseProfile, TomographyData
from qiskit_tn_noise.channels.generators import all_terms
from qiskit_tn_noise.channels.operations import brick_from_operation
from qiskit_tn_noise.fitting.likelihood import window_likelihood
from qiskit_tn_noise.fitting.likelihood.residuals import score_test
from qiskit_tn_noise.fitting.likelihood.window_derivatives import far_paulis
from qiskit_tn_noise.fitting.likelihood.window_likelihood import WindowLikelihood
from qiskit_tn_noise.fitting.local.local_fit import fit_local
from qiskit_tn_noise.fitting.solver.layout import (
    families,
    initial_parameters,
    lower_bounds,
    with_terms,
)
from qiskit_tn_noise.fitting.solver.sparse_matrix import SparseMatrix
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.mitigation.measurement.plan import readout_flips
from qiskit_tn_noise.numerics.graph import Graph
from qiskit_tn_noise.numerics.pauli import PAULIS
from qiskit_tn_noise.simulation import sample
from qiskit_tn_noise.tomography import rotations
from qiskit_tn_noise.tomography.design import DEFAULT_DEPTHS, design_settings
from qiskit_tn_noise.tomography.shots import Shots

# The couplers besides those with a gate, and the gates.
GRAPHS = {
    "square": ([(0, 2), (1, 3)], [(0, 1), (3, 2)]),
    "triangle": ([(0, 1), (0, 2)], [(1, 2)]),
    "branch": ([(0, 3), (3, 4), (1, 4)], [(2, 3)]),
    "ring": ([(1, 2), (3, 4), (0, 5)], [(1, 0), (2, 3), (4, 5)]),
    "grid": ([(0, 3), (1, 4), (2, 5), (1, 2), (3, 4)], [(0, 1), (4, 5)]),
    "pieces": ([(0, 3)], [(0, 1), (3, 4)]),
}
# At depth 32 a probability has a shot noise of 0.015 or so.
TOLERANCES = {"exact": 1e-3, "lattice": 2e-3}


@pytest.fixture(params=["exact", "lattice"])
def scheme(request, monkeypatch):
    """Small graphs, where Qiskit can check them, through either scheme."""
    if request.param == "lattice":
        monkeypatch.setattr(window_likelihood, "_MOST_TRIPLES", -1)
    return request.param


def graph_and_layer(name):
    idle, gates = GRAPHS[name]
    graph = Graph(1 + np.max(idle + gates), idle + gates)
    layer = QuantumCircuit(graph.num_sites)
    layer.cx(*np.transpose(gates).tolist())
    return graph, layer


def blank_data(graph, layer, depths, count, rng):
    settings = design_settings(
        [Layer(layer)], count, states="pauli", depths=depths, graph=graph, seed=rng
    )
    bits = rng.integers(2, size=(len(settings), 3, graph.num_sites))
    shots = Shots.from_bits(bits, graph.num_sites)
    return TomographyData.from_settings(layer, settings, shots, edges=graph.couplers)


def uneven_noise(graph, layer, rng):
    """On each place, a weak random channel; on each coupler, ZZ too. Also returns the angles."""
    operations, angles = [], {}
    for sites in Layer(layer).tiling(graph).places:
        size = 2 ** len(sites)
        weight = rng.uniform(1e-3, 3e-3)
        paulis = [np.kron(a, b) for a in PAULIS for b in PAULIS] if size == 4 else PAULIS
        chances = weight * rng.dirichlet(np.ones(size**2))
        chances[0] += 1 - weight
        noise = SuperOp(
            Kraus([np.sqrt(p) * pauli for p, pauli in zip(chances, paulis, strict=True)])
        )
        if size == 4:
            angles[sites] = rng.uniform(0.01, 0.03)
            noise = noise.compose(RZZGate(angles[sites]))
        operations.append((noise, list(sites)))
    return operations, angles


@pytest.mark.parametrize("depth", [1, 4, 32])
@pytest.mark.parametrize("name", GRAPHS)
def test_windows_follow_a_density_matrix(name, depth, scheme):
    rng = np.random.default_rng(depth)
    graph, layer = graph_and_layer(name)
    operations = []
    for noise, sites in uneven_noise(graph, layer, rng)[0]:
        lopsided = SuperOp(random_quantum_channel(2 ** len(sites), rank=1, seed=rng))
        operations.append((0.997 * noise + 0.003 * lopsided, sites))
    data = blank_data(graph, layer, [depth], 2, rng)
    likelihood = WindowLikelihood(data, 0, np.zeros(len(data), dtype=int))
    matrices = [brick_from_operation(*each, graph.num_sites).ptm for each in operations]
    predicted = likelihood.predict(matrices, SPAM.ideal(graph.num_sites))

    def turn(state, unitaries):
        for site, unitary in enumerate(unitaries):
            state = state.evolve(Operator(unitary), [site])
        return state

    settings = data.settings
    for index, twirls in enumerate(PAULIS[settings.by_sheet(settings.twirls)]):
        prepare = rotations.PREPARATION_UNITARIES["pauli"][settings.preparations[index]]
        state = turn(DensityMatrix.from_label("0" * graph.num_sites), prepare)
        for paulis in twirls[:-1]:
            state = turn(state, rotations.FRAME_UNITARIES[settings.frames[index]] @ paulis)
            state = state.evolve(layer)
            for noise, sites in operations:
                state = state.evolve(noise, sites)
        state = turn(state, rotations.BASIS_UNITARIES[settings.bases[index]] @ twirls[-1])
        for window, probabilities in zip(likelihood.windows, predicted, strict=True):
            exact = state.probabilities(list(window.sites[::-1]))
            np.testing.assert_allclose(probabilities[index], exact, atol=TOLERANCES[scheme])


@pytest.mark.parametrize("name", ["square", "triangle"])
def test_gradient_where_two_tiles_share_two_joints(name):
    rng = np.random.default_rng(0)
    graph, layer = graph_and_layer(name)
    data = blank_data(graph, layer, [2, 5], 6, rng)
    likelihood = WindowLikelihood(data, 0, np.zeros(len(data), dtype=int))
    blank = initial_parameters(graph, [Layer(layer)], "local", None)
    values = rng.normal(0, 0.01, len(blank.values))
    values = np.where(lower_bounds(blank) == 0, np.abs(values) / 3, values)
    gradient = likelihood.slope(replace(blank, values=values), True).gradient
    for step in rng.normal(size=(3, len(values))) * 1e-7:
        up, down = (likelihood.loss(replace(blank, values=values + s)) for s in (step, -step))
        assert (up - down) / 2 / (gradient @ step) == pytest.approx(1, abs=2e-3)


def random_model(graph, layer, rng):
    blank = initial_parameters(graph, [Layer(layer)], "local", None)
    values = rng.normal(0, 0.001, len(blank.values))
    rates = np.abs(values) / 5 + blank.values / 4
    return replace(blank, values=np.where(lower_bounds(blank) == 0, rates, values))


@pytest.mark.parametrize("name", ["square", "triangle", "branch", "grid", "pieces"])
def test_the_lattice_gradient_is_nearly_that_of_its_loss(name, monkeypatch):
    monkeypatch.setattr(window_likelihood, "_MOST_TRIPLES", -1)
    rng = np.random.default_rng(0)
    graph, layer = graph_and_layer(name)
    model = random_model(graph, layer, rng)
    truth = NoiseProfile(layer, model.channels(), spam=model.spam(), edges=graph.couplers)
    data = sample(truth, blank_data(graph, layer, [1, 3, 8], 300, rng).settings, 250, rng)
    likelihood = WindowLikelihood(data, 0, np.zeros(len(data), dtype=int))
    slope, statistics = likelihood.scores(model)
    # The scores of terms that the model has already are its gradient.
    for index, (slot, span) in enumerate(zip(model.slots, model.spans, strict=True)):
        turns = [term for term in slot.terms if term[0] == "H"]
        scores = statistics.unused_terms[index][0][[all_terms(slot.width).index(t) for t in turns]]
        own = slope.gradient[span][[slot.terms.index(term) for term in turns]]
        assert np.linalg.norm(scores - own) < 0.25 * np.linalg.norm(own)
    stds = (SparseMatrix.from_blocks(slope.blocks, len(model.values)).diagonal + 1e4) ** -0.5
    # The gradient lacks terms of second order in the joints, which are weak here.
    for family in sorted(set(families(model))):
        steps = 0.3 * stds * (families(model) == family) * rng.normal(size=(4, len(stds)))
        up, down = (
            np.array([likelihood.loss(replace(model, values=model.values + s)) for s in signed])
            for signed in (steps, -steps)
        )
        expected = (up - down) / 2
        assert np.linalg.norm(steps @ slope.gradient - expected) < 0.25 * np.linalg.norm(expected)


def test_a_rotation_on_three_sites_and_a_missing_jump_are_seen(scheme):
    rng = np.random.default_rng(1)
    graph, layer = graph_and_layer("grid")
    model = random_model(graph, layer, rng)
    place = next(k for k, slot in enumerate(model.slots) if slot.sites == (1, 4))
    other = with_terms(model, {place: ["D:XY+iZX"]})
    other.values[other.spans[place].stop - 1] = 0.02
    ladder = [(CXGate(), [0, 1]), (RZXGate(0.06), [1, 2]), (CXGate(), [0, 1])]
    bricks = [*other.channels()[0].bricks, *Channel.from_local(6, ladder).bricks]
    truth = NoiseProfile(layer, Channel(6, bricks=bricks), spam=model.spam())
    data = sample(truth, blank_data(graph, layer, [1, 2], 400, rng).settings, 20_000, rng)
    likelihood = WindowLikelihood(data, 0, np.zeros(len(data), dtype=int))
    statistics = likelihood.scores(model)[1]
    found = []
    for number, moments in statistics.far_rotations.items():
        window = likelihood.windows[number]
        for label, *test in zip(far_paulis(graph, window)[0], *score_test(moments), strict=True):
            found.append((*test, sorted(zip(window.sites, label, strict=True))))
    _, angle, letters = min(found)
    assert letters == [(0, "Z"), (1, "Z"), (2, "X"), *letters[3:]]
    assert abs(angle) == pytest.approx(0.06, rel=0.2)
    total, squares = statistics.unused_terms[place]
    jump = all_terms(2).index("D:XY+iZX")
    assert -total[jump] / np.sqrt(squares[jump]) > 3.5


@pytest.mark.parametrize("name", ["branch", "ring", "grid"])
def test_a_fit_finds_the_zz_of_every_coupler_within_its_bars(name, scheme):
    rng = np.random.default_rng(0)
    graph, layer = graph_and_layer(name)
    operations, angles = uneven_noise(graph, layer, rng)
    truth = NoiseProfile(layer, Channel.from_local(graph.num_sites, operations))
    settings = blank_data(graph, layer, DEFAULT_DEPTHS, 900, rng).settings
    data = sample(truth, settings, 250, rng)
    profile = fit_local(data, progress=False).profile
    assert profile.report.quality == "good"
    fitted, scores = profile.parameters, []
    for slot, span in zip(fitted.slots, fitted.spans, strict=True):
        if slot.width == 2:
            index = span.start + slot.terms.index("H:ZZ")
            assert fitted.stds[index] < 0.004
            scores.append((fitted.values[index] - angles[slot.sites]) / fitted.stds[index])
    assert len(scores) == len(graph.couplers)
    assert np.abs(scores).max() < 3.5


LATTICES = {
    "chain": rx.generators.path_graph(7),
    "odd ring": rx.generators.cycle_graph(7),
    "square": rx.generators.grid_graph(4, 4),
    "heavy-hex": rx.generators.heavy_hex_graph(3),
    "star": rx.generators.star_graph(6),
    "wide square": rx.generators.grid_graph(7, 5),
    "complete": rx.generators.complete_graph(4),
    "shuffled": rx.undirected_gnm_random_graph(30, 45, seed=1),
}


@pytest.mark.parametrize("angle", [np.pi / 2, 0.6])
@pytest.mark.parametrize("name", LATTICES)
def test_a_block_of_twirls_is_balanced_on_every_coupler(name, angle):
    graph = Graph(LATTICES[name].num_nodes(), LATTICES[name].edge_list())
    layer = QuantumCircuit(graph.num_sites)
    gates = [coupler for coupler in graph.couplers if graph.colour(coupler) == 0]
    layer.rzz(angle, *np.transpose(gates).tolist())
    _, after = Layer(layer).twirl(graph).draw(3, np.random.default_rng(1))
    flips = readout_flips(graph)
    for a, b in graph.couplers:
        # Only half of the Paulis commute with a gate that is not Clifford.
        kinds = 8 if (a, b) in gates and angle == 0.6 else 16
        for block in 4 * after[..., a] + after[..., b]:
            assert np.unique(block, return_counts=True)[1].tolist() == [16 // kinds] * kinds
        assert np.bincount(2 * flips[:, a] + flips[:, b]).tolist() == [8] * 4
