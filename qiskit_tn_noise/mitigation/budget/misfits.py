"""Widening a value's error by what its noise model is known to miss."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ...channels.parameters import Parameters
from ...channels.report import Misfit
from ...numerics.pauli_sums import Terms
from ..observable.assembly import Recipe
from ..observable.circuit_noise import CircuitNoise
from .covariance import Error

# Pauli errors X, Y and Z at a rate r each shrink every Pauli of their site by 4 r.
_DECAY_PER_RATE = 4
# On simulated transmons a value is off by 0.6 to 1.3 times the chance of a leak nearby, rms.
_ERROR_PER_LEAK = 1.3


@lru_cache(maxsize=2)
def misfit_directions(
    parameters: Parameters, misfits: tuple[Misfit, ...], twirled: bool
) -> np.ndarray:
    """Further rows for the factor of the parameters' covariance, which span the misfits.

    The decays count as one common error, as whatever the model lacks is likely to be of one kind
    and sign on all sites. Rotations point anywhere, and matter only without a twirl.
    """
    if not misfits:
        return parameters.factor[:0]
    places = _one_site_terms(parameters)
    common = np.zeros(len(parameters.values))
    rows = [common]
    for layer, site, _, decay, angle, _ in misfits:
        rotations = [] if twirled else places.get((layer, site, "H"), [])
        for index in rotations:
            rows.append(np.zeros_like(common))
            rows[-1][index] = angle / np.sqrt(len(rotations))
        if not twirled and not rotations:
            decay += angle  # a Pauli model has no other term to put it in
        common[places.get((layer, site, "S"), [])] = decay / _DECAY_PER_RATE
    return np.array(rows)


def signal_error(misfits: Sequence[Misfit], terms: Terms, means: np.ndarray) -> Error:
    """The error from the part of the misfits that does not grow with depth."""
    if not misfits:
        return Error()
    by_site = np.zeros(terms.paulis.shape[1])
    for misfit in misfits:
        by_site[misfit.site] = max(by_site[misfit.site], misfit.signal)
    return Error.of("signal", (terms.coefficients * means) @ ((terms.paulis != 0) @ by_site))


def leakage_error(misfits: Sequence[Misfit], noise: CircuitNoise, observable: Terms) -> Error:
    """The error from qubits that leak at gates that are not Clifford.

    Once a qubit or a neighbour that it is coupled to has leaked, its value may be anything. So each
    term is in doubt by the chance of that, over the whole circuit.
    """
    rates = np.zeros((len(noise.learned), observable.paulis.shape[1]))
    for misfit in misfits:
        if misfit.leakage:
            rates[misfit.layer, misfit.site] = misfit.leakage
    if not rates.any():
        return Error()
    leaked = np.zeros(rates.shape[1])
    couplers = set()
    for index, repeats in Counter(noise.sequence).items():
        source = noise.sources[index]
        own = rates.max(axis=0) if isinstance(source, Recipe) else rates[source]
        for coupler in noise.layers[index].couplers:
            leaked[list(coupler)] += repeats * own[list(coupler)]
            couplers.add(coupler)
    nearby = leaked.copy()
    for pair in map(list, couplers):
        nearby[pair] = np.maximum(nearby[pair], leaked[pair].max())
    errors = np.minimum(_ERROR_PER_LEAK * (observable.paulis != 0) @ nearby, 1)
    return Error.of("leakage", np.abs(observable.coefficients) @ errors)


def _one_site_terms(parameters: Parameters) -> dict[tuple[int, int, str], list[int]]:
    """For each layer, site and kind of term, the indices of its X, Y and Z in the last slot."""
    found: dict[tuple[int, int, str], list[int]] = {}
    for slot, span in zip(parameters.slots, parameters.spans, strict=True):
        own: dict[tuple[int, int, str], list[int]] = {}
        for index, term in enumerate(slot.terms, span.start):
            if len(sites := slot.sites_of(term)) == 1:
                own.setdefault((slot.layer, sites[0], term[0]), []).append(index)
        found.update(own)
    return found
