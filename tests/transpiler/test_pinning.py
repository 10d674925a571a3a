"""``PinLayers`` keeps a circuit shallow, and the same unitary at any parameter values."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import CRZGate, qaoa_ansatz
from qiskit.quantum_info import Operator, SparsePauliOp
from transpiler.test_cutting import checked_cut, cut_into, fake, layers_for

from qiskit_tn_noise import PinLayers


def depth(circuit):
    return circuit.depth(lambda item: len(item.qubits) == 2 and item.name != "barrier")


def qaoa(pairs, width, reps):
    terms = [("ZZ", pair, 0.5 + index / 7) for index, pair in enumerate(pairs)]
    return qaoa_ansatz(SparsePauliOp.from_sparse_list(terms, width), reps=reps)


def assert_same_unitary(pinned, circuit, rng):
    assert pinned.parameters == circuit.parameters
    values = rng.uniform(-3, 3, circuit.num_parameters)
    first, second = (Operator(each.assign_parameters(values)) for each in (pinned, circuit))
    assert first.equiv(second)


@pytest.mark.parametrize("order", [range(7), [3, 0, 6, 1, 5, 2, 4]])
def test_commuting_gates_along_a_chain_take_two_layers(order):
    circuit = QuantumCircuit(7)
    circuit.h(range(7))
    circuit.rzz(0.3, list(order[:-1]), list(order[1:]))
    pinned = PinLayers()(circuit)
    assert (depth(circuit), depth(pinned)) == (6, 2)
    assert Operator(pinned).equiv(Operator(circuit))
    assert len(cut_into(pinned).sequence) == 2


def test_an_unpinned_chain_is_cut_as_stored_experiments_and_results_have_it():
    circuit = QuantumCircuit(5)
    circuit.cz(range(4), range(1, 5))
    layers, _ = layers_for(circuit)
    assert len(layers) == len(cut_into(circuit, known_layers=layers).sequence) == 4


@pytest.mark.parametrize("is_ring", [False, True])
def test_a_qaoa_ansatz_takes_two_layers_a_round(is_ring):
    ansatz = qaoa([[q, (q + 1) % 6] for q in range(5 + is_ring)], 6, reps=2)
    pinned = PinLayers()(ansatz)
    assert depth(pinned) == 4
    assert_same_unitary(pinned, ansatz, np.random.default_rng(0))


def test_a_pinned_ansatz_in_fixed_gates_has_two_layers_to_learn():
    pinned = PinLayers()(qaoa([[q, q + 1] for q in range(5)], 6, reps=2))
    isa = transpile(pinned, fake("FakeTorino"), initial_layout=range(3, 9), seed_transpiler=0)
    cut = checked_cut(isa, [0.3, 0.7, 1.1, -0.4], fake("FakeTorino"))
    assert (len(cut.layers), len(cut.sequence)) == (2, 8)


@pytest.mark.parametrize("seed", range(20))
def test_any_unbound_gates_keep_their_meaning(seed):
    rng = np.random.default_rng(seed)
    a, b = ParameterVector("angle", 2)
    angles = [a, b, 2 * a, a + b, a.abs(), 0.4]
    circuit = QuantumCircuit(4)
    for _ in range(16):
        site = rng.integers(3)
        pair = [site, site + 1][:: rng.choice([1, -1])]
        angle = angles[rng.integers(len(angles))]
        name = rng.choice(
            ["rzz", "rzz", "cp", "crz", "crx", "rzx", "rxx", "ryy", "rz", "rx", "open"]
        )
        if name == "open":
            circuit.append(CRZGate(angle, ctrl_state=0), pair)
        else:
            getattr(circuit, name)(angle, *pair[: 1 if name in ("rz", "rx") else 2])
    assert_same_unitary(PinLayers()(circuit), circuit, rng)


def test_an_unbound_delay_stays():
    wait = Parameter("wait")
    circuit = QuantumCircuit(3)
    circuit.cz(0, 1)
    circuit.x(2)
    circuit.delay(wait, 2)
    (delay,) = PinLayers()(circuit).get_instructions("delay")
    assert (delay.params, delay.qubits) == ([wait], (circuit.qubits[2],))
