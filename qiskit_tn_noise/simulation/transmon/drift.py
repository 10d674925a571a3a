"""Slow changes of a device, as fixed random functions of its clock."""

from typing import NamedTuple

import numpy as np

from .calibration import Pair

# In public time series of an IBM device, T1 changes by 11% rms in 3 minutes and 17% in an hour.
LAGS = np.array([180.0, 3600.0])
CHANGES = np.array([0.11, 0.17])
# A fast and a slow Ornstein-Uhlenbeck process match both. One with variance v and memory m
# changes by 2 v (1 - exp(-lag / m)) in the mean square.
MEMORIES = np.array([100.0, 3600.0])
VARIANCES = np.linalg.solve(2 * (1 - np.exp(-LAGS[:, None] / MEMORIES)), CHANGES**2)
# Each process is a sum of this many waves, so it can be read at any time and in any order.
WAVES = 64
# No measured figure: gate errors wander as T1 does, and a detuning by 2 kHz in an hour.
DETUNING_PER_UNIT = 2e3 / CHANGES[1]

_STREAMS = ("t1", "detuning", "pulse_noise", "gate_noise")


class Drift(NamedTuple):
    """The drift of one device. At time 0 every quantity has its calibrated value."""

    seed: int
    scale: float

    def factor(self, name: str, place: int | Pair, times: np.ndarray) -> np.ndarray:
        """What multiplies a gate error, or for ``"t1"`` the rate of relaxation."""
        return np.exp(self._wander(name, place, times))

    def detuning(self, qubit: int, times: np.ndarray) -> np.ndarray:
        """What is added to a detuning, in hertz."""
        return DETUNING_PER_UNIT * self._wander("detuning", qubit, times)

    def _wander(self, name: str, place: int | Pair, times: np.ndarray) -> np.ndarray:
        if not self.scale:
            return np.zeros(len(times))
        rng = np.random.default_rng([self.seed, _STREAMS.index(name), *np.atleast_1d(place)])
        # An exponential memory has a Lorentzian spectrum.
        frequencies = rng.standard_cauchy((2, WAVES)) / MEMORIES[:, None]
        phases = rng.uniform(0, 2 * np.pi, (2, WAVES))
        waves = np.cos(times[:, None, None] * frequencies + phases) - np.cos(phases)
        return self.scale * waves.sum(axis=2) @ np.sqrt(2 * VARIANCES / WAVES)
