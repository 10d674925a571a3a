"""The likelihoods of free LPDOs and of layers of several sheets, against dense calculations."""

from dataclasses import replace
from functools import reduce

import jax
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, DensityMatrix, Kraus, Operator, random_unitary
from reference import mixed_operations

from qiskit_tn_noise import SPAM, Channel, TomographyData
from qiskit_tn_noise.fitting.diagnostics.held_out import predict
from qiskit_tn_noise.fitting.local.shallow_model import (
    ShallowLikelihood,
    after_layers,
    shallow_model,
)
from qiskit_tn_noise.fitting.lpdo import calculus
from qiskit_tn_noise.fitting.lpdo.mpo_kernel import MPOLikelihood
from qiskit_tn_noise.fitting.lpdo.starts import gaussian_start
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.numerics.pauli import PAULIS, STATES


def random_layer(width, sheets, rng):
    layer = QuantumCircuit(width)
    layer.sx(width - 1)
    for sheet in range(sheets):
        for site in range(sheet % 2, width - 1, 2):
            layer.append(random_unitary(4, seed=rng), [site + 1, site])
    return layer


def random_data(layer, rng, settings=4, shots=30):
    shape = (settings, layer.num_qubits)
    outcomes = rng.integers(2, size=(settings, shots, layer.num_qubits))
    return TomographyData(layer, rng.integers(4, size=shape), rng.integers(3, size=shape), outcomes)


def random_spam(width, rng):
    return SPAM.from_readout_errors(rng.uniform(0, 0.1, (width, 2)), rng.uniform(0, 0.05, width))


def dense_probabilities(data, setting, operations, spam):
    """With one axis for each site, site 0 first."""
    width = data.num_qubits
    blochs = STATES["sic"][data.preparations[setting]]
    blochs[:, 1:] *= 1 - 2 * spam.preparation_errors[:, None]
    state = DensityMatrix(reduce(np.kron, np.tensordot(blochs[::-1], PAULIS, 1) / 2))
    state = state.evolve(Operator(data.layers[0]))
    for operation, qubits in operations:
        state = state.evolve(operation, list(qubits))
    tensor = state.data.reshape((2,) * 2 * width)
    for site in range(width):
        effects = np.tensordot(spam.povms[site, data.bases[setting, site]], PAULIS, 1)
        left = width - site
        tensor = np.tensordot(tensor, effects, [(left - 1, 2 * left - 1), (2, 1)])
    return tensor.real


def dense_kraus(lpdo):
    operators = np.ones((1, 1, 1, 1))
    for tensor in calculus.unstack(lpdo):
        joined = np.einsum("kabl,lcdqr->kqcadbr", operators, tensor)
        operators = joined.reshape(-1, *(2 * operators.shape[1],) * 2, tensor.shape[-1])
    return operators[..., 0]


@pytest.mark.parametrize(("width", "sheets"), [(1, 1), (3, 1), (4, 3)])
def test_lpdo_likelihood_and_trace_error(width, sheets):
    rng = np.random.default_rng(width)
    data, spam = random_data(random_layer(width, sheets, rng), rng), random_spam(width, rng)
    lpdo = gaussian_start(width, 2, 2, rng)
    kraus = dense_kraus(lpdo)
    likelihood = MPOLikelihood(data.frozen_layers[0], data.settings, data.shots, spam)
    with jax.enable_x64():
        tables, error = calculus.tables(lpdo, likelihood.effects), calculus.trace_error(lpdo)
    gap = np.einsum("kab,kac->bc", kraus.conj(), kraus) - np.eye(2**width)
    assert error == pytest.approx(np.linalg.norm(gap) / 2 ** (width / 2))

    expected = []
    for setting, shots in enumerate(data.outcomes):
        p = dense_probabilities(data, setting, [(Kraus(list(kraus)), range(width))], spam)
        expected.append(-np.log(p[tuple(shots.T)] / p.sum()).sum())
    everything = np.arange(len(data))
    np.testing.assert_allclose(likelihood.setting_losses(tables, everything), expected)

    batch, shift = likelihood.whole_settings(everything), 1e-7 * rng.standard_normal(tables.shape)
    above, below = (likelihood(tables + sign * shift, batch)[0].sum() for sign in (1, -1))
    assert np.sum(likelihood(tables, batch)[1] * shift) == pytest.approx((above - below) / 2, 1e-4)


def test_gaussian_start_has_the_right_trace_on_average():
    rng = np.random.default_rng(0)
    traces = [np.sum(np.abs(dense_kraus(gaussian_start(3, 2, 3, rng))) ** 2) for _ in range(300)]
    assert np.mean(traces) == pytest.approx(8, abs=4 * np.std(traces) / 300**0.5)


@pytest.mark.parametrize("form", ["bricks", "mpo"])
def test_window_probabilities(form):
    rng = np.random.default_rng(1)
    data, spam = random_data(random_layer(7, 2, rng), rng, 2), random_spam(7, rng)
    operations = mixed_operations(7, rng, 20)
    channel = Channel.from_local(7, operations)
    channel = channel if form == "bricks" else Channel(7, mpo_tensors=channel.to_arrays())
    runs = [range(0, 2), range(2, 5), range(5, 7)]
    for run, found in zip(runs, predict(data, 0, channel, spam, runs), strict=True):
        whole = dense_probabilities(data, 1, operations, spam)
        expected = whole.sum(axis=tuple(set(range(7)) - set(run)))
        np.testing.assert_allclose(found[1], expected.ravel(), atol=1e-12)


def noisy_model(layer, rng):
    parameters, programs = shallow_model([Layer(layer)], "local", None, within=True)
    values = rng.uniform(0.002, 0.02, len(parameters.values))
    return replace(parameters, values=values), programs


def test_noise_within_a_layer_becomes_a_channel_after_it():
    rng = np.random.default_rng(2)
    data = random_data(random_layer(4, 3, rng), rng)
    parameters, programs = noisy_model(data.layers[0], rng)
    likelihood = ShallowLikelihood(data, programs[0], np.zeros(len(data), dtype=int))
    channel = after_layers(parameters, programs).channels()[0]
    operations = [(PTM(channel.to_ptm()), range(4))]
    expected = dense_probabilities(data, 0, operations, parameters.spam())
    np.testing.assert_allclose(likelihood.predict(parameters, slice(1))[0][0], expected.ravel())


def test_gradient_over_several_windows():
    rng = np.random.default_rng(3)
    data = random_data(random_layer(9, 2, rng), rng)
    parameters, programs = noisy_model(data.layers[0], rng)
    likelihood = ShallowLikelihood(data, programs[0], np.arange(len(data)) % 2)
    likelihood.rows_per_parameter = 0
    shift = 1e-7 * rng.standard_normal(len(parameters.values))
    above, below = (
        likelihood.loss(replace(parameters, values=parameters.values + sign * shift))
        for sign in (1, -1)
    )
    slope = likelihood.slope(parameters, False).gradient @ shift
    assert slope == pytest.approx((above - below) / 2, rel=1e-4)
