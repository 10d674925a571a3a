"""What a value is expected to do under the noise, from a rough map, a patch and Pauli paths.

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
from ..observable.dead_places import DeadPlaces
from ..observable.modified import ModifiedObservable
from ..observable.noisy_circuit import NoisyCircuit
from .extrapolation import Spectrum
from .patch import patch_size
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
# A patch's value can be near 0 by chance. No value is planned for as less than this of the largest.
_LEAST_SIZE = 0.2
# Undoing more decay than this would take over 10^5 times the shots, even if it were known.
_HOPELESS_DECAY = 6.0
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
    """One value.

    Attributes:
        rough: Its rough map, or None where not even that fits.
        size: That of the ideal value to plan for, as a share of the largest possible.
    """

    circuit: NoisyCircuit
    observable: Terms
    rough: ModifiedObservable | None
    size: float
    parts: list[Part]

    @property
    def dead(self) -> DeadPlaces | None:
        if self.rough is not None and self.rough.dead is not None:
            return self.rough.dead
        if any(part.spectrum.likely > _HOPELESS_DECAY for part in self.parts):
            support = np.flatnonzero(self.observable.paulis.any(axis=0))
            return DeadPlaces(faded=frozenset(support.tolist()))
        return None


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
        cone = light_cone(self.noise, request.observables, self.rates.places)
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
        if not observable.norm:
            return Outlook(circuit, observable, rough, 0.0, [])
        size = self._size(values, observable, rough)
        return Outlook(
            circuit, observable, rough, size, self._parts(circuit, observable, rough, size)
        )

    def _size(
        self, values: np.ndarray, observable: Terms, rough: ModifiedObservable | None
    ) -> float:
        if rough is not None and rough.truncation.lost < MOST_LOST_TO_SETTLE:
            size = abs(rough.prediction.ideal or 0) / np.abs(observable.coefficients).sum()
        else:
            size = patch_size(self.maps.cut.steps, self.maps.cut.sheets(values), observable)
        return max(size, _LEAST_SIZE)

    def _circuits_at(self, values: np.ndarray) -> tuple[NoisyCircuit, NoisyCircuit]:
        """The observables of one point share them, and what is derived from them."""
        if (circuits := self._circuits.get(values.tobytes())) is None:
            circuit = self.maps.circuit(values, twirled=True)
            bond = min(circuit.options.max_bond, ROUGH_BOND)
            options = replace(circuit.options, method="sparse", max_bond=bond, progress=False)
            circuits = circuit, NoisyCircuit(self._noise_as_run, circuit.sheets, options)
            self._circuits = {values.tobytes(): circuits}
        return circuits

    def _parts(
        self,
        circuit: NoisyCircuit,
        observable: Terms,
        rough: ModifiedObservable | None,
        size: float,
    ) -> list[Part]:
        is_term = varies(observable.paulis) & (observable.coefficients != 0)
        paths = Paths.of(circuit, observable)
        decays = paths.decays(self.rates.places, self.by_moment).clip(LEAST_DECAY)
        share, lost = _LEAST_SHARE, 1.0
        if rough is not None:
            # A list keeps the light Paulis, and so decays too slowly.
            share = np.log(max(rough.gain, 1)) / (paths.weights @ decays)
            share, lost = float(np.clip(share, _LEAST_SHARE / 2, 1)), min(rough.truncation.lost, 1)
        # What it lost decays about halfway to the paths, and as they do if all of it comes back.
        trust = 1 - lost * (1 + size**2) / 2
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
                likely=share**trust * mean,
                scrambled=mean,
                spread=float(np.sqrt(own.weights @ (own_decays - mean) ** 2)),
                norm=float(np.linalg.norm(coefficients)),
                bound=float(np.abs(coefficients).sum()),
            )
            parts.append(Part(is_member, own, mean, own.exposure(self.rates.places), spectrum))
        return parts
