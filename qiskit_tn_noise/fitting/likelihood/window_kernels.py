"""Compiled evolution of a few sites' Pauli vector through repeated bricks, and its adjoint.

The adjoint carries the up to 16 outcomes of a window at once, as the lanes of a vector.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ...numerics.pauli import COMMUTATION
from .simd import combine, combine4

# The commutation signs of the Paulis of three sites. Two lookups serve the widest window.
_SIGNS = np.kron(np.kron(COMMUTATION, COMMUTATION), COMMUTATION)


class KernelInputs(NamedTuple):
    """The circuits of some settings, within one window.

    Attributes:
        effects: Shape ``(settings, sites, outcome, 4)``.
        matrices: Each setting's matrices, flat in one row.
        steps: A row for each brick of a repeat: the size of the vector's part before it, its
            dimension, where its matrix starts, and how far that start moves with each repeat.
        twirls: The index of the window's Pauli ahead of each repeat, and then of the measurement.
    """

    effects: np.ndarray
    matrices: np.ndarray
    steps: np.ndarray
    twirls: np.ndarray


class Variations(NamedTuple):
    """What to differentiate a window's outcomes by.

    Attributes:
        factors: (settings, steps, at least 256). For a steady brick, the ideal matrix that the
            noise multiplies. For a changing one, the state (depth, 4) beyond the window's edge.
        directions: Flat; for each step, ``counts[step]`` changes of its noise brick's entries. On
            an edge those are the 64 entries (outside, out, in) that reach the window.
        rotations: Rotations to try after every repeat, as for ``_add_rotations``.
    """

    factors: np.ndarray
    directions: np.ndarray
    counts: np.ndarray
    rotations: np.ndarray


# One call of `combine4` a line reads better than one argument a line.
# fmt: off
# ruff: noqa: E501


@njit(nogil=True, cache=True)
def _aligned(rows: int, columns: int) -> np.ndarray:
    """An empty matrix that starts on a cache line, so that no vector load straddles two."""
    flat = np.empty(rows * columns + 8)
    skip = (64 - np.int64(flat.ctypes.data) % 64) % 64 // 8
    return flat[skip : skip + rows * columns].reshape(rows, columns)


@njit(nogil=True, cache=True)
def _apply_pauli(vector: np.ndarray, pauli: int) -> None:
    """Conjugate by a Pauli, which turns the sign of every entry that anticommutes with it."""
    if pauli:
        signs = _SIGNS[pauli & 63]
        size = min(64, len(vector))
        for high in range(len(vector) // size):
            part = vector[high * size : (high + 1) * size]
            sign = _SIGNS[pauli >> 6, high]
            for low in range(size):
                part[low] *= sign * signs[low]


@njit(nogil=True, cache=True)
def _undo_pauli(effect: np.ndarray, state: np.ndarray, pauli: int) -> None:
    """Take the lanes of ``effect``, and the stored state, back past a Pauli."""
    _apply_pauli(state, pauli)
    for j in range(len(effect) if pauli else 0):
        sign = _SIGNS[pauli >> 6, j >> 6] * _SIGNS[pauli & 63, j & 63]
        for lane in range(16):
            effect[j, lane] *= sign


@njit(nogil=True, cache=True)
def _run(trail: np.ndarray, matrices: np.ndarray, steps: np.ndarray, twirls: np.ndarray) -> int:
    """Evolve ``trail[0]``. Each brick writes the next row, cyclically. Returns the last row."""
    size = trail.shape[1]
    row = 0
    turned = np.empty(256)
    for repeat in range(len(twirls) - 1):
        _apply_pauli(trail[row], twirls[repeat])
        for k in range(len(steps)):
            dim = steps[k, 1]
            start = steps[k, 2] + repeat * steps[k, 3]
            inner = size // (steps[k, 0] * dim)
            old = row * size
            row = (row + 1) % len(trail)
            new = row * size
            for o in range(dim if inner == 1 else 0):
                for i in range(dim):
                    turned[i * dim + o] = matrices[start + o * dim + i]
            for base in range(0, size, dim * (4 if inner == 1 else inner)):
                if size == dim:
                    for o in range(dim):
                        trail[row, o] = 0.0
                        for i in range(dim):
                            trail[row, o] += turned[i * dim + o] * trail[old // size, i]
                elif inner == 1 and dim == 16:
                    combine4(16, trail, new + base, trail, old + base, 1, turned, 0, 16, 16, False, 16, 16)
                elif inner == 1:
                    combine4(4, trail, new + base, trail, old + base, 1, turned, 0, 4, 4, False, 4, 4)
                elif inner == 4:
                    for o in range(0, dim, 4):
                        combine4(4, trail, new + base + o * 4, matrices, start + o * dim, 1, trail, old + base, 4, dim, False, 4, dim)
                else:
                    for j in range(base, base + inner, 16):
                        for o in range(0, dim, 4):
                            combine4(16, trail, new + j + o * inner, matrices, start + o * dim, 1, trail, old + j, inner, dim, False, inner, dim)
    _apply_pauli(trail[row], twirls[-1])
    return row


@njit(nogil=True, cache=True)
def outcomes(states: np.ndarray, inputs: KernelInputs) -> np.ndarray:
    """Probabilities from the prepared ``states`` (settings, size)."""
    effects, matrices, steps, twirls = inputs
    size = states.shape[1]
    sites = effects.shape[1]
    result = np.empty((len(states), 2**sites))
    trail = _aligned(2, size)
    for s in range(len(states)):
        for j in range(size):
            trail[0, j] = states[s, j]
        row = _run(trail, matrices[s], steps, twirls[s])
        for site in range(sites):
            inner = size >> (2 * site + 2)
            for done in range(2**site):
                for z in range(2):
                    for j in range(inner):
                        total = 0.0
                        for p in range(4):
                            total += effects[s, site, z, p] * trail[row, (done * 4 + p) * inner + j]
                        trail[1 - row, (done * 2 + z) * inner + j] = total
            row = 1 - row
        for z in range(2**sites):
            result[s, z] = trail[row, z]
    return result


@njit(nogil=True, cache=True)
def _multiply_effects(out: np.ndarray, effects: np.ndarray) -> None:
    """Fill ``out`` (size, 16) with the product of the sites' effects for each outcome."""
    sites = len(effects)
    lanes = np.zeros(64)
    rows = out.reshape(-1)
    rows[:16] = 1.0
    for site in range(sites):
        for p in range(4):
            for z in range(2**sites):
                lanes[p * 16 + z] = effects[site, (z >> (sites - 1 - site)) & 1, p]
        for j in range(4**site - 1, -1, -1):
            for k in range(63, -1, -1):
                rows[np.uint64(j * 64 + k)] = rows[np.uint64(j * 16 + (k & 15))] * lanes[k]


