"""What an estimator that learns or tracks its noise decides before each call."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from qiskit.providers import BackendV2

from ...channels.profile import NoiseProfile
from ...execution.conditions import for_layers
from ...fitting.update import learning_record
from ...fitting.update.dropping import without_layers
from ...fitting.update.learning_record import LearningRecord
from ...fitting.update.profile_parameters import require_trackable
from ...layers import Cut
from ...runs.design import LayerSet
from ...transpiler.native import Device
from ...transpiler.reading import FlatCircuit
from .design import UpdateDesign
from .expected_noise import expected_noise
from .history import History, Update
from .layer_choice import choose_layers, holds, obsolete, retuned, with_new_angles


class PriorNoise(NamedTuple):
    """What is known or expected of the noise before a call runs.

    Attributes:
        noise: What its circuits are planned for. The first ``num_known`` layers were learned.
        parent: The update that gives, or will give, those layers' noise.
        dropped: As in :class:`UpdateDesign`.
    """

    noise: NoiseProfile
    num_known: int
    parent: Update | None
    dropped: tuple[str, ...] = ()

    @property
    def is_measured(self) -> bool:
        """Whether all of it comes from fits that have ended, and none from a forecast."""
        is_fitted = self.parent is not None and self.parent.profile is not None
        return is_fitted and self.num_known == len(self.noise.frozen_layers)


@dataclass(frozen=True)
class Learner:
    """An estimator's profiles and its policy.

    Attributes:
        learns: Whether it learns the layers that it lacks. It does not if it was given a profile.
        tracks: Whether it measures the known layers again in each call.
    """

    history: History
    learns: bool
    tracks: bool

    @classmethod
    def of(cls, given: NoiseProfile | None, track_drift: bool | None) -> Learner | None:
        """None for an estimator that keeps to the given profile."""
        if given is None:
            return cls(History(), learns=True, tracks=track_drift is None or bool(track_drift))
        if not track_drift:
            return None
        require_trackable(given)
        return cls(History([given]), learns=False, tracks=True)

    def prior(
        self,
        flats: Sequence[FlatCircuit],
        backend: BackendV2 | None,
        reported: Device,
        tunes_layers: bool,
    ) -> tuple[PriorNoise, list[Cut] | None]:
        """The noise to plan for, and the circuits' cuts if choosing its layers has made them.

        Args:
            flats: The call's circuits.
            backend: The device whose gates run.
            reported: The same, with the errors that it reports now.
            tunes_layers: Whether parameters have set the angles of two-qubit gates.
        """
        device = Device(backend)
        parent, base = self.history.find(lambda own: not self.learns or holds(own, flats, device))
        if base is not None and not self.learns and not tunes_layers:
            noise = expected_noise(base, LayerSet.of(base), device)
            return PriorNoise(noise, len(base.frozen_layers), parent), None
        choice = choose_layers(flats, base, device)
        num_known = 0 if base is None else len(base.frozen_layers)
        if base is not None and self.tracks and tunes_layers:
            choice = with_new_angles(choice, num_known)
            base = retuned(base, choice.layer_set.layers)
        layers = choice.layer_set.layers
        has_new = len(layers) > num_known
        if base is not None and has_new and not self.learns:
            noise = self._expected(base, LayerSet.of(base), reported, backend)
            return PriorNoise(noise, num_known, parent), None
        if base is not None and not has_new and not self.tracks:
            return PriorNoise(base, num_known, parent), choice.cuts
        dropped = obsolete(choice, num_known) if has_new else []
        if base is not None and dropped:
            base = without_layers(base, dropped)
            choice = choice.with_layers([own for k, own in enumerate(layers) if k not in dropped])
        noise = self._expected(base, choice.layer_set, reported, backend)
        digests = tuple(layers[index].digest for index in dropped)
        return PriorNoise(noise, num_known - len(dropped), parent, digests), choice.cuts

    @staticmethod
    def _expected(
        base: NoiseProfile | None, layer_set: LayerSet, reported: Device, backend: BackendV2 | None
    ) -> NoiseProfile:
        noise = expected_noise(base, layer_set, reported)
        layers, qubits, _ = layer_set
        noise.metadata = for_layers(noise.metadata, layers, qubits, backend)
        return noise

    def prior_of(self, design: UpdateDesign) -> PriorNoise:
        """That of a call which was planned by an earlier process. It needs no backend."""
        layers, qubits, _ = design.layer_set
        parent, base = self.history.find(lambda own: own.physical_qubits == qubits)
        known = () if base is None else (base := design.starting_from(base)).frozen_layers
        if [own.digest for own in known] != [own.digest for own in layers[: len(known)]]:
            base, known = None, ()
        noise = expected_noise(base, design.layer_set, Device(None))
        noise.metadata |= design.provenance
        return PriorNoise(noise, len(known), parent, design.dropped)

    def begin(self, prior: PriorNoise, design: UpdateDesign) -> Update:
        """Let later calls count on what this one will measure."""
        expected = prior.noise
        if (settings := design.settings) is not None:
            known = LearningRecord(LearningRecord.of(expected).shots[: prior.num_known], [], [])
            shots = np.full(len(settings), design.shots)
            record = known.with_shots(settings, shots, len(expected.frozen_layers)).to_dict()
            expected = copy.copy(expected)
            expected.metadata = (
                expected.metadata | design.provenance | {learning_record.KEY: record}
            )
        return self.history.add(prior.parent, expected)
