"""What every method of the map offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...numerics.pauli_sums import Terms
from ..observable.modified import ModifiedObservable
from ..observable.noisy_circuit import NoisyCircuit
from .gradients import Gradient, sparse_gradient

#: While this share of the squared norm is lost, two sizes of a map may agree by chance.
MOST_LOST_TO_SETTLE = 0.1


@dataclass(frozen=True)
class Method(ABC):
    """A way to compute the map. A modified observable keeps the instance that gave it.

    Attributes:
        size: The bond or the number of terms that it grew to; 0 for an exact method.
    """

    name: ClassVar[str]
    size: int = 0

    def applies(self, circuit: NoisyCircuit) -> bool:
        return True

    @abstractmethod
    def modify(
        self, circuit: NoisyCircuit, observable: Terms, basis: np.ndarray | None
    ) -> ModifiedObservable | None:
        """The map's result, or None if it gave up. With ``basis``, the terms that it sees lead."""

    @abstractmethod
    def value(
        self, circuit: NoisyCircuit, observable: Terms, terms: Terms, means: np.ndarray
    ) -> float:
        """A number that moves with the device's noise as a mitigated value does.

        That value is the sum of ``terms``, which were measured as ``means`` for ``observable``.
        """

    def gradient(self, circuit: NoisyCircuit, terms: Terms) -> Gradient | None:
        """Of the terms' value by the fitted parameters, or None where replicas must serve."""
        return sparse_gradient(circuit, terms) if circuit.noise.has_twirled_bricks else None

    @abstractmethod
    def memory(self, terms: Terms) -> int:
        """About the most bytes that it took to find these terms."""

    def unmeasured(
        self, circuit: NoisyCircuit, modified: ModifiedObservable, measured: np.ndarray
    ) -> tuple[float, float]:
        """The predicted value of all but the ``measured`` terms, and its uncertainty."""
        prediction = modified.prediction
        if prediction.means is None:
            return 0.0, modified.missing_norm(measured)
        missed = modified.terms.coefficients[~measured] @ prediction.means[~measured]
        return float(missed + prediction.unlisted_value), prediction.doubt
