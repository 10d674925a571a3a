"""Amplified noise from end to end, on devices that share nothing with the model."""

import json
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from experiments.circuits import exact_value, on
from experiments.devices.statevector_device import StatevectorDevice
from experiments.devices.stim_device import StimDevice, coloured_layers, random_clifford_case
from experiments.scrambling_circuits import chain, grid, kicked_ising, mean_z, random_mirror
from qiskit_tn_noise import (
    TEM,
    Channel,
    NoiseProfile,
    TEMEstimator,
    TNNoiseError,
    TNNoiseWarning,
    covariance,
    plotting,
)


def device_for(colours, seed, strength=1.0, **options):
    edges = [pair for pairs in colours for pair in pairs]
    device = StatevectorDevice(1 + np.max(edges), edges, seed, **options)
    device.strength = strength
    return device


def z_scores(result, circuit, observables):
    exact = [exact_value(circuit, own) for own in observables]
    return (result.data.evs - exact) / result.data.stds


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def ising():
    """A result with sums, values near zero and several bases, and how it came about."""
    circuit, magnetization = kicked_ising(grid(2, 3), 5)
    device = device_for(grid(2, 3), 1, strength=2, angle=0)
    noise = device.pauli_profile(circuit)
    observables = [on(6, letter, qubit) for letter in "XYZ" for qubit in range(6)]
    uneven = on(6, "Z", 0) + on(6, "ZZZZZZ", *range(6)) + 2 * SparsePauliOp("I" * 6)
    observables += [magnetization, uneven]
    estimator = TEMEstimator(None, noise, sampler=device, method="amplified", seed=1)
    (result,) = estimator.run([(circuit, observables)], precision=0.015).result()
    return result, circuit, observables, noise


def test_many_observables_are_within_their_bars(ising):
    result, circuit, observables, _ = ising
    scores = z_scores(result, circuit, observables)
    assert 0.5 < rms(scores) < 1.5 and np.abs(scores).max() < 3.5
    raw = result.metadata["evs_readout_only"] - [exact_value(circuit, o) for o in observables]
    assert rms(raw) > 4 * rms(result.data.stds)
    assert 0.6 < result.metadata["precision_ratio"] < 1.25
    assert set(result.metadata["method"]) == {"amplified"}
    parts = result.metadata["error_budget"]
    assert np.sqrt(sum(part**2 for part in parts.values())) == pytest.approx(result.data.stds)
    assert (parts["extrapolation"] > 0).all()


def test_the_result_keeps_and_plots_each_gain(ising):
    result = ising[0]
    kept = result.metadata["amplification"]
    assert kept["evs"].shape == kept["stds"].shape == (20, len(kept["gains"]))
    assert kept["curve_evs"][:, 0] == pytest.approx(result.data.evs)
    assert (np.diff(kept["evs"][-2]) < 0).all()
    assert kept["evs_tem"][-2] == pytest.approx(result.data.evs[-2], abs=0.05)
    axes = plotting.plot_mitigation(result).axes[2]
    assert axes.get_xlabel() == "noise gain"
    assert any(np.array_equal(line.get_ydata(), kept["curve_evs"][0]) for line in axes.lines)
    assert "extrapolation" in repr(result)


def test_covariances_give_the_bar_of_a_sum(ising):
    result = ising[0]
    matrix = covariance(result)
    assert matrix.diagonal() == pytest.approx(result.data.stds**2)
    assert np.sqrt(matrix[12:18, 12:18].mean()) == pytest.approx(result.data.stds[-2], rel=0.15)


def test_the_shots_serve_other_observables_in_another_process(ising):
    result, circuit, _, noise = ising
    samples = result.samples
    samples.metadata["circuit_metadata"] = json.loads(
        json.dumps(samples.metadata["circuit_metadata"])
    )
    others = [mean_z(6), on(6, "ZZ", 1, 4), on(6, "XX", 0, 1)]
    again = TEM(circuit, noise).mitigate(samples, others)
    assert again.data.evs[0] == pytest.approx(result.data.evs[-2])
    assert np.abs(z_scores(again, circuit, others)).max() < 3.5
    with pytest.warns(TNNoiseWarning, match="do not see"):
        assert TEM(circuit, noise).mitigate(samples, on(6, "XY", 0, 1)).data.stds >= 1
    with pytest.raises(TNNoiseError, match='with amplified noise, so method="mpo"'):
        TEM(circuit, noise, method="mpo").mitigate(samples, others)


