"""The scatter to expect among the shots and among the draws of a value, at each level of noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.pauli_sums import seen_by
from ..measurement.bases import Allocation
from .extrapolation import Levels, Spectrum
from .outlook import Outlook, Part

# These are from Floquet, kicked Ising, mirror and echo circuits. They shape the plan, and no bar.
# Regression on the errors that were drawn leaves about this share of the variance among draws.
_AFTER_REGRESSION = 0.6
# In a state that no list can follow, the terms of a sum fluctuate together about this much more.
_UNSEEN_CORRELATION = 1.6
# A value near 1 hardly scatters, but the noise may be worse than expected. It keeps this share.
_LEAST_VARIANCE = 0.3


class ExpectedScatter(NamedTuple):
    """That of one part of a value.

    Attributes:
        signal: The part's size at gain 1.
        independent: The variance of one shot, if the terms fluctuated each alone.
        correlated: The same, with the correlations that are known.
        kept_square: The mean square of the factor by which one error changes the part.
        coverage: The share of the shots that see it.
        is_certain: Whether the effect of every error on each term is known.
    """

    spectrum: Spectrum
    signal: float
    independent: float
    correlated: float
    kept_square: float
    coverage: float
    is_certain: bool

    @classmethod
    def of(
        cls, outlook: Outlook, part: Part, allocation: Allocation, rates: np.ndarray
    ) -> ExpectedScatter:
        """``rates`` are those that errors are drawn from, ``(moments, places, 16)``."""
        paulis, coefficients = outlook.observable.select(part.is_member)
        spectrum, rough = part.spectrum, outlook.rough
        coverage = allocation.shares @ seen_by(paulis, allocation.bases)
        variances = coefficients**2 * outlook.circuit.noise.readout.variances(paulis) / coverage
        known, lost = np.ones(len(variances)), 1.0
        if rough is not None:
            known = np.broadcast_to(rough.correlations, rough.is_own.shape)[rough.is_own]
            known, lost = known[part.is_member], min(rough.truncation.lost, 1)
        unseen = 1 + (_UNSEEN_CORRELATION - 1) * lost * _together(spectrum)
        # Paths overstate the exposure to every error by as much as they overstate the decay.
        factors = 1 - 2 * part.exposure * spectrum.likely / part.decay
        return cls(
            spectrum,
            signal=outlook.size * spectrum.bound * np.exp(-spectrum.likely),
            independent=float(variances.sum()),
            correlated=float(variances @ np.maximum(known, unseen)),
            kept_square=float(np.average(factors**2, weights=rates)) if rates.any() else 1.0,
            coverage=float(np.average(coverage, weights=np.abs(coefficients))),
            is_certain=part.paths.are_certain,
        )

    def variances(self, levels: Levels, shots: np.ndarray) -> np.ndarray:
        """Of the mean of one draw with so many shots (rows), at each level (columns)."""
        decay, together = self.spectrum.likely, _together(self.spectrum)
        left = levels.responses(decay)[0]
        squares = self.signal**2 * self.kept_square**levels.counts
        # The device's own errors do to each shot what the inserted ones do to a draw.
        growth = np.expm1(2 * decay - levels.mean_errors * (1 - self.kept_square)).clip(0)
        from_errors = together * squares * growth / self.coverage
        of_shot = np.maximum(self.independent + from_errors, self.correlated)
        of_draw = _AFTER_REGRESSION * (squares - (self.signal * left) ** 2).clip(0)
        alone = (1 - together) * self.signal**2
        if self.is_certain:  # regression then explains all of a single term
            of_draw *= together
            of_shot = np.maximum(of_shot - alone * left**2, _LEAST_VARIANCE * of_shot)
        else:  # one error can turn a term's value anywhere, whatever it does to single paths
            of_draw = np.maximum(of_draw, alone * np.abs(left) * (1 - left**2))
        return of_shot / shots[:, None] + of_draw / self.coverage


def _together(spectrum: Spectrum) -> float:
    """The share of a sum's square that comes from pairs of different terms."""
    return 1 - (spectrum.norm / spectrum.bound) ** 2
