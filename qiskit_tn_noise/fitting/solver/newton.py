"""Fisher scoring within the physical bounds."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ...channels.parameters import Parameters
from .layout import lower_bounds
from .priors import Prior
from .sparse_matrix import Block, SparseMatrix

#: The tolerance of a descent that only has to come near the optimum.
ROUGH = 0.1
# A rate that jumps to zero can make observed outcomes impossible. So one step takes only this share
# of it, until the rate is too small to show in a million shots.
_SHARE_OF_ROOM = 0.9
_NEGLIGIBLE_RATE = 2e-6
# The parts of a step that are tried in turn, until one lowers the loss.
_STEP_LENGTHS = (1, 0.5, 0.2, 0.05, 0.005)
# A descent that needs more is stuck, which the test of convergence then reports.
_MOST_STEPS = 30


class Slope(NamedTuple):
    """A negative log-likelihood near some values.

    Attributes:
        gradient: By the values.
        blocks: The Fisher matrix, as a sum of dense blocks.
        settled: False while data is given less weight because the fit is still far from it. The
            gain that is left then looks smaller than it is.
        slack: How far the loss may rise in a good step, where the gradient is only nearly its own.
    """

    gradient: np.ndarray
    blocks: list[Block]
    settled: bool = True
    slack: float = 0.0


class Likelihood(Protocol):
    """One part of the data."""

    def loss(self, parameters: Parameters) -> float: ...

    def slope(self, parameters: Parameters, refresh: bool) -> Slope:
        """Unless ``refresh`` is set, the Fisher matrix may be that of an earlier call."""


def total_slope(
    parts: Sequence[Likelihood], parameters: Parameters, refresh: bool = True
) -> tuple[np.ndarray, SparseMatrix]:
    """The gradient and the Fisher matrix."""
    return _sum([part.slope(parameters, refresh) for part in parts], parameters)


def _sum(slopes: Sequence[Slope], parameters: Parameters) -> tuple[np.ndarray, SparseMatrix]:
    gradient = np.sum([slope.gradient for slope in slopes], axis=0)
    blocks = [block for slope in slopes for block in slope.blocks]
    return gradient, SparseMatrix.from_blocks(blocks, len(parameters.values))


def newton_step(
    parameters: Parameters, gradient: np.ndarray, fisher: SparseMatrix, prior: Prior
) -> tuple[np.ndarray, float]:
    """The best step for the quadratic model, and by how much it should lower the loss."""
    curvature = fisher.plus_diagonal(1 / prior.variances)
    gradient = gradient + prior.gradient(parameters.values)
    room = parameters.values - lower_bounds(parameters)
    allowed = np.where(room > _NEGLIGIBLE_RATE, _SHARE_OF_ROOM * room, room)
    step = curvature.minimize(gradient, -allowed)
    return step, float(-step @ (gradient + curvature @ step / 2))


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
    on_step: Callable[[float], object] = lambda loss: None,
) -> Parameters:
    """Step until less than ``tolerance`` a parameter is left to gain, or no step gains.

    A gain of 0.5 a parameter is a step of one standard error.
    """

    def loss(at: Parameters) -> float:
        return sum(part.loss(at) for part in parts) + prior.loss(at.values)

    refresh = False
    size = len(parameters.values)
    for _ in range(_MOST_STEPS):
        slopes = [part.slope(parameters, refresh) for part in parts]
        step, gain = newton_step(parameters, *_sum(slopes, parameters), prior)
        enough = tolerance * size * all(slope.settled for slope in slopes)
        if gain <= enough:
            break
        before = loss(parameters)
        for length in _STEP_LENGTHS:
            trial = moved(parameters, length * step)
            if (after := loss(trial)) < before + sum(slope.slack for slope in slopes):
                break
        else:
            break
        parameters = trial
        on_step(after)
        # A large step whose gain was badly foreseen has outrun the Fisher matrix.
        refresh = gain > 0.05 * size and not 0.5 < (before - after) / gain < 1.7
        if before - after < enough and length == 1:
            break
    return parameters
