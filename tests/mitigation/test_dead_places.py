"""A dead place fails the values that depend on it, and no others."""

import numpy as np
import pytest
from mitigation.dense_device import Device
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, DensityMatrix, Statevector
from reference import ring

from experiments.circuits import on
from qiskit_tn_noise import SPAM, TEM, Channel, NoiseProfile, TNNoiseError, TNNoiseWarning
from qiskit_tn_noise.simulation import brickwork_layers

WIDTH = 6
ERASE = PTM(np.diag([1.0] + [0] * 15))


def broken(edges, repeats=6):
    """The coupler (0, 1) erases, qubit 5 is read at random, and the other layer runs first."""
    layers = brickwork_layers(WIDTH, "cz", edges=edges)
    gates = [[[layer.find_bit(q).index for q in g.qubits] for g in layer.data] for layer in layers]
    if [0, 1] in gates[0]:
        layers, gates = layers[::-1], gates[::-1]
    rng = np.random.default_rng(0)
    noise = [
        [
            (ERASE if at == [0, 1] else PTM(np.diag([1] + [rng.uniform(0.96, 0.99)] * 15)), at)
            for at in own
        ]
        for own in gates
    ]
    circuit, state = QuantumCircuit(WIDTH), DensityMatrix.from_label("0" * WIDTH)
    for k in [0] + [1] * repeats:
        part = QuantumCircuit(WIDTH)
        for qubit in range(WIDTH):
            part.ry(rng.uniform(0.1, 0.3), qubit)
        part.barrier(), part.compose(layers[k], inplace=True), part.barrier()
        circuit.compose(part, inplace=True)
        state = state.evolve(part)
        for operation, at in noise[k]:
            state = state.evolve(operation, at)
    spam = SPAM.from_readout_errors([[0, 0]] * 5 + [[0.5, 0.5]])
    profile = NoiseProfile(layers, [Channel.from_local(WIDTH, own) for own in noise], spam=spam)
    probabilities = np.tile(state.probabilities().reshape(2, -1).mean(axis=0), 2)
    counts = {f"{k:06b}": round(2e5 * p) for k, p in enumerate(probabilities)}
    return circuit, profile, counts


@pytest.mark.parametrize("method", ["auto", "sparse", "mps", "mpo"])
@pytest.mark.parametrize("edges", [None, ring(WIDTH)], ids=["chain", "ring"])
def test_after_the_run_the_other_values_are_right(edges, method):
    circuit, profile, counts = broken(edges)
    observables = [on(WIDTH, "Z", q) for q in (0, 3, 5)] + [on(WIDTH, "Z", 3) + on(WIDTH, "Z", 1)]
    tem = TEM(circuit, profile, method=method, max_bond=32)
    with pytest.warns(TNNoiseWarning) as caught:
        result = tem.mitigate(counts, observables)
    (text,) = (str(own.message) for own in caught if "NaN" in str(own.message))
    assert "3 of 4" in text and "[0, 1]" in text and "readout of qubits [5]" in text
    assert text in result.metadata["notes"] and "nan +- inf" in repr(result)
    assert (
        np.isnan(result.data.evs[[0, 2, 3]]).all() and np.isinf(result.data.stds[[0, 2, 3]]).all()
    )
    exact = Statevector(circuit).expectation_value(observables[1]).real
    assert abs(result.metadata["evs_unmitigated"][1] - exact) > 0.02
    # The counts are exact, so what is left is the bias of the terms that Z does not see.
    unmeasured = result.metadata["error_budget"]["unmeasured"][1]
    assert abs(result.data.evs[1] - exact) == pytest.approx(unmeasured, abs=1e-3)
    assert unmeasured < 0.3 * abs(result.metadata["evs_unmitigated"][1] - exact)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("edges", [None, ring(WIDTH)], ids=["chain", "ring"])
def test_before_the_run_all_places_are_named_at_once(edges):
    circuit, profile, counts = broken(edges, repeats=100)
    tem, dead = TEM(circuit, profile), [on(WIDTH, "Z", 0), on(WIDTH, "Z", 5)]
    names = r"qubits \[0, 1\].*readout of qubits \[5\]"
    with pytest.raises(TNNoiseError, match=names):
        tem.pubs([*dead, on(WIDTH, "Z", 3)])
    with pytest.raises(TNNoiseError, match=names):
        tem.mitigate(counts, dead)
    assert tem.dry_run(on(WIDTH, "Z", 3)).shots > 0


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("method", ["auto", "sparse", "mps", "mpo"])
@pytest.mark.parametrize("depth", [20, 315, 400])
@pytest.mark.parametrize("turn", [0.0, 0.1])
def test_a_hopeless_gain_fails_only_its_own_values(turn, depth, method):
    layer, circuit = QuantumCircuit(3), QuantumCircuit(3)
    layer.cz(0, 1)
    for _ in range(depth):
        circuit.rx(turn, 0), circuit.barrier(), circuit.cz(0, 1), circuit.barrier()
    noise = NoiseProfile(layer, Channel.from_local(3, [(PTM(np.diag([1] + [0.1] * 15)), [0, 1])]))
    with pytest.warns(TNNoiseWarning, match=r"too little of the signal on qubits \[0\]"):
        result = TEM(circuit, noise, method=method).mitigate({"000": 50, "001": 50}, ["IIZ", "ZII"])
    assert np.isnan(result.data.evs[0]) and result.data.evs[1] == pytest.approx(1, abs=1e-4)


def test_what_an_erasure_spares_is_mitigated():
    device = Device.random(2, 0, "cz", strength=0)
    device.operations[0] = [(PTM(np.diag([1, 0, 0, 0.9])), [0])]
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    noise = NoiseProfile(device.layers[0], device.profile.channels[0])
    assert TEM(circuit, noise).mitigate({"00": 95, "01": 5}, "IZ").data.evs == pytest.approx(1)
    with pytest.raises(TNNoiseError, match=r"singular on qubits \[0\]"):
        TEM(circuit, noise).pubs("IX")
