"""Exact vectors over all Paulis, for short chains."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from .steps import Steps, Wide
from ..numerics.pauli_sums import Terms

# A vector on 10 sites takes 8 MB, and a brick acts on it in a few milliseconds.
MAX_DENSE_QUBITS = 10


def indices(paulis: np.ndarray) -> np.ndarray:
    return paulis @ 4 ** np.arange(paulis.shape[1])[::-1]


def paulis_at(places: np.ndarray, num_qubits: int) -> np.ndarray:
    return (places[:, None] // 4 ** np.arange(num_qubits)[::-1] % 4).astype(np.uint8)


def vector_of(terms: Terms) -> np.ndarray:
    return np.bincount(indices(terms.paulis), terms.coefficients, 4 ** terms.paulis.shape[1])


def ground_state(num_qubits: int) -> np.ndarray:
    return reduce(np.kron, [np.array([1.0, 0, 0, 1])] * num_qubits)


def apply(matrix: np.ndarray, site: int, vector: np.ndarray) -> np.ndarray:
    shaped = vector.reshape(4**site, len(matrix), -1)
    if shaped.shape[2] == 1:
        return (shaped[:, :, 0] @ matrix.T).ravel()
    return (matrix @ shaped).ravel()


def apply_mpo(tensors: Sequence[np.ndarray], vector: np.ndarray) -> np.ndarray:
    for site, tensor in enumerate(tensors):
        matrix = tensor.transpose(1, 3, 0, 2).reshape(4 * tensor.shape[3], -1)
        vector = matrix @ vector.reshape(4**site, matrix.shape[1], -1)
    return vector.ravel()


def noisy_state(steps: Steps, num_qubits: int) -> np.ndarray:
    state = ground_state(num_qubits)
    for step in steps:
        if isinstance(step, Wide):
            state = apply_mpo(step.noisy, state)
        else:
            state = apply(step.noisy, step.site, state)
    return state


def modified(steps: Steps, observable: Terms) -> tuple[np.ndarray, float]:
    """The observable that undoes the noise, and the ideal value."""
    vector = vector_of(observable)
    for step in reversed(steps):
        if not isinstance(step, Wide):
            vector = apply(step.ideal.T, step.site, vector)
    ideal = float(vector @ ground_state(observable.paulis.shape[1]))
    for step in steps:
        if isinstance(step, Wide):
            vector = apply_mpo([tensor.transpose(0, 2, 1, 3) for tensor in step.inverse], vector)
        else:
            vector = apply(np.linalg.inv(step.noisy).T, step.site, vector)
    return vector, ideal
