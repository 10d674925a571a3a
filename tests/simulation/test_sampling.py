"""Sampled settings against Aer, which is given the noise operation by operation."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import Kraus
from qiskit_aer import AerSimulator
from reference import brick_layer, mixed_operations
from scipy.stats import chi2

from qiskit_tn_noise import SPAM, Channel, NoiseProfile, TNNoiseError, TNNoiseWarning
from qiskit_tn_noise.simulation import (
    brickwork_layers,
    realistic_noise,
    sample,
    sampling,
    simulate_tomography,
)
from qiskit_tn_noise.simulation.blocks import BlockChain
from qiskit_tn_noise.simulation.exact import noisy_layer, prepared_states
from qiskit_tn_noise.tomography.rotations import (
    BASIS_UNITARIES,
    FRAME_PTMS,
    FRAME_UNITARIES,
    PREPARATION_UNITARIES,
)
from qiskit_tn_noise.tomography.settings import Settings


class Case:
    """One random setting of a noisy layer, and its probabilities from Aer."""

    def __init__(self, layer, depth, strength, form="local"):
        rng, width = np.random.default_rng(depth), layer.num_qubits
        noise = mixed_operations(width, rng, strength)
        readout, flips = rng.uniform(0.01, 0.1, (width, 2)), rng.uniform(0, 0.05, width)
        channel = Channel.from_local(width, noise)
        if form == "mpo":
            channel = Channel(width, mpo_tensors=channel.to_arrays())
        self.profile = NoiseProfile(layer, channel, spam=SPAM.from_readout_errors(readout, flips))
        states, bases, frames = (rng.integers(k, size=width) for k in (4, 3, 24))
        twirls = rng.integers(4, size=(depth + 1, width)) * (depth > 1)
        self.settings = Settings([states], [bases], frames=[frames], depths=depth, twirls=twirls)
        circuit, confusion = QuantumCircuit(width), np.eye(1)
        for site, flip in enumerate(flips):
            operators = [np.sqrt(1 - flip) * np.eye(2), np.sqrt(flip) * np.eye(2)[::-1]]
            circuit.append(Kraus(operators), [site])
            circuit.unitary(PREPARATION_UNITARIES["sic"][states[site]].copy(), site)
        for paulis in twirls[:-1]:
            for site in range(width):
                circuit.pauli("IXYZ"[paulis[site]], [site])
                circuit.unitary(FRAME_UNITARIES[frames[site]].copy(), site)
            circuit.compose(layer, inplace=True)
            for operation, qubits in noise:
                circuit.append(operation, qubits)
        for site, (up, down) in enumerate(readout):
            circuit.pauli("IXYZ"[twirls[-1, site]], [site])
            circuit.unitary(BASIS_UNITARIES[bases[site]].copy(), site)
            confusion = np.kron([[1 - up, down], [up, 1 - down]], confusion)
        circuit.save_probabilities()
        result = AerSimulator(method="density_matrix").run(circuit, shots=1).result()
        self.probabilities = confusion @ result.data()["probabilities"]

    def assert_sampled(self, **options):
        data = sample(self.profile, self.settings, 200_000, 1, **options)
        seen = data.shots.histogram(range(data.num_qubits)[::-1])[0]
        expected = self.probabilities * seen.sum()
        assert chi2.sf(((seen - expected) ** 2 / expected).sum(), len(seen) - 1) > 1e-5


def gappy_layer():
    layer = QuantumCircuit(6)
    layer.rzz(0.7, 0, 1)
    layer.h(2)
    layer.ecr(4, 3)
    return layer


LAYERS = {
    "single": QuantumCircuit(1),
    "odd": brick_layer(5, 1, "cz"),
    "gappy": gappy_layer(),
    "deep": brick_layer(4).compose(brick_layer(4, 1)),
}


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("depth", [0, 1, 5])
def test_every_method(layer, depth):
    case = Case(LAYERS[layer], depth, 8)
    case.assert_sampled()
    case.assert_sampled(max_bond=64)


@pytest.mark.parametrize("depth", [1, 3])
def test_a_channel_that_is_not_made_of_bricks(depth):
    case = Case(brick_layer(4), depth, 8, "mpo")
    case.assert_sampled()
    case.assert_sampled(max_bond=64)


def test_shots_past_the_first_byte():
    profile = realistic_noise(brick_layer(10), pauli=10, seed=1)
    settings = Settings([np.arange(10) % 4], [np.arange(10) % 3])
    seen = sample(profile, settings, 400_000, 2).shots.histogram([9, 8, 7, 6, 0])[0]
    whole = profile.probabilities("badcbadcba", "XZYXZYXZYX")
    expected = whole.reshape(16, 32, 2).sum(axis=1).ravel() * seen.sum()
    assert chi2.sf(((seen - expected) ** 2 / expected).sum(), 31) > 1e-5


def test_the_default_bond_is_far_within_shot_noise_at_depth_32():
    case = Case(brickwork_layers(8, RZZGate(0.9))[0], 32, 1)
    profile, settings = case.profile, case.settings
    blocks = [brick.sites for brick in profile.frozen_layers[0].tile_bricks(profile.graph)]
    tensors, loss = BlockChain(blocks, noisy_layer(profile, 0), sampling.BLOCK_BOND).distribution(
        prepared_states(profile, settings)[0],
        FRAME_PTMS[settings.frames[0]],
        settings.twirls,
        profile.spam.povms[range(8), settings.bases[0]],
    )
    vector = np.ones((1, 1))
    for tensor in tensors:
        vector = (vector @ tensor).reshape(-1, tensor.shape[2])
    distance = np.abs(vector[:, 0] / vector.sum() - case.probabilities).sum() / 2
    assert distance < min(3e-4, np.sqrt(loss))


def test_truncation_is_reported():
    profile = realistic_noise(brick_layer(6), coherent=5, seed=1)
    with pytest.warns(TNNoiseWarning, match="Raise max_bond"):
        data = simulate_tomography(profile, num_settings=4, depths=(16,), max_bond=2, seed=1)
    assert data.metadata["truncation"] > 1e-3


def test_each_setting_gets_its_own_layer_and_depth():
    flip, idle = QuantumCircuit(1), QuantumCircuit(1)
    flip.x(0)
    profile = NoiseProfile([idle, flip], [Channel.from_local(1, [])] * 2)
    depths, layers = [1, 0, 2, 3, 1], [1, 1, 1, 1, 0]
    settings = Settings([[4]] * 5, 2, states="pauli", depths=depths, layer_indices=layers)
    assert sample(profile, settings, 3).outcomes.mean(axis=(1, 2)).tolist() == [1, 0, 0, 1, 0]


def test_seeds_and_refusals():
    profile = realistic_noise(brick_layer(3), seed=1)
    first, again, other = (
        simulate_tomography(profile, num_settings=20, shots=20, seed=seed) for seed in (1, 1, 2)
    )
    assert (first.outcomes == again.outcomes).all()
    assert (first.outcomes != other.outcomes).any()
    with pytest.raises(TNNoiseError, match="4 GiB"):
        sample(profile, first.settings, 10**12)
    with pytest.raises(TNNoiseError, match="on 2 qubits"):
        sample(realistic_noise(brick_layer(2)), first.settings, 10)
