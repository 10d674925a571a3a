"""On a short chain too, a fit names the dead places and learns the rest."""

import numpy as np
import pytest
from qiskit.quantum_info import PTM

from qiskit_tn_noise import SPAM, Channel, NoiseProfile, TNNoiseWarning, fit, simulation
from qiskit_tn_noise.fitting.local.dead_parts import DeadParts

ERASING = PTM(np.diag([1.0] + [0] * 15))


def device(layers, qubits=(), couplers=()):
    sound = simulation.realistic_noise(layers, seed=1)
    channels = []
    for layer, channel in zip(sound.frozen_layers, sound.channels, strict=True):
        erasing = [(ERASING, pair) for pair in couplers if pair in layer.couplers]
        bricks = [*channel.bricks, *Channel.from_local(sound.num_qubits, erasing).bricks]
        channels.append(Channel(sound.num_qubits, bricks=bricks))
    readout = sound.spam.readout_errors.copy()
    readout[list(qubits)] = 0, 1  # stuck at 0
    return NoiseProfile(layers, channels, spam=SPAM.from_readout_errors(readout, 0.005))


def shots(true, depths=(0, 1, 4)):
    return simulation.simulate_tomography(true, num_settings=120, shots=200, depths=depths, seed=1)


@pytest.mark.parametrize("qubits", [[], [1]])
def test_a_qubit_that_takes_most_gates_with_it_spares_the_last(qubits):
    true = device(simulation.brickwork_layers(4), qubits, [(0, 1), (1, 2)])
    with pytest.warns(TNNoiseWarning, match=r"Dead: .*the couplers \[\(0, 1\), \(1, 2\)\]"):
        noise = fit(shots(true))
    assert DeadParts.of(noise) == (qubits, [(0, (0, 1)), (1, (1, 2))])
    assert noise.report.quality == "good"
    found, real = (
        next(gate for gate in own.fidelities() if gate.qubits == (2, 3)) for own in (noise, true)
    )
    assert abs(found.value - real.value) < 3 * found.std < 0.01


def test_a_dead_qubit_is_named_in_a_layer_of_two_sheets():
    even, odd = simulation.brickwork_layers(3)
    with pytest.warns(TNNoiseWarning, match=r"Dead: the qubits \[0\]\."):
        noise = fit(shots(device([even.compose(odd)], [0]), (0, 1)), model="local")
    assert noise.report.quality == "good"


@pytest.mark.parametrize(
    "parts", [{"qubits": [0, 1, 3]}, {"couplers": [(0, 1), (2, 3)]}], ids=["qubits", "gates"]
)
def test_data_in_which_most_places_look_dead_is_at_fault(parts):
    data = shots(device(simulation.brickwork_layers(4), **parts))
    assert DeadParts.find(data, None) == DeadParts()
