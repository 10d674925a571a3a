"""Pulse phases and twirls change how a setting runs, and never what it would ideally do."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Statevector
from qiskit_aer import AerSimulator

from qiskit_tn_noise import LayerTomography, TomographyData, simulation
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.tomography import rotations
from qiskit_tn_noise.tomography.design import DEFAULT_DEPTHS, design_settings
from qiskit_tn_noise.tomography.pulses import with_phases


def played(angles, too_far=0.0, tilt=0.0):
    """The gate that three angles give, with pulses that turn too far and about a tilted axis."""
    circuit = QuantumCircuit(1)
    for angle in angles[:2]:
        circuit.rz(angle, 0)
        circuit.ry(tilt, 0)
        circuit.rx(np.pi / 2 + too_far, 0)
        circuit.ry(-tilt, 0)
    circuit.rz(angles[2], 0)
    return Operator(circuit)


def layer_with(gate):
    layer = QuantumCircuit(3)
    layer.rzz(0.6, 2, 1) if gate == "rzz" else getattr(layer, gate)(2, 1)
    return layer


@pytest.mark.parametrize("seed", range(5))
def test_opposite_phases_give_the_same_gate_and_the_opposite_error(seed):
    angles = np.random.default_rng(seed).uniform(-np.pi, np.pi, (1, 3))
    (opposite,) = with_phases(angles, np.ones((1, 1), dtype=bool))
    assert played(opposite).equiv(played(angles[0])) and np.abs(opposite).max() <= np.pi

    def acting(*arguments):
        matrix = played(*arguments).data
        return np.kron(matrix, matrix.conj())

    first, second = (acting(own, 0.01) - acting(own) for own in (angles[0], opposite))
    assert np.abs(first + second).max() < 0.03 * np.abs(first).max()


@pytest.mark.parametrize("gate", ["cx", "cz", "ecr", "rzz"])
def test_circuits_ideally_repeat_their_frame_and_layer(gate):
    layer = layer_with(gate)
    experiment = LayerTomography(layer, AerSimulator(), num_settings=8, depths=(2, 9), seed=1)
    circuits = experiment.circuits()
    assert any(np.any(circuit.metadata["twirls"]) for circuit in circuits)
    assert all(np.any(circuit.metadata["phases"]) for circuit in circuits)
    for circuit in circuits:
        setting, plain = circuit.metadata, QuantumCircuit(3)

        def turn(unitaries, plain=plain):
            for site, unitary in enumerate(unitaries):
                plain.unitary(unitary, [site])

        turn(rotations.PREPARATION_UNITARIES["pauli"][setting["preparations"]])
        for _ in range(setting["depths"]):
            turn(rotations.FRAME_UNITARIES[setting["frames"]])
            plain.compose(layer, inplace=True)
        turn(rotations.BASIS_UNITARIES[setting["bases"]])
        assert Statevector(circuit.remove_final_measurements(inplace=False)).equiv(plain)


def test_the_default_design_is_twins_of_which_the_deep_ones_are_twirled():
    settings = design_settings(
        [Layer(layer_with("cz"))], 300, states="pauli", depths=DEFAULT_DEPTHS
    )
    twins = settings.twins()
    for depth in DEFAULT_DEPTHS[1:]:
        own = settings.select(settings.depths == depth)
        assert twins[settings.depths == depth].mean() == 0.5
        assert own.phases.mean() == 0.5
        assert own.twirls.any() == (depth > 4)


def test_the_papers_protocol_has_no_frames_twirls_or_twins():
    settings = design_settings([Layer(layer_with("cx"))], 300, states="sic", depths=(0, 1), seed=0)
    assert not settings.frames.any() and not settings.twirls.any()
    applied = settings.select(settings.depths == 1)
    assert len(np.unique(np.c_[applied.preparations, applied.bases], axis=0)) > 250


def test_twirls_and_phases_are_saved_and_follow_a_selection(tmp_path):
    true = simulation.realistic_noise(layer_with("cx"), seed=0)
    data = simulation.simulate_tomography(true, num_settings=20, shots=4, depths=(0, 2, 8), seed=0)
    data.save(tmp_path / "data.npz")
    loaded = TomographyData.load(tmp_path / "data.npz")
    np.testing.assert_equal(loaded.settings.arrays(), data.settings.arrays())
    index = np.flatnonzero(data.depths == 8)[3]
    first = int((data.depths[:index] + 1).sum())
    chosen = loaded.select(np.array([index])).settings
    assert chosen.twirls.any()
    np.testing.assert_equal(chosen.twirls, data.settings.twirls[first : first + 9])
    np.testing.assert_equal(chosen.phases, data.settings.phases[first : first + 9])
