"""The Paulis with which version 1 twirled a layer."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
from qiskit import QuantumCircuit

from ..channels.layer import layer_bricks
from ..numerics.pauli import COMMUTATION

BLOCK = 16
CLIFFORD_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class TwirlV1:
    """The group of Paulis that a layer maps to Paulis: all of them, if it is Clifford.

    Row g of ``before`` ahead of the layer and row g of ``after`` behind it cancel. Paulis are
    numbered so that XOR multiplies them.
    """

    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, layer: QuantumCircuit) -> TwirlV1:
        n = layer.num_qubits
        generators = np.kron(np.eye(n, dtype=np.uint8), np.array([[1], [2]], dtype=np.uint8))
        rows = np.hstack([generators, generators])  # after, then before
        for brick in layer_bricks(layer):
            span = list(brick.sites)
            digits = 4 ** np.arange(brick.width)[::-1]
            signs = reduce(np.kron, [COMMUTATION] * brick.width)
            passes = np.abs(brick.ptm).max(axis=0) > 1 - CLIFFORD_TOLERANCE
            # A Pauli is in the subgroup that passes if it commutes with that subgroup's commutant.
            for check in signs[(signs[:, passes] > 0).all(axis=1)]:
                failing = np.flatnonzero(check[rows[:, span] @ digits] < 0)
                if len(failing):
                    rows[failing[1:]] ^= rows[failing[0]]
                    rows = np.delete(rows, failing[0], axis=0)
            images = np.abs(brick.ptm).argmax(axis=0)[rows[:, span] @ digits]
            rows[:, span] = images[:, None] // digits % 4
        rows = _echelon(rows, n)
        return cls(rows[:, n:], rows[:, :n])

    def draw(self, blocks: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Paulis ``(blocks, BLOCK, sites)`` before and after the layer.

        Each draw is uniform over the group. Within a block, any four consecutive generators take
        all their sixteen combinations, which cancels coherent errors to first order.
        """
        count = len(self.after)
        order = rng.permuted(np.tile(np.arange(BLOCK), (blocks, 1)), axis=1)
        chosen = (order[:, :, None] >> (np.arange(count) % 4)) & 1
        chosen = (chosen ^ rng.integers(2, size=(blocks, 1, count))).astype(np.float32)

        def product(paulis: np.ndarray) -> np.ndarray:
            low, high = (chosen @ ((paulis >> bit) & 1) % 2 for bit in (0, 1))
            return (low + 2 * high).astype(np.uint8)

        return product(self.before), product(self.after)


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
