"""The likelihood of shots whose probability is a product of small looked-up matrices."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from numba import njit

from ...numerics.threads import thread_map
from ...tomography.shots import Shots
from .simd import combine

# The split is fixed, so that the result does not depend on the number of threads.
_SHARDS = 8
# Keeps logarithms and their gradients finite, and is far below any shot of a long chain.
_SMALLEST_PROBABILITY = 1e-280


class ChainLikelihood:
    """The negative log-likelihood of shots, and its gradient by the tables.

    A shot's probability is the product over factors f of the matrices
    ``tables[f][keys[setting, f], outcome]``. The first has one row and the last one column.

    Args:
        shots: The shots of each setting.
        keys: Integers ``(settings, factors)``.
        bits: How many sites each factor measures, from 0 to 8. Factors take the sites in order,
            and the lowest site of a factor is the least significant bit of its ``outcome``.
    """

    def __init__(self, shots: Shots, keys: np.ndarray, bits: Sequence[int]) -> None:
        self._shots = shots
        self._counts = np.empty(0, np.int64) if shots.counts is None else shots.counts
        self._keys = np.ascontiguousarray(keys, dtype=np.int64)
        self._bits = np.array(bits, dtype=np.int64)
        if self._keys.shape != (len(shots), len(bits)) or sum(bits) > 8 * shots.rows.shape[1]:
            raise ValueError("keys and bits do not fit the shots")
        self._key_stops = self._keys.max(axis=0) + 1

    def __call__(
        self, tables: Sequence[np.ndarray], *, gradient: bool = True
    ) -> tuple[float, list[np.ndarray]]:
        """``-sum(log p)`` and, unless declined, its gradient, shaped like the tables.

        Each table is real, with shape ``(keys, 2^bits, left, right)``. A probability that is not
        positive counts as 1e-280 and adds nothing to the gradient.
        """
        for table, stop, bits in zip(tables, self._key_stops, self._bits, strict=True):
            if len(table) < stop or table.shape[1] != 2**bits:
                raise ValueError(f"a table of shape {table.shape} does not fit its keys and bits")
        bond = -(-max(max(table.shape[2:]) for table in tables) // 4) * 4
        starts = np.cumsum([0, *(table.shape[0] * table.shape[1] for table in tables)])

        def view(flat: np.ndarray, factor: int) -> np.ndarray:
            keys, outcomes, left, right = tables[factor].shape
            own = flat[starts[factor] : starts[factor + 1]].reshape(keys, outcomes, bond, bond)
            return own[:, :, :left, :right]

        flat = np.zeros((starts[-1], bond, bond))
        for factor, table in enumerate(tables):
            view(flat, factor)[:] = table
        first_matrix = starts[:-1] + (self._keys << self._bits)
        shots = self._shots
        kernel = _compile(bond)
        groups = self._groups(bond)

        def shard(span: tuple[int, int]) -> tuple[float, np.ndarray]:
            by_table = np.zeros(flat.shape if gradient else (0, bond, bond))
            offsets = shots.offsets[span[0] : span[1] + 1]
            first = first_matrix[span[0] : span[1]]
            arrays = (shots.rows, self._counts, offsets, first, self._bits, groups)
            return kernel(*arrays, flat, by_table), by_table

        loss = 0.0
        total = np.zeros(flat.shape if gradient else (0, bond, bond))
        edges = np.unique(np.linspace(0, len(shots), _SHARDS + 1).astype(int))
        for part, by_table in thread_map(shard, pairwise(edges)):
            loss += part
            total += by_table
        return loss, [view(total, factor) for factor in range(len(tables) if gradient else 0)]

    def _groups(self, bond: int) -> np.ndarray:
        """Where each group of factors starts. A setting multiplies out a group's outcomes once."""
        rows = len(self._shots.rows) / len(self._shots)
        starts = [0]
        used = self._bits[0]
        for factor, bits in enumerate(self._bits[1:], 1):
            if used + bits > 8 or 2 ** (used + bits) * 4 * bond > rows:
                starts.append(factor)
                used = 0
            used += bits
        return np.array([*starts, len(self._bits)])