@pytest.mark.parametrize("damage", [{"errors": "AAAA"}, {"places": [[0, 1]]}, {"rates": 3}])
def test_a_damaged_record_of_the_errors_is_refused(ising, damage):
    result, circuit, _, noise = ising
    metadata = json.loads(json.dumps(result.samples.metadata))
    metadata["circuit_metadata"]["qiskit_tn_noise_plan"]["insertions"].update(damage)
    with pytest.raises(TNNoiseError, match="plan in the result"):
        TEM(circuit, noise).mitigate(type(result.samples)(result.samples.data, metadata), "Z" * 6)


def test_bars_match_the_scatter_of_repeated_runs():
    circuit, magnetization = random_mirror(chain(4), 12, seed=2)
    device = device_for(chain(4), 2, strength=5, angle=0)
    tem = TEM(circuit, device.pauli_profile(circuit), method="amplified", seed=3)
    observables = [magnetization, on(4, "Z", 0), on(4, "ZZ", 1, 3)]
    runs = [device.run(tem.pubs(observables, shots=4000)).result() for _ in range(30)]
    results = [tem.mitigate(own, observables) for own in runs]
    scores = np.array([(own.data.evs - 1) / own.data.stds for own in results])
    assert 0.75 < rms(scores) < 1.3
    assert np.abs(scores.mean(axis=0)).max() < 3 / np.sqrt(len(runs))
    assert 3600 <= results[0].metadata["shots"] <= 4400


def test_a_sweep_and_a_constant():
    angle = Parameter("angle")
    circuit = QuantumCircuit(4)
    circuit.ry(angle, range(4))
    circuit.compose(kicked_ising(chain(4), 4)[0], inplace=True)
    device = device_for(chain(4), 4, strength=4, angle=0)
    noise = device.pauli_profile(circuit)
    estimator = TEMEstimator(None, noise, sampler=device, method="amplified", seed=4)
    observables, values = [mean_z(4), on(4, "X", 1), SparsePauliOp("IIII", 3)], [0.0, 1.0, 2.5]
    pubs = [
        (circuit, observables[:2] * 3, np.repeat(values, 2)[:, None]),
        (circuit, observables[2], [0]),
    ]
    swept, constant = estimator.run(pubs, precision=0.02).result()
    exact = [
        exact_value(circuit.assign_parameters([v]), o) for v in values for o in observables[:2]
    ]
    assert np.abs((swept.data.evs - exact) / swept.data.stds).max() < 3.5
    assert (constant.data.evs, constant.data.stds) == (3, 0)


def test_noise_that_has_grown_since_the_draws_is_allowed_for():
    circuit, magnetization = random_mirror(chain(4), 16, seed=5)
    device = device_for(chain(4), 5, strength=3, angle=0)
    before = TEM(circuit, device.pauli_profile(circuit), method="amplified", seed=5)
    pubs = before.pubs(magnetization, precision=0.01)
    device.strength = 4.5
    shots = device.run(pubs).result()
    stale = before.mitigate(shots, magnetization).data
    tracked = TEM(circuit, device.pauli_profile(circuit)).mitigate(shots, magnetization)
    assert stale.evs < 1 - 6 * stale.stds
    assert abs(tracked.data.evs - 1) < 3 * tracked.data.stds < 0.08
    assert tracked.metadata["error_budget"]["model"] > 0


def test_learning_first_takes_out_angle_errors_within_the_price_that_was_shown():
    circuit, magnetization = kicked_ising(chain(4), 8, x=0.9)
    observables = [magnetization, on(4, "X", 0), on(4, "Y", 2)]
    device = device_for(chain(4), 6, strength=3, angle=0.015)
    estimator = TEMEstimator(None, sampler=device, method="amplified", seed=6)
    (cost,) = estimator.dry_run([(circuit, observables)], precision=0.015)
    assert cost.learns_first and cost.jobs == 2 and "first only learns" in repr(cost)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The precision")  # the noise is above the forecast
        (result,) = estimator.run([(circuit, observables)], precision=0.015).result()
    assert np.abs(z_scores(result, circuit, observables)).max() < 3.5
    assert result.metadata["shots"] + result.metadata["learning_shots"] <= cost.shots
    assert result.metadata["learning_shots"] == cost.learning_shots
    (later,) = estimator.dry_run([(circuit, observables)], precision=0.015)
    assert later.jobs == 1 and 0 < later.learning_shots < cost.learning_shots / 2
    (result,) = estimator.run([(circuit, observables)], precision=0.015).result()
    assert 1 / 1.5 < result.data.stds.max() / later.error < 1.5


