"""The terms of a channel that was not fitted: its logarithm on sites and on neighbours."""

import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.linalg import logm

from ..numerics.graph import Graph, Sites
from .channel import Channel
from .generators import all_terms, generators, support
from .lindblad import is_pauli_damping, rates_from_bricks
from .marginals import marginals, uncorrelated

# This much of the identity keeps the logarithm finite where a channel erases a Pauli. It is well
# above the rounding of the marginals, and caps a rate at about 10.
_IDENTITY_SHARE = 1e-9


def read_terms(channel: Channel) -> dict[tuple[Sites, str], float]:
    """Pauli rates, rotations and relaxation, by their sites and their names without any I.

    Rates of local Pauli noise are exact at any size.
    """
    graph = Graph.path(channel.num_qubits)
    if channel.bricks is not None and is_pauli_damping(channel.bricks):
        rates = rates_from_bricks(graph, channel.bricks).to_sparse_list()
        return {(tuple(sites), f"S:{letters}"): float(rate) for letters, sites, rate in rates}
    places = graph.singles + graph.couplers
    terms: dict[tuple[Sites, str], float] = defaultdict(float)
    for sites, ptm in zip(places, marginals(channel, places), strict=True):
        # A pair adds what its two sites lack. The identity's share and the branch cancel in that.
        parts = [(1, ptm)] if len(sites) == 1 else [(1, ptm), (-1, uncorrelated(ptm))]
        for sign, part in parts:
            for term, value in _logarithm(part, len(sites)):
                own = tuple(sites[offset] for offset in support(term))
                terms[own, term.replace("I", "")] += sign * value
    return terms


def _logarithm(ptm: np.ndarray, width: int) -> Iterator[tuple[str, float]]:
    """The name and value of each term in the generator of a transfer matrix."""
    terms = tuple(term for term in all_terms(width) if term[0] != "D")
    basis = generators(terms, width).reshape(len(terms), -1)
    # SciPy warns of errors near 1e-13, far below any that is listed.
    with warnings.catch_warnings(action="ignore"):
        generator = logm((1 - _IDENTITY_SHARE) * ptm + _IDENTITY_SHARE * np.eye(len(ptm))).real
    values = np.linalg.lstsq(basis.T, generator.ravel())[0]
    return zip(terms, values.tolist(), strict=True)
