from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Operator
from reference import brick_layer, dense_channel, mixed_operations

from qiskit_tn_noise import SPAM, Channel, NoiseProfile, TomographyData
from qiskit_tn_noise.channels.marginals import from_marginals, marginals
from qiskit_tn_noise.fitting.likelihood.depth_one import DepthOneLikelihood
from qiskit_tn_noise.fitting.likelihood.detectors import DetectorLikelihood
from qiskit_tn_noise.fitting.likelihood.mean_field import SettingBatch
from qiskit_tn_noise.fitting.likelihood.residuals import pearson
from qiskit_tn_noise.fitting.likelihood.tile_windows import pair_windows, triple_windows
from qiskit_tn_noise.fitting.likelihood.window_likelihood import WindowLikelihood
from qiskit_tn_noise.fitting.solver.layout import initial_parameters, lower_bounds
from qiskit_tn_noise.fitting.solver.sparse_matrix import Block, SparseMatrix
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.numerics.graph import Graph
from qiskit_tn_noise.numerics.pauli import PAULIS
from qiskit_tn_noise.tomography import rotations
from qiskit_tn_noise.tomography.design import design_settings
from qiskit_tn_noise.tomography.shots import Shots


def layer_of(pattern):
    """A letter for each gate or idle qubit: '.' idle, 'x' CX, 'e' reversed ECR, 'z' RZZ."""
    layer, site = QuantumCircuit(2 * len(pattern) - pattern.count(".")), 0
    for letter in pattern:
        if letter == "x":
            layer.cx(site, site + 1)
        elif letter == "e":
            layer.ecr(site + 1, site)
        elif letter == "z":
            layer.rzz(0.7, site, site + 1)
        site += 1 if letter == "." else 2
    return layer


def random_problem(pattern, depths, rng, settings=6):
    layer = layer_of(pattern)
    n = layer.num_qubits
    design = design_settings([Layer(layer)], settings, states="sic", depths=depths, seed=rng)
    shots = Shots.from_bits(rng.integers(2, size=(len(design), 3, n)), n)
    blank = initial_parameters(Graph.path(n), [Layer(layer)], "local", None)
    values = rng.normal(0, 0.01, len(blank.values))
    values = np.where(lower_bounds(blank) == 0, np.abs(values) / 3, values)
    return TomographyData.from_settings(layer, design, shots), replace(blank, values=values)


def assert_gradient(likelihood, parameters, rng):
    gradient = likelihood.slope(parameters, True).gradient
    for _ in range(3):
        step = rng.normal(size=len(gradient)) * 1e-7
        up, down = (
            likelihood.loss(replace(parameters, values=parameters.values + sign * step))
            for sign in (1, -1)
        )
        assert (up - down) / 2 / (gradient @ step) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("pattern", [".", "..", "e", ".x", "z.e", "...x", ".xe.", "x.z."])
def test_depth_one_likelihood_is_the_channels_own(pattern):
    rng = np.random.default_rng(len(pattern))
    data, parameters = random_problem(pattern, [1], rng)
    likelihood = DepthOneLikelihood(WindowLikelihood(data, 0, np.zeros(len(data), dtype=int)))
    profile = NoiseProfile(data.layers, parameters.channels(), spam=parameters.spam())
    expected = 0
    for states, bases, shots in zip(data.preparations, data.bases, data.outcomes, strict=True):
        labels = ("".join(k[i] for i in row[::-1]) for k, row in [("abcd", states), ("XYZ", bases)])
        indices = shots @ 2 ** np.arange(data.num_qubits)
        expected -= np.log(profile.probabilities(*labels)[indices]).sum()
    assert likelihood.loss(parameters) == pytest.approx(expected)
    assert_gradient(likelihood, parameters, rng)


@pytest.mark.parametrize("pattern", [".", "z", "x.", "ze"])
def test_gradient_of_repeats_and_detectors(pattern):
    rng = np.random.default_rng(7)
    data, parameters = random_problem(pattern, [0, 2, 5], rng)
    repeats = data.select(data.depths > 0)
    windows = WindowLikelihood(repeats, 0, np.zeros(len(repeats), dtype=int))
    assert_gradient(windows, parameters, rng)
    assert_gradient(DetectorLikelihood(data), parameters, rng)


