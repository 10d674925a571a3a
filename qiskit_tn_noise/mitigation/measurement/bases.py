"""Which bases to measure, and how to share the shots among them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...numerics.pauli_sums import union, varies
from ..methods.correlations import fill_basis
from ..observable.circuit_noise import Readout
from ..observable.modified import ModifiedObservable

#: Loading one more setting is charged as this many shots.
SETTING_COST = 100
# How much more a squared bias counts than a variance, which more shots can remove.
BIAS_WEIGHT = 4
# Up to this size a dense product is quicker than the overhead of a sparse one.
_MOST_DENSE_ENTRIES = 20_000


class Allocation(NamedTuple):
    """Bases with their shares of the shots.

    Attributes:
        bases: Shape ``(bases, sites)``, with 1 to 3 for X, Y and Z.
        num_own: How many of the first bases it takes to see the observables' own Paulis.
        shares: The part of the shots for each basis.
        covers: Which basis (rows) sees which term (columns).
        weights: The variance that one shot of a term (columns) adds to an observable (rows).
        bias: The largest bias to expect from the terms that no basis sees.
    """

    bases: np.ndarray
    num_own: int
    shares: np.ndarray
    covers: sparse.csr_array
    weights: sparse.csr_array
    bias: float

    def variances(self, shots: np.ndarray) -> np.ndarray:
        """Each observable's variance with so many shots in each basis."""
        return self.weights @ _reciprocal(self.covers.T @ shots)

    @property
    def variance(self) -> float:
        """The largest variance, for one shot in all."""
        return float(self.variances(self.shares).max())


def badness(shots: float, settings: float, bias: float, precision: float) -> float:
    """The logarithm of cost times squared error, by which plans are compared."""
    error = 1 + BIAS_WEIGHT * (bias / precision) ** 2
    return float(np.log(max(shots + SETTING_COST * settings, 1)) + 2 * np.log(error))


def allocate(
    maps: Sequence[ModifiedObservable],
    readout: Readout,
    max_bases: int,
    *,
    precision: float | None = None,
    shots: int | None = None,
) -> Allocation:
    """The observables' own bases, and as many others as pay for themselves.

    Give the standard error to aim for, or else the number of shots.
    """
    paulis, places = union(*(each.terms.paulis for each in maps))

    def table(values: Sequence[np.ndarray]) -> sparse.csr_array:
        rows = np.repeat(np.arange(len(maps)), [len(place) for place in places])
        entries = (np.concatenate(values), (rows, np.concatenate(places)))
        return sparse.csr_array(entries, shape=(len(maps), len(paulis)))

    squares = table([each.terms.coefficients**2 for each in maps])
    correlated = table([each.terms.coefficients**2 * each.correlations for each in maps])
    weights = sparse.csr_array(correlated * readout.variances(paulis))
    signed, doubts, beyond, unlisted = zip(*map(_threats, maps), strict=True)
    signed_table, doubt_table = table(signed), table(doubts)

    def bias(unseen: np.ndarray) -> float:
        squared = (signed_table @ unseen + beyond) ** 2 + doubt_table @ unseen + np.square(unlisted)
        return float(np.sqrt(squared.max()))

    own = table([each.is_own * 1.0 for each in maps]).sum(axis=0) > 0
    grouping = _Grouping(paulis, np.where(own, squares.sum(axis=0), doubt_table.sum(axis=0)), own)
    while grouping.unseen[own].any():
        grouping.add_basis()
    num_own = len(grouping.bases)
    best, least = None, np.inf
    while True:
        covers = grouping.covers()
        bases = np.array(grouping.bases, dtype=np.uint8).reshape(-1, paulis.shape[1])
        found = Allocation(
            bases, num_own, _shares(covers, weights), covers, weights, bias(grouping.unseen)
        )
        if precision is None:
            precision = np.sqrt(found.variance / (shots or 1)) or 1.0
        score = badness(found.variance / precision**2, len(bases), found.bias, precision)
        if score < least:
            best, least = found, score
        extra = len(bases) - num_own
        if found.bias < precision / 10 or extra >= max_bases or not grouping.unseen.any():
            assert best is not None
            return best
        for _ in range(min(1 + extra // 2, max_bases - extra)):
            if grouping.unseen.any():
                grouping.add_basis()


def _threats(modified: ModifiedObservable) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The bias and squared doubt from leaving out each term; the bias and doubt of the unlisted."""
    means, unlisted_value, doubt, reach, _ = modified.prediction
    values = modified.terms.coefficients
    if means is None:
        return 0 * values, (reach * values) ** 2, unlisted_value, reach * modified.unlisted_norm
    return values * means, (values * means) ** 2, unlisted_value, doubt


class _Grouping:
    """Greedy grouping: a basis starts from the first unseen term and takes in all that fit."""

    def __init__(self, paulis: np.ndarray, importance: np.ndarray, own: np.ndarray) -> None:
        self._paulis = paulis
        self._order = np.lexsort((-importance, ~own))
        self.unseen = varies(paulis)
        self.bases: list[np.ndarray] = []
        self._seen: list[np.ndarray] = []

    def covers(self) -> sparse.csr_array:
        """As in :class:`Allocation`."""
        starts = np.cumsum([0, *map(len, self._seen)])
        terms = np.concatenate([np.zeros(0, dtype=int), *self._seen])
        shape = (len(self._seen), len(self._paulis))
        return sparse.csr_array((np.ones(len(terms)), terms, starts), shape=shape)

    def add_basis(self) -> None:
        waiting = self.unseen[self._order]
        # Sites that the unseen terms leave free measure the important terms once more.
        basis = fill_basis(self._paulis[np.r_[self._order[waiting], self._order[~waiting][:256]]])
        seen = ((self._paulis == 0) | (self._paulis == basis)).all(axis=1)
        self.unseen &= ~seen
        self.bases.append(basis)
        self._seen.append(np.flatnonzero(seen))


def _shares(covers: sparse.csr_array, weights: sparse.csr_array) -> np.ndarray:
    """The shares that minimize the largest variance, by a fixed-point iteration."""
    shares = np.ones(covers.shape[0]) / max(covers.shape[0], 1)
    emphasis = np.ones(weights.shape[0])
    if covers.shape[0] * covers.shape[1] <= _MOST_DENSE_ENTRIES:
        covers = covers.toarray()
        weights = weights.toarray()
    seers = covers.T
    by_term = weights.T
    for _ in range(20 if len(shares) > 1 else 0):
        reciprocal = _reciprocal(seers @ shares)
        variances = weights @ reciprocal
        emphasis *= np.sqrt(variances / variances.max())
        shares *= np.sqrt(covers @ (by_term @ emphasis * reciprocal**2))
        shares = np.maximum(shares / shares.sum(), 1e-9)
    return shares


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
