"""The value at each level of noise, from the draws that ran there.

Much of the scatter among draws comes from which errors they got. The chance of every error is
known, so a regression on them removes the part that luck played, and adds no bias.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.pauli_sums import Terms, seen_by
from ..analysis.averages import Measurements, draw_means
from ..observable.circuit_noise import Readout
from .outlook import Part

# The circuit's first, middle and last errors may differ in their effect.
_PERIODS = 3
# With fewer draws than this for each feature, a regression adds more scatter than it removes.
_DRAWS_OF_A_FEATURE = 16
_LETTERS = np.divmod(np.arange(16), 4)
# On how many of its sites each Pauli of a place flips Z, and flips X.
_FLIPS = [
    sum(np.isin(letter, flipping) * 1.0 for letter in _LETTERS) for flipping in ((1, 2), (2, 3))
]


class Draws(NamedTuple):
    """The settings of one point, by cell: that is, by level and then by basis.

    Attributes:
        errors: For each cell, the errors of each draw.
        chances: Of each error, ``(moments, places, 16)``.
    """

    data: Measurements
    errors: list[np.ndarray]
    chances: np.ndarray
    num_levels: int

    def cells_at(self, level: int) -> range:
        count = len(self.errors) // self.num_levels
        return range(level * count, (level + 1) * count)

    def at_gain_one(self) -> Measurements:
        data, cells = self.data, len(self.cells_at(0))
        shots = data.shots.select(slice(data.draws[:cells].sum()))
        patterns = data.patterns[: len(shots.rows)]
        bases, draws = data.bases[:cells], data.draws[:cells]
        return data._replace(bases=bases, draws=draws, shots=shots, patterns=patterns)


class LevelValue(NamedTuple):
    """A mean, and each draw's deviation. The squares of those add up to its variance."""

    value: float
    deviations: np.ndarray


def level_values(draws: Draws, terms: Terms, part: Part, readout: Readout) -> list[LevelValue]:
    """Each of a part's terms is averaged over all the bases that see it."""
    data, features = draws.data, _Features(part, draws.chances)
    covers = seen_by(terms.paulis, data.bases)
    found = []
    for cells in map(draws.cells_at, range(draws.num_levels)):
        totals = data.draws[cells] @ covers[cells]
        value, deviations = 0.0, []
        for cell in cells:
            weights = terms.coefficients * data.draws[cell] / np.maximum(totals, 1)
            own = LevelValue(0.0, np.zeros(data.draws[cell]))
            if (cover := covers[cell]).any():
                means = draw_means(Terms(terms.paulis[cover], weights[cover]), readout, data, cell)
                own = _adjusted_mean(means, features.of(draws.errors[cell]))
            value += own.value
            deviations.append(own.deviations)
        found.append(LevelValue(value, np.concatenate(deviations)))
    return found


class _Features:
    """Numbers that a draw's errors give, which go with its value and whose means are known."""

    def __init__(self, part: Part, chances: np.ndarray) -> None:
        exposure = part.exposure
        self._chances = chances.ravel()
        self._factors = (1 - 2 * exposure * part.spectrum.likely / part.decay).ravel()
        nearness = exposure.mean(axis=2, keepdims=True)
        period = (np.arange(len(exposure)) * _PERIODS // len(exposure))[:, None, None]
        kinds = [nearness * flips * (period == k) for flips in _FLIPS for k in range(_PERIODS)]
        self._scores = np.reshape([exposure, *kinds], (-1, exposure.size))

    def of(self, errors: np.ndarray) -> np.ndarray:
        """Shape ``(draws, features)``, less their means. The most telling come first."""
        count = errors.shape[1]
        # For one Pauli in a Clifford circuit, this product is the sign that the errors give it.
        product = self._factors[errors].prod(axis=1) - (self._factors @ self._chances) ** count
        sums = self._scores[:, errors].sum(axis=2).T - count * (self._scores @ self._chances)
        return np.c_[product, sums][:, : len(errors) // _DRAWS_OF_A_FEATURE]


def _adjusted_mean(values: np.ndarray, features: np.ndarray) -> LevelValue:
    """The mean that the values would have had if the features had come out at their means."""
    features = features[:, features.std(axis=0) > 1e-9]
    centred = features - features.mean(axis=0)
    inverse = np.linalg.pinv(centred, rcond=1e-6)
    weights = 1 / len(values) - features.mean(axis=0) @ inverse
    residuals = values - values.mean() - centred @ (inverse @ values)
    # A draw pulls the fit toward itself, by its leverage.
    leverage = 1 / len(values) + np.einsum("df,fd->d", centred, inverse)
    unpulled = residuals / np.sqrt(np.maximum(1 - leverage, 1 / len(values)))
    return LevelValue(float(weights @ values), weights * unpulled)
