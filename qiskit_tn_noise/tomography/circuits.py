"""Settings as the one-qubit maps that ``numerics.tile_pairs`` takes."""

import numpy as np

from ..numerics.pauli import COMMUTATION
from ..numerics.tile_pairs import Circuits
from .rotations import FRAME_PTMS
from .settings import Settings

# Each frame after each Pauli.
_TWIRLED_FRAMES = (FRAME_PTMS[:, None] * COMMUTATION[:, None]).astype(np.float32)


def as_circuits(settings: Settings, states: np.ndarray, effects: np.ndarray) -> Circuits:
    """From settings of one depth, and their states and effects as in ``Circuits``."""
    twirls = settings.by_sheet(settings.twirls).swapaxes(1, 2)
    sheets = _TWIRLED_FRAMES[settings.frames[:, :, None], twirls[:, :, :-1]]
    return Circuits(states, sheets, effects * COMMUTATION[twirls[:, :, -1:]])
