"""Exact evolution of whole Pauli vectors ``(..., 4^sites)``.

A stack of matrices acts on a stack of vectors entry by entry, and one matrix on all of them.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from .bricks import Brick, Wide
from .graph import Sites, are_along_chain


def product_state(states: np.ndarray) -> np.ndarray:
    """The vectors of the states ``(..., sites, 4)``."""
    vectors = np.ones((*states.shape[:-2], 1))
    for state in np.moveaxis(states, -2, 0):
        vectors = (vectors[..., :, None] * state[..., None, :]).reshape(*states.shape[:-2], -1)
    return vectors


def ground_state(num_sites: int) -> np.ndarray:
    return product_state(np.tile([1.0, 0, 0, 1], (num_sites, 1)))


def evolve(maps: Iterable[Brick | Wide], vectors: np.ndarray) -> np.ndarray:
    """Apply maps in time order."""
    for step in maps:
        if isinstance(step, Wide):
            vectors = apply_mpo(step.tensors, vectors)
        else:
            vectors = apply(step.ptm, step.sites, vectors)
    return vectors


def matrix_of(bricks: Iterable[Brick], num_sites: int) -> np.ndarray:
    """The whole transfer matrix of bricks in time order."""
    # A matrix is a vector on twice the sites, of which the first half are its outputs.
    size = 4**num_sites
    return evolve(bricks, np.eye(size).ravel()).reshape(size, size)


def apply(matrix: np.ndarray, sites: Sites, vectors: np.ndarray) -> np.ndarray:
    """Apply a transfer matrix on one site or on any two."""
    if are_along_chain([sites]):
        return _apply_after(4 ** sites[0], matrix, vectors)
    moved = _side_by_side(vectors, sites)
    result = _apply_after(4 ** sites[0], matrix, moved.reshape(vectors.shape))
    return result.reshape(moved.shape).swapaxes(1, 2).reshape(vectors.shape)


def outer(effect: np.ndarray, state: np.ndarray, sites: Sites) -> np.ndarray:
    """The gradient of ``effect @ apply(matrix, sites, state)`` by the matrix."""
    if not are_along_chain([sites]):
        effect = _side_by_side(effect, sites)
        state = _side_by_side(state, sites)
    shape = (4 ** sites[0], 4 ** len(sites), -1)
    return np.tensordot(effect.reshape(shape), state.reshape(shape), ((0, 2), (0, 2)))


def _side_by_side(vectors: np.ndarray, sites: Sites) -> np.ndarray:
    """A view with the second site right after the first; axes 1 and 2 have been swapped."""
    first, second = sites
    after = vectors.shape[-1] // 4 ** (second + 1)
    return vectors.reshape(-1, 4 ** (second - first - 1), 4, after).swapaxes(1, 2)


def apply_mpo(tensors: Sequence[np.ndarray], vectors: np.ndarray) -> np.ndarray:
    """Apply site tensors ``(left, out, in, right)``."""
    for site, tensor in enumerate(tensors):
        matrix = tensor.transpose(1, 3, 0, 2).reshape(4 * tensor.shape[3], -1)
        vectors = _apply_after(4**site, matrix, vectors)
    return vectors


def probabilities(effects: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Of all outcomes, with site 0 least significant, from effects ``(..., sites, 2, 4)``."""
    num_sites = effects.shape[-3]
    for site in range(num_sites):
        vectors = _apply_after(2**site, effects[..., site, :, :], vectors)
    by_site = vectors.reshape(-1, *(2,) * num_sites)
    return by_site.transpose(0, *range(num_sites, 0, -1)).reshape(vectors.shape)


def _apply_after(before: int, matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Apply a matrix to the index that follows indices of ``before`` values in all."""
    stack = vectors.shape[:-1]
    split = vectors.reshape(*stack, before, matrix.shape[-1], -1)
    if split.shape[-1] == 1:  # one large product is far quicker than many with a single column
        return (split[..., 0] @ matrix.mT).reshape(*stack, -1)
    return (matrix[..., None, :, :] @ split).reshape(*stack, -1)
