"""The transmons' effects that are off by default, against circuits that spell them out."""

import pickle

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from qiskit_aer.noise import depolarizing_error
from simulation.test_transmon_physics import (
    BRANCH,
    Lindblad,
    aer_probabilities,
    agrees,
    counts,
    distance,
    final_state,
    layered,
    make,
    only,
)

from qiskit_tn_noise import TNNoiseError
from qiskit_tn_noise.simulation import TransmonSimulator

KEYS = {
    "memory_phases": ["memory_z", "memory_zz"],
    "memory_noise": ["memory_noise"],
    "error_growth": ["error_growth"],
    "t1_dips": ["t1_dip_chance"],
}
LAYERS = [[(0, 1), (2, 3)], [(0, 1)], [(2, 1)], [(2, 1)], [(2, 3)], [(0, 2)], [(0, 2)]]
# For each of their gates: whether a qubit comes from another coupler, and the layers before it.
SWITCHED = [False, False, False, True, False, True, True, False]
EARLIER = [0, 0, 1, 2, 3, 4, 5, 6]


def with_additions(circuit, add):
    """The circuit with ``add(circuit, number, a, b)`` called ahead of each two-qubit gate."""
    result, number = circuit.copy_empty_like(), 0
    for item in circuit.data:
        if len(item.qubits) == 2:
            add(result, number, *(circuit.find_bit(qubit).index for qubit in item.qubits))
            number += 1
        result.append(item)
    return result


@pytest.mark.parametrize("effect", KEYS)
def test_a_switch_turns_on_its_own_values_and_no_others(effect):
    usual = make("cz", BRANCH)
    once, twice = (make("cz", BRANCH, **{effect: scale}) for scale in (1, 2))
    assert [key for key, own in once.values.items() if own != usual.values[key]] == KEYS[effect]
    for key in KEYS[effect]:
        assert not any(usual.values[key].values())
    assert twice.values == once.scaled(**{effect: 2}).values
    assert once.target["cz"][0, 1].error == usual.target["cz"][0, 1].error


def test_the_usual_sizes():
    values = TransmonSimulator.heron_like(400, seed=2, **dict.fromkeys(KEYS, 1)).values
    for key in KEYS["memory_phases"]:
        assert np.std(list(values[key].values())) == pytest.approx(0.03, rel=0.15)
    assert set(values["memory_noise"].values()) == {0.25}
    assert 32 * values["error_growth"][0, 1] == pytest.approx(0.3)
    assert [chance for chance in values["t1_dip_chance"].values() if chance] == [0.2]


@pytest.mark.parametrize("gate", ["cz", "rzz", "ecr", "cx"])
def test_a_gate_after_one_on_another_coupler_has_phases(gate):
    device = make(gate, BRANCH, **only(memory_phases=1))
    values = device.values

    def add(circuit, number, a, b):
        if SWITCHED[number]:
            circuit.rz(values["memory_z"][a, b], a)
            circuit.rz(values["memory_z"][b, a], b)
            circuit.rzz(values["memory_zz"][min(a, b), max(a, b)], a, b)

    circuit = layered(gate, 4, LAYERS)
    exact = Statevector(with_additions(circuit, add)).data
    assert distance(exact, Statevector(circuit).data) > 1e-2
    assert distance(final_state(device, circuit), exact) < 1e-5
    repeats = layered(gate, 4, [LAYERS[0]] * 4)
    assert distance(final_state(device, repeats), Statevector(repeats).data) < 1e-5


@pytest.mark.parametrize(("memory", "growth"), [(4, 0), (0, 30), (4, 30)])
def test_depolarizing_follows_the_gates_before(memory, growth):
    errors = {(0, 1): 0.02, (1, 2): 0.035, (2, 3): 0.01, (0, 2): 0.025}
    device = make("cz", BRANCH, **only(memory_noise=memory, error_growth=growth))
    circuit = layered("cz", 4, LAYERS)

    def expected(memory, growth):
        def add(noisy, number, a, b):
            error = errors[min(a, b), max(a, b)] * (1 + 0.25 * memory * SWITCHED[number])
            error *= 1 + 0.3 * growth * EARLIER[number] / 32
            noisy.append(depolarizing_error(4 / 3 * error, 2), [a, b])

        return aer_probabilities(with_additions(circuit, add), None)

    observed = counts(device.with_values(gate_noise=errors), circuit, 1_000_000)
    assert agrees(observed, expected(memory, growth))
    assert not agrees(observed, expected(0.7 * memory, 0.7 * growth))


def test_some_shots_have_a_shorter_t1_throughout():
    device = make("cz", 3, **only(relaxation=30))
    circuit = layered("cz", 3, [[(0, 1)], [(2, 1)]] * 3)
    t1 = device.values["t1"]

    def with_rates(first, last):
        changed = device.with_values(t1={0: t1[0] / first, 2: t1[2] / last})
        return Lindblad(changed).probabilities(circuit)

    mixture = sum(
        weight * other_weight * with_rates(first, last)
        for first, weight in ((1, 0.8), (10, 0.2))
        for last, other_weight in ((1, 0.6), (10, 0.4))
    )
    observed = counts(device.with_values(t1_dip_chance={0: 0.2, 2: 0.4}), circuit, 400_000)
    assert agrees(observed, mixture)
    assert not agrees(observed, with_rates(2.8, 4.6))  # the same mean rates in every shot


def test_a_negative_share_is_refused():
    with pytest.raises(TNNoiseError, match="error_growth must be a finite share"):
        make("cz", 2).with_values(error_growth={(0, 1): -0.1})


def test_a_pickle_without_these_values_runs_without_the_effects():
    device = make("cz", BRANCH)
    circuit = layered("cz", 4, LAYERS)
    expected = counts(device, circuit, 500)
    for keys in KEYS.values():
        for key in keys:
            del device._values[key]
    np.testing.assert_array_equal(
        counts(pickle.loads(pickle.dumps(device)), circuit, 500), expected
    )
