"""What a value is expected to do under the noise, from a rough map and from random Pauli paths.

It serves the plan, and tells the analysis where to look. The value itself comes from the shots.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...numerics.pauli_sums import Terms, varies
from ..inputs.request import Request
from ..maps import Maps
from ..methods.choice import NoMapFits, modify
from ..methods.interface import MOST_LOST_TO_SETTLE
from ..observable.circuit_noise import CircuitNoise
from ..observable.modified import ModifiedObservable
from ..observable.noisy_circuit import NoisyCircuit
from .extrapolation import Spectrum
from .paths import Paths, light_cone
from .rates import by_moment, error_rates, once_corrected

#: A rough map has at most this bond, or 32 times its square in terms. It takes about a second.
ROUGH_BOND = 32
#: Less decay than this is none, and would only upset logarithms.
LEAST_DECAY = 1e-6

# Errors are drawn only in the observables' light cone if it holds less than this share of them.
# Otherwise they are drawn everywhere, so that any observable can be asked of the shots later.
_SMALL_CONE = 0.5
# Terms whose decays differ by more than this factor are extrapolated apart, unless both are slow.
_DECAY_CLASSES = 3.0
_SLOW_DECAY = 0.1
# The paths' mean decay bounds the typical one, but for their scatter and the paths that count most.
_ABOVE_PATHS = 1.3
# A rough list that keeps this share of the largest possible value has found slow paths that last.
_LASTING_VALUE = 0.03
# What such a list has lost adds up to about this multiple of the value that it kept.
_LOST_VALUE = 1.3
# Without a rough map, the typical decay is taken to be at least this share of the paths'.
_LEAST_SHARE = 0.2


class Part(NamedTuple):
    """The terms of an observable that decay about alike.

    Attributes:
        is_member: Which of the observable's terms they are.
        decay: The mean of their paths.
        exposure: As from :meth:`Paths.exposure`.
    """

    is_member: np.ndarray
    paths: Paths
    decay: float
    exposure: np.ndarray
    spectrum: Spectrum


class Outlook(NamedTuple):
    """One value. ``rough`` is None where not even a rough map fits."""

    circuit: NoisyCircuit
    observable: Terms
    rough: ModifiedObservable | None
    parts: list[Part]

    @property
    def size(self) -> float:
        """The size of the ideal value to plan for, as a share of the largest possible."""
        return _from_rough_map(self.rough, self.observable).size


class _RoughFindings(NamedTuple):
    """``trust`` is the weight of the list's decay against the paths', and ``size`` as above."""

    decay: float | None
    trust: float
    size: float


class Amplifier:
    """A twirled circuit under a profile, with the rates of its errors and its rough maps."""

    def __init__(self, maps: Maps) -> None:
        self.maps = maps
        self.noise = maps.noise(twirled=True)
        self.rates = error_rates(self.noise)
        self.by_moment = by_moment(self.rates.rates, self.noise.sequence)
        self._circuits: dict[bytes, tuple[NoisyCircuit, NoisyCircuit]] = {}
        self._rough_maps: dict[tuple[bytes, bytes], ModifiedObservable | None] = {}

    @cached_property
    def _noise_as_run(self) -> CircuitNoise:
        return once_corrected(self.noise) if self.rates.angles.any() else self.noise

    def places_to_amplify(self, request: Request) -> np.ndarray:
        """Where to draw errors for these observables, ``(moments, places)``."""
        sites = np.any([own.paulis.any(axis=0) for own in request.observables], axis=0)
        cone = light_cone(self.noise, sites, self.rates.places)
        totals = self.by_moment.clip(0).sum(axis=2)
        return cone if totals[cone].sum() < _SMALL_CONE * totals.sum() else np.ones_like(cone)

    def outlook(self, values: np.ndarray, observable: Terms) -> Outlook:
        """For an observable at one set of parameter values."""
        circuit, for_rough_maps = self._circuits_at(values)
        key = (values.tobytes(), observable.key)
        if key not in self._rough_maps:
            self._rough_maps[key] = None
            with suppress(NoMapFits):
                self._rough_maps[key] = modify(for_rough_maps, observable, is_rough=True)
        rough = self._rough_maps[key]
        parts = self._parts(circuit, observable, _from_rough_map(rough, observable))
        return Outlook(circuit, observable, rough, parts)

    def _circuits_at(self, values: np.ndarray) -> tuple[NoisyCircuit, NoisyCircuit]:
        """The observables of one point share them, and what is derived from them."""
        if (circuits := self._circuits.get(values.tobytes())) is None:
            circuit = self.maps.circuit(values, twirled=True)
            bond = min(circuit.options.max_bond, ROUGH_BOND)
            options = replace(circuit.options, method="sparse", max_bond=bond, progress=False)
            circuits = circuit, NoisyCircuit(self._noise_as_run, circuit.sheets, options)
            self._circuits = {values.tobytes(): circuits}
        return circuits

    def _parts(self, circuit: NoisyCircuit, observable: Terms, rough: _RoughFindings) -> list[Part]:
        is_term = varies(observable.paulis) & (observable.coefficients != 0)
        if not is_term.any():
            return []
        paths = Paths.of(circuit, observable)
        decays = paths.decays(self.rates.places, self.by_moment).clip(LEAST_DECAY)
        share = _LEAST_SHARE if rough.decay is None else rough.decay / (paths.weights @ decays)
        share = float(np.clip(share, _LEAST_SHARE / 2, 1))
        by_term = np.maximum(np.bincount(paths.term, decays) / np.bincount(paths.term), _SLOW_DECAY)
        classes = np.floor(np.log(by_term.max() / by_term) / np.log(_DECAY_CLASSES))
        parts = []
        for number in np.unique(classes[is_term]):
            is_member = is_term & (classes == number)
            own, own_decays = paths.of_terms(is_member), decays[is_member[paths.term]]
            mean = float(own.weights @ own_decays)
            coefficients = observable.coefficients[is_member]
            spectrum = Spectrum(
                least=share * mean,
                likely=share**rough.trust * mean,
                most=_ABOVE_PATHS * mean,
                spread=float(np.sqrt(own.weights @ (own_decays - mean) ** 2)),
                norm=float(np.linalg.norm(coefficients)),
                bound=float(np.abs(coefficients).sum()),
            )
            parts.append(Part(is_member, own, mean, own.exposure(self.rates.places), spectrum))
        return parts


def _from_rough_map(rough: ModifiedObservable | None, observable: Terms) -> _RoughFindings:
    """A list keeps the light Paulis, so it decays too slowly by the more the more it loses."""
    if rough is None or rough.dead is not None:
        return _RoughFindings(None, 0.0, 1.0)
    decay = float(np.log(max(rough.gain, 1)))
    lost = min(rough.truncation.lost, 1)
    size = abs(rough.prediction.ideal or 0) / (np.abs(observable.coefficients).sum() or 1)
    if lost < MOST_LOST_TO_SETTLE or size > _LASTING_VALUE:
        return _RoughFindings(decay, 1 - lost / 2, min(size * (1 + _LOST_VALUE * lost), 1))
    # What was lost may all come back, as in a mirror circuit.
    return _RoughFindings(decay, 1 - lost, lost)
