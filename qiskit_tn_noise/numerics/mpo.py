"""Exact algebra of real Pauli-basis MPOs: lists of ``(left, out, in, right)`` tensors.

Index legend: l, r, m, n are bonds; o, i, j are Pauli indices.
"""

import warnings
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from ..errors import TNNoiseWarning
from . import dense
from .bricks import Brick, merge
from .graph import Sites, are_along_chain, left_site
from .mps import MPS
from .truncation import ROUNDING, split_exactly

#: A dense transfer matrix of this width, 1024 rows, is cheaper than an MPO of large bond.
WIDEST_DENSE_MATRIX = 5
# While bricks are multiplied in, a bond beyond this is mostly redundant, and worth a sweep.
_BOND_TO_COMPRESS = 256
# This holds the first order of six weak bricks that cross a bond, and takes 0.1 s for a swap.
_BOND_OF_ANY_PAIRS = 96
# For each site. A fit's own error, in the same measure, is a hundred times as large.
_TOLERATED_LOSS = 1e-9


def identity(num_qubits: int) -> list[np.ndarray]:
    return [np.eye(4).reshape(1, 4, 4, 1) for _ in range(num_qubits)]


def from_bricks(num_qubits: int, bricks: Iterable[Brick]) -> list[np.ndarray]:
    """The MPO of bricks in time order."""
    bricks = merge(bricks)
    is_chain = are_along_chain(brick.sites for brick in bricks)
    if num_qubits <= WIDEST_DENSE_MATRIX and (len(bricks) > 2 * num_qubits or not is_chain):
        return from_dense(dense.matrix_of(bricks, num_qubits))
    if not is_chain:
        return _from_any_pairs(num_qubits, bricks)
    tensors = identity(num_qubits)
    for brick in bricks:
        site = left_site(brick.sites)
        if brick.width == 1:
            tensors[site] = np.einsum("oj,ljir->loir", brick.ptm, tensors[site])
            continue
        # Splitting the brick first spares the SVD of a whole pair of sites, which can be huge.
        u, v = split_exactly(brick.ptm.reshape(4, 4, 4, 4).transpose(0, 2, 1, 3).reshape(16, 16))
        (a,) = multiply([u.reshape(1, 4, 4, -1)], [tensors[site]])
        (b,) = multiply([v.reshape(-1, 4, 4, 1)], [tensors[site + 1]])
        q, r = np.linalg.qr(b.reshape(len(b), -1).T)
        u, rest = split_exactly(a.reshape(-1, len(b)) @ r.T)
        tensors[site] = 2 * u.reshape(*a.shape[:-1], -1)
        tensors[site + 1] = (rest @ q.T).reshape(-1, *b.shape[1:]) / 2
        if len(rest) > _BOND_TO_COMPRESS:
            tensors = compress(tensors)
    return compress(tensors)


def _from_any_pairs(num_qubits: int, bricks: Sequence[Brick]) -> list[np.ndarray]:
    """Each brick that crosses a bond can multiply it by 16, so the bond is limited."""
    train = MPS([np.eye(4).reshape(1, 16, 1)] * num_qubits, _BOND_OF_ANY_PAIRS, np.float64)
    for sites, ptm in bricks:
        # A site of the train is an output and an input, and a brick acts on the outputs.
        if len(sites) == 1:
            fused = np.kron(ptm, np.eye(4))
        else:
            fused = np.einsum("ABab,Ii,Jj->AIBJaibj", ptm.reshape(4, 4, 4, 4), np.eye(4), np.eye(4))
        train.evolve([Brick(sites, fused.reshape(16 ** len(sites), -1))])
    if train.lost > _TOLERATED_LOSS * num_qubits:
        warnings.warn(
            f"The channel is far from a chain, so its MPO of bond {_BOND_OF_ANY_PAIRS} lacks "
            f"{train.lost:.1e} of its squared norm.",
            TNNoiseWarning,
            stacklevel=4,
        )
    scale = np.exp(train.log_norm / num_qubits)
    return compress([scale * t.reshape(len(t), 4, 4, -1) for t in train.tensors])


def from_dense(matrix: np.ndarray) -> list[np.ndarray]:
    """The MPO of a whole transfer matrix in site order."""
    width = (len(matrix).bit_length() - 1) // 2
    order = np.arange(2 * width).reshape(2, -1).T.ravel()
    rest = matrix.reshape((4,) * 2 * width).transpose(order).reshape(1, -1)
    tensors = []
    for _ in range(width - 1):
        q, rest = np.linalg.qr(rest.reshape(len(rest) * 16, -1))
        tensors.append(q.reshape(-1, 4, 4, len(rest)))
    return compress([*tensors, rest.reshape(-1, 4, 4, 1)])


def largest_bond(num_qubits: int, bricks: Iterable[Brick]) -> int:
    """An upper bound on the bond of the bricks' MPO."""
    crossing = Counter(brick.sites[1] for brick in merge(bricks) if brick.width == 2)
    return 16 ** max((min(k, cut, num_qubits - cut) for cut, k in crossing.items()), default=0)


