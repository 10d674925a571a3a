"""The fitted prior, on Gaussian data whose answer is known."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_tn_noise import SPAM
from qiskit_tn_noise.fitting.solver.layout import initial_parameters, on_idle_sites
from qiskit_tn_noise.fitting.solver.priors import FixedPriors, fitted_prior
from qiskit_tn_noise.fitting.solver.sparse_matrix import Block, SparseMatrix
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.numerics.graph import Graph

GATE_RATE = 1e-3
STD = 4e-4


@pytest.mark.parametrize(("idle_rate", "expected"), [(0.0, 0.0), (7e-4, 9e-4)])
def test_idle_qubits_share_the_mean_rate_of_gates_unless_the_data_denies_it(idle_rate, expected):
    # No single rate stands out, but three at zero are 3.5 standard errors from the gate's six.
    circuit = QuantumCircuit(3)
    circuit.cz(0, 1)
    layers = [Layer(circuit)]
    blank = initial_parameters(Graph.path(3), layers, "pauli", SPAM.ideal(3))
    is_idle = on_idle_sites(blank, layers)
    size = len(is_idle)
    measured = replace(blank, values=np.where(is_idle, idle_rate, GATE_RATE))
    fisher = SparseMatrix.from_blocks([Block(np.arange(size), np.eye(size) / STD**2)], size)
    fixed = FixedPriors(np.zeros(size, dtype=bool))
    prior = fitted_prior(measured, np.zeros(size), fisher, fixed, is_idle)
    np.testing.assert_allclose(prior.means[is_idle], [expected] * 3, atol=1e-5)
