"""The likelihood of depth-1 shots under any MPO channel that follows any shallow layer.

A shot's probability is the channel between the setting's state, an MPS, and a product of effects.
Index legend: l, r are bonds of the channel; s, t are bonds of the state; i is a Pauli index; e is
an effect: ``2 * basis + outcome``, or ``TRACE``.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import njit

from ...channels.spam import SPAM
from ...errors import TNNoiseError
from ...layers import Layer
from ...numerics.mps import evolving_products
from ...numerics.threads import thread_map
from ...tomography.settings import Settings
from ...tomography.shots import Shots
from ..likelihood.input_states import evolved_states, input_states
from ..likelihood.simd import combine

# The index of the effect that ignores a site. It follows those of three bases and two outcomes.
TRACE = 6
# Three gates across one coupler can reach this, and the cost of a shot grows with its square.
MAX_STATE_BOND = 64
# A batch is cut into this many pieces whatever the threads, so that results do not depend on them.
_SHARDS = 4
# Fewer rows are not worth a thread.
_SMALLEST_SHARD = 2000
# The rows that pass each table together, while it is in cache.
_CHUNK = 256


class ShotBatch(NamedTuple):
    """Rows of shots. Neighbouring rows share the work on the leading sites where they agree."""

    settings: np.ndarray  # (rows,)
    effects: np.ndarray  # (rows, sites)
    weights: np.ndarray  # (rows,)


def has_small_states(layer: Layer) -> bool:
    """Whether the layer keeps every product state within a bond of ``MAX_STATE_BOND``."""
    # A state in general position is entangled as much as any.
    states = np.random.default_rng(0).standard_normal((1, layer.num_qubits, 4))
    steps = evolving_products(states, layer.bricks)
    return all(max(t.shape[1] for t in tensors) <= MAX_STATE_BOND for tensors in steps)


def require_small_states(layer: Layer) -> None:
    if not has_small_states(layer):
        raise TNNoiseError(
            f"The layer is too deep for a free LPDO: it makes states of a bond above "
            f'{MAX_STATE_BOND}. Cut it into shallower layers, or use model="local".'
        )


class MPOLikelihood:
    """The negative log-likelihood of one layer's depth-1 shots, and its gradient by the tables.

    Tables have the shape ``(sites, e, i, l, r)``: the channel's tensors, padded to one bond and
    joined to :attr:`effects`. Both ends of the chain take the bond index 0.
    """

    def __init__(self, layer: Layer, settings: Settings, shots: Shots, spam: SPAM) -> None:
        self.shots, self._bases = shots, settings.bases
        self.shots_per_setting = shots.per_setting()
        trace = np.tile(np.eye(4)[0], (spam.num_qubits, 1, 1))
        #: Shape ``(sites, e, 4)``.
        self.effects = np.concatenate([spam.povms.reshape(-1, 6, 4), trace], axis=1)
        tensors = evolved_states(input_states(settings, spam), layer)
        self._bonds = np.array([1, *(tensor.shape[-1] for tensor in tensors)])
        self._states = np.concatenate([t.reshape(len(settings), -1) for t in tensors], axis=1)
        self._used = np.concatenate([t.any(axis=(0, 1)).ravel() for t in tensors])

    def whole_settings(self, which: np.ndarray) -> ShotBatch:
        """All shots of some settings, and a row for each that divides by its total probability.

        So a map gains nothing by failing to preserve trace.
        """
        shots = self.shots.select(which)
        owner = np.repeat(np.arange(len(which)), np.diff(shots.offsets))
        leading = np.packbits(np.unpackbits(shots.rows[:, :3], axis=1, bitorder="little"), axis=1)
        order = np.lexsort([*leading.T[::-1], owner])
        batch = self._batch(which[owner], shots.rows[order], shots.weights()[order])
        traces = np.full((len(which), self._bases.shape[1]), TRACE, dtype=np.uint8)
        extra = (which, traces, -self.shots_per_setting[which])
        return ShotBatch(*map(np.concatenate, zip(batch, extra, strict=True)))

    def shuffled_shots(
        self, which: np.ndarray, size: int, rng: np.random.Generator
    ) -> Iterator[ShotBatch]:
        """One pass over the single shots of some settings, in random batches."""
        shots = self.shots.select(which)
        owner = np.repeat(which, np.diff(shots.offsets))
        rows = rng.permutation(np.repeat(np.arange(len(owner)), shots.weights()))
        for start in range(0, len(rows), size):
            picked = rows[start : start + size]
            yield self._batch(owner[picked], shots.rows[picked], np.ones(len(picked)))

    def _batch(self, settings: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> ShotBatch:
        bits = np.unpackbits(rows, axis=1, count=self._bases.shape[1], bitorder="little")
        return ShotBatch(settings, 2 * self._bases[settings] + bits, weights.astype(float))

    def __call__(
        self, tables: np.ndarray, batch: ShotBatch, *, gradient: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's ``-weight log p``, and the gradient of their sum unless it is declined."""
        tables = np.require(tables, float, "C").view()
        tables.flags.writeable = False  # one signature for numba, whoever owns the array
        kernel = _compile(tables.shape[-1])
        losses = np.empty(len(batch.weights))
        arrays = (self._states, self._bonds, self._used, tables)

        def shard(span: tuple[int, int]) -> np.ndarray:
            by_table = np.zeros(tables.shape if gradient else (0, *tables.shape[1:]))
            kernel(*(part[slice(*span)] for part in (*batch, losses)), *arrays, by_table)
            return by_table

        if len(losses) < _SHARDS * _SMALLEST_SHARD:
            return losses, shard((0, len(losses)))
        edges = np.linspace(0, len(losses), _SHARDS + 1).astype(int)
        return losses, np.sum(list(thread_map(shard, pairwise(edges))), axis=0)

    def setting_losses(self, tables: np.ndarray, which: np.ndarray) -> np.ndarray:
        """The loss of each of some settings."""
        totals = np.zeros(len(self.shots))
        rows = int(np.diff(self.shots.offsets)[which].sum())
        for part in np.array_split(which, min(len(which), 1 + rows // 200_000)):
            batch = self.whole_settings(part)
            totals += np.bincount(
                batch.settings, self(tables, batch, gradient=False)[0], len(totals)
            )
        return totals[which]


# One call of `combine` a line reads better than one argument a line.
# fmt: off
# ruff: noqa: E501
@cache
def _compile(bond: int) -> Callable[..., None]:
    area = bond * bond

    @njit(nogil=True, cache=True, error_model="numpy")
    def kernel(
        settings: np.ndarray,
        effects: np.ndarray,
        weights: np.ndarray,
        losses: np.ndarray,
        states: np.ndarray,
        bonds: np.ndarray,
        used: np.ndarray,
        tables: np.ndarray,
        by_table: np.ndarray,
    ) -> None:
        # The rows of a chunk form a tree. It is walked site by site, so one table stays in cache.
        width = len(bonds) - 1
        first = np.zeros(width + 2, np.int64)
        state_at = np.zeros(width + 1, np.int64)
        used_at = np.zeros(width + 1, np.int64)
        for site in range(width + 1):
            first[site + 1] = first[site] + _CHUNK * bonds[site] * bond
        for site in range(width):
            state_at[site + 1] = state_at[site] + 4 * bonds[site] * bonds[site + 1]
            used_at[site + 1] = used_at[site] + 4 * bonds[site + 1]
        left = np.empty(first[-1])
        right = np.empty(first[-1])
        node = np.zeros((width + 1, _CHUNK), np.int64)
        mixed = np.zeros(bond)
        pulled = np.zeros(bond)
        left[:bond] = 0.0
        left[0] = 1.0
        turned = np.empty(by_table.shape)
        for site in range(len(by_table)):
            for e in range(TRACE + 1):
                for i in range(4):
                    for a in range(bond):
                        for b in range(bond):
                            turned[site, e, i, b, a] = tables[site, e, i, a, b]

        for start in range(0, len(settings), _CHUNK):
            count = min(_CHUNK, len(settings) - start)
            for site in range(width):
                before = bonds[site]
                after = bonds[site + 1]
                free = first[site + 1]
                for k in range(count):
                    row = start + k
                    if k and node[site, k] == node[site, k - 1] and settings[row] == settings[row - 1] and effects[row, site] == effects[row - 1, site]:
                        node[site + 1, k] = node[site + 1, k - 1]
                        continue
                    node[site + 1, k] = free
                    state = settings[row] * states.shape[1] + state_at[site]
                    table = (site * (TRACE + 1) + effects[row, site]) * 4 * area
                    for t in range(after):
                        combine(bond, left, free, mixed, 0, 0, mixed, 0, 0, 0, False)
                        combine(bond, right, free, mixed, 0, 0, mixed, 0, 0, 0, False)
                        for i in range(4):
                            if used[used_at[site] + i * after + t]:
                                combine(bond, mixed, 0, states, state + i * after + t, 4 * after, left, node[site, k], bond, before, False)
                                combine(bond, left, free, mixed, 0, 1, tables, table + i * area, bond, bond, True)
                        free += bond

            for k in range(count):
                probability = max(left[node[width, k]], 1e-280)
                losses[start + k] = -weights[start + k] * np.log(probability)
                if probability > 1e-280:
                    right[node[width, k]] -= weights[start + k] / probability

            for site in range(len(by_table) - 1, -1, -1):
                before = bonds[site]
                after = bonds[site + 1]
                for k in range(count):
                    if k and node[site + 1, k] == node[site + 1, k - 1]:
                        continue
                    state = settings[start + k] * states.shape[1] + state_at[site]
                    table = (site * (TRACE + 1) + effects[start + k, site]) * 4 * area
                    for t in range(after):
                        own = node[site + 1, k] + t * bond
                        for i in range(4):
                            if not used[used_at[site] + i * after + t]:
                                continue
                            at = state + i * after + t
                            combine(bond, mixed, 0, states, at, 4 * after, left, node[site, k], bond, before, False)
                            for a in range(bond):
                                combine(bond, by_table, table + i * area + a * bond, mixed, a, 0, right, own, 0, 1, True)
                            combine(bond, pulled, 0, right, own, 1, turned, table + i * area, bond, bond, False)
                            for s in range(before if site else 0):
                                combine(bond, right, node[site, k] + s * bond, states, at + s * 4 * after, 0, pulled, 0, 0, 1, True)

    return kernel