def compress(
    tensors: Sequence[np.ndarray], cutoff: float = ROUNDING, max_bond: int | None = None
) -> list[np.ndarray]:
    """Drop singular values below ``cutoff`` times the largest.

    Every site but the last is left at the norm of the identity, so long chains cannot overflow.
    """
    result = list(tensors)
    if all(tensor.shape[-1] == 1 for tensor in result):
        return result
    for site in range(len(result) - 1, 0, -1):
        q, r = np.linalg.qr(result[site].reshape(len(result[site]), -1).T)
        result[site] = 2 * q.T.reshape(-1, *result[site].shape[1:])
        result[site - 1] = result[site - 1] @ r.T / 2
    for site in range(len(result) - 1):
        shape = result[site].shape
        u, rest = split_exactly(result[site].reshape(-1, shape[-1]), cutoff, max_bond)
        result[site] = 2 * u.reshape(*shape[:-1], -1)
        result[site + 1] = np.tensordot(rest / 2, result[site + 1], 1)
    return result


def multiply(second: Sequence[np.ndarray], first: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The MPO of ``first`` and then ``second``, uncompressed."""
    return [
        np.einsum("lojr,mjin->lmoirn", a, b, optimize=True).reshape(len(a) * len(b), 4, 4, -1)
        for a, b in zip(second, first, strict=True)
    ]


def overlap(a: Sequence[np.ndarray], b: Sequence[np.ndarray]) -> float:
    """``Tr[A^T B] / 4^n``."""
    environment = np.ones((1, 1))
    for x, y in zip(a, b, strict=True):
        half = np.tensordot(environment, y, 1)
        environment = np.tensordot(x, half, ((0, 1, 2), (0, 1, 2))) / 4
    return float(environment[0, 0])


def distance(a: Sequence[np.ndarray], b: Sequence[np.ndarray]) -> float:
    """``|A - B|_F^2 / 4^n``."""
    return max(0.0, overlap(a, a) - 2 * overlap(a, b) + overlap(b, b))


def element(tensors: Sequence[np.ndarray], out: np.ndarray, in_: np.ndarray) -> float:
    """One entry of the transfer matrix, from the Pauli index on each site."""
    vector = np.ones(1)
    for tensor, o, i in zip(tensors, out, in_, strict=True):
        vector = vector @ tensor[:, o, i]
    return float(vector[0])


def process_fidelity(tensors: Sequence[np.ndarray], sites: Sites) -> float:
    """Of the map on some sites, with the identity in and out elsewhere."""
    vector = np.ones(1)
    for site, tensor in enumerate(tensors):
        vector = vector @ (tensor.trace(0, 1, 2) / 4 if site in sites else tensor[:, 0, 0])
    return float(vector[0])


def transposed(tensors: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [tensor.swapaxes(1, 2) for tensor in tensors]


def marginals(tensors: Sequence[np.ndarray], size: int) -> list[np.ndarray]:
    """The transfer matrix of each run of ``size`` sites, with the identity in and out elsewhere."""
    lefts = [np.ones(1)]
    rights = [np.ones(1)]
    for first, last in zip(tensors, reversed(tensors), strict=True):
        lefts.append(lefts[-1] @ first[:, 0, 0])
        rights.append(last[:, 0, 0] @ rights[-1])
    result = []
    for site in range(len(tensors) - size + 1):
        run = list(tensors[site : site + size])
        run[0] = np.tensordot(lefts[site], run[0], 1)[None]
        run[-1] = (run[-1] @ rights[len(tensors) - site - size])[..., None]
        result.append(to_dense(run))
    return result


def marginals_on(tensors: Sequence[np.ndarray], places: Sequence[Sites]) -> list[np.ndarray]:
    """The same on each place, which is one site or any two."""
    by_width = {width: marginals(tensors, width) for width in set(map(len, places))}

    def on_distant(sites: Sites) -> np.ndarray:
        return to_dense([t if site in sites else t[:, :1, :1] for site, t in enumerate(tensors)])

    return [
        by_width[len(sites)][sites[0]] if are_along_chain([sites]) else on_distant(sites)
        for sites in places
    ]


def to_dense(tensors: Sequence[np.ndarray]) -> np.ndarray:
    """The whole transfer matrix, in site order."""
    # Two halves keep the intermediates far smaller than the result.
    middle = len(tensors) // 2
    if not middle:
        return tensors[0][0, :, :, 0]
    return _join(_fuse(tensors[:middle]), _fuse(tensors[middle:]))[0, :, :, 0]


def _fuse(tensors: Sequence[np.ndarray]) -> np.ndarray:
    return tensors[0] if len(tensors) == 1 else _join(_fuse(tensors[:-1]), tensors[-1])


def _join(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    dim = a.shape[1] * b.shape[1]
    return np.tensordot(a, b, 1).transpose(0, 1, 3, 2, 4, 5).reshape(len(a), dim, dim, -1)
