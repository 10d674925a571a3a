"""Positive matrices that are sums of small dense blocks, as a local model's Fisher matrix is.

They are factorized by the multifrontal method. The variables are eliminated a panel at a time, and
each panel hands what is left of its blocks, as one block, to the next panel that they touch. The
cost is linear in the size wherever the order of elimination keeps those blocks small.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack

# The variables of a panel: enough for matrix products to outweigh Python's overhead.
_PANEL = 96
# Primal-dual active sets settle in a few rounds. This many means that they cycle.
_MOST_ACTIVE_SETS = 25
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
        order: The variables in the order of their elimination.
        blocks: Their indices count along ``order``, and their own diagonals are zero.
    """

    order: np.ndarray
    blocks: Sequence[Block]
    diagonal: np.ndarray

    @classmethod
    def from_blocks(cls, blocks: Iterable[Block], order: np.ndarray) -> SparseMatrix:
        ranks = np.argsort(order)
        by_panel: dict[int, list[Block]] = {}
        for indices, matrix in blocks:
            if len(indices):
                panel = ranks[indices].min() // _PANEL
                by_panel.setdefault(panel, []).append(Block(ranks[indices], matrix))
        sums = [_sum(parts) for parts in by_panel.values()]
        diagonal = np.zeros(len(order))
        for indices, matrix in sums:
            diagonal[order[indices]] += matrix.diagonal()
            np.fill_diagonal(matrix, 0)
        return cls(order, sums, diagonal)

    def plus_diagonal(self, diagonal: np.ndarray) -> SparseMatrix:
        return replace(self, diagonal=self.diagonal + diagonal)

    def __mul__(self, factor: float) -> SparseMatrix:
        blocks = [Block(indices, factor * matrix) for indices, matrix in self.blocks]
        return SparseMatrix(self.order, blocks, factor * self.diagonal)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        result = (self.diagonal * vectors.T).T
        for indices, matrix in self.blocks:
            result[self.order[indices]] += matrix @ vectors[self.order[indices]]
        return result

    def inverse(self) -> Inverse:
        return Inverse(self)

    def minimize(self, gradient: np.ndarray, lowest: np.ndarray) -> np.ndarray:
        """The step ``x >= lowest`` that minimizes ``gradient @ x + x @ self @ x / 2``."""
        held = (lowest >= 0) & (gradient > 0)
        best = np.zeros_like(gradient)
        best_value = 0.0
        for _ in range(_MOST_ACTIVE_SETS):
            stiff = self.plus_diagonal(_STIFFNESS * held * self.diagonal)
            free_gradient = ~held * (gradient + self @ np.where(held, lowest, 0))
            step = np.where(held, lowest, -(stiff.inverse() @ free_gradient))
            feasible = np.maximum(step, lowest)
            value = feasible @ (gradient + self @ feasible / 2)
            if value < best_value:
                best, best_value = feasible, value
            updated = np.where(held, gradient + self @ step > 0, step < lowest)
            if (updated == held).all():
                break
            held = updated
        return best


class _Panel(NamedTuple):
    """Some columns of the Cholesky factor L: ``inv(L[own, own])`` and ``L[later, own]``."""

    own: np.ndarray
    later: np.ndarray
    inverse_root: np.ndarray
    below: np.ndarray


class Inverse:
    """The inverse of a sparse matrix ``L @ L.T``, which is never formed."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self._order = matrix.order
        self._ranks = np.argsort(matrix.order)
        self._panels: list[_Panel] = []
        size = len(matrix.order)
        waiting: list[list[Block]] = [[] for _ in range(0, size, _PANEL)]
        for block in matrix.blocks:
            waiting[block.indices[0] // _PANEL].append(block)
        for start, blocks in zip(range(0, size, _PANEL), waiting, strict=True):
            own = np.arange(start, min(start + _PANEL, size))
            diagonal = np.diag(matrix.diagonal[matrix.order[own]])
            indices, front = _sum([Block(own, diagonal), *blocks])
            blocks.clear()
            count = len(own)
            root = cholesky(front[:count, :count], lower=True, check_finite=False)
            inverse_root = lapack.dtrtri(root, lower=True)[0]
            below = front[count:, :count] @ inverse_root.T
            later = indices[count:]
            if len(later):
                left_over = front[count:, count:] - below @ below.T
                waiting[later[0] // _PANEL].append(Block(later, left_over))
            self._panels.append(_Panel(own, later, inverse_root, below))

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
        for own, later, inverse_root, below in reversed(self._panels):
            among_later = np.zeros((0, 0))
            if len(later):
                indices, matrix = known[later[0] // _PANEL]
                among_later = matrix[_square(indices, later)]
            response = below @ inverse_root
            cross = -among_later @ response
            among_own = inverse_root.T @ inverse_root - response.T @ cross
            whole = np.block([[among_own, cross.T], [cross, among_later]])
            known[own[0] // _PANEL] = Block(np.r_[own, later], whole)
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
        total[_square(indices, block.indices)] += block.matrix
    return Block(indices, total)


def _square(indices: np.ndarray, wanted: np.ndarray) -> Any:
    """Where the rows and columns of ``wanted`` lie in a block on the ascending ``indices``."""
    places = np.searchsorted(indices, wanted)
    if (np.diff(places) == 1).all():
        return (slice(places[0], places[-1] + 1),) * 2  # ten times quicker than a list of places
    return np.ix_(places, places)
