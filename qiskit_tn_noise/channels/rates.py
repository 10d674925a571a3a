"""The terms of a channel that was not fitted: its logarithm on sites and on neighbours."""

import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.linalg import logm

from ..numerics import mpo
from .channel import Channel
from .lindblad import is_pauli_damping, rates_from_bricks
from .generators import all_terms, generators, support

# This much of the identity keeps the logarithm finite where a channel erases a Pauli. It is well
# above the rounding of the marginals, and caps a rate at about 10.
_FLOOR = 1e-9

#: A term by its first site and its name, which has no letter I.
Terms = dict[tuple[int, str], float]


def read_terms(channel: Channel) -> Terms:
    """Pauli rates, rotations and relaxation. Rates of local Pauli noise are exact at any size."""
    if channel.bricks is not None and is_pauli_damping(channel.bricks):
        rates = rates_from_bricks(channel.num_qubits, channel.bricks).to_sparse_list()
        return {(sites[0], f"S:{letters}"): float(rate) for letters, sites, rate in rates}
    tensors = channel.to_arrays()
    singles = mpo.marginals(tensors, 1)
    terms: Terms = defaultdict(float)
    for site, single in enumerate(singles):
        for _, term, value in _logarithm(single, 1):
            terms[site, term] += value
    # A pair adds what its two sites lack. The floor and the branch of the logarithm cancel in it.
    for site, pair in enumerate(mpo.marginals(tensors, 2)):
        apart = np.kron(singles[site], singles[site + 1])
        for sign, ptm in ((1, pair), (-1, apart)):
            for offset, term, value in _logarithm(ptm, 2):
                terms[site + offset, term] += sign * value
    return terms


def _logarithm(ptm: np.ndarray, width: int) -> Iterator[tuple[int, str, float]]:
    """The offset, name and value of each term in the generator of a transfer matrix."""
    terms = tuple(term for term in all_terms(width) if term[0] != "D")
    basis = generators(terms, width).reshape(len(terms), -1)
    # SciPy warns of errors near 1e-13, far below any that is listed.
    with warnings.catch_warnings(action="ignore"):
        generator = logm((1 - _FLOOR) * ptm + _FLOOR * np.eye(len(ptm))).real
    values = np.linalg.lstsq(basis.T, generator.ravel())[0]
    for term, value in zip(terms, values, strict=True):
        yield support(term)[0], term.replace("I", ""), float(value)