@njit(nogil=True, cache=True)
def _step_back(out: np.ndarray, effect: np.ndarray, before: np.ndarray, matrices: np.ndarray, by_matrix: np.ndarray, start: int, outer: int, dim: int) -> None:
    """Take ``effect`` back through one brick, and add the derivative by its matrix."""
    size = len(before)
    inner = size // (outer * dim)
    for o in range(dim):
        for i in range(0, dim, 4):
            at = (start + o * dim + i) * 16
            if inner >= outer:
                for base in range(0, size, dim * inner):
                    combine4(16, by_matrix, at, before, base + i * inner, 1, effect, (base + o * inner) * 16, 16, inner, True, 16, inner)
            else:
                for j in range(inner):
                    combine4(16, by_matrix, at, before, j + i * inner, dim * inner, effect, (j + o * inner) * 16, dim * inner * 16, outer, True, 16, inner)
    for base in range(0, size, dim * inner):
        for j in range(base, base + inner):
            for i in range(0, dim, 4):
                combine4(16, out, (j + i * inner) * 16, matrices, start + i, dim, effect, j * 16, inner * 16, dim, False, inner * 16, 1)


@njit(nogil=True, cache=True)
def _add_rotations(out: np.ndarray, effect: np.ndarray, state: np.ndarray, rotations: np.ndarray) -> None:
    """``rotations[k]`` lists the pairs of entries (from, to) that rotation k turns."""
    signed = np.empty(2)
    for j in range(rotations.shape[1]):
        for k in range(len(rotations)):
            a = np.int64(rotations[k, j, 0])
            b = np.int64(rotations[k, j, 1])
            signed[0] = state[a]
            signed[1] = -state[b]
            combine(16, out, k * 16, signed, 0, 1, effect, b * 16, (a - b) * 16, 2, True)


