"""The circuits of a plan: twins with opposite pulses, and flips before readout."""

import numpy as np
import pytest
from mitigation.dense_device import Device
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate
from qiskit.quantum_info import Statevector

from qiskit_tn_noise import TEM
from qiskit_tn_noise.mitigation.measurement.plan import readout_flips
from qiskit_tn_noise.numerics.graph import Graph

PROFILE = Device.random(3, 0, strength=1).profile


def circuits_to_run(twirl):
    circuit, rng = QuantumCircuit(3), np.random.default_rng(0)
    for control in (0, 1, 0, 1):
        for qubit in range(3):
            circuit.u(*rng.uniform(0, 3, 3), qubit)
        circuit.cx(control, control + 1)
        circuit.barrier()
    (pub,) = TEM(circuit, PROFILE, seed=0, twirl=twirl, max_bases=1).pubs("ZZZ", precision=0.03)
    bound = pub.parameter_values.bind_all(pub.circuit.remove_final_measurements(inplace=False))
    return Statevector(circuit).probabilities(), list(bound.ravel()[:32])


def outcomes(circuit, over_rotation, true_last_sheet):
    state = Statevector.from_label("000")
    end = max(k for k, step in enumerate(circuit.data) if len(step.qubits) == 2)
    for k, step in enumerate(circuit.data):
        is_off = step.name == "sx" and not (true_last_sheet and k > end)
        gate = RXGate(np.pi / 2 + over_rotation) if is_off else step.operation
        if step.name != "barrier":
            state = state.evolve(gate, [circuit.find_bit(qubit).index for qubit in step.qubits])
    return state.probabilities()


@pytest.mark.parametrize("twirl", [False, True])
def test_twins_give_the_ideal_outcomes_and_cancel_pulse_errors_to_first_order(twirl):
    exact, circuits = circuits_to_run(twirl)
    flips = readout_flips(Graph.path(3))[: len(circuits)] @ [1, 2, 4] * twirl
    unflipped = np.arange(8) ^ flips[:, None]

    def errors(over_rotation):
        # Twirled twins are flipped oppositely, so their last sheets are not the same gates.
        found = np.array([outcomes(circuit, over_rotation, twirl) for circuit in circuits])
        return np.take_along_axis(found, unflipped, axis=1) - exact

    assert np.abs(errors(0)).max() < 1e-12
    alone = errors(1e-4)
    assert np.abs(alone).max() > 5e-5
    assert np.abs(alone[::2] + alone[1::2]).max() < 1e-6


def test_any_four_neighbours_take_all_their_flips_equally_often():
    flips = readout_flips(Graph.path(11))
    assert np.all(flips[::2] != flips[1::2])
    for first in range(8):
        patterns = flips[:, first : first + 4] @ [1, 2, 4, 8]
        assert np.bincount(patterns).tolist() == [2] * 16
