import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import CXGate, RXGate, RZXGate
from qiskit.quantum_info import (
    PTM,
    DensityMatrix,
    Kraus,
    Pauli,
    PauliLindbladMap,
    process_fidelity,
    random_quantum_channel,
)
from reference import brick_layer, dense_channel, mixed_operations

from qiskit_tn_noise import SPAM, Channel, NoiseProfile, TNNoiseError
from qiskit_tn_noise.channels.generators import all_terms
from qiskit_tn_noise.channels.parameters import Slot
from qiskit_tn_noise.numerics import lpdo, mpo


def random_operations(n, rng, count=7):
    operations = []
    for _ in range(count):
        width = rng.integers(1, min(n, 2) + 1)
        qubits = rng.permutation(rng.integers(n - width + 1) + np.arange(width)).tolist()
        operations.append((random_quantum_channel(2**width, rank=2, seed=rng), qubits))
    return operations


@pytest.mark.parametrize("seed", range(8))
def test_every_form_agrees_with_the_dense_channel(seed):
    n = 1 + seed % 4
    operations = random_operations(n, np.random.default_rng(seed))
    channel, dense = Channel.from_local(n, operations), dense_channel(n, operations)
    expected = PTM(dense).data.real
    np.testing.assert_allclose(channel.to_ptm().data, expected, atol=1e-10)
    assert channel.process_fidelity() == pytest.approx(process_fidelity(dense))
    assert channel.ptm_element("I" * (n - 1) + "Y", "Z" + "I" * (n - 1)) == pytest.approx(
        expected[2, 3 * 4 ** (n - 1)], abs=1e-12
    )
    assert channel.distance(Channel.from_local(n, [])) == pytest.approx(
        np.sum((expected - np.eye(4**n)) ** 2) / 4**n
    )
    outs, ins, krauses = ([f"{x}{i}" for i in reversed(range(n))] for x in ("k", "b", "kraus"))
    np.testing.assert_allclose(channel.to_mpo().to_dense(outs, ins), expected, atol=1e-10)
    kraus = channel.to_lpdo().to_dense(krauses, outs, ins)
    np.testing.assert_allclose(PTM(Kraus(list(kraus))).data, expected, atol=1e-10)
    purified = Channel(n, kraus_tensors=lpdo.from_bricks(n, channel.bricks))
    np.testing.assert_allclose(purified.to_ptm().data, expected, atol=1e-10)


def test_identity_is_eye_on_every_site():
    for tensor in Channel.from_local(3, []).to_arrays():
        np.testing.assert_allclose(tensor, np.eye(4).reshape(1, 4, 4, 1), atol=1e-14)


def test_inverse_undoes_a_wide_channel():
    channel = Channel.from_local(60, mixed_operations(60, np.random.default_rng(0)))
    product = mpo.multiply(channel.inverse().to_arrays(), channel.to_arrays())
    assert mpo.distance(product, mpo.identity(60)) < 1e-11


def test_singular_channel_is_refused_by_qubit():
    with pytest.raises(TNNoiseError, match=r"singular on qubits \[2\]"):
        Channel.from_local(3, [(PTM(np.diag([1, 0, 0, 1])), [2])]).inverse()


def pauli_error(letters, qubits, rate):
    flip = (1 - np.exp(-2 * rate)) / 2
    matrix = Pauli(letters[::-1]).to_matrix()
    return Kraus([np.sqrt(1 - flip) * np.eye(len(matrix)), np.sqrt(flip) * matrix]), qubits


