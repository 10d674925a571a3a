"""The one-qubit gates of a setting: preparations, frames and basis changes."""

import numpy as np

from ..numerics.pauli import STATES, ptm_from_kraus


def _toward(vectors: np.ndarray) -> np.ndarray:
    """Unitaries that take 0 to each state ``(1, x, y, z)``."""
    half = np.arccos(vectors[:, 3]) / 2
    phase = np.exp(1j * np.arctan2(vectors[:, 2], vectors[:, 1]))
    cos = np.cos(half)
    sin = np.sin(half)
    return np.array([[cos, -sin], [phase * sin, phase * cos]]).transpose(2, 0, 1)


#: For each pool, the unitaries that prepare its states from 0.
PREPARATION_UNITARIES = {name: _toward(vectors) for name, vectors in STATES.items()}

#: The unitaries before a Z measurement that measure X, Y and Z.
BASIS_UNITARIES = PREPARATION_UNITARIES["pauli"][::2].conj().transpose(0, 2, 1)

#: The 24 one-qubit Cliffords. Frame ``4 a + k`` is ``S^k`` and then the rotation that takes 0 to
#: the state +Z, -Z, +X, -X, +Y, -Y for a = 0 to 5. Frame 0 is the identity. Files rely on this.
FRAME_UNITARIES = np.array(
    [
        turn @ np.diag([1, 1j**k])
        for turn in np.roll(PREPARATION_UNITARIES["pauli"], 2, axis=0)
        for k in range(4)
    ]
)
FRAME_PTMS = np.array([ptm_from_kraus(unitary) for unitary in FRAME_UNITARIES]).round()
