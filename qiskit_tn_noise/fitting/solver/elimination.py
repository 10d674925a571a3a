"""An order in which a sum of dense blocks can be factorized with little fill."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

# A front of this many variables takes about as long as Python's overhead for one.
_SMALL_FRONT = 160
# A panel joins its parent if that adds no more than this share to the variables that it touches.
_TOLERATED_GROWTH = 0.15


class Elimination(NamedTuple):
    """The variables in the order of their elimination, and where each panel of them starts."""

    order: np.ndarray
    starts: np.ndarray

    def panel_of(self, rank: int) -> int:
        return int(np.searchsorted(self.starts, rank, side="right")) - 1


def plan_elimination(blocks: Sequence[np.ndarray], size: int) -> Elimination:
    """From each block's variables. Those that touch the fewest others go first."""
    return _plan(tuple(indices.astype(np.int64).tobytes() for indices in blocks), size)


@lru_cache(maxsize=4)
def _plan(packed: tuple[bytes, ...], size: int) -> Elimination:
    blocks = [np.frombuffer(indices, dtype=np.int64) for indices in packed]
    # Variables that are in the same blocks are one group. Random marks tell the groups apart.
    marks = np.zeros(size, dtype=np.uint64)
    drawn = np.random.default_rng(0).integers(2**63, size=len(blocks), dtype=np.uint64)
    for indices, mark in zip(blocks, drawn, strict=True):
        marks[indices] += mark
    _, group_of, weights = np.unique(marks, return_inverse=True, return_counts=True)
    touches = np.eye(len(weights), dtype=bool)
    for indices in blocks:
        groups = np.unique(group_of[indices])
        touches[np.ix_(groups, groups)] = True
    panels = _merged(_by_least_degree(touches, weights), weights)
    turns = np.argsort(np.concatenate(panels))
    sizes = [weights[groups].sum() for groups in panels]
    return Elimination(np.argsort(turns[group_of], kind="stable"), np.cumsum([0, *sizes]))


def _by_least_degree(touches: np.ndarray, weights: np.ndarray) -> list[tuple[list[int], list[int]]]:
    """For each panel in turn, its groups, and the later ones that it touches."""
    fronts = (touches @ weights).astype(float)
    panels = []
    while np.isfinite(fronts).any():
        front = np.flatnonzero(touches[np.argmin(fronts - weights)])
        touches[np.ix_(front, front)] = True
        # Whatever touches nothing beyond the front goes along at no cost.
        is_own = touches[front].sum(axis=1) == len(front)
        own, later = front[is_own], front[~is_own]
        touches[np.ix_(later, own)] = False
        fronts[own] = np.inf
        fronts[later] = touches[later] @ weights
        panels.append((own.tolist(), later.tolist()))
    return panels


def _merged(panels: list[tuple[list[int], list[int]]], weights: np.ndarray) -> list[list[int]]:
    """The panels' groups, with each panel put into its parent where that is as quick."""
    panel_of = {group: index for index, (own, _) in enumerate(panels) for group in own}
    kept = []
    for own, later in panels:
        if later:
            parent_own, parent_later = panels[min(panel_of[group] for group in later)]
            touched = weights[own + later].sum()
            if weights[own + parent_own + parent_later].sum() <= max(
                _SMALL_FRONT, (1 + _TOLERATED_GROWTH) * touched
            ):
                parent_own[:0] = own
                continue
        kept.append(own)
    return kept