@njit(nogil=True, cache=True)
def differentiate(
    states: np.ndarray, inputs: KernelInputs, variations: Variations, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The derivatives of each setting's outcomes.

    Args:
        states: (settings, 1 + changes, size): the prepared state, then changes of it.
        weights: (settings, 16), of the outcomes.

    Returns:
        The final states; the outcomes' derivatives (settings, changes, 16) by the directions and
        then by the changes of state; the weighted outcomes' derivatives by each step's noise brick
        (settings, steps, 256); and the outcomes' derivatives (settings, rotations, 16).
    """
    effects, matrices, steps, twirls = inputs
    factors, directions, counts, rotations = variations
    settings, changes, size = states.shape
    depth = twirls.shape[1] - 1
    final = np.empty((settings, size))
    jacobian = np.empty((settings, counts.sum() + changes - 1, 16))
    weighted = np.zeros((settings, len(steps), 256))
    scores = np.zeros((settings, len(rotations), 16))
    trail = _aligned(depth * len(steps) + 1, size)
    by_matrix = _aligned(matrices.shape[1], 16)
    effect = _aligned(size, 16)
    spare = _aligned(size, 16)
    by_noise = _aligned(256, 16)
    for s in range(settings):
        for j in range(size):
            trail[0, j] = states[s, 0, j]
        row = _run(trail, matrices[s], steps, twirls[s])
        for j in range(size):
            final[s, j] = trail[row, j]
        _multiply_effects(effect, effects[s])
        by_matrix[:] = 0.0
        for repeat in range(depth - 1, -1, -1):
            _undo_pauli(effect, trail[row], twirls[s, repeat + 1])
            if len(rotations):
                _add_rotations(scores[s], effect, trail[row], rotations)
            for k in range(len(steps) - 1, -1, -1):
                row -= 1
                _step_back(spare, effect, trail[row], matrices[s], by_matrix, steps[k, 2] + repeat * steps[k, 3], steps[k, 0], steps[k, 1])
                effect, spare = spare, effect
        _undo_pauli(effect, trail[0], twirls[s, 0])

        done, used = 0, 0
        for k in range(len(steps)):
            dim = steps[k, 1]
            start = steps[k, 2] * 16
            factor = factors[s, k]
            if not counts[k]:  # a swap
                continue
            entries = 64 if steps[k, 3] else dim * dim
            if steps[k, 3]:
                for j in range(16):
                    combine4(16, by_noise, j * 16, factor, 0, 4, by_matrix, start + j * 16, 256, depth, False, 256, 1)
            else:
                for o in range(dim):
                    for j in range(0, dim, 4):
                        combine4(16, by_noise, (o * dim + j) * 16, factor, j * dim, 1, by_matrix, start + o * dim * 16, 16, dim, False, 16, dim)
            own = directions[used : used + counts[k] * entries].reshape(counts[k], entries)
            np.dot(own, by_noise[:entries], jacobian[s, done : done + counts[k]])
            np.dot(by_noise[:entries], weights[s], weighted[s, k, :entries])
            done = done + counts[k]
            used = used + own.size
        np.dot(states[s, 1:], effect, jacobian[s, done:])
    return final, jacobian, weighted, scores
