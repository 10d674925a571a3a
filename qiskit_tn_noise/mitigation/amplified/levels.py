"""The levels of noise, and the draws and shots at each, that reach a precision most cheaply."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..measurement.bases import BIAS_WEIGHT
from .extrapolation import Extrapolation, Levels
from .outlook import LEAST_DECAY
from .scatter import ExpectedScatter

# The highest level is tried at these further decays, and the middle one at these shares of it.
_FURTHER_DECAYS = (0.3, 0.45, 0.65, 0.9, 1.3, 1.9)
_MIDDLE_SHARES = (0.3, 0.45)
# If the decay is far above its forecast, a higher gain than this would leave no signal.
_HIGHEST_GAIN = 6.0
# Few errors are cancelled with 0, 1, 2 and up to this many inserted ones.
_MOST_CONSECUTIVE = 3
# Every level gets this share of the draws, so that the data can show an unexpected curvature.
_LEAST_SHARE = 0.06
# So many draws give an error bar to a few percent, and leave room for a regression on their errors.
_FEWEST_DRAWS = 512
# Where a draw cannot have fewer shots instead, that many would be wasted.
_FEWEST_WITH_FIXED_SHOTS = 160
# Weights depend a little on the draws, and the draws on the weights. The first guess is that
# extrapolation multiplies a level's error by this much.
_USUAL_AMPLIFICATION = 5.0
_ROUNDS = 2

#: The parts of one value.
Value = Sequence[ExpectedScatter]


class Schedule(NamedTuple):
    """The draws of one point at each level, the shots of a draw, and the largest errors."""

    levels: Levels
    draws: np.ndarray
    shots: int
    from_shots: float
    from_extrapolation: float

    def scaled(self, factor: float) -> Schedule:
        return self._replace(draws=self.draws * factor, from_shots=self.from_shots / factor**0.5)


class Choices(NamedTuple):
    """What a schedule may choose from.

    Attributes:
        shots: For a draw.
        binding: What a draw costs beside its shots, in shots.
    """

    shots: np.ndarray
    binding: float
    most_levels: int = _MOST_CONSECUTIVE + 1


def best_schedule(
    values: Sequence[Value], mean_errors: float, precision: float, choices: Choices
) -> Schedule:
    """For the hardest of some values, in a circuit that meets so many errors by itself."""
    if not values:  # constants need no shots, but a sampler takes no empty PUB
        return Schedule(Levels(np.zeros(1, dtype=int), 1.0), np.ones(1), choices.shots[0], 0, 0)

    def badness(schedule: Schedule) -> float:
        """Cost times squared error, as the plans of maps are compared."""
        cost = schedule.draws.sum() * (schedule.shots + choices.binding)
        return cost * (1 + BIAS_WEIGHT * (schedule.from_extrapolation / precision) ** 2) ** 2

    decay = max(part.spectrum.likely for value in values for part in value)
    candidates = sorted(set(_candidates(mean_errors, decay, choices.most_levels)))
    levels = (Levels(np.array(counts), max(mean_errors, LEAST_DECAY)) for counts in candidates)
    return min((_schedule(values, own, precision, choices) for own in levels), key=badness)


def _candidates(mean_errors: float, decay: float, most_levels: int) -> Iterator[tuple[int, ...]]:
    """The numbers of errors to insert."""
    if mean_errors < LEAST_DECAY or most_levels == 1:
        yield (0,)
        return
    yield from (tuple(range(count)) for count in range(2, most_levels + 1))
    for further, share in product(_FURTHER_DECAYS, _MIDDLE_SHARES):
        top = round(mean_errors * min(further / decay, _HIGHEST_GAIN - 1))
        if top > 2:
            yield (0, max(round(share * top), 1), top)[:most_levels]


def _schedule(
    values: Sequence[Value], levels: Levels, precision: float, choices: Choices
) -> Schedule:
    parts = [part for value in values for part in value]
    first_parts = np.cumsum([0, *map(len, values)])[:-1]
    # The variance of one draw, ``(parts, choices of shots, levels)``.
    of_draws = np.array([part.variances(levels, choices.shots) for part in parts])
    of_levels = np.full(of_draws[:, 0].shape, (precision / _USUAL_AMPLIFICATION) ** 2)
    fewest = _FEWEST_DRAWS if len(choices.shots) > 1 else _FEWEST_WITH_FIXED_SHOTS
    for _ in range(_ROUNDS):
        models = [_model(levels, *pair) for pair in zip(parts, of_levels, strict=True)]
        weights = np.array([model.weights(0) for model in models])
        # What one draw adds to the variance of each value at gain 0.
        loads = np.add.reduceat(weights[:, None] ** 2 * of_draws, first_parts)
        shares = np.sqrt(loads.max(axis=0))
        shares = np.maximum(shares / shares.sum(axis=1, keepdims=True), _LEAST_SHARE)
        shares /= shares.sum(axis=1, keepdims=True)
        of_one_draw = (loads / shares).sum(axis=2).max(axis=0)
        totals = np.maximum(of_one_draw / precision**2, fewest)
        best = np.argmin(totals * (choices.shots + choices.binding))
        draws = totals[best] * shares[best]
        of_levels = of_draws[:, best] / draws
    biases = np.add.reduceat([model.error(0) for model in models], first_parts)
    return Schedule(
        levels,
        draws,
        int(choices.shots[best]),
        from_shots=float(np.sqrt(of_one_draw[best] / totals[best])),
        from_extrapolation=float(biases.max()),
    )


def _model(levels: Levels, part: ExpectedScatter, variances: np.ndarray) -> Extrapolation:
    return Extrapolation.of(levels, variances, part.spectrum, part.spectrum.likely, part.signal)
