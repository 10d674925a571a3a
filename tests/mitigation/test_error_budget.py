"""Each part of the error against the scatter or bias that it stands for."""

from dataclasses import replace

import numpy as np
import pytest
from mitigation.dense_device import Device, ideal, modify
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, Operator, Pauli, SparsePauliOp

from experiments.infinite_shots import infinite_shots
from qiskit_tn_noise import TEM, NoiseProfile, TEMEstimator, TNNoiseWarning
from qiskit_tn_noise.channels.parameters import SPAM_TERMS, Parameters, Slot
from qiskit_tn_noise.mitigation.budget import model
from qiskit_tn_noise.mitigation.observable import vectors
from qiskit_tn_noise.simulation import ProfileSimulator, brickwork_layers, realistic_noise


def stabilized(device, depth, seed):
    circuit = device.circuit(depth, seed, clifford=True)
    start = Pauli("Z" * circuit.num_qubits)
    return circuit, start.evolve(Clifford.from_operator(Operator(circuit)), frame="s")


@pytest.mark.parametrize("kind", ["untwirled", "twirled", "twirls dominate", "many bases"])
def test_errors_match_the_scatter_of_repeated_runs(kind):
    device, runs = Device.random(3, 1), 120
    circuit, observable = device.circuit(4, 2), SparsePauliOp(["ZZI", "IZZ", "XIX"], [1, 0.6, -0.5])
    if kind == "many bases":
        observable = SparsePauliOp([a + b + c for a in "XYZ" for b in "XYZ" for c in "XZ"]) / 4
    if kind == "twirls dominate":
        noise = realistic_noise(device.layers, coherent=9, pauli=0, relaxation=0, seed=3)
        (circuit, observable), backend = (
            stabilized(device, 6, 4),
            ProfileSimulator(noise, engine="numpy"),
        )
    else:
        noise, backend = device.profile, device.backend
    tem = TEMEstimator(backend, noise, seed=5, twirl=kind != "untwirled")
    (result,) = tem.run([(circuit, observable, np.empty((runs, 0)))], precision=0.03).result()
    errors = result.data.evs - ideal(circuit, observable)
    ratio = np.sqrt(np.mean(errors**2) / np.mean(result.data.stds**2))
    # The ratio scatters by 1 / sqrt(2 runs) = 0.065.
    assert 0.75 < ratio < 1.2
    bias = result.metadata["error_budget"]["unmeasured"].max()
    assert abs(errors.mean()) < 3.5 * errors.std() / runs**0.5 + bias


def test_precision_holds_for_terms_that_fluctuate_together():
    device, circuit = Device.random(4, 0, strength=0.3), QuantumCircuit(4)
    circuit.h([0, 2]), circuit.cx([0, 2], [1, 3])
    total = SparsePauliOp(["IIIZ", "IIZI", "IZII", "ZIII"])
    assert ideal(circuit, total @ total) == pytest.approx(8)  # twice that of independent terms
    (result,) = (
        TEMEstimator(device.backend, device.profile, seed=0)
        .run([(circuit, total)], precision=0.02)
        .result()
    )
    assert result.data.stds == pytest.approx(0.02, rel=0.15)


def test_unmeasured_terms_are_measured_or_owned():
    device = Device.random(4, 1, strength=4)
    circuit, observable = device.circuit(6, 3), Pauli("IZXI")
    exact, errors = ideal(circuit, observable), []
    with pytest.warns(TNNoiseWarning, match="not measured"):
        tem = TEMEstimator(device.backend, device.profile, seed=0, twirl=False, max_bases=0)
        errors += tem.run([(circuit, observable)], precision=0.003).result()
    tem = TEMEstimator(device.backend, device.profile, seed=0, twirl=False)
    errors += tem.run([(circuit, observable)], precision=0.005).result()
    few, many = (result.metadata["error_budget"] for result in errors)
    assert abs(errors[0].data.evs - exact) == pytest.approx(few["unmeasured"], abs=4 * few["shots"])
    assert few["unmeasured"] > 4 * few["shots"] and many["unmeasured"] < 0.0025
    assert abs(errors[1].data.evs - exact) < 4 * errors[1].data.stds < 0.025
    assert errors[0].data.stds == pytest.approx(np.linalg.norm(list(few.values())))


