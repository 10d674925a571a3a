"""The modified observable: what to measure on the noisy circuit to get the ideal value."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...numerics.pauli_sums import Terms, union

#: The number of terms that are listed and can be measured. These are all of them on six qubits.
MAX_TERMS = 4096
# The correlations of this many of the largest terms enter the planned variance.
_CORRELATED_TERMS = 128


@dataclass(frozen=True, eq=False)
class Modified:
    """The largest terms of a modified observable.

    Attributes:
        observable: The observable as it was asked for.
        terms: The modified terms. The observable's own Paulis come first, in its order.
        unlisted_norm: The 2-norm of the terms that are not listed.
        method: ``"rescaling"``, ``"dense"``, ``"sparse"``, ``"mps"`` or ``"mpo"``.
        bond: The bond of the last contraction, or its most sparse terms; 0 for the exact methods.
        width: For the dense method, the sites of its light cone.
        coarser: The coefficients at the two sizes before that; empty if nothing was cut.
        settled: Whether the coefficients stopped changing before the bond reached its limit.
        expected: The model's value of each term on the noisy circuit, where it can be had.
        unlisted_value: What the model expects the unlisted terms to add, along with ``expected``.
        ideal: The ideal value, where the contraction yields it. It serves the error budget only.
        reach: The part of the 2-norm of unmeasured terms that is expected to show as bias.
        known_error: The truncation error, where there is another measure of it than ``coarser``.
        doubt: The uncertainty of any bias that is predicted from ``expected``.
        correlation: The factor on the variance from correlated terms, where it can be predicted.
    """

    observable: Terms
    terms: Terms
    unlisted_norm: float
    method: str
    bond: int = 0
    coarser: tuple[np.ndarray, ...] = ()
    settled: bool = True
    expected: np.ndarray | None = None
    unlisted_value: float = 0.0
    ideal: float | None = None
    reach: float = 1.0
    known_error: float = 0.0
    doubt: float = 0.0
    correlation: float = 1.0
    width: int = 0

    @property
    def is_own(self) -> np.ndarray:
        return np.arange(len(self.terms.paulis)) < len(self.observable.paulis)

    def truncation(self, means: np.ndarray) -> float:
        """The error from the bond limit, given the terms' measured values."""
        values = [each @ means for each in (self.terms.coefficients, *self.coarser)]
        return max(extrapolated(np.diff(values).tolist()), self.known_error)

    def missing_norm(self, measured: np.ndarray) -> float:
        return float(np.hypot(self.terms.select(~measured).norm, self.unlisted_norm))


def extrapolated(changes: list[float]) -> float:
    """The error that remains after the last doublings of the bond made these changes.

    Errors fall at least as fast as 1 / bond, so the last change bounds the rest. The change
    before it guards against a last one that is small by chance.
    """
    return max((abs(change) / 3**age for age, change in enumerate(changes)), default=0.0)


def correlation(terms: Terms, means: np.ndarray, value_of: Callable[[Terms], float]) -> float:
    """The factor by which terms that fluctuate together raise the variance of their sum.

    ``value_of`` gives the value of other terms after the noisy circuit.
    """
    largest = np.argsort(-np.abs(terms.coefficients))[:_CORRELATED_TERMS]
    paulis, values = terms.select(largest)
    first, second = np.triu_indices(len(values), 1)
    a = paulis[first]
    b = paulis[second]
    together = ((a == b) | (a == 0) | (b == 0)).all(axis=1)
    if not together.any() or not terms.norm < 1e100:
        return 1.0
    weights = (values[first] * values[second])[together]
    products, (places,) = union((a ^ b)[together])
    apart = weights @ (means[largest][first] * means[largest][second])[together]
    covariance = value_of(Terms(products, np.bincount(places, weights))) - apart
    return max(1.0, 1 + 2 * covariance / terms.norm**2)
