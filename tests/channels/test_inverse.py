import numpy as np
import pytest
from qiskit.circuit.library import SwapGate
from qiskit.quantum_info import PTM
from reference import dense_channel, mixed_operations

from qiskit_tn_noise import Channel, TNNoiseError, TNNoiseWarning
from qiskit_tn_noise.numerics import lpdo, mpo, mpo_inverse


def as_lpdo(num_qubits, operations):
    bricks = Channel.from_local(num_qubits, operations).bricks
    return Channel(num_qubits, kraus_tensors=lpdo.from_bricks(num_qubits, bricks))


@pytest.mark.parametrize(("width", "strength"), [(1, 1), (2, 30), (3, 1), (4, 10)])
def test_inverse_matches_dense(width, strength):
    operations = mixed_operations(width, np.random.default_rng(width), strength)
    found = as_lpdo(width, operations).inverse()
    product = PTM(dense_channel(width, operations)).data.real @ found.to_ptm().data.real
    residual = np.sum((product - np.eye(4**width)) ** 2) / 4**width
    assert residual < 2e-9 * found.num_qubits
    assert found.residual == pytest.approx(residual, abs=1e-13)


def test_long_chain_matches_the_exact_inverse():
    operations = mixed_operations(12, np.random.default_rng(1))
    found = as_lpdo(12, operations).inverse()
    assert found.residual < 2e-9 * found.num_qubits
    assert found.distance(Channel.from_local(12, operations).inverse()) < 5e-8


def test_small_bond_reports_its_true_residual():
    channel = as_lpdo(6, mixed_operations(6, np.random.default_rng(2)))
    with pytest.warns(TNNoiseWarning, match="raise its max_bond"):
        found = channel.inverse(max_bond=3)
    product = mpo.multiply(channel.to_arrays(), found.to_arrays())
    assert found.residual == pytest.approx(mpo.distance(product, mpo.identity(6)), rel=1e-6)


def test_refinement_lowers_the_residual():
    forward = as_lpdo(6, mixed_operations(6, np.random.default_rng(3))).to_arrays()
    start = mpo.identity(6)
    refined = mpo_inverse._refine(forward, start, 1e-9)
    assert mpo_inverse.residual(forward, refined) < 0.3 * mpo_inverse.residual(forward, start)


def test_large_bond_on_few_qubits():
    rng = np.random.default_rng(4)
    operations = [entry for _ in range(3) for entry in mixed_operations(4, rng, 10)]
    exact = Channel.from_local(4, operations)
    found = Channel(4, mpo_tensors=exact.to_arrays()).inverse(max_bond=8)
    assert found.distance(exact.inverse()) < 1e-9


def test_swap_is_invertible_though_its_marginals_are_not():
    swap = as_lpdo(3, [(SwapGate(), [1, 2])])
    assert swap.inverse().distance(swap) < 1e-9


@pytest.mark.parametrize("survival", [0, 1e-6])
@pytest.mark.parametrize("qubits", [[4], [1, 2]])
def test_singular_channel_is_refused_by_qubit(survival, qubits):
    # On a pair, only the Paulis of weight two die: neither qubit alone is singular.
    alive = np.array([1, 0, 0, 0]) if len(qubits) == 1 else np.eye(4)[0] + np.eye(4)[:, :1] > 0
    fidelities = np.where(alive.ravel(), 0.1, survival)
    fidelities[0] = 1
    operations = [
        *mixed_operations(6, np.random.default_rng(5)),
        (PTM(np.diag(fidelities)), qubits),
    ]
    channel = Channel(6, mpo_tensors=Channel.from_local(6, operations).to_arrays())
    with pytest.raises(TNNoiseError, match=rf"singular on qubits \{qubits}"):
        channel.inverse()


@pytest.mark.parametrize("options", [{"tolerance": 0}, {"tolerance": "a"}, {"max_bond": 0}])
def test_bad_options(options):
    with pytest.raises(TNNoiseError, match=next(iter(options))):
        Channel.from_local(2, []).inverse(**options)
