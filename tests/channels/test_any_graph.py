"""The numerics that know no chain, on bricks whose sites are anywhere."""

import numpy as np
import pytest
import rustworkx as rx
from qiskit.quantum_info import PTM, SuperOp, random_quantum_channel

from qiskit_tn_noise.channels.operations import brick_from_operation
from qiskit_tn_noise.numerics import dense
from qiskit_tn_noise.numerics.bricks import merge
from qiskit_tn_noise.numerics.graph import Graph, Tiling
from qiskit_tn_noise.numerics.light_cone import Marginals
from qiskit_tn_noise.numerics.pauli import reverse_sites

WIDTH = 4


def random_bricks(seed, loss=0.0):
    """Bricks, and their whole transfer matrix in site order from Qiskit."""
    rng, bricks, whole = np.random.default_rng(seed), [], SuperOp(np.eye(4**WIDTH))
    for step in range(7):
        qubits = rng.permutation(WIDTH)[: rng.integers(1, 3)].tolist()
        noise = SuperOp(random_quantum_channel(2 ** len(qubits), rank=2, seed=rng))
        noise = noise * (1 - loss * (step == 3))
        bricks.append(brick_from_operation(noise, qubits, WIDTH))
        whole = whole.compose(noise, qargs=qubits)
    return bricks, reverse_sites(PTM(whole).data.real, 4)


@pytest.mark.parametrize("seed", range(4))
def test_merging_and_dense_evolution(seed):
    bricks, whole = random_bricks(seed)
    np.testing.assert_allclose(dense.evolve(merge(bricks), np.eye(4**WIDTH)).T, whole, atol=1e-12)
    effect, state = np.random.default_rng(seed).normal(size=(2, 4**WIDTH))
    for sites, ptm in bricks:
        value = effect @ dense.apply(ptm, sites, state)
        assert np.sum(dense.outer(effect, state, sites) * ptm) == pytest.approx(value)


@pytest.mark.parametrize(("seed", "loss"), [(0, 0), (1, 0), (2, 0.3), (3, 0.3)])
@pytest.mark.parametrize("sites", [(2,), (0, 3), (1, 2), (0, 1, 2, 3)])
def test_marginals_and_fidelities_by_light_cone(seed, loss, sites):
    bricks, whole = random_bricks(seed, loss)
    kept = tuple(slice(None) if site in sites else 0 for site in range(WIDTH))
    expected = whole.reshape((4,) * 2 * WIDTH)[kept + kept].reshape(4 ** len(sites), -1)
    cones = Marginals(bricks)
    np.testing.assert_allclose(cones.ptm(sites), expected, atol=1e-12)
    assert cones.process_fidelity(sites) == pytest.approx(expected.trace() / len(expected))


def test_colours_tiles_and_distances_on_a_grid():
    graph = Graph(6, rx.generators.grid_graph(2, 3).edge_list())
    for site in range(6):
        colours = [graph.colour(coupler) for coupler in graph.couplers if site in coupler]
        assert len(set(colours)) == len(colours)
    assert len(graph.distant_pairs()[0]) == 15 - 7
    assert graph.holds([4, 1]) and not graph.holds([2, 3]) and not graph.holds([6])
    tiling = Tiling(graph, [(0, 3), (1, 4), (2,), (5,)])
    assert sorted(tiling.joints) == [(0, 1), (1, 2), (2, 5), (3, 4), (4, 5)]
    assert tiling.tile_graph.couplers == [(0, 1), (1, 2), (1, 3), (2, 3)]