def test_a_clifford_circuit_stays_clifford():
    edges = [(q, q + 1) for q in range(11)]
    circuit, stabilizers = random_clifford_case(coloured_layers(12, edges), 6, 4, seed=7)
    estimator = TEMEstimator(None, sampler=StimDevice(12, edges, 7), method="amplified", seed=7)
    (result,) = estimator.run([(circuit, stabilizers)], precision=0.04).result()
    assert np.abs((result.data.evs - 1) / result.data.stds).max() < 3.5


def test_auto_amplifies_only_where_the_map_does_not_settle():
    device = device_for(chain(12), 8, angle=0, trajectories=4)
    deep, magnetization = random_mirror(chain(12), 24, seed=8)
    shallow, _ = random_mirror(chain(12), 4, seed=8)
    noise = device.pauli_profile(deep)
    estimator = TEMEstimator(None, noise, sampler=device, max_bond=8, seed=8)
    pubs = [(deep, magnetization), (shallow, magnetization)]
    costs = estimator.dry_run(pubs, precision=0.02)
    results = estimator.run(pubs, precision=0.02).result()
    assert [cost.method == "amplified" for cost in costs] == [True, False]
    assert "map settles" in costs[1].method_reason and costs[0].method_reason in repr(costs[0])
    for cost, result in zip(costs, results, strict=True):
        assert result.metadata["method"] == cost.method
        assert result.metadata["method_reason"] == cost.method_reason
        assert abs(result.data.evs - 1) < 3.5 * result.data.stds < 0.1
    with pytest.warns(TNNoiseWarning, match="did not settle"):
        untwirled = TEM(deep, noise, max_bond=8, twirl=False).dry_run(magnetization)
    assert "twirl=False" in untwirled.method_reason


def test_what_cannot_be_amplified_is_refused():
    layer = QuantumCircuit(2)
    layer.crx(0.4, 0, 1)
    noise = NoiseProfile(layer, Channel.from_local(2, []))
    with pytest.raises(TNNoiseError, match="Clifford gates and rzz, and one has crx"):
        TEM(layer, noise, method="amplified").pubs("ZZ")
    with pytest.raises(TNNoiseError, match="needs a twirl"):
        TEM(layer, noise, method="amplified", twirl=False)
    with pytest.raises(TNNoiseError, match="without amplified noise"):
        TEM(layer, noise, method="amplified").mitigate({"00": 100}, "ZZ")


def test_shots_amplified_in_one_light_cone_refuse_another():
    circuit, _ = kicked_ising(chain(12), 1)
    device = device_for(chain(12), 9, angle=0, trajectories=1)
    tem = TEM(circuit, device.pauli_profile(circuit), method="amplified", seed=9)
    shots = device.run(tem.pubs(on(12, "Z", 0), precision=0.05)).result()
    with pytest.raises(TNNoiseError, match="reaches beyond"):
        tem.mitigate(shots, on(12, "Z", 11))


def test_a_dead_coupler_that_the_first_job_finds_fails_only_its_values():
    edges = [(q, q + 1) for q in range(5)]
    device = StimDevice(6, edges, seed=10, dead_couplers=[(0, 1)])
    circuit = QuantumCircuit(6)
    for _ in range(2):
        circuit.cz([0, 2, 4], [1, 3, 5])
        circuit.barrier()
    estimator = TEMEstimator(None, sampler=device, method="amplified", seed=10)
    with pytest.warns(TNNoiseWarning):
        (result,) = estimator.run([(circuit, [on(6, "Z", 0), on(6, "Z", 5)])]).result()
    assert result.data.stds[0] > 1  # infinite, unless tracking takes it for strong rotations
    assert abs(result.data.evs[1] - 1) < 3.5 * result.data.stds[1] < 0.1


def test_shots_without_amplification_get_a_bar_for_the_noise_that_they_met():
    circuit, magnetization = kicked_ising(chain(4), 6)
    device = device_for(chain(4), 11, strength=0, angle=0)
    device.preparation[:] = 0
    pubs = TEM(circuit, device.pauli_profile(circuit), method="amplified", seed=11).pubs(
        magnetization
    )
    device.strength = 5
    tem = TEM(circuit, device.pauli_profile(circuit))
    result = tem.mitigate(device.run(pubs).result(), magnetization)
    assert result.metadata["error_budget"]["extrapolation"] > 0.05
    assert abs(result.data.evs - exact_value(circuit, magnetization)) < 2.5 * result.data.stds
