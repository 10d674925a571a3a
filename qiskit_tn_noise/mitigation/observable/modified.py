"""The modified observable: what to measure on the noisy circuit to get the ideal value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...numerics.pauli_sums import Terms

if TYPE_CHECKING:
    from ..methods.interface import Method
    from .dead_places import DeadPlaces

#: The number of terms that are listed and can be measured. These are all of them on six qubits.
MAX_TERMS = 4096


class Truncation(NamedTuple):
    """What a limit on its size did to a map. The defaults are those of an exact one.

    Attributes:
        coarser: The coefficients at the two sizes before the last.
        change: The relative error that the last steps in size suggest.
        limit: The option that stopped the growth, or None if the map settled first.
        lost: The share of the squared norm that was dropped.
        gain_of_lost: The factor by which the lost terms were amplified; None if they are missing.
        gain_bound: For a map that did not settle, the gain that the whole light cone would need.
        ideals: For a list, the ideal value that it gave at the last size and at those before it.
        unresolved: For an MPO that did not settle, how much of its loss at a small bond is left.
        known_error: An error of the value that was found in another way.
    """

    coarser: tuple[np.ndarray, ...] = ()
    change: float = 0.0
    limit: str | None = None
    lost: float = 0.0
    gain_of_lost: float | None = None
    gain_bound: float | None = None
    ideals: tuple[float, ...] = ()
    unresolved: float = 0.0
    known_error: float = 0.0


class Prediction(NamedTuple):
    """What a simulation expects. It serves the plan and the error budget, and never a value.

    Attributes:
        means: Each term's value after the noisy circuit, where it can be had.
        unlisted_value: What the terms that are not listed add, along with ``means``.
        doubt: The uncertainty of any bias that is predicted from ``means``.
        reach: Without ``means``, the part of the 2-norm of unmeasured terms that shows as bias.
        ideal: The ideal value, where the method yields it.
    """

    means: np.ndarray | None = None
    unlisted_value: float = 0.0
    doubt: float = 0.0
    reach: float = 1.0
    ideal: float | None = None


@dataclass(frozen=True, eq=False)
class ModifiedObservable:
    """The largest terms of a modified observable.

    Attributes:
        observable: The observable as it was asked for.
        terms: The modified terms. The observable's own Paulis come first, in its order.
        unlisted_norm: The 2-norm of the terms that are not listed.
        correlations: The factor on each term's variance from those that fluctuate with it.
        dead: What keeps the value from being mitigated, if anything does. ``terms`` are then void.
    """

    observable: Terms
    terms: Terms
    unlisted_norm: float
    method: Method
    truncation: Truncation = field(default_factory=Truncation)
    prediction: Prediction = field(default_factory=Prediction)
    correlations: np.ndarray | float = 1.0
    dead: DeadPlaces | None = None

    @property
    def is_own(self) -> np.ndarray:
        return np.arange(len(self.terms.paulis)) < len(self.observable.paulis)

    @property
    def settled(self) -> bool:
        return self.truncation.limit is None

    @property
    def gain(self) -> float:
        """The mean factor on the observable's own terms."""
        asked = self.observable.coefficients
        return float(self.terms.coefficients[: len(asked)] @ asked / (asked @ asked or 1))

    @property
    def own_value(self) -> float:
        """What the observable's own terms are expected to give; 0 if that is not known."""
        if (means := self.prediction.means) is None:
            return self.prediction.ideal or 0.0
        return float(self.terms.coefficients[self.is_own] @ means[self.is_own])

    def missing_norm(self, measured: np.ndarray) -> float:
        return float(np.hypot(self.terms.select(~measured).norm, self.unlisted_norm))

    def without(self, dropped: np.ndarray) -> ModifiedObservable:
        """The same, with some terms among the unlisted ones."""
        if not dropped.any():
            return self
        gone, prediction = self.terms.select(dropped), self.prediction
        if (means := prediction.means) is not None:
            value = prediction.unlisted_value + float(gone.coefficients @ means[dropped])
            prediction = prediction._replace(means=means[~dropped], unlisted_value=value)
        coarser = tuple(coefficients[~dropped] for coefficients in self.truncation.coarser)
        return replace(
            self,
            terms=self.terms.select(~dropped),
            unlisted_norm=self.missing_norm(~dropped),
            truncation=self.truncation._replace(coarser=coarser),
            prediction=prediction,
            correlations=np.broadcast_to(self.correlations, dropped.shape)[~dropped],
        )


def extrapolated(changes: Sequence[float]) -> float:
    """The error that remains after the last doublings of the size made these changes.

    Errors fall at least as fast as 1 / bond, so the last change bounds the rest. The change
    before it guards against a last one that is small by chance.
    """
    return max((abs(change) / 3**age for age, change in enumerate(changes)), default=0.0)
