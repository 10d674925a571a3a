"""By how much a model misses its data, in terms that carry over to other circuits."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...channels.report import Misfit

# A fit splits the difference between the settings that it cannot match, and a place's signal is a
# mean over Paulis of which only some are off. So a circuit can be off by twice what shows here.
_MARGIN = 2.0
# A Pauli leaves one in four of a place's sites alone, and the others share its error.
_SHARE_OF_SITES = 3 / 4


class Miss(NamedTuple):
    """The size of a model's error at one place.

    Attributes:
        signal: The relative error of an expectation value, at any depth.
        decay: The relative error that each application of the layer adds.
        angle: The rotation, in radians, that each application adds unless it is twirled.
    """

    signal: float = 0.0
    decay: float = 0.0
    angle: float = 0.0

    @classmethod
    def of_rotation(cls, angle: float) -> "Miss":
        """A rotation that the model lacks, which a twirl turns into a Pauli error."""
        return cls(decay=angle**2 / 2, angle=abs(angle))


def relative_miss(residuals: np.ndarray, variances: np.ndarray, signals: np.ndarray) -> float:
    """The part of some settings' signals that they miss beyond shot noise, alike or each its own.

    What lies within one standard error is put down to chance.
    """
    common = (abs(residuals.sum()) - np.sqrt(variances.sum())) / max(signals.sum(), 1e-12)
    excess = np.sum(residuals**2 - variances) - np.sqrt(2 * np.sum(variances**2))
    own = np.sqrt(max(excess, 0) / max(np.sum(signals**2), 1e-12))
    # A model that predicts next to no signal would otherwise seem to miss it many times over.
    return float(min(max(common, own), 1))


def by_site(misses: Iterable[tuple[int, tuple[int, ...], Miss]]) -> tuple[Misfit, ...]:
    """Each site's share of its largest miss, from entries ``(layer, sites, miss)``."""
    shares = []
    for layer, sites, (signal, decay, angle) in misses:
        share = _MARGIN / max(1, _SHARE_OF_SITES * len(sites))
        shares += [Misfit(layer, int(site), share * signal, share * decay, angle) for site in sites]
    return largest_by_site(shares)


def largest_by_site(misfits: Iterable[Misfit]) -> tuple[Misfit, ...]:
    """One misfit for each layer and site, with the largest of each size."""
    largest: dict[tuple[int, int], np.ndarray] = {}
    for layer, site, *sizes in misfits:
        largest[layer, site] = np.maximum(largest.get((layer, site), 0), sizes)
    return tuple(Misfit(*place, *sizes.tolist()) for place, sizes in sorted(largest.items()))
