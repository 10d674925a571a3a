"""A mixed state as a matrix product in the Pauli basis, under any bricks and channels."""

import warnings
from collections.abc import Iterable

import numpy as np

from ..numerics.bricks import Brick
from ..numerics.pauli import COMMUTATION
from ..errors import TNNoiseWarning
from .exact import Action

# Singular values this far below the largest move no probability that shots could resolve.
CUTOFF = 1e-8
# An expectation value moves by about the square root of the lost weight at most.
TOLERATED_LOSS = 3e-5


class Chain:
    """Site tensors ``(left, 4, right)``, orthonormal on both sides of a centre, of any norm.

    Attributes:
        losses: The relative weight dropped so far at each bond.
    """

    def __init__(self, states: np.ndarray, max_bond: int) -> None:
        self.tensors = [(state / np.linalg.norm(state)).reshape(1, 4, 1) for state in states]
        self.losses = np.zeros(len(states))
        self._max_bond = max_bond
        self._centre = 0

    def apply(self, actions: Iterable[Action]) -> None:
        tensors = self.tensors
        for action in actions:
            if not isinstance(action, Brick):
                self._apply_mpo(action.to_arrays())
            elif action.width == 1:
                tensors[action.site] = action.ptm @ tensors[action.site]
            else:
                site = action.site
                self._move_centre(min(max(self._centre, site), site + 1))
                pair = np.tensordot(tensors[site], tensors[site + 1], 1)
                pair = action.ptm @ pair.reshape(len(pair), 16, -1)
                rest = self._split(site, pair.reshape(4 * len(pair), -1))
                tensors[site + 1] = rest.reshape(len(rest), 4, -1)

    def measured(self, effects: np.ndarray) -> list[np.ndarray]:
        """Tensors ``(outcome, left, right)`` of the probabilities, from effects (sites, 2, 4)."""
        pairs = zip(effects, self.tensors, strict=True)
        return [(effect @ tensor).transpose(1, 0, 2) for effect, tensor in pairs]

    def _apply_mpo(self, operators: list[np.ndarray]) -> None:
        tensors = self.tensors
        for site, operator in enumerate(operators):
            product = np.tensordot(operator, tensors[site], (2, 1)).transpose(0, 3, 1, 2, 4)
            tensors[site] = product.reshape(len(operator) * len(tensors[site]), 4, -1)
        self._centre = len(tensors) - 1
        self._move_centre(0)
        for site in range(len(tensors) - 1):
            rest = self._split(site, tensors[site].reshape(4 * len(tensors[site]), -1))
            tensors[site + 1] = np.tensordot(rest, tensors[site + 1], 1)

    def _split(self, site: int, matrix: np.ndarray) -> np.ndarray:
        """Store the left factor at ``site`` and return the right one, which is the new centre."""
        u, s, vt = np.linalg.svd(matrix, full_matrices=False)
        s /= np.linalg.norm(s)
        keep = np.count_nonzero(s[: self._max_bond] > CUTOFF)
        self.losses[site] += s[keep:] @ s[keep:]
        self.tensors[site] = u[:, :keep].reshape(-1, 4, keep)
        self._centre = site + 1
        return s[:keep, None] * vt[:keep]

    def _move_centre(self, target: int) -> None:
        tensors = self.tensors
        for site in range(self._centre, target):
            q, r = np.linalg.qr(tensors[site].reshape(4 * len(tensors[site]), -1))
            tensors[site] = q.reshape(len(tensors[site]), 4, -1)
            tensors[site + 1] = np.tensordot(r, tensors[site + 1], 1)
        for site in range(self._centre, target, -1):
            q, r = np.linalg.qr(tensors[site].reshape(len(tensors[site]), -1).T)
            tensors[site] = q.T.reshape(q.shape[1], 4, -1)
            tensors[site - 1] = tensors[site - 1] @ r.T
        self._centre = target


def evolve_sites(
    actions: list[Action],
    max_bond: int,
    states: np.ndarray,
    frames: np.ndarray,
    twirls: np.ndarray,
    effects: np.ndarray,
) -> tuple[list[np.ndarray], float]:
    """As ``BlockChain.distribution``, more slowly, for any layer and channel."""
    chain = Chain(states, max_bond)
    signs = COMMUTATION[twirls][:, :, None]
    for own in signs[:-1]:
        chain.apply([*map(Brick, range(len(frames)), frames * own), *actions])
    return chain.measured(effects * signs[-1]), float(chain.losses.max())


def warn_of_truncation(loss: float, remedy: str) -> None:
    if loss > TOLERATED_LOSS:
        warnings.warn(
            f"The simulation dropped up to {loss:.1e} of a state's weight at one bond, which can "
            f"move expectation values by about {loss**0.5:.0e}. {remedy}",
            TNNoiseWarning,
            stacklevel=3,
        )
