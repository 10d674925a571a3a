"""The middle-out MPO of TEM, whose bond grows with the noise and not with the entanglement."""

from __future__ import annotations

import numpy as np

from ...numerics.mps import MPS
from ...numerics.pauli_sums import Terms
from ..observable.modified import Truncation
from ..observable.noisy_circuit import NoisyCircuit
from . import networks
from .interface import MOST_LOST_TO_SETTLE
from .tensor_trains import TensorTrainMethod


class MPOMethod(TensorTrainMethod):
    name = "mpo"
    physical = 16

    def contract(
        self, circuit: NoisyCircuit, observable: Terms, bond: int, tick: networks.Tick
    ) -> tuple[MPS, None]:
        return networks.middle_out(circuit.steps, observable, bond, tick), None

    def reviewed(self, truncation: Truncation, losses: list[float], tolerance: float) -> Truncation:
        # An error that has scrambled fits no bond. The map then stops changing though it is wrong,
        # and what tells is a loss that does not fall.
        *earlier, lost = losses
        is_stalled = bool(earlier) and 2 * lost > earlier[-1] and np.sqrt(lost) > tolerance
        if truncation.limit is None and not is_stalled:
            return truncation
        # A bond that cannot even hold the observable says nothing of the next ones.
        sound = [own for own in earlier if own < MOST_LOST_TO_SETTLE]
        return truncation._replace(
            coarser=truncation.coarser[: len(sound)],
            limit=truncation.limit or "tolerance",
            unresolved=float(np.sqrt(lost / max([*sound, lost]))),
        )

    def value(
        self, circuit: NoisyCircuit, observable: Terms, terms: Terms, means: np.ndarray
    ) -> float:
        # The circuit cannot be simulated. More noise in the map raises a value by as much as more
        # noise in the device lowers it.
        train = networks.middle_out(circuit.steps, observable, min(16, self.size))
        return float((2 * terms.coefficients - train.coefficients(terms.paulis)) @ means)
