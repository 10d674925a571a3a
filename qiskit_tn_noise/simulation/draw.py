"""Shots from a probability distribution that is held whole or as a matrix product."""

from collections.abc import Sequence

import numba
import numpy as np

from ..errors import require_integer

# Bounds the memory of a draw.
SHOTS_AT_ONCE = 4096

Seed = int | np.random.Generator | None


def generator_from(seed: Seed) -> np.random.Generator:
    if seed is not None and not isinstance(seed, np.random.Generator | np.random.SeedSequence):
        require_integer("seed", seed, 0)
    return np.random.default_rng(seed)


def draw_dense(probabilities: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
    """Packed rows from all probabilities, with site 0 least significant."""
    edges = np.cumsum(np.maximum(probabilities, 0))
    outcomes = np.searchsorted(edges[:-1], edges[-1] * rng.random(shots), side="right")
    size = (len(edges).bit_length() + 6) // 8
    return outcomes.astype("<u4").view(np.uint8).reshape(shots, 4)[:, :size]


def draw_rows(tensors: Sequence[np.ndarray], shots: int, rng: np.random.Generator) -> np.ndarray:
    """Packed rows from a tensor ``(outcome, left, right)`` for each block of one or two sites.

    A block's lowest site is the least significant bit of its outcome.
    """
    flat = np.concatenate([tensor.ravel() for tensor in tensors], dtype=float)
    shapes = np.array([tensor.shape for tensor in tensors])
    sizes = np.diff([*range(0, shots, SHOTS_AT_ONCE), shots])
    return np.concatenate([_draw(flat, shapes, rng.random((len(shapes), size))) for size in sizes])


@numba.njit(cache=True, fastmath=True, nogil=True)
def _draw(flat: np.ndarray, shapes: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Draw each block's outcome given those before it, with random numbers ``(blocks, shots)``."""
    blocks, shots = uniforms.shape
    size = shapes[:, 1:].max()
    ends = np.cumsum(shapes[:, 0] * shapes[:, 1] * shapes[:, 2])
    # closed[b, z] sums over all later blocks' outcomes.
    closed = np.zeros((blocks, 4, size))
    rest = np.ones(size)
    for b in range(blocks - 1, -1, -1):
        outcomes, left, right = shapes[b]
        tensor = flat[ends[b] - outcomes * left * right : ends[b]].reshape(outcomes, left, right)
        for z in range(outcomes):
            for i in range(left):
                for j in range(right):
                    closed[b, z, i] += tensor[z, i, j] * rest[j]
        rest = closed[b].sum(axis=0)
        rest /= np.abs(rest).max()
    rows = np.zeros((shots, (shapes[:, 0].sum() // 2 + 7) // 8), dtype=np.uint8)
    # Shots that agree so far share a vector, which saves most of the work on short chains.
    node = np.zeros(shots, dtype=np.int64)
    vectors = np.ones((shots, size))
    ahead = np.empty((shots, size))
    nodes = 1
    weights = np.empty((shots, 4))
    child = np.empty((shots, 4), dtype=np.int64)
    first = 0
    for b in range(blocks):
        outcomes, left, right = shapes[b]
        tensor = flat[ends[b] - outcomes * left * right : ends[b]].reshape(outcomes, left, right)
        for k in range(nodes):
            total = 0.0
            for z in range(outcomes):
                weight = 0.0
                for i in range(left):
                    weight += vectors[k, i] * closed[b, z, i]
                total += max(weight, 0.0)
                weights[k, z], child[k, z] = total, -1
        nodes = 0
        for shot in range(shots):
            k = node[shot]
            z = 0
            total = weights[k, outcomes - 1]
            for earlier in range(outcomes - 1):
                z += weights[k, earlier] <= uniforms[b, shot] * total
            if child[k, z] < 0:
                child[k, z] = nodes
                new = ahead[nodes]
                scale = 1 / max(total, 1e-300)
                new[:right] = 0.0
                for i in range(left):
                    factor = vectors[k, i] * scale
                    row = tensor[z, i]
                    for j in range(right):
                        new[j] += factor * row[j]
                nodes += 1
            node[shot] = child[k, z]
            for site in range(first, first + outcomes // 2):
                rows[shot, site >> 3] |= ((z >> (site - first)) & 1) << (site & 7)
        vectors, ahead, first = ahead, vectors, first + outcomes // 2
    return rows
