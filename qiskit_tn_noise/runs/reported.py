"""What a backend's reported errors say about a design."""

from collections.abc import Sequence

import numpy as np

from ..layers import Layer
from ..tomography.design import DEFAULT_DEPTHS
from ..transpiler.native import Device

# A depth tells most where the signal has fallen by about this exponent, and little beyond.
USEFUL_DECAY = 1.0


def default_depths(
    layers: Sequence[Layer], chain: Sequence[int], device: Device
) -> tuple[int, ...]:
    """The default depths, without those at which a typical gate pair has lost its signal."""
    if not all(own.is_one_sheet for own in layers) or not any(own.operations for own in layers):
        return (0, 1)
    rates = []
    for layer in layers:
        # A depolarizing error e shrinks Paulis by 2e on one qubit, and by 4e/3 on two.
        decay = np.array([2 * 2 * device.error("sx", (qubit,)) for qubit in chain])
        for operation, sites in device.native_operations(layer, chain):
            error = device.error(operation.name, tuple(chain[site] for site in sites))
            decay[sites[0]] += error * (2 if len(sites) == 1 else 4 / 3)
        rates += [decay[list(block)].sum() for block in layer.blocks if len(block) == 2]
    typical = np.median(rates) if rates else 0.0
    return tuple(d for d in DEFAULT_DEPTHS if d <= 2 or d * typical <= USEFUL_DECAY)
