"""Positive matrices that are sums of small dense blocks, as a local model's Fisher matrix is.

They are factorized by the multifrontal method. The variables are eliminated a panel at a time, and
each panel hands what is left of its blocks, as one block, to the next panel that they touch. The
cost is linear in the size wherever the order of elimination keeps those blocks small.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.linalg import cholesky, lapack

from .elimination import Elimination, plan_elimination

# Primal-dual active sets settle in a few rounds. This many means that they cycle.
_MOST_ACTIVE_SETS = 25
# Or a round gains less than this share, and the next step of the fit will make up for it.
_SMALL_GAIN = 1e-3
# A diagonal entry this many times larger holds its variable in place.
_STIFFNESS = 1e12


class Block(NamedTuple):
    """A symmetric matrix on some distinct variables."""

    indices: np.ndarray
    matrix: np.ndarray


@dataclass(frozen=True)
class SparseMatrix:
    """``diag(diagonal)`` plus the blocks.

    Attributes:
        blocks: Their indices count along ``elimination.order``, and their own diagonals are zero.
    """

    elimination: Elimination
    blocks: Sequence[Block]
    diagonal: np.ndarray

    @classmethod
    def from_blocks(cls, blocks: Iterable[Block], size: int) -> SparseMatrix:
        blocks = [block for block in blocks if len(block.indices)]
        elimination = plan_elimination([block.indices for block in blocks], size)
        order = elimination.order
        ranks = np.argsort(order)
        by_panel: dict[int, list[Block]] = {}
        for indices, matrix in blocks:
            panel = elimination.panel_of(ranks[indices].min())
            by_panel.setdefault(panel, []).append(Block(ranks[indices], matrix))
        sums = [_sum(parts) for parts in by_panel.values()]
        diagonal = np.zeros(len(order))
        for indices, matrix in sums:
            diagonal[order[indices]] += matrix.diagonal()
            np.fill_diagonal(matrix, 0)
        return cls(elimination, sums, diagonal)

    @property
    def order(self) -> np.ndarray:
        return self.elimination.order

    def plus_diagonal(self, diagonal: np.ndarray) -> SparseMatrix:
        return replace(self, diagonal=self.diagonal + diagonal)

    def __mul__(self, factor: float) -> SparseMatrix:
        blocks = [Block(indices, factor * matrix) for indices, matrix in self.blocks]
        return SparseMatrix(self.elimination, blocks, factor * self.diagonal)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        result = (self.diagonal * vectors.T).T
        for indices, matrix in self.blocks:
            result[self.order[indices]] += matrix @ vectors[self.order[indices]]
        return result

    def inverse(self) -> CholeskyInverse:
        return CholeskyInverse(self)

    def minimize(
        self, gradient: np.ndarray, lowest: np.ndarray, small_gain: float = _SMALL_GAIN
    ) -> np.ndarray:
        """The step ``x >= lowest`` that minimizes ``gradient @ x + x @ self @ x / 2``."""
        held = (lowest >= 0) & (gradient > 0)
        best = np.zeros_like(gradient)
        best_value = 0.0
        for round_ in range(_MOST_ACTIVE_SETS):
            stiff = self.plus_diagonal(_STIFFNESS * held * self.diagonal)
            free_gradient = ~held * (gradient + self @ np.where(held, lowest, 0))
            step = np.where(held, lowest, -(stiff.inverse() @ free_gradient))
            feasible = np.maximum(step, lowest)
            value = feasible @ (gradient + self @ feasible / 2)
            if value < best_value:
                best, best_value = feasible, value
            if value - step @ (gradient + self @ step / 2) < -small_gain * value and round_ > 1:
                break
            updated = np.where(held, gradient + self @ step > 0, step < lowest)
            if (updated == held).all():
                break
            held = updated
        return best


class _CholeskyPanel(NamedTuple):
    """Some columns of the Cholesky factor L: ``inv(L[own, own])`` and ``L[later, own]``."""

    own: np.ndarray
    later: np.ndarray
    inverse_root: np.ndarray
    below: np.ndarray


class CholeskyInverse:
    """The inverse of a sparse matrix ``L @ L.T``, which is never formed."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self._order = matrix.order
        self._ranks = np.argsort(matrix.order)
        self._panels: list[_CholeskyPanel] = []
        self._panel_of = matrix.elimination.panel_of
        spans = list(pairwise(matrix.elimination.starts))
        waiting: list[list[Block]] = [[] for _ in spans]
        for block in matrix.blocks:
            waiting[self._panel_of(block.indices[0])].append(block)
        for span, blocks in zip(spans, waiting, strict=True):
            own = np.arange(*span)
            diagonal = np.diag(matrix.diagonal[matrix.order[own]])
            indices, front = _sum([Block(own, diagonal), *blocks])
            blocks.clear()
            count = len(own)
            root = cholesky(front[:count, :count], lower=True, check_finite=False)
            inverse_root = lapack.dtrtri(root, lower=True)[0]
            below = front[count:, :count] @ inverse_root.T
            later = indices[count:]
            if len(later):
                left_over = below @ below.T
                np.subtract(front[count:, count:], left_over, out=left_over)
                waiting[self._panel_of(later[0])].append(Block(later, left_over))
            self._panels.append(_CholeskyPanel(own, later, inverse_root, below))

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        result = vectors[self._order].astype(float)
        for own, later, inverse_root, below in self._panels:
            result[own] = inverse_root @ result[own]
            result[later] -= below @ result[own]
        return self._solve_transposed(result)

    def _solve_transposed(self, vectors: np.ndarray) -> np.ndarray:
        """``inv(L.T) @ vectors``, in place, and then in the variables' own order."""
        for own, later, inverse_root, below in reversed(self._panels):
            vectors[own] = inverse_root.T @ (vectors[own] - below.T @ vectors[later])
        return vectors[self._ranks]

    def diagonal(self) -> np.ndarray:
        """By Takahashi's recursion, which needs the inverse only where L has entries."""
        diagonal = np.empty(len(self._order))
        known: dict[int, Block] = {}
        children = Counter(self._panel_of(p.later[0]) for p in self._panels if len(p.later))
        for own, later, inverse_root, below in reversed(self._panels):
            among_later = np.zeros((0, 0))
            if len(later):
                parent = self._panel_of(later[0])
                children[parent] -= 1
                indices, matrix = known[parent] if children[parent] else known.pop(parent)
                among_later = _gather(matrix, np.searchsorted(indices, later))
            response = below @ inverse_root
            cross = -among_later @ response
            among_own = inverse_root.T @ inverse_root - response.T @ cross
            if children[panel := self._panel_of(own[0])]:
                whole = np.block([[among_own, cross.T], [cross, among_later]])
                known[panel] = Block(np.r_[own, later], whole)
            diagonal[own] = among_own.diagonal()
        return diagonal[self._ranks]

    def factor(self, rank: int, rng: np.random.Generator) -> np.ndarray:
        """``F`` with ``F.T @ F`` the inverse: exactly up to size ``rank``, else on average."""
        size = len(self._order)
        probes = np.eye(size) if size <= rank else rng.choice([-1, 1], (size, rank)) / rank**0.5
        return self._solve_transposed(probes).T


def _sum(blocks: Sequence[Block]) -> Block:
    """One block, whose indices ascend."""
    indices = np.unique(np.concatenate([block.indices for block in blocks]))
    total = np.zeros((len(indices), len(indices)))
    for block in blocks:
        _scatter(total, np.searchsorted(indices, block.indices), np.ascontiguousarray(block.matrix))
    return Block(indices, total)


# NumPy's own indexing by rows and columns takes longer than the factorization.
@njit(nogil=True, cache=True)
def _scatter(total: np.ndarray, places: np.ndarray, matrix: np.ndarray) -> None:
    for i in range(len(places)):
        row = total[places[i]]
        for j in range(len(places)):
            row[np.uint64(places[j])] += matrix[i, j]


@njit(nogil=True, cache=True)
def _gather(matrix: np.ndarray, places: np.ndarray) -> np.ndarray:
    result = np.empty((len(places), len(places)))
    for i in range(len(places)):
        for j in range(len(places)):
            result[i, j] = matrix[places[i], np.uint64(places[j])]
    return result
