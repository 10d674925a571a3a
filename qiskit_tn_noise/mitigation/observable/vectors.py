"""The modified observable as an exact vector over all Paulis."""

from __future__ import annotations

import numpy as np

from ...numerics import dense, mpo
from ...numerics.bricks import Brick, Wide
from ...numerics.pauli_sums import Terms
from .noisy_steps import Step, Steps

# A vector on 10 sites takes 8 MB, and a brick acts on it in a few milliseconds.
WIDEST_DENSE_OBSERVABLE = 10


def noisy_state(steps: Steps, num_qubits: int) -> np.ndarray:
    maps = (Brick(s.sites, s.noisy) if isinstance(s, Step) else Wide(s.noisy) for s in steps)
    return dense.evolve(maps, dense.ground_state(num_qubits))


def modified_vector(steps: Steps, observable: Terms) -> tuple[np.ndarray, float]:
    """The observable that undoes the noise, and the ideal value."""
    vector = observable.to_vector()
    for step in reversed(steps):
        if isinstance(step, Step):
            vector = dense.apply(step.ideal.T, step.sites, vector)
    ideal = float(vector @ dense.ground_state(observable.paulis.shape[1]))
    for step in steps:
        if isinstance(step, Step):
            vector = dense.apply(step.inverse.T, step.sites, vector)
        else:
            vector = dense.apply_mpo(mpo.transposed(step.inverse), vector)
    return vector, ideal