@pytest.mark.parametrize("twirled", [False, True])
@pytest.mark.parametrize("pattern", [".xe.", "z.x.", "x.e.z"])
def test_cluster_sum_follows_a_density_matrix_to_depth_32(pattern, twirled):
    rng, layer = np.random.default_rng(3), layer_of(pattern)
    n, tiles = layer.num_qubits, Layer(layer).tile_bricks(Graph.path(layer.num_qubits))
    operations = mixed_operations(n, rng)
    tiling = Layer(layer).tiling(Graph.path(n))
    noise = from_marginals(tiling, marginals(Channel.from_local(n, operations), tiling.places))
    count = 3 if n < 8 else 1
    settings = design_settings([Layer(layer)], count, states="pauli", depths=[32], seed=rng)
    settings.twirls *= twirled
    batch = SettingBatch(settings, tiling, tiles, [b.ptm for b in noise], SPAM.ideal(n))
    triples = batch.triple_outcomes(triple_windows(tiling))
    predicted = batch.pair_outcomes(pair_windows(tiling), triples)
    maps = [(dense_channel(len(q), [(op, range(len(q)))]), q) for op, q in operations]

    def turn(state, unitaries):
        for site, unitary in enumerate(unitaries):
            state = state.evolve(Operator(unitary), [site])
        return state

    for index in range(count):
        prepare = rotations.PREPARATION_UNITARIES["pauli"][settings.preparations[index]]
        state = turn(DensityMatrix.from_label("0" * n), prepare)
        twirls = PAULIS[settings.by_sheet(settings.twirls)[index]]
        for paulis in twirls[:-1]:
            state = turn(state, paulis)
            state = turn(state, rotations.FRAME_UNITARIES[settings.frames[index]]).evolve(layer)
            for channel, qubits in maps:
                state = state.evolve(channel, qubits)
        state = turn(state, rotations.BASIS_UNITARIES[settings.bases[index]] @ twirls[-1])
        for first, window in enumerate(predicted):
            sites = [*tiles[first].sites, *tiles[first + 1].sites]
            np.testing.assert_allclose(window[index], state.probabilities(sites[::-1]), atol=1e-3)


@pytest.mark.parametrize("graph", ["path", "grid", "pieces"])
def test_sparse_algebra_matches_dense(graph):
    rng, size = np.random.default_rng(0), 20 * 17
    edges = {
        "path": [(k, k + 1) for k in range(19)],
        "grid": [(k, k + 1) for k in range(19) if k % 5 < 4] + [(k, k + 5) for k in range(15)],
        "pieces": [(k, k + 1) for k in range(0, 20, 2)],
    }[graph]
    order = rng.permutation(size)
    dense, blocks = np.zeros((size, size)), []
    for edge in edges:
        indices, root = order.reshape(20, 17)[list(edge)].ravel(), rng.normal(size=(34, 50)) / 3
        blocks.append(Block(indices, root @ root.T))
        dense[np.ix_(indices, indices)] += root @ root.T
    matrix, gradient = SparseMatrix.from_blocks(blocks, size) * 2.0, 9 * rng.normal(size=size)
    dense *= 2
    factor = matrix.inverse().factor(size, rng)
    np.testing.assert_allclose(factor.T @ factor, np.linalg.inv(dense), atol=1e-12)
    np.testing.assert_allclose(matrix.inverse().diagonal(), np.diag(np.linalg.inv(dense)))
    lowest = np.where(rng.random(size) < 0.7, -0.1, -np.inf)
    step = matrix.minimize(gradient, lowest, small_gain=0)
    slope, held = gradient + dense @ step, step == lowest
    assert held.any() and (step >= lowest).all() and (slope[held] > 0).all()
    np.testing.assert_allclose(slope[~held], 0, atol=1e-8)


@pytest.mark.parametrize("shots", [1, 20, 500])
def test_pearson_moments_hold_for_few_shots_and_rare_outcomes(shots):
    probabilities = np.array([0.7, 0.25, 0.045, 0.005])
    counts = np.random.default_rng(shots).multinomial(shots, probabilities, 200_000)
    value, mean, variance = pearson(counts, np.broadcast_to(probabilities, counts.shape))
    assert value.mean() == pytest.approx(mean[0], rel=0.02)
    assert value.var() == pytest.approx(variance[0], rel=0.04)


def test_designs_are_balanced_interleaved_and_within_budget():
    depths = (0, 1, 2, 4, 8, 16, 32)
    layers = [brick_layer(5), brick_layer(5, 1)]
    settings = design_settings([*map(Layer, layers)], 900, states="pauli", depths=depths, seed=0)
    repeats = settings.depths > 0
    assert np.bincount(settings.layer_indices[repeats]).tolist() == [900, 900]
    assert 0 < (~repeats).sum() <= 100
    for tenth in np.array_split(np.arange(len(settings)), 10):
        assert set(settings.depths[tenth]) == set(depths)
    assert len({(frame + 0.0).tobytes() for frame in rotations.FRAME_PTMS}) == 24
