"""Between sparse Pauli-Lindblad maps and channels on a chain."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from qiskit.quantum_info import PauliLindbladMap

from ..errors import TNNoiseError
from ..numerics.bricks import Brick, merge
from ..numerics.pauli import COMMUTATION, LETTERS, PAULIS, ptm_from_kraus


def bricks_from_rates(noise: PauliLindbladMap) -> list[Brick]:
    """The bricks of a Pauli-Lindblad map, in time order."""
    near, far = [], []
    for letters, qubits, rate in noise.to_sparse_list():
        if not np.isfinite(rate):
            raise TNNoiseError(f"The term {letters} on qubits {qubits} has the rate {rate}.")
        if not letters or not rate:
            continue
        first = min(qubits)
        indices = np.zeros(max(qubits) - first + 1, dtype=int)
        indices[np.array(qubits) - first] = [LETTERS.index(letter) for letter in letters]
        if len(indices) <= 2:
            near.append(_damping(first, indices, rate))
        else:
            far.extend(_long_term(first, indices, rate))
    # Pauli channels commute, so they can be sorted into two sheets.
    near.sort(key=lambda brick: (brick.width, brick.site % 2, brick.site))
    return merge(near + far)


def _damping(site: int, indices: np.ndarray, rate: float) -> Brick:
    signs = reduce(np.kron, COMMUTATION[indices])
    return Brick(site, np.diag(np.exp(rate * (signs - 1))))


def _long_term(first: int, indices: np.ndarray, rate: float) -> list[Brick]:
    """Clifford bricks carry the Pauli onto its last site, where it is a one-site term."""
    ladder, carried = [], indices[0]
    for site, index in enumerate(indices[1:], first):
        if index:
            control, flip = PAULIS[carried], PAULIS[1 + index % 3]
            unitary = np.kron(PAULIS[0] + control, PAULIS[0]) + np.kron(PAULIS[0] - control, flip)
            ladder.append(Brick(site, ptm_from_kraus(unitary / 2)))
            carried = index
        else:
            ladder.append(Brick(site, ptm_from_kraus(np.eye(4)[[0, 2, 1, 3]])))
    undone = [Brick(brick.site, brick.ptm.T) for brick in reversed(ladder)]
    return [*ladder, _damping(first + len(indices) - 1, np.array([carried]), rate), *undone]


def is_pauli_damping(bricks: Sequence[Brick]) -> bool:
    """Whether each brick only shrinks Paulis, as those of a map on neighbours do."""
    return all(np.array_equal(b.ptm, np.diag(np.abs(b.ptm.diagonal()))) for b in bricks)


def rates_from_bricks(num_qubits: int, bricks: Sequence[Brick]) -> PauliLindbladMap:
    """The rates of bricks that only shrink Paulis.

    Each brick is read on its own, so a large rate does not drown its neighbours in rounding.
    """
    singles = np.zeros((num_qubits, 4))
    pairs = np.zeros((num_qubits - 1, 4, 4))
    for brick in bricks:
        # A Pauli that is erased gets the smallest fidelity of a float, and so a rate in the 100s.
        logs = np.log(np.maximum(brick.ptm.diagonal(), np.finfo(float).tiny))
        if brick.width == 1:
            singles[brick.site] += COMMUTATION @ logs / 4
        else:
            rates = COMMUTATION @ logs.reshape(4, 4) @ COMMUTATION / 16
            singles[brick.site] += rates[:, 0]
            singles[brick.site + 1] += rates[0]
            pairs[brick.site] += rates
    return _as_map(singles, pairs)


def _as_map(singles: np.ndarray, pairs: np.ndarray) -> PauliLindbladMap:
    """From rates by ``(site, Pauli)`` and ``(bond, Pauli, Pauli)``. Those with an I are unused."""
    terms = [
        (LETTERS[a + 1] + LETTERS[b + 1], [site, site + 1], rate)
        for (site, a, b), rate in np.ndenumerate(pairs[:, 1:, 1:])
    ]
    terms += [(LETTERS[a + 1], [site], rate) for (site, a), rate in np.ndenumerate(singles[:, 1:])]
    kept = [term for term in terms if abs(term[2]) > 1e-13]
    return PauliLindbladMap.from_sparse_list(kept, num_qubits=len(singles))


def rates_from_mpo(tensors: Sequence[np.ndarray]) -> PauliLindbladMap:
    """The nearest-neighbour map with the same fidelities on one site and on two neighbours."""
    num_qubits = len(tensors)
    diagonal = [np.einsum("loor->lor", tensor) for tensor in tensors]
    left, right = [np.ones(1)], [np.ones(1)]
    for forward, backward in zip(diagonal, reversed(diagonal), strict=True):
        left.append(left[-1] @ forward[:, 0])
        right.insert(0, backward[:, 0] @ right[0])

    def log_fidelities(site: int, width: int) -> np.ndarray:
        block = left[site]
        for tensor in diagonal[site : site + width]:
            block = np.tensordot(block, tensor, 1)
        fidelities = block @ right[site + width]
        if fidelities.min() <= 0:
            raise TNNoiseError(
                f"A Pauli fidelity on qubits {list(range(site, site + width))} of the chain is not "
                "positive, so the channel has no Pauli-Lindblad form. Use to_arrays() instead."
            )
        return np.log(fidelities)

    singles = np.array([COMMUTATION @ log_fidelities(site, 1) / 4 for site in range(num_qubits)])
    pairs = np.zeros((num_qubits - 1, 4, 4))
    for site in range(num_qubits - 1):
        pairs[site] = COMMUTATION @ log_fidelities(site, 2) @ COMMUTATION / 16
        # A site's own fidelities count the pair terms that touch it.
        singles[site, 1:] -= pairs[site, 1:, 1:].sum(axis=1)
        singles[site + 1, 1:] -= pairs[site, 1:, 1:].sum(axis=0)
    return _as_map(singles, pairs)
