"""Pauli twirling of a layer: the Paulis that pass through it, their draws, and their effect."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics import mpo
from ..numerics.bricks import Brick
from ..numerics.graph import Graph, Sites
from ..numerics.pauli import COMMUTATION, commutation, pauli_places, paulis_at

#: In this many balanced draws, two neighbours see each pair of Paulis once after every layer.
BLOCK = 16

# An entry of a transfer matrix this near to 1 maps one Pauli onto another.
CLIFFORD_TOLERANCE = 1e-12
# Lattices take a few rounds. A graph that needs more than five colours cannot be balanced at all.
_MENDING_ROUNDS = 40


@dataclass(frozen=True, eq=False)
class Twirl:
    """The group of Paulis that a layer maps to Paulis: all of them, if it is Clifford.

    Row g of ``before`` ahead of the layer and row g of ``after`` behind it cancel. Paulis are
    numbered so that XOR multiplies them.
    """

    before: np.ndarray
    after: np.ndarray
    graph: Graph

    @classmethod
    def through(cls, bricks: Iterable[Brick], n: int, graph: Graph) -> Twirl:
        """The twirl of the layer that the bricks make on ``n`` sites."""
        generators = np.kron(np.eye(n, dtype=np.uint8), np.array([[1], [2]], dtype=np.uint8))
        rows = np.hstack([generators, generators])  # after, then before
        for brick in bricks:
            sites = list(brick.sites)
            signs = commutation(brick.width)
            passes = passing_paulis(brick)
            # A Pauli is in the subgroup that passes if it commutes with that subgroup's commutant.
            for check in signs[(signs[:, passes] > 0).all(axis=1)]:
                failing = np.flatnonzero(check[pauli_places(rows[:, sites])] < 0)
                if len(failing):
                    rows[failing[1:]] ^= rows[failing[0]]
                    rows = np.delete(rows, failing[0], axis=0)
            images = np.abs(brick.ptm).argmax(axis=0)[pauli_places(rows[:, sites])]
            rows[:, sites] = paulis_at(images, brick.width)
        rows = _shortened(_echelon(rows, n), n)
        return cls(rows[:, n:], rows[:, :n], graph)

    @cached_property
    def _block(self) -> np.ndarray:
        """Which generators each draw of a block takes, ``(BLOCK, generators)``."""
        groups = (
            np.flatnonzero(self.after[:, coupler].any(axis=1)) for coupler in self.graph.couplers
        )
        return balanced_bits(len(self.after), groups)

    def draw(self, blocks: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Paulis ``(blocks, BLOCK, sites)`` before and after the layer.

        Each draw is uniform over the group. Within a block, the generators that act on a coupler
        take all their combinations, which cancels its coherent errors to first order.
        """
        count = len(self.after)
        order = rng.permuted(np.tile(np.arange(BLOCK), (blocks, 1)), axis=1)
        chosen = (self._block[order] ^ rng.integers(2, size=(blocks, 1, count))).astype(np.float32)

        def product(paulis: np.ndarray) -> np.ndarray:
            low, high = (chosen @ ((paulis >> bit) & 1) % 2 for bit in (0, 1))
            return (low + 2 * high).astype(np.uint8)

        return product(self.before), product(self.after)

    def mask(self, sites: Sites) -> np.ndarray:
        """The entries of a transfer matrix on ``sites`` that survive the twirl."""
        signs = np.ones((len(self.after), 1))
        for site in sites:
            signs = signs[:, :, None] * COMMUTATION[self.after[:, site]][:, None]
            signs = signs.reshape(len(signs), signs.shape[1] * 4)
        return signs.T @ signs == len(signs)

    def each_brick(self, bricks: Sequence[Brick]) -> list[Brick]:
        """Each brick twirled by itself, which misses interference between bricks."""
        return [Brick(brick.sites, brick.ptm * self.mask(brick.sites)) for brick in bricks]

    def exactly(self, tensors: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The MPO of the twirled channel."""
        result = list(tensors)
        for pauli in self.after:
            first, last = np.flatnonzero(pauli)[[0, -1]]
            # The mean of the channel and its conjugate is a direct sum over the Pauli's span.
            for site in range(first, last + 1):
                signs = COMMUTATION[pauli[site]]
                plain = result[site]
                left, _, _, right = plain.shape
                both = np.zeros((2, left, 4, 4, 2, right))
                both[0, ..., 0, :] = plain
                both[1, ..., 1, :] = plain * np.outer(signs, signs)[..., None]
                if site == first:
                    both = both.mean(axis=0, keepdims=True)
                if site == last:
                    both = both.sum(axis=4, keepdims=True)
                result[site] = both.reshape(len(both) * left, 4, 4, -1)
            if max(map(len, result)) > 64:
                result = mpo.compress(result)
        return mpo.compress(result, 1e-9)


def passing_paulis(gate: Brick) -> np.ndarray:
    """Which of its sites' Paulis the gate maps to Paulis: all of them, if it is Clifford."""
    return np.abs(gate.ptm).max(axis=0) > 1 - CLIFFORD_TOLERANCE


def balanced_bits(count: int, groups: Iterable[Iterable[int]]) -> np.ndarray:
    """Bits ``(BLOCK, count)`` whose columns in each group take all combinations equally often.

    A column is the parity of some of the four bits of the row's number, which a mask picks. A group
    is balanced if no mask in it is the XOR of others. Where the groups leave no such mask, the
    column is still fair by itself.
    """
    groups_of: list[list[list[int]]] = [[] for _ in range(count)]
    for group in map(list, groups):
        for column in group:
            groups_of[column].append(group)
    masks = [0] * count

    def conflicts(column: int) -> Counter[int]:
        """For each mask, how many of the column's groups can make it from their other masks."""
        made: Counter[int] = Counter()
        for group in groups_of[column]:
            span = {0}
            for other in group:
                span |= {masks[other] ^ mask for mask in span if other != column}
            # A group of more than four columns cannot be balanced anyway.
            made.update(span if len(span) < BLOCK else ())
        return made

    for column in range(count):
        # Single bits in turn come first, as they leave the most room for later columns.
        candidates = [1 << column % 4, *sorted(range(1, BLOCK), key=int.bit_count)]
        masks[column] = min(candidates, key=conflicts(column).__getitem__)
    # Around a loop, the earlier choices may leave no room. A random walk among the best mends that.
    rng = np.random.default_rng(0)
    for _ in range(_MENDING_ROUNDS):
        stuck = [column for column in range(count) if conflicts(column)[masks[column]]]
        for column in stuck:
            shuffled = (1 + rng.permutation(BLOCK - 1)).tolist()
            masks[column] = min(shuffled, key=conflicts(column).__getitem__)
        if not stuck:
            break
    parities = np.array([number.bit_count() % 2 for number in range(BLOCK)])
    return parities[np.arange(BLOCK)[:, None] & np.array(masks, dtype=int)]


def _echelon(rows: np.ndarray, width: int) -> np.ndarray:
    """Reduce over GF(2) on the first ``width`` sites, so that generators are short and sorted."""
    done = 0
    for site, bit in np.ndindex(width, 2):
        has = (rows[:, site] >> bit) & 1 == 1
        if has[done:].any():
            pivot = done + int(has[done:].argmax())
            has[pivot] = False
            rows[has] ^= rows[pivot]
            rows[[done, pivot]] = rows[[pivot, done]]
            done += 1
    return rows


def _shortened(rows: np.ndarray, width: int) -> np.ndarray:
    """Trade XX and YX for XX and ZI, and the like, so that few generators act on each site."""
    for index in np.flatnonzero(np.count_nonzero(rows[:, :width], axis=1) > 1)[::-1]:
        for other in rows[:index]:
            product = rows[index] ^ other
            if np.count_nonzero(product[:width]) < np.count_nonzero(rows[index, :width]):
                rows[index] = product
    return rows
