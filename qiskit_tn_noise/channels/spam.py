"""State preparation and measurement errors, qubit by qubit."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..errors import TNNoiseError, require_integer
from ..numerics.pauli import STATES


class SPAM:
    """Independent preparation and readout errors on each site.

    Args:
        povms: The effects, with shape ``(sites, basis, outcome, 4)``. A state with Bloch vector
            ``r`` gives an outcome with probability ``povms[site, basis, outcome] @ (1, *r)``.
        preparation_errors: For each site, the probability that it starts in 1 instead of 0.
        validate: Whether to refuse effects and probabilities that are not physical.
    """

    def __init__(
        self,
        povms: ArrayLike,
        preparation_errors: ArrayLike = 0.0,
        *,
        validate: bool = True,
    ) -> None:
        self.povms = _real_array("povms", povms)
        if self.povms.shape[1:] != (3, 2, 4) or not len(self.povms):
            raise TNNoiseError(f"povms must have shape (sites, 3, 2, 4), not {self.povms.shape}.")
        self.num_qubits = len(self.povms)
        errors = _real_array("preparation_errors", preparation_errors)
        if errors.shape not in ((), (self.num_qubits,)):
            raise TNNoiseError(
                f"preparation_errors must be one number or {self.num_qubits}, not {errors.shape}."
            )
        self.preparation_errors = np.full(self.num_qubits, errors)
        if validate:
            self._check_physical()

    @classmethod
    def ideal(cls, num_qubits: int) -> SPAM:
        """No error at all."""
        return cls.from_readout_errors(np.zeros((require_integer("num_qubits", num_qubits), 2)))

    @classmethod
    def from_readout_errors(
        cls, readout_errors: ArrayLike, preparation_errors: ArrayLike = 0.0
    ) -> SPAM:
        """Classical readout errors, the same in every basis.

        Args:
            readout_errors: For each site, the pair ``P(read 1 | 0), P(read 0 | 1)``.
            preparation_errors: As in the constructor.
        """
        flips = _real_array("readout_errors", readout_errors)
        if flips.shape[1:] != (2,):
            raise TNNoiseError(f"readout_errors must have shape (sites, 2), not {flips.shape}.")
        return cls(povms_from_flips(flips[:, None], np.eye(3)), preparation_errors)

    @property
    def readout_errors(self) -> np.ndarray:
        """``P(read 1 | 0), P(read 0 | 1)`` of each site in the Z basis."""
        z = self.povms[:, 2]
        return np.stack([z[:, 1, 0] + z[:, 1, 3], z[:, 0, 0] - z[:, 0, 3]], axis=1)

    def prepared_states(self, states: str) -> np.ndarray:
        """The vectors ``(1, x, y, z)`` really prepared, with shape ``(sites, pool, 4)``."""
        vectors = np.tile(STATES[states], (self.num_qubits, 1, 1))
        vectors[:, :, 1:] *= (1 - 2 * self.preparation_errors)[:, None, None]
        return vectors

    def _check_physical(self) -> None:
        smallest = self.povms[..., 0] - np.linalg.norm(self.povms[..., 1:], axis=-1)
        incomplete = np.abs(self.povms.sum(axis=2) - [1, 0, 0, 0])
        bad = (smallest.min(axis=(1, 2)) < -1e-9) | (incomplete.max(axis=(1, 2)) > 1e-9)
        if bad.any():
            raise TNNoiseError(
                f"The readout of sites {np.flatnonzero(bad).tolist()} is not physical: the effects "
                "must be positive and sum to the identity."
            )
        if not ((self.preparation_errors >= 0) & (self.preparation_errors < 0.5)).all():
            raise TNNoiseError("preparation_errors must be at least 0 and below 0.5.")

    def __repr__(self) -> str:
        return (
            f"<SPAM on {self.num_qubits} qubits, mean readout error "
            f"{self.readout_errors.mean():.2%}, preparation {self.preparation_errors.mean():.2%}>"
        )


def povms_from_flips(flips: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Effects of measuring along unit ``axes`` ``(..., 3)``, then flipping with ``(..., 2)``."""
    vector = (1 - flips.sum(axis=-1))[..., None] * axes / 2
    offset = np.broadcast_to((1 - flips[..., 0] + flips[..., 1]) / 2, vector.shape[:-1])
    zero = np.concatenate([offset[..., None], vector], axis=-1)
    return np.stack([zero, [1, 0, 0, 0] - zero], axis=-2)


def _real_array(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise TNNoiseError(f"{name} must be an array of real numbers.") from error
    if not np.isfinite(array).all():
        raise TNNoiseError(f"{name} holds a value that is not finite.")
    return array
