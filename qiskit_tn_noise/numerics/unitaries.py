"""Stacks of one-qubit unitaries ``(..., 2, 2)`` in other forms."""

import numpy as np

from .pauli import PAULIS

# Entries below this are the rounding of zeros, which would hide that a gate is Clifford.
_ROUNDED_ZERO = 1e-14
_TO_PAULI_BASIS = np.kron(PAULIS.reshape(4, 4).conj(), PAULIS.reshape(4, 4)).T / 2


def transfer_matrices(unitaries: np.ndarray) -> np.ndarray:
    """Shape ``(..., 4, 4)``."""
    superoperators = unitaries[..., :, None, :, None] * unitaries.conj()[..., None, :, None, :]
    ptms = (superoperators.reshape(-1, 16) @ _TO_PAULI_BASIS).real
    ptms[np.abs(ptms) < _ROUNDED_ZERO] = 0
    return ptms.reshape(*unitaries.shape[:-2], 4, 4)


def euler_angles(unitaries: np.ndarray) -> np.ndarray:
    """The angles ``(..., 3)`` of ``rz sx rz sx rz``, in time order, for ``(..., 2, 2)``."""
    (a, b), (c, d) = np.moveaxis(unitaries, (-2, -1), (0, 1))
    phase = np.angle(a * d - b * c) / 2
    total = np.angle(d) - phase
    difference = np.angle(c) - phase
    # A vanishing entry has no phase. This choice keeps a Clifford's angles multiples of pi/2.
    total = np.where(np.abs(d) < 1e-12, difference, total)
    difference = np.where(np.abs(c) < 1e-12, total, difference)
    polar = 2 * np.arctan2(np.abs(c), np.abs(d))
    angles = np.stack([total - difference, polar + np.pi, total + difference + np.pi], axis=-1)
    return (angles + np.pi) % (2 * np.pi) - np.pi
