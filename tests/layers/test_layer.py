"""A layer is a value: it never changes, and compares by what it holds."""

import copy
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit.library import PermutationGate
from qiskit.quantum_info import random_unitary

from qiskit_tn_noise import Channel, NoiseProfile, TNNoiseError
from qiskit_tn_noise.layers import Layer, check_layers
from qiskit_tn_noise.numerics.graph import Graph


def circuit_of_gates(angle=0.3, register="q"):
    circuit = QuantumCircuit(QuantumRegister(5, register))
    circuit.cx(1, 0)
    circuit.rzz(angle, 2, 3)
    circuit.delay(2, 4, "us")
    return circuit


def test_a_layer_does_not_follow_the_circuits_that_it_took_or_gave():
    circuit = circuit_of_gates()
    layer = Layer(circuit)
    circuit.cz(3, 4)
    layer.to_circuit().cz(1, 2)
    assert layer.couplers == ((0, 1), (2, 3))
    assert layer.blocks == ((0, 1), (2, 3), (4,))
    for array in (layer.bricks[0].ptm, layer.gates[0][1]):
        with pytest.raises(ValueError, match="read-only"):
            array[0, 0] = 2


def test_layers_compare_by_their_operations():
    layer = Layer(circuit_of_gates())
    same = [Layer(circuit_of_gates(0.3 + 1e-13, "other")), Layer.decode(layer.encode())]
    assert {layer, *same} == {layer}
    assert layer != Layer(circuit_of_gates(0.3001))
    assert Layer(QuantumCircuit(2)) != Layer(QuantumCircuit(3))


def test_the_digest_is_the_one_that_released_files_hold():
    assert Layer(circuit_of_gates()).digest == "f4360f53d87c5724"


def test_what_was_derived_is_not_pickled():
    layer = Layer(circuit_of_gates())
    size = len(pickle.dumps(layer))
    assert layer.twirl(Graph.path(5)) is layer.twirl(Graph.path(5))
    assert len(pickle.dumps(layer)) == size
    assert pickle.loads(pickle.dumps(layer)) == layer


def test_a_layer_is_checked_as_its_circuit_would_be():
    circuit = QuantumCircuit(3, 1)
    circuit.append(PermutationGate([1, 0, 2]), [0, 1, 2])
    assert check_layers(Layer(circuit))[0].count_ops() == {"swap": 1}
    circuit.measure(0, 0)
    with pytest.raises(TNNoiseError, match="unitary"):
        check_layers(Layer(circuit))


def test_a_profile_keeps_its_layers_until_a_user_edits_their_circuits():
    circuit = circuit_of_gates()
    circuit.unitary(random_unitary(2, seed=1), [4])
    profile = NoiseProfile(circuit, Channel(5, bricks=[]))
    (layer,) = profile.frozen_layers
    assert profile.layers == [circuit]
    assert profile.frozen_layers[0] is layer
    twin = copy.deepcopy(profile)
    twin.layers[0].cz(3, 4)
    assert twin.frozen_layers[0].couplers == (*layer.couplers, (3, 4))
    assert profile.frozen_layers[0] is layer


def test_a_pickle_that_holds_only_circuits_has_layers():
    profile = NoiseProfile(circuit_of_gates(), Channel(5, bricks=[]))
    state = {"layers": profile.layers, **vars(profile)}
    del state["_frozen_layers"]
    old = NoiseProfile.__new__(NoiseProfile)
    vars(old).update(state)
    assert old.frozen_layers == profile.frozen_layers
    assert np.isclose(old.probabilities("00000", "ZZZZZ")[0], 1)
