"""The covariances between values, against sums that are asked for as one observable."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from mitigation.dense_device import Device
from mitigation.test_error_budget import profile_of, stabilized, uncertain_profile
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from experiments.infinite_shots import infinite_shots
from qiskit_tn_noise import (
    TEM,
    NoiseProfile,
    TEMEstimator,
    TNNoiseError,
    TNNoiseWarning,
    covariance,
)
from qiskit_tn_noise.channels.parameters import SPAM_TERMS, Parameters, Slot
from qiskit_tn_noise.mitigation.budget.covariance import covariance_of
from qiskit_tn_noise.simulation import ProfileSimulator, realistic_noise

A, B = SparsePauliOp(["IZZ", "IIZ"], [1, 0.5]), SparsePauliOp(["IZZ", "ZIZ"], [0.7, -1])
COUNTS = {"000": 500, "011": 300, "110": 120, "001": 50, "111": 30}


@pytest.fixture(autouse=True)
def quietly(unexpected_warnings_fail):
    warnings.simplefilter("ignore", TNNoiseWarning)


def of(*results, parts=("shots", "model", "truncation", "unmeasured")):
    return covariance_of([result._errors for result in results], parts)


def mitigated(observables, profile, depth=4, **options):
    circuit = Device.random(3, 0).circuit(depth, 1)
    return TEM(circuit, profile, **options).mitigate(COUNTS, observables)


@pytest.mark.parametrize("part", ["shots", "model", "unmeasured"])
def test_each_part_gives_the_error_of_a_sum_and_of_a_difference(part):
    result = mitigated([A, B, A + B, A - B], profile_of(uncertain_profile(3, 4, 0)))
    matrix, stds = of(result, parts=[part]), result.metadata["error_budget"][part]
    assert 4 * matrix[0, 1] == pytest.approx(stds[2] ** 2 - stds[3] ** 2, rel=0.02)
    assert matrix[2, 0] + matrix[2, 1] == pytest.approx(stds[2] ** 2, rel=0.02)
    assert stds.min() > 1e-5
    np.testing.assert_allclose(covariance(result).diagonal(), result.data.stds**2)
    assert np.linalg.eigvalsh(covariance(result)).min() > -1e-9


def test_shots_covary_as_their_outcomes_do():
    noise = realistic_noise(Device.random(3, 0).layers, seed=0)
    perfect = NoiseProfile(noise.layers, [own.from_local(3, []) for own in noise.channels])
    bits = np.repeat([[int(bit) for bit in key] for key in COUNTS], list(COUNTS.values()), axis=0)
    exact = np.cov(1 - 2 * bits.T) / len(bits)
    found = covariance(mitigated(["ZII", "IZI", "IIZ"], perfect))
    np.testing.assert_allclose(found, exact, rtol=0.01)


def test_values_of_different_circuits_share_the_model_and_no_shots():
    parameters = uncertain_profile(3, 4, 0)
    profile, shifts = profile_of(parameters), []
    backend = ProfileSimulator(profile, engine="numpy")
    circuits = [Device.random(3, 0).circuit(depth, 1) for depth in (3, 4)]
    for row in [0, *parameters.factor]:
        true = profile_of(replace(parameters, values=parameters.values + row))
        shifts.append([infinite_shots(own, A, true, profile, twirl=True).value for own in circuits])
    shifts = np.subtract(shifts[1:], shifts[0])
    estimator = TEMEstimator(backend, profile, twirl=True, seed=0)
    results = estimator.run([(own, A) for own in circuits], precision=0.005).result()
    exact = shifts.T @ shifts
    np.testing.assert_allclose(of(*results, parts=["model"]), exact, atol=0.1 * exact.max())
    assert of(*results, parts=["shots"])[0, 1] == 0


def test_gradients_and_replicas_meet_on_the_same_draws(monkeypatch):
    profile = profile_of(uncertain_profile(3, 4, 0))
    by_gradient = mitigated([A, B], profile)
    monkeypatch.setattr("qiskit_tn_noise.mitigation.methods.choice.gradient", lambda *_: None)
    matrix = of(by_gradient, mitigated([A, B], profile), parts=["model"])
    correlations = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    assert correlations[0, 2] > 0.99 and correlations[1, 3] > 0.99
    assert of(by_gradient, mitigated(A, profile_of(profile.parameters)), parts=["model"])[0, 2] == 0


def test_twirled_values_covary_as_repeated_runs_do():
    device, runs = Device.random(3, 1), 150
    noise = realistic_noise(device.layers, coherent=9, pauli=0, relaxation=0, seed=3)
    circuit, first = stabilized(device, 6, 4)
    observables = [[SparsePauliOp(first)], [SparsePauliOp([first, "ZZZ"], [1, 2])]]
    estimator = TEMEstimator(ProfileSimulator(noise, engine="numpy"), noise, seed=5, twirl=True)
    (result,) = estimator.run(
        [(circuit, observables, np.empty((runs, 0)))], precision=0.05
    ).result()
    matrix = covariance(result).reshape(2, runs, 2, runs)
    predicted, found = np.einsum("arbr->ab", matrix) / runs, np.cov(result.data.evs)
    # The standard error of a sample's covariance.
    std = np.sqrt((found[0, 0] * found[1, 1] + found[0, 1] ** 2) / runs)
    assert abs(predicted[0, 1] - found[0, 1]) < 3 * std < predicted[0, 1]
    assert not of(result, parts=["shots"]).reshape(matrix.shape)[0, 0, :, 1:].any()


def test_a_pickle_leaves_the_shots_behind():
    circuit = Device.random(3, 0).circuit(2, 1)
    circuit.rx(Parameter("angle"), 0)
    result = TEM(circuit, Device.random(3, 0).profile).mitigate(COUNTS, [A, B], [0.1])
    stored = pickle.dumps(result)
    assert len(stored) < 3000 and covariance(result).shape == (2, 2)
    np.testing.assert_array_equal(pickle.loads(stored).data.stds, result.data.stds)
    with pytest.raises(TNNoiseError, match="pickled"):
        covariance(pickle.loads(stored))


def test_results_that_may_share_shots_unseen_are_refused():
    result = mitigated([A, B], Device.random(3, 0).profile)
    for other in ([result, result], result.data, None):
        with pytest.raises(TNNoiseError, match="one call"):
            covariance(other)


def test_a_whole_call_covaries_as_repeated_calls_with_new_models_do():
    """Each call has other shots, and a model that is off by a draw from its own covariance."""
    device, runs, rng = Device.random(2, 0), 100, np.random.default_rng(0)
    terms = ("S:XI", "S:IX", "S:YY")
    values = np.r_[0.03, 0.02, 0.025, np.zeros(2 * len(SPAM_TERMS))]
    factor = np.eye(3, len(values)) * 0.002
    true = Parameters(2, 1, (Slot(0, (0, 1), terms),), values, None, factor)

    def with_values(values):
        fitted = replace(true, values=values)
        return NoiseProfile(device.layers[0], fitted.channels(), parameters=fitted)

    backend = ProfileSimulator(with_values(values), engine="numpy")
    circuits = [QuantumCircuit(2) for _ in range(2)]
    for circuit, depth in zip(circuits, (2, 4), strict=True):
        for _ in range(depth):
            circuit.cx(0, 1), circuit.barrier()
    pubs = [(circuits[0], ["IZ", "ZZ"]), (circuits[1], "ZI")]
    found, predicted = [], []
    for seed in range(runs):
        noise = with_values(values + rng.standard_normal(3) @ factor)
        result = TEMEstimator(backend, noise, seed=seed).run(pubs, precision=0.015).result()
        found.append(np.hstack([own.data.evs for own in result]))
        predicted.append(covariance(result))
    stds = np.hstack([own.data.stds for own in result])
    np.testing.assert_allclose(predicted[-1].diagonal(), stds**2)
    np.testing.assert_allclose(predicted[-1][:2, :2], covariance(result[0]))
    mean = np.mean(predicted, axis=0)
    std = np.sqrt((np.outer(mean.diagonal(), mean.diagonal()) + mean**2) / runs)
    assert (np.abs(np.cov(np.transpose(found)) - mean) < 3.5 * std).all()
    assert mean[0, 1] > 3.5 * std[0, 1] and mean[1, 2] > 3.5 * std[1, 2]
