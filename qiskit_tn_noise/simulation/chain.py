"""Any layers on a long chain, with one tensor for each site."""

import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from ..errors import TNNoiseWarning
from ..numerics.bricks import merge, on_each_site
from ..numerics.mps import MPS
from ..numerics.pauli import COMMUTATION
from .exact import Action

#: The bond that holds a few layers of gates exactly, and takes seconds for a circuit.
SITE_BOND = 128
# An expectation value moves by about the square root of the lost weight at most.
TOLERATED_LOSS = 3e-5


def evolve_sites(
    steps: Iterable[tuple[np.ndarray, Sequence[Action]]],
    max_bond: int,
    states: np.ndarray,
    effects: np.ndarray,
) -> tuple[list[np.ndarray], float]:
    """Tensors ``(outcome, left, right)`` of one circuit, and the most weight lost at a bond.

    A step is a sheet ``(sites, 4, 4)``, and the actions that follow it.
    """
    state = MPS(list(states[:, None, :, None]), max_bond)
    for sheet, actions in steps:
        state.evolve(merge([*on_each_site(sheet), *actions]))
    return state.measured(effects), float(state.losses.max())


def repeat_on_sites(
    actions: Sequence[Action],
    max_bond: int,
    states: np.ndarray,
    frames: np.ndarray,
    twirls: np.ndarray,
    effects: np.ndarray,
) -> tuple[list[np.ndarray], float]:
    """As ``BlockChain.distribution``, more slowly, for any layer and channel."""
    signs = COMMUTATION[twirls][:, :, None]
    steps = ((frames * own, actions) for own in signs[:-1])
    return evolve_sites(steps, max_bond, states, effects * signs[-1])


def warn_of_truncation(loss: float, remedy: str) -> None:
    if loss > TOLERATED_LOSS:
        warnings.warn(
            f"The simulation dropped up to {loss:.1e} of a state's weight at one bond, which can "
            f"move expectation values by about {loss**0.5:.0e}. {remedy}",
            TNNoiseWarning,
            stacklevel=3,
        )
