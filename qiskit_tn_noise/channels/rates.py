"""The terms of a channel that was not fitted: its logarithm on sites and on neighbours."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.linalg import logm

from ..numerics.graph import Sites
from .channel import Channel
from .generators import all_terms, generators, support
from .lindblad import is_pauli_damping, rates_from_bricks
from .marginals import marginals, uncorrelated

# This much of the identity keeps the logarithm finite where a channel erases a Pauli. It is well
# above the rounding of the marginals, and caps a rate at about 10.
_IDENTITY_SHARE = 1e-9
# This near the identity, so many terms of the series give the logarithm to 1e-13, and far sooner.
_SERIES_RADIUS = 0.3
_SERIES_ORDER = 24


def read_terms(channel: Channel) -> dict[tuple[Sites, str], float]:
    """Pauli rates, rotations and relaxation, by their sites and their names without any I.

    Rates of local Pauli noise are exact at any size.
    """
    graph = channel.graph
    if channel.bricks is not None and is_pauli_damping(channel.bricks):
        rates = rates_from_bricks(graph, channel.bricks).to_sparse_list()
        return {(tuple(sites), f"S:{letters}"): float(rate) for letters, sites, rate in rates}
    places = graph.singles + graph.couplers
    terms: dict[tuple[Sites, str], float] = defaultdict(float)
    for sites, ptm in zip(places, marginals(channel, places), strict=True):
        # A pair adds what its two sites lack. The identity's share and the branch cancel in that.
        parts = [(1, ptm)] if len(sites) == 1 else [(1, ptm), (-1, uncorrelated(ptm))]
        # No rotation can be told on a site that is erased.
        is_erased = np.linalg.svd(parts[-1][1], compute_uv=False)[-1] < 1e3 * _IDENTITY_SHARE
        for sign, part in parts:
            for term, value in _logarithm(part, len(sites)):
                if is_erased and term[0] == "H":
                    continue
                own = tuple(sites[offset] for offset in support(term))
                terms[own, term.replace("I", "")] += sign * value
    return terms


def _logarithm(ptm: np.ndarray, width: int) -> Iterator[tuple[str, float]]:
    """The name and value of each term in the generator of a transfer matrix."""
    terms, reader = _reader(width)
    shifted = (1 - _IDENTITY_SHARE) * ptm + _IDENTITY_SHARE * np.eye(len(ptm))
    change = shifted - np.eye(len(ptm))
    if np.abs(change).sum(axis=0).max() < _SERIES_RADIUS:
        generator = np.zeros_like(change)
        for order in range(_SERIES_ORDER, 0, -1):
            generator = change @ (np.eye(len(ptm)) / order - generator)
    else:
        # SciPy warns of errors near 1e-13, far below any that is listed.
        with warnings.catch_warnings(action="ignore"):
            generator = logm(shifted).real
    values = reader @ generator.ravel()
    return zip(terms, values.tolist(), strict=True)


@cache
def _reader(width: int) -> tuple[tuple[str, ...], np.ndarray]:
    """The terms, and the matrix that finds their values in a flat generator."""
    terms = tuple(term for term in all_terms(width) if term[0] != "D")
    return terms, np.linalg.pinv(generators(terms, width).reshape(len(terms), -1).T)
