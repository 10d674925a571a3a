"""From a value with inserted errors to the value without noise, and the error of that step.

A value is a sum over Pauli paths, each of which the noise shrinks by ``exp(-w)``. If a circuit
meets L errors on average, one more that is drawn from the same rates shrinks the path by
``1 - w / L``. So with n inserted errors the device gives ``sum(y * (1 - w / L)**n)`` over its
paths' noisy values y, and the ideal value is ``sum(y * exp(w))``.

Both are expanded about a typical decay, in the moments of w. Three numbers of errors give the
first three moments, and the higher ones are the extrapolation's error. Where L is small, the
numbers are 0, 1, 2 and so on, and the weights become the signed ones of probabilistic error
cancellation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import comb, factorial

# Further moments change no error by a percent.
_ORDERS = np.arange(7)
# What follows is from exact evolutions of Floquet, kicked Ising, echo and random circuits.
# `experiments.accuracy.amplified_circuits` tests it on others.
# Paths of one sign have a skewed bell of decays. These are its moments, in standard deviations.
_BELL = np.array([0, 0, 1, 0.6, 3, 5, 15])
# That deviation is about this part of the typical decay, unless the data shows more.
_USUAL_SPREAD = 0.3
# Paths that cancel have a second moment of about this much of the norm times the squared decay,
# and each higher moment is about the decay times the one before.
_USUAL_CANCELLING = 0.05
# Now and then a second moment is this large, as parts of the value and of the norm. The weights
# allow for that, so that it is left to the data unless it is too small to matter.
_LARGEST_SECOND = (0.5, 0.8)
# The mean and the first moment are left to the data alone.
_UNKNOWN = 1e3
# A forecast of the decay is good to about this factor.
_FORECAST_FACTOR = 1.6
_DECAYS_TO_TRY = 41
# Random paths bound the typical decay, but for their scatter and for the paths that count most.
_ABOVE_SCRAMBLED = 1.3
# A second moment of this much of the value times the squared decay comes from paths that cancel.
# The middle of those lies at about this share of the random paths' decay.
_STRONG_CURVATURE = 0.3
_AMID_PATHS = 0.6


class Levels(NamedTuple):
    """How many errors are inserted at each level of noise.

    Attributes:
        mean_errors: Those that the circuit meets by itself.
    """

    counts: np.ndarray
    mean_errors: float

    @property
    def gains(self) -> np.ndarray:
        return 1 + self.counts / self.mean_errors

    def responses(self, decay: float) -> np.ndarray:
        """What each moment (rows) about a decay adds to the value at each level (columns)."""
        orders = _ORDERS[:, None]
        powers = (1 - decay / self.mean_errors) ** np.maximum(self.counts - orders, 0)
        return comb(self.counts, orders) * (-1 / self.mean_errors) ** orders * powers


class Spectrum(NamedTuple):
    """What is known beforehand of the decays of a value's paths.

    Attributes:
        least: A lower bound on the typical decay.
        likely: A guess of it.
        scrambled: That of random paths, which the typical one hardly passes.
        spread: An upper estimate of their standard deviation.
        norm: The 2-norm of the observable's coefficients.
        bound: The sum of their sizes, which no value passes.
    """

    least: float
    likely: float
    scrambled: float
    spread: float
    norm: float
    bound: float


class Extrapolation(NamedTuple):
    """A model of one value, which gives it at any gain as a weighted sum of the levels' values.

    Attributes:
        variances: Of the value at each level.
        decay: The typical decay, about which the moments are taken.
        allowed: The size of each moment that the weights allow for.
        expected: The size that each is likely to have, which sets the error.
    """

    levels: Levels
    variances: np.ndarray
    decay: float
    allowed: np.ndarray
    expected: np.ndarray

    @classmethod
    def of(
        cls,
        levels: Levels,
        variances: np.ndarray,
        known: Spectrum,
        decay: float,
        signal: float,
        second: float = 0.0,
    ) -> Extrapolation:
        """For a value that is ``signal`` at gain 1, and has shown this second moment."""
        noisy_norm = known.norm * np.exp(-decay)
        # A wider bell has the sign of the value, and is no wider than the decay itself.
        widening = np.clip(second / signal, 0, decay**2) if signal else 0.0
        variance = np.hypot(min(_USUAL_SPREAD * decay, known.spread) ** 2, widening)
        of_one_sign = signal * _BELL * np.sqrt(variance) ** _ORDERS
        # A value near its bound, as of a mirror circuit, leaves no room for paths that cancel.
        room = np.sqrt(max(1 - (signal * np.exp(decay) / known.bound) ** 2, 0))
        usual = _USUAL_CANCELLING * room * noisy_norm * decay**2
        # They make a value seem to decay more slowly than they do. Where the data shows them, they
        # are taken to be fully scrambled.
        cancelling = np.hypot(
            usual * max(decay, known.likely) ** _ORDERS[:-2],
            (second - widening * signal) * max(decay, known.scrambled) ** _ORDERS[:-2],
        )
        expected = np.hypot(of_one_sign, np.r_[0, 0, cancelling])
        if len(levels.counts) == 1:  # nothing then tells the decay but its forecast
            expected[1] = signal * decay * (_FORECAST_FACTOR - 1)
        allowed = expected.copy()
        allowed[:2] = _UNKNOWN * known.norm * np.array([1, decay])
        largest = decay**2 * np.array([signal, noisy_norm]) * _LARGEST_SECOND
        allowed[2] = np.linalg.norm([*largest, second])
        return cls(levels, variances, decay, allowed, expected)

    @classmethod
    def fitted(
        cls, levels: Levels, values: np.ndarray, variances: np.ndarray, known: Spectrum
    ) -> Extrapolation:
        """With the decay and the curvature that the values at the levels show."""
        decay = _typical_decay(levels, values, variances, known)
        second = _significant_second(levels.responses(decay), values, variances)
        if second:
            # A value that curves strongly is no single path, and its own decay says little.
            doubt = second**2 / (second**2 + (_STRONG_CURVATURE * values[0] * decay**2) ** 2)
            decay *= max(_AMID_PATHS * known.scrambled / decay, 1) ** doubt
            second = _significant_second(levels.responses(decay), values, variances)
        return cls.of(levels, variances, known, decay, values[0], second)

    def weights(self, gain: float) -> np.ndarray:
        """Those with the least squared error, from the levels' scatter and from the moments."""
        responses = self.levels.responses(self.decay)
        system = np.vstack([self.allowed[:, None] * responses, np.diag(np.sqrt(self.variances))])
        wanted = np.r_[self.allowed * self._responses_at(gain), np.zeros(len(self.variances))]
        return np.linalg.lstsq(system, wanted)[0]

    def error(self, gain: float) -> float:
        """The standard error from the moments that the weights do not cancel."""
        missed = self.levels.responses(self.decay) @ self.weights(gain) - self._responses_at(gain)
        return float(np.linalg.norm(missed * self.expected))

    def _responses_at(self, gain: float) -> np.ndarray:
        return (1 - gain) ** _ORDERS / factorial(_ORDERS) * np.exp(self.decay * (1 - gain))


def _typical_decay(
    levels: Levels, values: np.ndarray, variances: np.ndarray, known: Spectrum
) -> float:
    """That of the single path which fits best. Cancelling paths can feign any: hence bounds."""
    decays = np.geomspace(known.least, _ABOVE_SCRAMBLED * known.scrambled, _DECAYS_TO_TRY)
    curves = (1 - decays[:, None] / levels.mean_errors) ** levels.counts
    explained = (curves @ (values / variances)) ** 2 / (curves**2 @ (1 / variances))
    surprise = (np.log(decays / known.likely) / np.log(_FORECAST_FACTOR)) ** 2
    return float(decays[np.argmax(explained - surprise)])


def _significant_second(responses: np.ndarray, values: np.ndarray, variances: np.ndarray) -> float:
    """The second moment, without the part that the values' scatter would give it."""
    if len(values) < 3:
        return 0.0
    stds = np.sqrt(variances)
    weights = np.linalg.pinv(responses[:3].T / stds[:, None])[2]
    second = weights @ (values / stds)
    return float(np.copysign(np.sqrt(max(second**2 - weights @ weights, 0)), second))
