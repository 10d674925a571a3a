"""Repeats of any layer on a long chain, with one tensor for each site."""

import warnings
from collections.abc import Sequence

import numpy as np

from ..errors import TNNoiseWarning
from ..numerics.bricks import Brick, Wide, merge, on_each_site
from ..numerics.mps import MPS
from ..numerics.pauli import COMMUTATION

#: The bond that holds a few layers of gates exactly, and takes seconds for a circuit.
SITE_BOND = 128
# An expectation value moves by about the square root of the lost weight at most.
TOLERATED_LOSS = 3e-5


def evolve_sites(
    actions: Sequence[Brick | Wide],
    max_bond: int,
    states: np.ndarray,
    frames: np.ndarray,
    twirls: np.ndarray,
    effects: np.ndarray,
) -> tuple[list[np.ndarray], float]:
    """As ``BlockChain.distribution``, more slowly, for any layer and channel."""
    state = MPS(list(states[:, None, :, None]), max_bond)
    signs = COMMUTATION[twirls][:, :, None]
    for own in signs[:-1]:
        state.evolve(merge([*on_each_site(frames * own), *actions]))
    return state.measured(effects * signs[-1]), float(state.losses.max())


def warn_of_truncation(loss: float, remedy: str) -> None:
    if loss > TOLERATED_LOSS:
        warnings.warn(
            f"The simulation dropped up to {loss:.1e} of a state's weight at one bond, which can "
            f"move expectation values by about {loss**0.5:.0e}. {remedy}",
            TNNoiseWarning,
            stacklevel=3,
        )
