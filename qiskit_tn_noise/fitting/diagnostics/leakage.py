"""Leakage at gates that are not Clifford, where no twirl makes it harmless.

A leaked qubit stays out for many layers, and its gates stop working. At a twirled Clifford gate
that scrambles its partner, in learning as in any circuit, so the model takes it in as Pauli noise.
A gate such as ``rzz`` is then merely missing, and what that does depends on the circuit. No channel
of one layer can hold this. So the rate is measured, and goes into the error bars.
"""

from typing import NamedTuple

import numpy as np

from ...layers.twirl import passing_paulis
from ...numerics.bricks import Brick

# Transmons leak by 1e-4 to 1e-3 at a gate. This prior keeps poor data from claiming much more.
_PLAUSIBLE_RATE = 1e-3
# Standard errors above the others at which one qubit's own rate is believed.
_STANDS_OUT = 3.0
# Keeps an outcome that is all but certain from outweighing the rest.
_LEAST_VARIANCE = 0.05


class LeakRate(NamedTuple):
    """The measured chance that a site leaks in one application of a layer."""

    layer: int
    site: int
    value: float
    variance: float


def measure_leaks(
    layer: int, gate: Brick, depths: np.ndarray, counts: np.ndarray, predicted: np.ndarray
) -> list[LeakRate]:
    """The rates on the sites of a gate that is not Clifford, from its outcomes in each setting.

    A leaked qubit reads as 1 whatever the gates were, while all noise of the model tends toward an
    even chance. So the excess of ones grows with depth, at half the rate of leakage.
    """
    is_clifford = passing_paulis(gate).all()
    shots = counts.sum(axis=1)
    if gate.width != 2 or is_clifford or len(np.unique(depths[shots > 0])) < 2:
        return []
    rates = []
    for site, is_one in zip(gate.sites, ([0, 0, 1, 1], [0, 1, 0, 1]), strict=True):
        expected = predicted @ is_one
        excess = (counts @ is_one) / np.maximum(shots, 1) - expected
        variances = np.maximum(expected * (1 - expected), _LEAST_VARIANCE)
        weights = shots / variances
        offsets = depths - np.average(depths, weights=weights)
        precision = np.sum(weights * offsets**2)
        slope = np.sum(weights * offsets * excess) / precision
        rates.append(LeakRate(layer, site, float(2 * slope), float(4 / precision)))
    return rates


def credible_rates(leaks: list[LeakRate]) -> list[LeakRate]:
    """The rates to allow for. One qubit's data says little, so all but outliers share a mean."""
    precision = sum(1 / leak.variance for leak in leaks) + 1 / _PLAUSIBLE_RATE**2
    mean = sum(leak.value / leak.variance for leak in leaks) / precision
    if mean**2 * precision < 1 or mean < 0:
        mean = 0.0  # less than one standard error
    credible = []
    for leak in leaks:
        if leak.value > mean + _STANDS_OUT * np.sqrt(leak.variance):
            credible.append(leak)
        elif mean:
            credible.append(leak._replace(value=mean, variance=1 / precision))
    return credible
