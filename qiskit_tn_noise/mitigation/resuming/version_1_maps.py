"""Modified observables as version 1 planned with them, for finding the plans of its folders."""

from __future__ import annotations

import numpy as np

from ...numerics.pauli_sums import Terms
from ..methods.choice import exact_method
from ..observable.modified import ModifiedObservable
from ..observable.noisy_circuit import NoisyCircuit


def version_1_fields(circuit: NoisyCircuit, modified: ModifiedObservable) -> dict:
    """The fields of ``ModifiedV1``."""
    return {
        "paulis": modified.terms.paulis,
        "coefficients": modified.terms.coefficients,
        "is_own": modified.is_own,
        "expected": modified.prediction.means,
        "unlisted_value": modified.prediction.unlisted_value,
        "unlisted_norm": modified.unlisted_norm,
        "reach": modified.prediction.reach,
        "correlation": _correlation(circuit, modified.terms),
    }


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
