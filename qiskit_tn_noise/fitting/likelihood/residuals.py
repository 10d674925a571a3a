"""Statistics of counts about predicted probabilities, with moments that hold for few shots."""

from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

#: Widens a score's variance, as counts have slightly heavier tails than a Gaussian.
TAIL_ALLOWANCE = 1.15
#: The length of the first axis of :func:`score_moments`.
NUM_MOMENTS = 5

_Numbers = TypeVar("_Numbers", float, np.ndarray)


def pearson(counts: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each setting's Pearson statistic, and its exact mean and variance if the model is right.

    Both arrays are ``(settings, outcomes)``. Two counts are added to each denominator, so that a
    single rare outcome cannot dominate.
    """
    shots = counts.sum(axis=1, keepdims=True)
    p = np.maximum(predicted, 0)
    w = 1 / (p + 2 / shots)
    value = np.sum(w * (counts - shots * p) ** 2 / shots, axis=1)
    square = np.sum(w * p * p, axis=1, keepdims=True)
    one_shot = w * (1 - 2 * p) + square
    mean = np.sum(p * one_shot, axis=1)
    pairs = np.sum((w * p) ** 2 * (1 - 2 * p), axis=1) + square[:, 0] ** 2
    spread = np.sum(p * one_shot**2, axis=1) - mean**2
    return value, mean, 2 * (1 - 1 / shots[:, 0]) * pairs + np.maximum(spread, 0) / shots[:, 0]


def projection(
    counts: np.ndarray, predicted: np.ndarray, direction: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each setting's counts summed with weights ``direction``, and the mean and variance."""
    shots = counts.sum(axis=1)
    mean = np.sum(predicted * direction, axis=1)
    variance = np.maximum(np.sum(predicted * direction**2, axis=1) - mean**2, 0)
    return np.sum(counts * direction, axis=1), shots * mean, shots * variance


def score_moments(slopes: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Sums over the first axis, the settings, of what :func:`score_test` needs.

    ``slopes`` are derivatives of each setting's loss by some terms, and ``information`` the
    variances that the model expects of them. The moments of several batches add up.
    """
    moments = slopes, information, slopes**2, slopes * information, information**2
    return np.array([moment.sum(axis=0) for moment in moments])


def score_test(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The p-values of terms being absent, and their estimates up to a sign."""
    total, information, squares, products, weights = moments
    estimates = total / (information + 1e-12)
    # What the term leaves unexplained has another cause, and must not pass for evidence.
    scatter = squares - 2 * estimates * products + estimates**2 * weights
    variance = np.maximum(TAIL_ALLOWANCE * information, scatter) + 1e-12
    return tail(total**2 / variance, 1), estimates


def as_chi_squared(value: float, mean: float, variance: float) -> tuple[float, float]:
    """A statistic on the scale of the chi-squared law with the same mean and variance."""
    scale = 2 * mean / max(variance, 1e-12)
    return value * scale, mean * scale


def tail(chi_squared: _Numbers, dof: ArrayLike) -> _Numbers:
    """The chance of a larger value, for numbers or arrays."""
    return chdtrc(np.maximum(dof, 1), chi_squared)