def test_pauli_lindblad_terms_of_any_range():
    near = [("X", [0], 0.01), ("YZ", [1, 2], 0.02), ("XZ", [3, 2], 0.03), ("Z", [2], 0.04)]
    far = [("XY", [0, 3], 0.05), ("ZXY", [1, 2, 3], 0.06)]
    channel = Channel.from_pauli_lindblad(PauliLindbladMap.from_sparse_list(near + far, 4))
    expected = dense_channel(4, [pauli_error(*term) for term in near + far])
    np.testing.assert_allclose(channel.to_ptm().data, PTM(expected).data, atol=1e-12)
    noise = PauliLindbladMap.from_sparse_list(near, 4)
    back = Channel.from_pauli_lindblad(noise).to_pauli_lindblad()
    assert {(p, *q): r for p, q, r in back.to_sparse_list()} == pytest.approx(
        {(p, *q): r for p, q, r in noise.to_sparse_list()}
    )


def test_terms_mean_what_their_names_say():
    loss = 1 - np.exp(-0.3)
    decay = Kraus([np.diag([1, np.sqrt(1 - loss)]), np.sqrt(loss) * np.eye(2, k=1)])
    for term, operation in {
        "H:IX": (RXGate(0.3), [1]),
        "H:ZX": (RZXGate(0.3), [0, 1]),
        "S:XY": pauli_error("XY", [0, 1], 0.3),
        "T:ZI": (decay, [0]),
    }.items():
        channel = Channel(2, bricks=[Slot(0, (0, 1), (term,)).brick(np.array([0.3]))])
        np.testing.assert_allclose(
            channel.to_ptm().data, PTM(dense_channel(2, [operation])).data, atol=1e-12
        )


def test_bricks_are_physical_and_their_derivatives_right():
    slot = Slot(0, (0, 1), all_terms(2))
    rng = np.random.default_rng(1)
    values, step = rng.exponential(1e-3, len(slot.terms)), rng.normal(size=len(slot.terms)) * 1e-7
    assert Channel(2, bricks=[slot.brick(values)]).to_ptm().is_cptp()
    change = (slot.brick(values + step).ptm - slot.brick(values - step).ptm) / 2
    np.testing.assert_allclose(np.tensordot(step, slot.derivatives(values), 1), change, atol=1e-10)


def test_probabilities_match_a_density_matrix():
    rng = np.random.default_rng(2)
    operations = mixed_operations(3, rng, 10)
    layer = brick_layer(3)
    layer.ecr(2, 1)
    layer.ry(0.4, 0)
    flips = rng.uniform(0, 0.1, (3, 2))
    profile = NoiseProfile(
        layer, Channel.from_local(3, operations), spam=SPAM.from_readout_errors(flips)
    )
    turn = QuantumCircuit(3)
    turn.h(0)
    turn.sdg(1)
    turn.h(1)
    state = DensityMatrix.from_label("1+l").evolve(layer).evolve(dense_channel(3, operations))
    confusion = [np.array([[1 - a, b], [a, 1 - b]]) for a, b in flips]
    confusion = np.kron(confusion[2], np.kron(confusion[1], confusion[0]))
    expected = confusion @ state.evolve(turn).probabilities()
    np.testing.assert_allclose(profile.probabilities("1+l", "ZYX"), expected, atol=1e-12)


def test_bad_layers_are_refused_by_cause():
    measured, unbound, crossed = (QuantumCircuit(4) for _ in range(3))
    measured.measure_all()
    unbound.rx(Parameter("angle"), 0)
    crossed.cx(0, 2)
    for layer, edges, cause in [
        (measured, None, "measure"),
        (unbound, None, "angle"),
        (crossed, [(0, 1)], r"sites \[\(0, 2\)\], which edges lacks"),
        (crossed, [(0, 2), (3, 4)], r"from 0 to 3, not \(3, 4\)"),
        (crossed, [(0, 2), (1, 1)], "two different sites"),
        (crossed, [0, 2], "two different sites"),
        (crossed, "02", "list of pairs"),
    ]:
        with pytest.raises(TNNoiseError, match=cause):
            NoiseProfile(layer, Channel.from_local(4, []), edges=edges)
    with pytest.raises(TNNoiseError, match="two different ones"):
        Channel.from_local(3, [(CXGate(), [2, 2])])