def test_deep_circuits_are_twirled_and_shallow_ones_need_not_be():
    device = Device.random(5, 2, strength=1)
    shallow, deep = (
        TEM(circuit, device.profile).dry_run(observable, precision=precision)
        for (circuit, observable), precision in [
            (stabilized(device, 1, 0), 0.03),
            (stabilized(device, 24, 0), 0.01),
        ]
    )
    assert deep.twirled and not shallow.twirled


def test_a_weight_20_observable_is_affordable():
    layers, circuit = brickwork_layers(20, "cz"), QuantumCircuit(20)
    noise = realistic_noise(layers, seed=0)
    (
        circuit.h(range(20)),
        circuit.compose(layers[0], inplace=True),
        circuit.compose(layers[1], inplace=True),
    )
    observable = Pauli("Z" * 20).evolve(Clifford(circuit), frame="s")
    assert (observable.x | observable.z).all()
    tem = TEMEstimator(ProfileSimulator(noise, engine="numpy"), noise, seed=0)
    (result,) = tem.run([(circuit, observable)], precision=0.04).result()
    assert result.metadata["shots"] < 15_000 and result.metadata["evs_unmitigated"] < 0.4
    assert abs(result.data.evs - 1) < 4 * result.data.stds < 0.2


def uncertain_profile(width, rank, seed):
    rng, terms = np.random.default_rng(seed), ("S:XI", "S:ZZ", "S:YX", "H:ZZ", "H:IX", "T:IZ")
    slots = [Slot(layer, (k, k + 1), terms) for layer in (0, 1) for k in range(width - 1)]
    values = rng.uniform(0.002, 0.02, len(slots) * len(terms) + width * len(SPAM_TERMS))
    factor = rng.normal(0, 1e-4, (rank, len(values)))
    return Parameters(width, 2, tuple(slots), values, None, factor)


def profile_of(parameters):
    layers = brickwork_layers(parameters.num_qubits)
    return NoiseProfile(
        layers, parameters.channels(), spam=parameters.spam(), parameters=parameters
    )


@pytest.mark.parametrize("twirl", [False, True])
def test_model_share_is_the_response_to_the_devices_parameters(twirl):
    parameters = uncertain_profile(3, 4, 0)
    circuit, observable = Device.random(3, 0).circuit(5, 1), SparsePauliOp(["XYZ", "IZI"])
    learned, shifts = profile_of(parameters), []
    for row in parameters.factor:
        true = profile_of(replace(parameters, values=parameters.values + row))
        found = infinite_shots(circuit, observable, true, learned, twirl=twirl)
        shifts.append(found.value - ideal(circuit, observable))
    assert found.model_std == pytest.approx(np.linalg.norm(shifts), rel=0.05)


@pytest.mark.parametrize(("method", "clifford"), [("auto", True), ("mps", False), ("mpo", False)])
def test_replicas_of_wide_circuits_agree_with_the_gradient(method, clifford, monkeypatch):
    device, profile = Device.random(4, 0), profile_of(uncertain_profile(4, 30, 1))
    circuit, observable = stabilized(device, 4, 2) if clifford else (device.circuit(3, 2), "IZXI")
    noisy, found = modify(circuit, observable, profile, twirl=True, method=method)
    arguments = (
        noisy,
        found,
        np.ones(len(found.prediction.means), dtype=bool),
        found.prediction.means,
    )
    exact = model.fit_error(*arguments).std
    arguments = (
        noisy,
        replace(found, prediction=found.prediction._replace(means=None)),
        *arguments[2:],
    )
    monkeypatch.setattr(vectors, "WIDEST_DENSE_OBSERVABLE", 0)
    monkeypatch.setattr(model, "NETWORK_REPLICAS", 48)
    assert model.fit_error(*arguments).std == pytest.approx(exact, rel=0.3)
