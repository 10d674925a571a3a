"""The states of settings that apply a layer once."""

import numpy as np

from ...channels.spam import SPAM
from ...layers import Layer
from ...numerics.mps import evolving_products
from ...tomography.rotations import FRAME_PTMS
from ...tomography.settings import Settings


def input_states(settings: Settings, spam: SPAM) -> np.ndarray:
    """The vectors ``(settings, sites, 4)`` that enter the layer, after the frame."""
    sites = np.arange(settings.num_qubits)
    prepared = spam.prepared_states(settings.states)[sites, settings.preparations]
    frames = np.where(settings.depths[:, None] > 0, settings.frames, 0)
    return (FRAME_PTMS[frames] @ prepared[..., None])[..., 0]


def evolved_states(states: np.ndarray, layer: Layer) -> list[np.ndarray]:
    """The ideal layer applied to product states, as MPS tensors ``(settings, s, i, t)``."""
    *_, tensors = evolving_products(states, layer.bricks)
    return tensors
