"""Fisher scoring within the physical bounds."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ..channels.parameters import Parameters
from .banded import Banded
from .layout import chain_ranks, lower_bounds
from .shrinkage import Prior

_NEGLIGIBLE_RATE = 2e-6


class Slope(NamedTuple):
    """A negative log-likelihood near some values.

    Attributes:
        gradient: By the values.
        blocks: The Fisher matrix, as dense blocks with the indices of their values.
        settled: False while data is given less weight because the fit is still far from it. The
            gain that is left then looks smaller than it is.
    """

    gradient: np.ndarray
    blocks: list[tuple[np.ndarray, np.ndarray]]
    settled: bool = True


class Likelihood(Protocol):
    """One part of the data."""

    def loss(self, parameters: Parameters) -> float: ...

    def slope(self, parameters: Parameters, refresh: bool) -> Slope:
        """Unless ``refresh`` is set, the Fisher matrix may be that of an earlier call."""


def total_slope(
    parts: Sequence[Likelihood], parameters: Parameters, refresh: bool = True
) -> tuple[np.ndarray, Banded]:
    """The gradient, and the Fisher matrix in the order of ``chain_ranks``."""
    return _sum([part.slope(parameters, refresh) for part in parts], parameters)


def _sum(slopes: Sequence[Slope], parameters: Parameters) -> tuple[np.ndarray, Banded]:
    ranks = chain_ranks(parameters)
    blocks = [(ranks[indices], block) for slope in slopes for indices, block in slope.blocks]
    return np.sum([slope.gradient for slope in slopes], axis=0), Banded.from_blocks(
        len(ranks), blocks
    )


def newton_step(
    parameters: Parameters, gradient: np.ndarray, fisher: Banded, prior: Prior
) -> tuple[np.ndarray, float]:
    """The best step for the quadratic model, and by how much it should lower the loss."""
    ranks = chain_ranks(parameters)
    order = np.argsort(ranks)
    curvature = fisher.plus_diagonal(1 / prior.variances[order])
    gradient = (gradient + prior.gradient(parameters.values))[order]
    # A rate that jumps to zero can make observed outcomes impossible, so it gets there in stages.
    room = parameters.values - lower_bounds(parameters)
    step = curvature.minimize(gradient, -np.where(room > _NEGLIGIBLE_RATE, 0.9 * room, room)[order])
    return step[ranks], float(-step @ (gradient + curvature @ step / 2))


def moved(parameters: Parameters, step: np.ndarray) -> Parameters:
    return replace(
        parameters, values=np.maximum(parameters.values + step, lower_bounds(parameters))
    )


def descend(
    parts: Sequence[Likelihood],
    parameters: Parameters,
    prior: Prior,
    *,
    tolerance: float,
    max_steps: int = 30,
    on_step: Callable[[float], object] = lambda loss: None,
) -> Parameters:
    """Step until less than ``tolerance`` a parameter is left to gain, or no step gains.

    A gain of 0.5 a parameter is a step of one standard error.
    """

    def loss(at: Parameters) -> float:
        return sum(part.loss(at) for part in parts) + prior.loss(at.values)

    refresh, size = False, len(parameters.values)
    for _ in range(max_steps):
        slopes = [part.slope(parameters, refresh) for part in parts]
        step, gain = newton_step(parameters, *_sum(slopes, parameters), prior)
        enough = tolerance * size * all(slope.settled for slope in slopes)
        if gain <= enough:
            break
        before = loss(parameters)
        for length in (1, 0.5, 0.2, 0.05, 0.005):
            trial = moved(parameters, length * step)
            if (after := loss(trial)) < before:
                break
        else:
            break
        parameters = trial
        on_step(after)
        refresh = gain > 0.05 * size and not 0.5 < (before - after) / gain < 1.7
        if before - after < enough and length == 1:
            break
    return parameters
