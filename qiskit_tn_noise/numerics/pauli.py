"""Pauli algebra in site order: the lowest site is the most significant index.

A state is its vector ``Tr[P rho]`` and an effect its vector ``Tr[P E] / 2^n``, so that a
probability is ``effect @ ptm @ state``.
"""

from functools import cache

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Pauli

from ..errors import TNNoiseError

LETTERS = "IXYZ"
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

#: ``COMMUTATION[a, b]`` is +1 where Paulis a and b commute, else -1.
COMMUTATION = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]], dtype=float)

#: The state vectors ``(1, x, y, z)`` of each pool of preparations.
STATES = {
    "sic": np.c_[np.ones(4), np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5],
    "pauli": np.c_[np.ones(6), np.kron(np.eye(3), [[1], [-1]])],
}
#: The letter of each state in a record; Pauli states follow ``Statevector.from_label``.
STATE_LETTERS = {"sic": "abcd", "pauli": "+-rl01"}
BASIS_LETTERS = "XYZ"


@cache
def pauli_basis(width: int) -> np.ndarray:
    """All Paulis on ``width`` sites, with shape ``(4^width, 2^width, 2^width)``."""
    if width == 1:
        return PAULIS
    return np.array([np.kron(a, b) for a in PAULIS for b in pauli_basis(width - 1)])


@cache
def commutation(width: int) -> np.ndarray:
    """``COMMUTATION`` for the Paulis of ``width`` sites."""
    return COMMUTATION if width == 1 else np.kron(COMMUTATION, commutation(width - 1))


def pauli_places(paulis: np.ndarray) -> np.ndarray:
    """Where Paulis ``(..., sites)`` lie in a vector over all of them."""
    return paulis @ 4 ** np.arange(paulis.shape[-1])[::-1]


def paulis_at(places: np.ndarray, width: int) -> np.ndarray:
    """The inverse of :func:`pauli_places`."""
    return (places[..., None] // 4 ** np.arange(width)[::-1] % 4).astype(np.uint8)


def is_diagonal(matrices: np.ndarray) -> bool:
    """Whether transfer matrices are those of Pauli channels."""
    return bool(np.abs(matrices * (1 - np.eye(matrices.shape[-1]))).max() < 1e-10)


def keeps_identity(matrix: np.ndarray) -> bool:
    """Whether a matrix takes the identity's vector to itself."""
    return bool(abs(matrix[0, 0] - 1) + np.abs(matrix[1:, 0]).max() < 1e-10)


def ptm_from_kraus(kraus: np.ndarray) -> np.ndarray:
    """The transfer matrix of Kraus operators ``(k, d, d)``, or of one operator ``(d, d)``."""
    dim = kraus.shape[-1]
    kraus = kraus.reshape(-1, dim, dim)
    basis = pauli_basis(dim.bit_length() - 1).reshape(dim * dim, -1)
    superoperator = np.einsum("kab,kcd->acbd", kraus, kraus.conj()).reshape(dim * dim, -1)
    return (basis.conj() @ superoperator @ basis.T).real / dim


def choi_from_ptm(ptm: np.ndarray) -> np.ndarray:
    """The matrix ``sum_k vec(K) vec(K)^dagger``, with ``vec`` running over (out, in)."""
    basis = pauli_basis((len(ptm).bit_length() - 1) // 2)
    choi = np.einsum("pq,pac,qbd->abcd", ptm, basis, basis.conj(), optimize=True)
    return choi.reshape(ptm.shape) / basis.shape[1]


def reverse_sites(matrix: np.ndarray, site_dim: int) -> np.ndarray:
    """Turn a square matrix from site order into Qiskit order, or back."""
    width = round(np.log(len(matrix)) / np.log(site_dim))
    order = [*reversed(range(width)), *reversed(range(width, 2 * width))]
    return matrix.reshape((site_dim,) * 2 * width).transpose(order).reshape(matrix.shape)


def pauli_indices(pauli: Pauli | str, num_qubits: int) -> tuple[np.ndarray, float]:
    """The index (I, X, Y, Z as 0 to 3) on each site, and the sign of the Pauli."""
    try:
        parsed = Pauli(pauli)
    except QiskitError as error:
        raise TNNoiseError(f"{pauli!r} is not a Pauli. Use the letters I, X, Y and Z.") from error
    if parsed.num_qubits != num_qubits:
        raise TNNoiseError(
            f"The Pauli {parsed} has {parsed.num_qubits} qubits, but {num_qubits} are needed."
        )
    if parsed.phase % 2:
        raise TNNoiseError(f"The Pauli {parsed} is not Hermitian. Drop its factor i.")
    return np.array([[0, 3], [1, 2]])[parsed.x.astype(int), parsed.z.astype(int)], 1 - parsed.phase


def parse_preparation(label: str, num_qubits: int) -> tuple[str, np.ndarray]:
    """The pool that a record's preparation is from, and the state index on each site."""
    is_sic = isinstance(label, str) and label[:1].lower() in tuple(STATE_LETTERS["sic"])
    states = "sic" if is_sic else "pauli"
    return states, _parse_label("preparation", label, STATE_LETTERS[states], num_qubits)


def parse_basis(label: str, num_qubits: int) -> np.ndarray:
    """The basis index on each site of a record's basis label."""
    return _parse_label("basis", label, BASIS_LETTERS, num_qubits)


def _parse_label(kind: str, label: str, letters: str, num_qubits: int) -> np.ndarray:
    if not isinstance(label, str) or len(label) != num_qubits:
        raise TNNoiseError(f"The {kind} {label!r} must be a string of {num_qubits} letters.")
    indices = [letters.lower().find(letter.lower()) for letter in reversed(label)]
    if -1 in indices:
        raise TNNoiseError(
            f"The {kind} {label!r} has the unknown letter {label[-1 - indices.index(-1)]!r}. "
            f"Use {', '.join(letters)}."
        )
    return np.array(indices, dtype=np.uint8)


def batch_kron(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The Kronecker product of each pair of matrices in two stacks."""
    product = a[..., :, None, :, None] * b[..., None, :, None, :]
    return product.reshape(*product.shape[:-4], a.shape[-2] * b.shape[-2], -1)
