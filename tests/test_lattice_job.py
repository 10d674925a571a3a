"""The main job on a square lattice, whose shots Stim draws."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from reference import grid

from experiments.devices.stim_device import StimDevice, coloured_layers, random_clifford_case
from experiments.harness import rms
from qiskit_tn_noise import (
    LayerTomography,
    NoiseCheck,
    TEMEstimator,
    TNNoiseError,
    TNNoiseWarning,
    fit,
)
from qiskit_tn_noise.experiment.records import read_records
from qiskit_tn_noise.fitting.likelihood.window_likelihood import is_lattice

EDGES = grid(3, 5)
LAYERS = coloured_layers(15, EDGES)


def measured(device, layers=LAYERS, **options):
    experiment = LayerTomography(layers, edges=EDGES, seed=1, **options)
    results = experiment.run(sampler=device, analysis=None).block_for_results()
    return read_records(results.data(), results.metadata)


def stabilizers(device, noise, circuit, observables):
    estimator = TEMEstimator(None, noise, sampler=device, seed=1)
    return estimator.run([(circuit, observables)], precision=0.01).result()[0]


@pytest.fixture(scope="module")
def learned():
    device = StimDevice(15, EDGES, seed=1)
    data = measured(device, num_settings=240)
    assert is_lattice(data.graph, data.frozen_layers)
    return device, fit(data)


def test_stabilizers_are_within_their_bars(learned):
    device, noise = learned
    assert noise.report.quality == "good" and noise.edges == EDGES
    result = stabilizers(device, noise, *random_clifford_case(LAYERS, 8, 15, seed=1))
    assert rms(result.metadata["evs_unmitigated"] - 1) > 0.25
    assert rms(result.data.evs - 1) < 0.02
    assert 0.4 < rms((result.data.evs - 1) / result.data.stds) < 1.6


def test_the_whole_profile_serves_a_circuit_on_a_part(learned):
    device, noise = learned
    star = QuantumCircuit(15)
    star.h([7, 2, 6, 8, 12])
    star.cz(7, [2, 6, 8, 12])
    observable = SparsePauliOp.from_sparse_list([("XZZZZ", [7, 2, 6, 8, 12], 1)], 15)
    with pytest.warns(TNNoiseWarning, match="assembled"):
        result = stabilizers(device, noise, star, observable)
    assert abs(result.data.evs - 1) < 3 * result.data.stds < 0.08


def test_a_check_tells_the_same_device_from_another(learned):
    device, noise = learned
    for sampler, quality in ((device, "good"), (StimDevice(15, EDGES, seed=2), "bad")):
        results = NoiseCheck(noise, seed=1).run(sampler=sampler).block_for_results()
        assert results.artifacts("report").data.quality == quality


def graph_state():
    circuit = QuantumCircuit(15)
    circuit.h(range(15))
    for layer in LAYERS:
        circuit.barrier()
        circuit.compose(layer, inplace=True)
    return circuit


def around(qubit):
    """A stabilizer of the graph state."""
    neighbours = [a + b - qubit for a, b in EDGES if qubit in (a, b)]
    term = "X" + "Z" * len(neighbours), [qubit, *neighbours], 1
    return SparsePauliOp.from_sparse_list([term], 15)


def test_one_job_follows_couplers_that_die_and_come_back():
    noise = None
    pubs = [(graph_state(), [around(7), around(11)])]
    for dead in ([(0, 1)], [(3, 4)], []):
        device = StimDevice(15, EDGES, seed=3, dead_couplers=dead)
        estimator = TEMEstimator(None, noise, sampler=device, track_drift=True, seed=len(dead))
        with warnings.catch_warnings(record=True, action="always") as said:
            (result,) = estimator.run(pubs, precision=0.02).result()
        noise = estimator.noise
        assert [tuple(gate[1:]) for gate in noise.report.details.get("dead_gates", [])] == dead
        assert any("Dead" in str(own.message) for own in said) == bool(dead)
        assert noise.report.quality == "good"
        assert (np.abs(result.data.evs - 1) < 3.5 * result.data.stds).all()
        assert result.data.stds.max() < 0.04


def test_dead_parts_are_named_and_spare_their_neighbours():
    device = StimDevice(15, EDGES, seed=3, dead_couplers=[(0, 1)], dead_qubits=[10])
    with pytest.warns(
        TNNoiseWarning, match=r"Dead: the qubits \[10\] and the couplers \[\(0, 1\)\]"
    ):
        noise = fit(measured(device, num_settings=180))
    assert noise.report.quality == "good" and "Dead" in repr(noise)
    circuit = graph_state()
    result = stabilizers(device, noise, circuit, [around(7), around(12), around(3)])
    assert (np.abs(result.data.evs - 1) < 3 * result.data.stds).all()
    assert result.data.stds.max() < 0.02
    with pytest.raises(TNNoiseError, match=r"singular on qubits \[0, 1\]"):
        stabilizers(device, noise, circuit, around(1))
    with pytest.raises(TNNoiseError, match=r"readout of qubits \[10\]"):
        stabilizers(device, noise, circuit, around(11))


def test_workers_share_the_windows_and_change_nothing():
    data = measured(StimDevice(15, EDGES, seed=1), LAYERS[:1], num_settings=48, depths=(0, 1, 8))

    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *arguments, **options):
            self.tasks += 1
            return super().submit(*arguments, **options)

    with warnings.catch_warnings(action="ignore"):
        alone = fit(data).parameters
        with Counting(2) as threads:
            shared = [fit(data, executor=threads).parameters]
        with Client(processes=False, dashboard_address=None, protocol="inproc://") as client:
            shared.append(fit(data, executor=client.get_executor()).parameters)
    assert threads.tasks > 10
    for parameters in shared:
        np.testing.assert_array_equal(parameters.values, alone.values)
        np.testing.assert_array_equal(parameters.factor, alone.factor)
