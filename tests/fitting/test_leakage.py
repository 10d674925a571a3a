"""The rate of leakage, from outcomes that are drawn with a known one."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_tn_noise.fitting.diagnostics.leakage import LeakRate, credible_rates, measure_leaks
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.numerics.graph import Graph

DEPTHS = np.repeat([1, 2, 4, 8, 16, 32], 100)


def rzz(angle):
    layer = QuantumCircuit(2)
    layer.rzz(angle, 0, 1)
    return Layer(layer).tile_bricks(Graph.path(2))[0]


def outcomes(rates, depths, rng):
    """Counts, and the prediction of a model that takes leakage for decay toward an even chance."""
    ones, leaked = rng.uniform(0.2, 0.8, (len(depths), 2)), np.outer(depths, rates)

    def joint(chances):
        single = np.stack([1 - chances, chances], axis=-1)
        return (single[:, 0, :, None] * single[:, 1, None, :]).reshape(-1, 4)

    counts = rng.multinomial(2000, joint((1 - leaked) * ones + leaked))
    return counts, joint((1 - leaked) * ones + leaked / 2)


def test_each_site_gets_its_own_rate_with_a_true_error():
    rng, rates, scores = np.random.default_rng(0), [1e-3, 2e-4], []
    for _ in range(100):
        leaks = measure_leaks(0, rzz(0.6), DEPTHS, *outcomes(rates, DEPTHS, rng))
        scores.append([(leak.value - rates[leak.site]) / leak.variance**0.5 for leak in leaks])
    assert np.abs(np.mean(scores, axis=0)).max() < 0.35
    assert np.std(scores) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("angle", "depths"), [(np.pi / 2, DEPTHS), (0.6, np.ones(50, int))])
def test_clifford_gates_and_a_single_depth_give_no_rate(angle, depths):
    drawn = outcomes([1e-3, 1e-3], depths, np.random.default_rng(0))
    assert measure_leaks(0, rzz(angle), depths, *drawn) == []


def test_noise_is_dropped_and_one_leaky_qubit_is_kept():
    quiet = [LeakRate(0, site, (-1) ** site * 1e-4, 1e-8) for site in range(100)]
    leaky = LeakRate(0, 100, 6e-4, 1e-8)
    assert credible_rates(quiet) == []
    assert credible_rates([*quiet, leaky]) == [leaky]
