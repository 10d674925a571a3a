"""Synthetic noise, shots drawn from any noise profile, and simulated devices."""

from typing import TYPE_CHECKING

from .models import (
    brickwork_layers,
    coherent_noise,
    depolarizing_noise,
    kyiv_noise,
    realistic_noise,
)
from .sampling import sample, simulate_tomography

if TYPE_CHECKING:
    from .device import ProfileSimulator
    from .transmon import TransmonSimulator

__all__ = [
    "ProfileSimulator",
    "TransmonSimulator",
    "brickwork_layers",
    "coherent_noise",
    "depolarizing_noise",
    "kyiv_noise",
    "realistic_noise",
    "sample",
    "simulate_tomography",
]


def __getattr__(name: str) -> type:
    # A device's dependencies are imported only for those who ask for it.
    if name == "ProfileSimulator":
        from .device import ProfileSimulator

        return ProfileSimulator
    if name == "TransmonSimulator":
        from .transmon import TransmonSimulator

        return TransmonSimulator
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
