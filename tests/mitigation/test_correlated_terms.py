"""A plan meets its precision for terms that fluctuate together, and pays no more for others."""

import warnings
from itertools import product

import pytest
from mitigation.dense_device import Device
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, Pauli, SparseObservable, SparsePauliOp

from qiskit_tn_noise import TEM, TEMEstimator, TNNoiseWarning
from qiskit_tn_noise.mitigation.observable import vectors
from qiskit_tn_noise.simulation import (
    ProfileSimulator,
    brickwork_layers,
    kyiv_noise,
    realistic_noise,
)
from qiskit_tn_noise.transpiler import cut_circuit


def reached(circuit, observable, noise, precision=0.01, **options):
    """The error that shots leave, over the precision."""
    backend = ProfileSimulator(noise, engine="numpy")
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):
        estimator = TEMEstimator(backend, noise, seed=0, **options)
        (result,) = estimator.run([(circuit, observable)], precision=precision).result()
    return result.metadata["precision_ratio"]


def on_each(width, letters, weight):
    places = [range(q, q + len(letters)) for q in range(width + 1 - len(letters))]
    return SparsePauliOp.from_sparse_list([(letters, at, weight) for at in places], width)


def ghz(width, turn=0.0):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    circuit.ry(turn, range(width))
    return circuit


@pytest.mark.parametrize("method", ["auto", "sparse", "mps", "mpo"])
@pytest.mark.parametrize("is_wide", [False, True])
def test_a_projector(method, is_wide, monkeypatch):
    if is_wide:
        monkeypatch.setattr(vectors, "WIDEST_DENSE_OBSERVABLE", 0)
    noise, circuit = realistic_noise(brickwork_layers(8), seed=1), QuantumCircuit(8)
    circuit.ry(0.3, range(8)), circuit.x([1, 6])
    circuit.cx([0, 2, 4, 6], [1, 3, 5, 7])
    ratio = reached(circuit, "11000010", noise, method=method, max_bond=32, twirl=True)
    assert 0.8 < ratio < 1.2


@pytest.mark.parametrize("method", ["auto", "mps", "mpo"])
def test_the_magnetization_of_a_wide_ghz_state(method):
    circuit = ghz(12, 0.2)
    noise = kyiv_noise(cut_circuit(circuit).layers, seed=1)
    assert 0.8 < reached(circuit, on_each(12, "Z", 1 / 12), noise, 0.02, method=method) < 1.2


def test_a_correlated_part_in_a_basis_of_its_own():
    circuit = ghz(8)
    noise = kyiv_noise(cut_circuit(circuit).layers, seed=1)
    observable = on_each(8, "Z", 0.03) + on_each(8, "X", 0.2) + on_each(8, "Y", 0.1)
    assert 0.8 < reached(circuit, observable, noise) < 1.2


def shots_for(circuit, observable, noise, **options):
    return TEM(circuit, noise, progress=False, **options).dry_run(observable, precision=0.002).shots


def test_hundreds_of_terms_that_all_agree():
    """Z strings of odd weight are all +1 or all -1 in a GHZ state, so their mean has variance 1."""
    labels = ["".join(own) for own in product("IZ", repeat=10) if own.count("Z") % 2]
    noise = kyiv_noise(cut_circuit(ghz(10)).layers, rates=[])
    shots = shots_for(ghz(10), SparsePauliOp(labels) / len(labels), noise)
    assert shots == pytest.approx(1 / 0.002**2, rel=0.1)


@pytest.mark.parametrize("turn", [0.0, 0.4], ids=["Clifford", "rotated"])
def test_hundreds_of_independent_terms_cost_no_more(turn):
    width, circuit = 200, QuantumCircuit(200)
    circuit.ry(turn, range(width))
    circuit.cz(range(0, width, 2), range(1, width, 2))
    noise = kyiv_noise(cut_circuit(circuit).layers, rates=[])
    shots = shots_for(circuit, on_each(width, "Z", 0.1), noise)
    assert shots == pytest.approx(width * 0.1**2 / 0.002**2, rel=0.1)


def test_a_sum_of_stabilizers():
    circuit = QuantumCircuit(14)
    circuit.h(range(14))
    for layer in brickwork_layers(14, "cz"):
        circuit.compose(layer, inplace=True)
    starts = ["".join(own) for own in product(["II", "IZ"], repeat=7)]
    terms = [Pauli(own).evolve(Clifford(circuit), frame="s") for own in starts]
    noise = realistic_noise(brickwork_layers(14, "cz"), seed=3)
    assert 0.8 < reached(circuit, SparsePauliOp(terms) / len(terms), noise) < 1.2


@pytest.mark.parametrize("method", ["sparse", "mpo"])
def test_a_circuit_that_cannot_be_simulated(method, monkeypatch):
    monkeypatch.setattr(vectors, "WIDEST_DENSE_OBSERVABLE", 0)
    device = Device.random(7, 0, strength=0.1)
    half = device.circuit(7, 1)
    options = {"method": method, "max_bond": 48 if method == "sparse" else 4, "twirl": True}
    echo = SparsePauliOp.from_sparse_observable(SparseObservable("0" * 7))
    assert 0.5 < reached(half.compose(half.inverse()), echo, device.profile, **options) < 1.2
    total = on_each(7, "Z", 1 / 7)
    assert 0.8 < reached(device.circuit(14, 1), total, device.profile, **options) < 1.2
