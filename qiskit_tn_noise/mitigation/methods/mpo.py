"""The middle-out MPO of TEM, whose bond grows with the noise and not with the entanglement."""

from __future__ import annotations

import numpy as np

from ...numerics.mps import MPS
from ...numerics.pauli_sums import Terms
from ..observable.noisy_circuit import NoisyCircuit
from . import networks
from .tensor_trains import TensorTrainMethod


class MPOMethod(TensorTrainMethod):
    name = "mpo"
    physical = 16

    def contract(
        self, circuit: NoisyCircuit, observable: Terms, bond: int, tick: networks.Tick
    ) -> tuple[MPS, None]:
        return networks.middle_out(circuit.steps, observable, bond, tick), None

    def value(
        self, circuit: NoisyCircuit, observable: Terms, terms: Terms, means: np.ndarray
    ) -> float:
        # The circuit cannot be simulated. More noise in the map raises a value by as much as more
        # noise in the device lowers it.
        train = networks.middle_out(circuit.steps, observable, min(16, self.size))
        return float((2 * terms.coefficients - train.coefficients(terms.paulis)) @ means)
