"""Low-rank splits of a matrix: an exact one, and a quick one from matrix products."""

from typing import NamedTuple

import numpy as np

# A split may drop this share of the squared norm without counting as a truncation.
_NEGLIGIBLE_WEIGHT = 1e-12
#: Singular values this far below the largest are rounding error.
ROUNDING = 1e-14


class LowRank(NamedTuple):
    """``matrix ~ isometry @ rest``. ``lost`` is the squared norm's share that the rank cost."""

    isometry: np.ndarray
    rest: np.ndarray
    lost: float


def split_exactly(
    matrices: np.ndarray, cutoff: float = ROUNDING, rank: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """An isometry and the rest, by the singular values above ``cutoff`` times the largest.

    The matrices of a stack all get the rank of the one that needs most.
    """
    u, s, vt = np.linalg.svd(matrices, full_matrices=False)
    is_kept = s[..., :rank] > cutoff * s[..., :1]
    keep = max(1, int(is_kept.sum(axis=-1).max()))
    return u[..., :keep], s[..., :keep, None] * vt[..., :keep, :]


def split(matrix: np.ndarray, rank: int, rng: np.random.Generator) -> LowRank:
    """Split a matrix at no more than ``rank``, by a random sketch where that is cheaper."""
    sketch = rank + rank // 8 + 8
    if min(matrix.shape) <= max(64, 2 * sketch):
        return _by_gram(matrix, rank)
    probe = rng.standard_normal((sketch, len(matrix)), dtype=matrix.dtype)
    rows = orthonormal((probe @ matrix).T)
    columns = orthonormal(matrix @ rows)
    small = _by_gram(columns.T @ matrix, rank)
    lost = max(small.lost, 1 - squared_norm(small.rest) / squared_norm(matrix))
    return LowRank(columns @ small.isometry, small.rest, lost if small.lost else 0.0)


def squared_norm(array: np.ndarray) -> float:
    """Summed row by row, because one long sum in single precision drifts."""
    rows = array.reshape(len(array), -1)
    return float(np.einsum("ij,ij->i", rows, rows).sum(dtype=float))


def orthonormal(matrix: np.ndarray) -> np.ndarray:
    """An orthonormal basis of a tall matrix's columns."""
    double = matrix.astype(float, copy=False)
    gram = double.T @ double
    # The shift keeps the factorization alive where the columns are dependent.
    gram[np.diag_indices_from(gram)] += 1e-15 * np.trace(gram)
    # Not SciPy's LAPACK: it has threads of its own, which spin against NumPy's.
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(gram, upper=True))
    except np.linalg.LinAlgError:
        return np.linalg.qr(matrix)[0]
    return (double @ inverse).astype(matrix.dtype, copy=False)


def _by_gram(matrix: np.ndarray, rank: int) -> LowRank:
    """Squaring costs half the digits, so the Gram matrix is always in double precision."""
    double = matrix.astype(float, copy=False)
    wide = matrix.shape[0] <= matrix.shape[1]
    weights, vectors = np.linalg.eigh(double @ double.T if wide else double.T @ double)
    dropped = np.cumsum(weights) / max(weights.sum(), np.finfo(float).tiny)
    needed = max(1, int(np.count_nonzero(dropped > _NEGLIGIBLE_WEIGHT)))
    keep = min(rank, needed)
    lost = float(dropped[-keep - 1]) if keep < needed else 0.0
    weights = weights[-keep:]
    vectors = np.ascontiguousarray(vectors[:, -keep:])
    if wide:
        isometry = vectors.astype(matrix.dtype)
        return LowRank(isometry, isometry.T @ matrix, lost)
    values = np.sqrt(np.maximum(weights, np.finfo(float).tiny))
    isometry = double @ (vectors / values)
    rest = (vectors * values).T
    return LowRank(isometry.astype(matrix.dtype), rest.astype(matrix.dtype), lost)
