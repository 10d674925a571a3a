"""Modified observables as version 1 planned with them, for finding the plans of its folders."""

from __future__ import annotations

import numpy as np

from ...numerics.pauli_sums import Terms
from ...version_1.bases_v1 import ModifiedV1
from ..inputs.request import Request
from ..maps import Maps
from ..methods.choice import exact_method
from ..observable.modified import ModifiedObservable
from ..observable.noisy_circuit import NoisyCircuit


def version_1_maps(maps: Maps, request: Request, twirled: bool) -> list[list[ModifiedV1]]:
    """For each point, those of the observables that are wanted there."""
    return [
        [_as_version_1(maps.circuit(values, twirled), own) for own in found.values()]
        for values, found in zip(request.points, maps.modified(request, twirled), strict=True)
    ]


def _as_version_1(circuit: NoisyCircuit, modified: ModifiedObservable) -> ModifiedV1:
    return ModifiedV1(
        *modified.terms,
        modified.is_own,
        modified.prediction.means,
        modified.prediction.unlisted_value,
        modified.unlisted_norm,
        modified.prediction.reach,
        _correlation(circuit, modified.terms),
    )


def _correlation(circuit: NoisyCircuit, terms: Terms) -> float:
    """One factor for all terms, from the 128 largest, where the circuit is simulated exactly."""
    paulis, values = largest = terms.select(np.argsort(-np.abs(terms.coefficients))[:128])
    first, second = np.triu_indices(len(values), 1)
    a, b = paulis[first], paulis[second]
    together = ((a == b) | (a == 0) | (b == 0)).all(axis=1)
    if not together.any() or (exact := exact_method(circuit)) is None:
        return 1.0
    first, second = first[together], second[together]
    products = Terms((a ^ b)[together], values[first] * values[second])
    means = exact.means(circuit, largest)
    covariances = exact.means(circuit, products) - means[first] * means[second]
    return max(1.0, 1 + 2 * products.coefficients @ covariances / terms.norm**2)
