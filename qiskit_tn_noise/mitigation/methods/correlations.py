"""How much the terms of a sum fluctuate together, which a plan must know to meet its precision."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...numerics.pauli_sums import Terms, union, varies
from ..observable.circuit_noise import Readout

# Beyond so many pairs, they are sampled. That gives the variance of hundreds of terms to about 8%.
_PAIRS = 8192
# A truncated simulation shares its room among the pairs, and is the better for having fewer.
_ROUGH_PAIRS = 2048
# Groups that cannot add this share to the variance are left out, and so are those past this many.
_NEGLIGIBLE = 0.01
_MOST_GROUPS = 64
# The mean of each site in the product states that stand for a state that is not known.
_POLARIZATIONS = (0.5, 0.7, 0.8, 0.9, 0.95)


class _Pairs(NamedTuple):
    """Pairs of terms of one basis, by index. ``weights`` are their shares of a sum's square."""

    group: np.ndarray
    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray


def correlations(
    terms: Terms,
    readout: Readout,
    means_of: Callable[[Terms], np.ndarray],
    *,
    is_rough: bool = False,
    is_unknown: Callable[[], bool] = lambda: False,
) -> np.ndarray:
    """The factor on each term's variance, which is the same for the terms of one basis.

    Args:
        means_of: The value of each of some terms after the noisy circuit.
        is_rough: Whether truncation shrinks those values.
        is_unknown: Whether it may shrink them to nothing. The plan is then for the worst product
            state too, which costs a sum of one-qubit terms nothing and a projector what it needs.
    """
    factors = np.ones(len(terms.paulis))
    groups = list(_groups(terms)) if terms.norm < 1e100 else []
    if not groups:
        return factors
    rng = np.random.default_rng(0)
    pairs = _pairs(terms, groups, _ROUGH_PAIRS if is_rough else _PAIRS, rng)
    first, second = terms.paulis[pairs.first], terms.paulis[pairs.second]
    scale, extra_site, slope = _shared_readout(first * (first == second), readout, rng)
    paulis, places = union(first, second, first ^ second, first ^ second ^ extra_site)
    variances = terms.coefficients**2 * readout.variances(terms.paulis)
    alone = np.array([variances[members].sum() for members in groups])

    def excess(means: np.ndarray, is_rough: bool) -> np.ndarray:
        of_first, of_second, of_both, of_extra = (means[own] for own in places)
        apart = of_first * of_second
        if is_rough:  # the heavier Pauli loses more, which is no sign of a correlation
            of_both = np.where(of_both * (of_both - apart) <= 0, apart, of_both)
        covariances = scale * (of_both + slope * of_extra) - apart
        return np.bincount(pairs.group, pairs.weights * covariances, len(groups))

    sizes = np.bincount(places[2], np.abs(pairs.weights), len(paulis))
    for own in places[:2]:
        np.maximum.at(sizes, own, np.abs(pairs.weights))
    added = excess(means_of(Terms(paulis, sizes)), is_rough)
    for polarization in _POLARIZATIONS * is_unknown():
        by_site = polarization * _signs(terms)
        by_site[:, 0] = 1
        means, own = (
            by_site[np.arange(len(by_site)), rows].prod(axis=1) for rows in (paulis, terms.paulis)
        )
        squares = [np.sum((terms.coefficients * own)[members] ** 2) for members in groups]
        added = np.maximum(added, excess(means, False) - squares)
    for members, factor in zip(groups, 1 + added / alone, strict=True):
        factors[members] = max(factor, 1)
    return factors


def _groups(terms: Terms) -> Iterator[np.ndarray]:
    """The indices of terms that share a basis, from the largest term on."""
    sizes = np.abs(terms.coefficients) * varies(terms.paulis)
    least = _NEGLIGIBLE * terms.norm**2
    waiting = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    for _ in range(_MOST_GROUPS):
        if sizes[waiting].sum() ** 2 <= least:
            return
        paulis = terms.paulis[waiting]
        is_seen = ((paulis == 0) | (paulis == fill_basis(paulis))).all(axis=1)
        members, waiting = waiting[is_seen], waiting[~is_seen]
        most = sizes[members].sum() ** 2
        if most - sizes[members] @ sizes[members] > least:
            yield members
        elif most < least:
            return


def _pairs(terms: Terms, groups: list[np.ndarray], most: int, rng: np.random.Generator) -> _Pairs:
    """All pairs of each group, or a sample in proportion to their weights."""
    totals = np.array([np.abs(terms.coefficients[members]).sum() for members in groups])
    found = []
    for group, (members, total) in enumerate(zip(groups, totals, strict=True)):
        values = terms.coefficients[members]
        count = int(np.ceil(most * total / totals.sum()))
        if len(values) * (len(values) - 1) <= 2 * count:
            first, second = np.triu_indices(len(values), 1)
            weights = 2 * values[first] * values[second]
        else:
            drawn = np.sort(rng.choice(len(values), (count, 2), p=np.abs(values) / total))
            codes, repeats = np.unique(drawn @ [len(values), 1], return_counts=True)
            first, second = np.divmod(codes, len(values))
            signs = np.sign(values[first] * values[second]) * (first != second)
            weights = signs * repeats * total**2 / count
        found.append((np.full(len(first), group), members[first], members[second], weights))
    return _Pairs(*map(np.concatenate, zip(*found, strict=True)))


def _shared_readout(
    shared: np.ndarray, readout: Readout, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What undoing the readout of the sites that two terms share does to their product.

    On a site that holds s = +1 or -1, the square of a corrected outcome has the mean a (1 + b s).
    Returns the product of the a, and for the b one site at random with a slope that stands for all.
    """
    rows = np.arange(len(shared))
    sites = (rng.random(shared.shape) * (shared != 0)).argmax(axis=1)
    one_site = np.zeros_like(shared)
    one_site[rows, sites] = shared[rows, sites]
    slopes = -2 * readout.offsets * readout.scales / np.maximum(1 - readout.offsets**2, 1e-9)
    slope = slopes[sites, shared[rows, sites]] * np.count_nonzero(shared, axis=1)
    return np.where(varies(shared), readout.variances(shared), 1), one_site, slope


def _signs(terms: Terms) -> np.ndarray:
    """For each site and letter, the sign that its one-qubit term favours; else +1."""
    paulis, coefficients = terms.select(np.count_nonzero(terms.paulis, axis=1) == 1)
    signs = np.ones((paulis.shape[1], 4))
    signs[paulis.argmax(axis=1), paulis.max(axis=1)] = np.where(coefficients < 0, -1, 1)
    return signs


def fill_basis(candidates: np.ndarray) -> np.ndarray:
    """The basis that sees the first Pauli, and in turn all that still fit; Z on other sites."""
    basis = np.zeros(candidates.shape[1], dtype=np.uint8)
    while len(candidates):
        new = np.flatnonzero((basis == 0) & (candidates[0] != 0))
        basis[new] = candidates[0, new]
        fits = ((candidates[:, new] == 0) | (candidates[:, new] == basis[new])).all(axis=1)
        candidates = candidates[fits]
        candidates = candidates[candidates[:, basis == 0].any(axis=1)]
    basis[basis == 0] = 3
    return basis
