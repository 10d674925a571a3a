"""Locally purified density operators: lists of ``(left, out, in, kraus, right)`` tensors.

Index legend: l, r, m, n are bonds; a, b, c, d are qubit indices; k, q are Kraus indices; o, i
are Pauli indices.
"""

import warnings
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from ..errors import TNNoiseError, TNNoiseWarning
from .bricks import Brick
from .pauli import PAULIS, choi_from_ptm
from .truncation import split_exactly

# Amplitudes this far below the largest are the rounding of an eigenvalue problem.
_CUTOFF = 1e-13
# Each brick that passes a bond multiplies it by 4. With this many, a channel takes ten seconds.
_MOST_CROSSINGS = 3


@cache
def hermitian_basis(dim: int) -> np.ndarray:
    """An orthonormal basis ``(dim^2, dim, dim)`` of Hermitian matrices."""
    units = np.eye(dim * dim).reshape(-1, dim, dim)
    return ((1 + 1j) * units + (1 - 1j) * units.transpose(0, 2, 1)) / 2


def to_mpo(tensors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The Pauli-basis MPO. A Hermitian basis on each doubled bond makes it real."""
    result = []
    for tensor in tensors:
        left = hermitian_basis(len(tensor))
        right = hermitian_basis(tensor.shape[-1])
        doubled = np.einsum("labkr,mcdkn->lmabcdrn", tensor, tensor.conj(), optimize=True)
        site = np.einsum(
            "xlm,lmabcdrn,oca,ibd,yrn->xoiy",
            *(left, doubled, PAULIS, PAULIS, right.conj()),
            optimize=True,
        )
        result.append(site.real / 2)
    return result


def kraus_operators(brick: Brick) -> np.ndarray:
    """Kraus operators ``(k, d, d)`` of a brick, strongest first, in site order."""
    weights, vectors = np.linalg.eigh(choi_from_ptm(brick.ptm))
    if weights[0] < -1e-9:
        raise TNNoiseError(
            f"The map is not completely positive on qubits {list(brick.sites)} (eigenvalue "
            f"{weights[0]:.1e}), so it has no Kraus operators. Use its MPO instead, or to "
            'simulate it, ProfileSimulator with engine="numpy".'
        )
    kept = np.flatnonzero(weights > 1e-15)[::-1]
    return (vectors[:, kept] * np.sqrt(weights[kept])).T.reshape(-1, *(2**brick.width,) * 2)


def from_bricks(num_qubits: int, bricks: Iterable[Brick]) -> list[np.ndarray]:
    """The LPDO of bricks in time order. A pair's Kraus index goes to its left site."""
    bricks = _within_reach(num_qubits, list(bricks))
    tensors = [np.eye(2, dtype=complex).reshape(1, 2, 2, 1, 1) for _ in range(num_qubits)]
    for brick in bricks:
        span = range(brick.sites[0], brick.sites[-1] + 1)
        for site, factor in zip(span, _site_factors(brick), strict=True):
            tensor = np.einsum("lackr,mcbqn->lmabkqrn", factor, tensors[site])
            left = len(factor) * len(tensors[site])
            right = tensor.shape[-2] * tensor.shape[-1]
            tensors[site] = _trim_kraus(tensor.reshape(left, 2, 2, -1, right))
        for site in span[:-1]:
            _trim_bond(tensors, site)
    return tensors


def _within_reach(num_qubits: int, bricks: list[Brick]) -> list[Brick]:
    """The bricks, with those on distant sites cut in two where a bond has no room for them."""
    crossings = np.zeros(num_qubits, dtype=int)
    cut = set()
    for index, brick in sorted(enumerate(bricks), key=lambda pair: np.ptp(pair[1].sites)):
        bonds = crossings[brick.sites[0] : brick.sites[-1]]
        if len(bonds) > 1 and bonds.max() >= _MOST_CROSSINGS:
            cut.add(index)
        else:
            bonds += 1
    if pairs := [bricks[index].sites for index in sorted(cut)]:
        warnings.warn(
            f"An LPDO along the sites has no room for the pairs {pairs}. "
            "Their noise acts on each site by itself.",
            TNNoiseWarning,
            stacklevel=4,
        )
    kept = []
    for index, (sites, ptm) in enumerate(bricks):
        halves = [Brick(sites[:1], ptm[::4, ::4]), Brick(sites[1:], ptm[:4, :4])]
        kept += halves if index in cut else [bricks[index]]
    return kept


def _site_factors(brick: Brick) -> list[np.ndarray]:
    """A tensor for each site from the brick's first to its last."""
    kraus = kraus_operators(brick)
    if brick.width == 1:
        return [kraus.transpose(1, 2, 0)[None, ..., None]]
    left = np.einsum("kacbd,rdc->abkr", kraus.reshape(-1, 2, 2, 2, 2), PAULIS) / 2
    passing = np.einsum("lr,ab->labr", np.eye(4), np.eye(2))[:, :, :, None]
    between = brick.sites[1] - brick.sites[0] - 1
    return [left[None], *[passing] * between, PAULIS[..., None, None]]


def _trim_kraus(tensor: np.ndarray) -> np.ndarray:
    moved = np.moveaxis(tensor, 3, 0)
    _, rest = split_exactly(moved.reshape(len(moved), -1), _CUTOFF)
    return np.moveaxis(rest.reshape(-1, *moved.shape[1:]), 0, 3)


def _trim_bond(tensors: list[np.ndarray], site: int) -> None:
    a, b = tensors[site : site + 2]
    qa, ra = np.linalg.qr(a.reshape(-1, len(b)))
    qb, rb = np.linalg.qr(b.reshape(len(b), -1).T)
    isometry, rest = split_exactly(ra @ rb.T, _CUTOFF)
    roots = np.sqrt(np.linalg.norm(rest, axis=1))  # each side gets half of a singular value
    tensors[site] = (qa @ isometry * roots).reshape(*a.shape[:-1], -1)
    tensors[site + 1] = (rest / roots[:, None] @ qb.T).reshape(-1, *b.shape[1:])
