"""Widening a value's error by what its noise model is known to miss."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...channels.parameters import Parameters
from ...channels.report import Misfit
from ...numerics.pauli_sums import Terms

# Pauli errors X, Y and Z at a rate r each shrink every Pauli of their site by 4 r.
_DECAY_PER_RATE = 4


def widened(parameters: Parameters, misfits: Sequence[Misfit], twirled: bool) -> Parameters:
    """The parameters with a covariance that spans the misfits.

    The decays count as one common error, as whatever the model lacks is likely to be of one kind
    and sign on all sites. Rotations point anywhere, and matter only without a twirl.
    """
    places = _one_site_terms(parameters)
    common = np.zeros(len(parameters.values))
    rows = [common]
    for layer, site, _, decay, angle in misfits:
        rotations = [] if twirled else places.get((layer, site, "H"), [])
        for index in rotations:
            rows.append(np.zeros_like(common))
            rows[-1][index] = angle / np.sqrt(len(rotations))
        if not twirled and not rotations:
            decay += angle  # a Pauli model has no other term to put it in
        common[places.get((layer, site, "S"), [])] = decay / _DECAY_PER_RATE
    return replace(parameters, factor=np.vstack([parameters.factor, rows]))


def signal_error(misfits: Sequence[Misfit], terms: Terms, means: np.ndarray) -> float:
    """The error from the part of the misfits that does not grow with depth."""
    by_site = np.zeros(terms.paulis.shape[1])
    for misfit in misfits:
        by_site[misfit.site] = max(by_site[misfit.site], misfit.signal)
    return abs(float((terms.coefficients * means) @ ((terms.paulis != 0) @ by_site)))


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
