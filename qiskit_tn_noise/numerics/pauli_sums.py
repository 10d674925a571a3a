"""Real sums of Pauli strings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .pauli import pauli_places


class Terms(NamedTuple):
    """``sum(coefficients[k] * paulis[k])``; a row of ``paulis`` has 0 to 3 for I, X, Y, Z."""

    paulis: np.ndarray
    coefficients: np.ndarray

    def select(self, which: np.ndarray) -> Terms:
        return Terms(self.paulis[which], self.coefficients[which])

    @property
    def norm(self) -> float:
        """The 2-norm of the coefficients, without the constant term."""
        return float(np.linalg.norm(self.coefficients[varies(self.paulis)]))

    def to_vector(self) -> np.ndarray:
        """The coefficient of every Pauli."""
        return np.bincount(pauli_places(self.paulis), self.coefficients, 4 ** self.paulis.shape[1])

    @property
    def key(self) -> bytes:
        return self.paulis.tobytes() + self.coefficients.tobytes()


def union(*lists: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct rows in order of first appearance, and where each list's rows went."""
    rows = np.ascontiguousarray(np.concatenate(lists))
    keys = rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    places = np.argsort(order)[inverse]
    return rows[first[order]], np.split(places, np.cumsum([len(part) for part in lists])[:-1])


def seen_by(paulis: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """Whether each basis (rows) measures each Pauli (columns). A basis has 0 on unread sites."""
    weights = np.count_nonzero(paulis, axis=1)
    return _one_hot(bases) @ _one_hot(paulis).T == weights


def seen_by_any(paulis: np.ndarray, bases: np.ndarray) -> np.ndarray:
    return np.asarray(seen_by(paulis, bases).any(axis=0))


def varies(paulis: np.ndarray) -> np.ndarray:
    """Whether each row is other than the identity."""
    return np.asarray(paulis.any(axis=1))


def _one_hot(paulis: np.ndarray) -> np.ndarray:
    return np.concatenate([paulis == letter for letter in (1, 2, 3)], axis=1).astype(np.float32)
