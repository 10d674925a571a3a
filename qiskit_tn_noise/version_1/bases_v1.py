"""Which bases version 1 measured, and how it shared the shots among them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

#: Loading one more setting is charged as this many shots.
SETTING_COST = 100
# How much more a squared bias counts than a variance, which more shots can remove.
BIAS_WEIGHT = 4


class ModifiedV1(NamedTuple):
    """The largest terms of a modified observable."""

    paulis: np.ndarray  # (terms, sites), with 0 to 3 for I, X, Y and Z
    coefficients: np.ndarray
    is_own: np.ndarray  # which terms the unmodified observable has
    expected: np.ndarray | None  # each term's value on the noisy circuit, where it can be had
    unlisted_value: float  # what the other terms add, along with ``expected``
    unlisted_norm: float  # their 2-norm
    reach: float  # without ``expected``, the part of an unmeasured norm that shows as bias
    correlation: float  # the factor on the variance from correlated terms


class AllocationV1(NamedTuple):
    """Bases with their shares of the shots."""

    bases: np.ndarray  # (bases, sites), with 1 to 3 for X, Y and Z
    num_own: int  # how many of the first bases it takes to see the observables' own Paulis
    shares: np.ndarray
    covers: sparse.csr_array  # which basis (rows) sees which term (columns)
    weights: sparse.csr_array  # the variance that a term's shot (columns) adds to a value (rows)

    def variances(self, shots: np.ndarray) -> np.ndarray:
        """Each observable's variance with so many shots in each basis."""
        return self.weights @ _reciprocal(self.covers.T @ shots)

    @property
    def variance(self) -> float:
        """The largest variance, for one shot in all."""
        return float(self.variances(self.shares).max())


def allocate(
    maps: Sequence[ModifiedV1],
    readout_variances: Callable[[np.ndarray], np.ndarray],
    max_bases: int,
    precision: float,
) -> AllocationV1:
    """The observables' own bases, and as many others as pay for themselves."""
    paulis, places = _union(*(each.paulis for each in maps))

    def table(values: Sequence[np.ndarray]) -> sparse.csr_array:
        rows = np.repeat(np.arange(len(maps)), [len(place) for place in places])
        entries = (np.concatenate(values), (rows, np.concatenate(places)))
        return sparse.csr_array(entries, shape=(len(maps), len(paulis)))

    squares = table([each.coefficients**2 for each in maps])
    correlations = np.array([[each.correlation] for each in maps])
    weights = sparse.csr_array(squares * readout_variances(paulis) * correlations)
    signed = table([m.coefficients * (0.0 if m.expected is None else m.expected) for m in maps])
    # The squared bias that each term threatens when it is left out.
    sizes = [m.reach if m.expected is None else m.expected for m in maps]
    doubts = table([(size * m.coefficients) ** 2 for size, m in zip(sizes, maps, strict=True)])
    beyond = np.array([each.unlisted_value for each in maps])
    unlisted = np.array([(m.reach * m.unlisted_norm) ** 2 * (m.expected is None) for m in maps])

    def bias(unseen: np.ndarray) -> float:
        squared = (signed @ unseen + beyond) ** 2 + doubts @ unseen + unlisted
        return float(np.sqrt(squared.max()))

    own = table([each.is_own * 1.0 for each in maps]).sum(axis=0) > 0
    grouping = _GroupingV1(paulis, np.where(own, squares.sum(axis=0), doubts.sum(axis=0)), own)
    while grouping.unseen[own].any():
        grouping.add_basis()
    num_own = len(grouping.bases)
    options = []
    while True:
        bases = np.array(grouping.bases, dtype=np.uint8).reshape(-1, paulis.shape[1])
        covers = sparse.csr_array(np.reshape(grouping.covers, (len(bases), len(paulis))) * 1.0)
        found = AllocationV1(bases, num_own, _shares(covers, weights), covers, weights)
        left = bias(grouping.unseen)
        # Plans are compared by the logarithm of their cost times their squared error.
        cost = max(found.variance / precision**2 + SETTING_COST * len(bases), 1)
        error = 1 + BIAS_WEIGHT * (left / precision) ** 2
        options.append((np.log(cost) + 2 * np.log(error), found))
        extra = len(bases) - num_own
        if left < precision / 10 or extra >= max_bases or not grouping.unseen.any():
            return min(options, key=lambda option: option[0])[1]
        for _ in range(min(1 + extra // 2, max_bases - extra)):
            if grouping.unseen.any():
                grouping.add_basis()


class _GroupingV1:
    """Greedy grouping: a basis starts from the first unseen term and takes in all that fit."""

    def __init__(self, paulis: np.ndarray, importance: np.ndarray, own: np.ndarray) -> None:
        self._paulis = paulis
        self._order = np.lexsort((-importance, ~own))
        self.unseen = np.asarray(paulis.any(axis=1))
        self.bases: list[np.ndarray] = []
        self.covers: list[np.ndarray] = []

    def add_basis(self) -> None:
        basis = np.zeros(self._paulis.shape[1], dtype=np.uint8)
        waiting = self.unseen[self._order]
        # Sites that the unseen terms leave free measure the important terms once more.
        candidates = self._paulis[np.r_[self._order[waiting], self._order[~waiting][:256]]]
        while len(candidates):
            new = np.flatnonzero((basis == 0) & (candidates[0] != 0))
            basis[new] = candidates[0, new]
            fits = ((candidates[:, new] == 0) | (candidates[:, new] == basis[new])).all(axis=1)
            candidates = candidates[fits]
            candidates = candidates[candidates[:, basis == 0].any(axis=1)]
        basis[basis == 0] = 3
        seen = ((self._paulis == 0) | (self._paulis == basis)).all(axis=1)
        self.unseen &= ~seen
        self.bases.append(basis)
        self.covers.append(seen)


def _shares(covers: sparse.csr_array, weights: sparse.csr_array) -> np.ndarray:
    """The shares that minimize the largest variance, by a fixed-point iteration."""
    shares = np.ones(covers.shape[0]) / max(covers.shape[0], 1)
    emphasis, seers, by_term = np.ones(weights.shape[0]), covers.T, weights.T
    for _ in range(20 if len(shares) > 1 else 0):
        reciprocal = _reciprocal(seers @ shares)
        variances = weights @ reciprocal
        emphasis *= np.sqrt(variances / variances.max())
        shares *= np.sqrt(covers @ (by_term @ emphasis * reciprocal**2))
        shares = np.maximum(shares / shares.sum(), 1e-9)
    return shares


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


def _union(*lists: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct rows in order of first appearance, and where each list's rows went."""
    rows = np.concatenate(lists)
    _, first, inverse = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    places = np.argsort(order)[inverse]
    return rows[first[order]], np.split(places, np.cumsum([len(part) for part in lists])[:-1])
