"""The simulators on graphs too wide for a density matrix, against one on their parts or Aer."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
from reference import grid

from qiskit_tn_noise import TNNoiseError, TNNoiseWarning
from qiskit_tn_noise.execution import aer
from qiskit_tn_noise.execution.local import LocalSampler
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.simulation import (
    ProfileSimulator,
    brickwork_layers,
    choice,
    kyiv_noise,
    realistic_noise,
    sample,
    simulate_tomography,
)
from qiskit_tn_noise.transpiler import Template

EDGES = grid(2, 3)
LAYERS = brickwork_layers(6, "cz", edges=EDGES)


def scores(first, second):
    """How far two tables of counts differ, as chi-squared for each well-filled cell."""
    filled = first + second > 20
    return np.mean((first - second)[filled] ** 2 / (first + second)[filled])


def test_shots_drawn_gate_by_gate_have_the_exact_pairs(monkeypatch):
    noise = realistic_noise(LAYERS[:2], edges=EDGES, seed=1)
    exact = simulate_tomography(noise, num_settings=20, shots=20_000, depths=(0, 1, 4, 8), seed=1)
    monkeypatch.setattr(choice, "WIDEST_DENSE_SETTING", 0)
    drawn = sample(noise, exact.settings, 20_000, seed=2)
    assert "approximation" in drawn.metadata and "approximation" not in exact.metadata
    for sites in [*EDGES, (0, 1, 3, 4), (1, 2, 4, 5)]:
        assert scores(exact.shots.histogram(sites), drawn.shots.histogram(sites)) < 1.3


def counts(backend, circuit, shots=40_000):
    found = backend.run(circuit, shots=shots, seed_simulator=shots).result().get_counts()
    return np.array([found.get(f"{outcome:06b}", 0) for outcome in range(64)])


def layered(layers, angle):
    circuit = QuantumCircuit(6)
    for step, layer in enumerate(layers):
        circuit.sx(range(step % 2, 6, 1 + step % 3))
        circuit.rz(angle, range(0, 6, 2))
        circuit.barrier()
        circuit.compose(layer, inplace=True)
        circuit.barrier()
    circuit.sx(range(6))
    circuit.measure_all()
    return circuit


@pytest.mark.parametrize(
    ("make_noise", "layers", "angle", "shots"),
    [
        (kyiv_noise, LAYERS * 2, np.pi / 2, 40_000),
        (realistic_noise, LAYERS[:1] * 4, 0.3, 40_000),
        (realistic_noise, LAYERS, 0.3, 3000),
    ],
    ids=["stim", "repeats", "state vector"],
)
def test_each_method_for_wide_graphs_follows_the_density_matrix(
    make_noise, layers, angle, shots, monkeypatch
):
    backend = ProfileSimulator(make_noise(LAYERS, edges=EDGES, seed=1), engine="numpy")
    circuit = layered(layers, angle)
    exact = counts(backend, circuit, shots + 1)
    monkeypatch.setattr(choice, "WIDEST_DENSE_STATE", 0)
    assert scores(exact, counts(backend, circuit, shots)) < 1.6


def test_wider_lattices_run_in_parts_or_twirled_or_not_at_all():
    edges = grid(5, 5)
    layers = brickwork_layers(25, "cz", edges=edges)
    backend = ProfileSimulator(realistic_noise(layers, pauli=0, relaxation=0, edges=edges, seed=1))
    part = QuantumCircuit(25, 3)
    part.sx([6, 7, 12])
    part.cz(7, [6, 12])
    part.rz(0.7, 7)
    part.sx([6, 7])
    ideal = Statevector(_narrowed(part)).probabilities([6, 7, 12])
    part.measure([6, 7, 12], range(3))
    with pytest.warns(TNNoiseWarning, match="no gates connect"):
        found = backend.run(part, shots=4000, seed_simulator=1).result().get_counts()
    np.testing.assert_allclose(
        [found.get(f"{k:03b}", 0) / 4000 for k in range(8)], ideal, atol=0.04
    )

    whole = QuantumCircuit(25)
    for layer in layers:
        whole.compose(layer, inplace=True)
        whole.barrier()
    with pytest.warns(TNNoiseWarning, match="twirled"):
        found = (
            backend.run(whole.measure_all(inplace=False), seed_simulator=1).result().get_counts()
        )
    assert max(found, key=found.get) == "0" * 25
    whole.rz(0.1, 0)
    with pytest.raises(TNNoiseError, match="connect 25 qubits"):
        backend.run(whole.measure_all(inplace=False)).result()


def _narrowed(circuit):
    narrow = QuantumCircuit(13)
    for item in circuit.data:
        narrow.append(item.operation, [circuit.find_bit(qubit).index for qubit in item.qubits])
    return narrow


@pytest.mark.parametrize(
    "backend", [FakeGuadalupeV2(), AerSimulator.from_backend(FakeGuadalupeV2())]
)
@pytest.mark.parametrize("joined", [False, True])
def test_the_engine_for_sweeps_draws_what_aer_does(backend, joined, monkeypatch):
    first, second = QuantumCircuit(5), QuantumCircuit(5)
    first.cx([1, 3], [0, 4])
    if joined:
        second.cx([2, 1], [1, 3])
    template = Template([Layer(first), Layer(second)] * 4, [0, 1, 4, 2, 3], backend)
    angles = np.random.default_rng(1).uniform(-3, 3, (4, template.circuit.num_parameters))
    pubs = [(template.circuit, angles, 30_000)]

    def histograms(seed):
        results = LocalSampler(backend, seed).run(pubs).result()
        outcomes = np.concatenate([result.data.meas.array[..., 0] for result in results])
        return np.array([np.bincount(row, minlength=32) for row in outcomes])

    assert aer.sweep_engine_for(backend, pubs[0][0], len(pubs[0][1]), {}) is not None
    quick = histograms(1)
    monkeypatch.setattr(aer, "_FEWEST_FOR_SWEEP_ENGINE", 5)
    assert scores(quick, histograms(2)) < 1.5