# One call of `combine` a line reads better than one argument a line.
# fmt: off
# ruff: noqa: E501
@cache
def _compile(bond: int) -> Callable[..., float]:
    area = bond * bond

    @njit(nogil=True, cache=True, error_model="numpy")
    def kernel(
        rows: np.ndarray,
        counts: np.ndarray,
        offsets: np.ndarray,
        first_matrix: np.ndarray,
        bits: np.ndarray,
        groups: np.ndarray,
        tables: np.ndarray,
        by_table: np.ndarray,
    ) -> float:
        # Node `nodes[f] + code` is the product of a group's factors up to f, for their outcomes.
        num_groups = len(groups) - 1
        want_gradient = len(by_table) > 0
        nodes = np.zeros(len(bits) + 1, np.int64)
        earlier = np.ones(len(bits), np.int64)
        leaves = np.zeros(num_groups, np.int64)
        first_bit = np.zeros(num_groups + 1, np.int64)
        for g in range(num_groups):
            used = 0
            for f in range(groups[g], groups[g + 1]):
                earlier[f] = 1 << used
                used += bits[f]
                leaves[g] = nodes[f]
                nodes[f + 1] = nodes[f] + (1 << used)
            first_bit[g + 1] = first_bit[g] + used
        product = np.zeros((nodes[-1], bond, bond))
        transposed = product.copy()
        by_node = product.copy()
        turned = np.zeros((bond, bond))
        left = np.zeros((num_groups + 1, bond))
        right = np.zeros((num_groups + 1, bond))
        left[0, 0] = 1.0
        chosen = np.zeros(num_groups, np.int64)
        last_byte = rows.shape[1] - 1
        loss = 0.0

        for s in range(len(first_matrix)):
            for g in range(num_groups):
                for f in range(groups[g], groups[g + 1]):
                    for outcome in range(1 << bits[f]):
                        matrix = (first_matrix[s, f] + outcome) * area
                        for code in range(earlier[f]):
                            node = (nodes[f] + outcome * earlier[f] + code) * area
                            for i in range(0, area, bond):
                                if f == groups[g]:
                                    combine(bond, product, node + i, left, 0, 0, tables, matrix + i, 0, 1, False)
                                else:
                                    before = (nodes[f - 1] + code) * area
                                    combine(bond, product, node + i, product, before + i, 1, tables, matrix, bond, bond, False)
                if want_gradient:
                    for node in range(leaves[g], nodes[groups[g + 1]]):
                        for i in range(bond):
                            for j in range(bond):
                                transposed[node, j, i] = product[node, i, j]
            by_node[:] = 0.0

            for row in range(offsets[s], offsets[s + 1]):
                for g in range(num_groups):
                    byte = min(first_bit[g] >> 3, last_byte)
                    word = np.int64(rows[row, byte]) | np.int64(rows[row, min(byte + 1, last_byte)]) << 8
                    mask = (1 << (first_bit[g + 1] - first_bit[g])) - 1
                    chosen[g] = (leaves[g] + ((word >> (first_bit[g] & 7)) & mask)) * area
                    combine(bond, left, (g + 1) * bond, left, g * bond, 1, product, chosen[g], bond, bond, False)
                probability = left[num_groups, 0]
                weight = counts[row] if len(counts) else 1
                if not probability > _SMALLEST_PROBABILITY:
                    loss -= weight * np.log(_SMALLEST_PROBABILITY)
                    continue
                loss -= weight * np.log(probability)
                if want_gradient:
                    right[num_groups, 0] = -weight / probability
                    for g in range(num_groups - 1, -1, -1):
                        after = (g + 1) * bond
                        for i in range(bond):
                            combine(bond, by_node, chosen[g] + i * bond, left, g * bond + i, 0, right, after, 0, 1, True)
                        if g:
                            combine(bond, right, g * bond, right, after, 1, transposed, chosen[g], bond, bond, False)

            for g in range(num_groups if want_gradient else 0):
                for f in range(groups[g + 1] - 1, groups[g] - 1, -1):
                    for outcome in range(1 << bits[f]):
                        matrix = first_matrix[s, f] + outcome
                        if f == groups[g]:
                            for i in range(0, area, bond):
                                combine(bond, by_table, matrix * area + i, left, 0, 0, by_node, (nodes[f] + outcome) * area + i, 0, 1, True)
                            continue
                        for i in range(bond):
                            for j in range(bond):
                                turned[j, i] = tables[matrix, i, j]
                        for code in range(earlier[f]):
                            node = (nodes[f] + outcome * earlier[f] + code) * area
                            before = (nodes[f - 1] + code) * area
                            for i in range(bond):
                                combine(bond, by_table, matrix * area + i * bond, product, before + i, bond, by_node, node, bond, bond, True)
                                combine(bond, by_node, before + i * bond, by_node, node + i * bond, 1, turned, 0, bond, bond, True)
        return loss

    return kernel
