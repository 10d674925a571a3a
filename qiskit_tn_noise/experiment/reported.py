"""What a backend's reported errors say about a design."""

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit

from ..channels.layer import is_one_sheet, layer_blocks
from ..tomography.design import DEFAULT_DEPTHS
from ..transpiler.native import DEAD_ERROR, Device
from ..transpiler.reading import flatten

# A depth tells most where the signal has fallen by about this exponent, and little beyond.
USEFUL_DECAY = 1.0


def default_depths(
    layers: Sequence[QuantumCircuit], chain: Sequence[int], device: Device
) -> tuple[int, ...]:
    """The default depths, without those at which a typical gate pair has lost its signal."""
    if not all(map(is_one_sheet, layers)) or not any(layer.data for layer in layers):
        return (0, 1)
    rates = []
    for layer in layers:
        # A depolarizing error e shrinks Paulis by 2e on one qubit, and by 4e/3 on two.
        decay = np.array([2 * 2 * device.error("sx", (qubit,)) for qubit in chain])
        for operation, sites in flatten(device.translate(layer, chain)).operations:
            error = device.error(operation.name, tuple(chain[site] for site in sites))
            decay[sites[0]] += error * (2 if len(sites) == 1 else 4 / 3)
        rates += [decay[list(block)].sum() for block in layer_blocks(layer) if len(block) == 2]
    typical = np.median(rates) if rates else 0.0
    return tuple(d for d in DEFAULT_DEPTHS if d <= 2 or d * typical <= USEFUL_DECAY)


def dead_couplers(layers: Sequence[QuantumCircuit], chain: Sequence[int], device: Device) -> str:
    """A sentence on the layers' gates that the backend reports as not working, or nothing."""
    gates = {
        (operation.name, tuple(chain[site] for site in sites))
        for layer in layers
        for operation, sites in flatten(device.translate(layer, chain)).operations
        if len(sites) == 2
    }
    dead = sorted({tuple(sorted(gate[1])) for gate in gates if device.error(*gate) >= DEAD_ERROR})
    if not dead:
        return ""
    return (
        f"The backend reports the couplers {dead} as not working, and their noise cannot be "
        "undone. Transpile for the backend as it is now, or use best_chain, to avoid them."
    )
