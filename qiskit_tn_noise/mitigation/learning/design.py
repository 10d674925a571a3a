"""The settings that one call runs beside its circuits, and the profile that their shots give."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...archive import Contents
from ...channels.profile import NoiseProfile
from ...errors import TNNoiseError
from ...fitting.diagnostics.held_out import applied_layers
from ...fitting.local.local_fit import fit_local
from ...fitting.update.dropping import without_layers
from ...fitting.update.update import update
from ...runs.design import LearningDesign
from ...tomography.data import TomographyData
from .layer_choice import retuned


@dataclass(frozen=True, eq=False)
class UpdateDesign(LearningDesign):
    """A design whose shots start an estimator's profile, or bring it up to date.

    Attributes:
        binding_shots: The shots of each binding in the job. They divide those of a setting.
        tracks: Whether layers that were known may have changed.
        dropped: The digests of known layers that the new profile is to go without.
    """

    binding_shots: int
    tracks: bool
    dropped: tuple[str, ...] = ()

    def encode(self) -> Contents:
        fields, arrays = super().encode()
        own = ("shots", "binding_shots", "tracks", "dropped")
        return fields | {name: getattr(self, name) for name in own}, arrays

    @classmethod
    def read(cls, fields: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> UpdateDesign:
        return cls(
            **vars(LearningDesign.decode(fields, arrays, fields["shots"])),
            binding_shots=int(fields["binding_shots"]),
            tracks=bool(fields["tracks"]),
            dropped=tuple(fields.get("dropped", ())),
        )

    def starting_from(self, base: NoiseProfile) -> NoiseProfile:
        """An earlier profile without the dropped layers, and with any angles that have moved."""
        layers = base.frozen_layers
        dropped = [index for index, layer in enumerate(layers) if layer.digest in self.dropped]
        if len(dropped) < len(layers):  # it may have no others, if a call between has failed
            base = without_layers(base, dropped)
        return retuned(base, self.layer_set.layers) if self.tracks else base

    def learn(
        self,
        base: NoiseProfile | None,
        data: TomographyData | None,
        progress: bool,
        executor: Executor | None,
    ) -> NoiseProfile:
        """``base`` with what the data adds. It may lack layers, if an earlier call has failed."""
        if base is None:
            if data is None or not applied_layers(data):
                raise TNNoiseError(
                    "An earlier call was to learn the noise of these circuits, and has failed. "
                    "Repeat that call, and then this one."
                )
            return fit_local(
                _on_layers_of(None, data), progress=progress, executor=executor
            ).profile
        if data is None:
            return base
        base = self.starting_from(base)
        data = _on_layers_of(base, data)
        return update(base, data, may_drift=self.tracks, progress=progress, executor=executor)


def _on_layers_of(base: NoiseProfile | None, data: TomographyData) -> TomographyData:
    """The data with the profile's layers, followed by the others that it has shots of."""
    layers = [] if base is None else list(base.frozen_layers)
    digests = [layer.digest for layer in layers]
    indices = np.zeros(len(data.frozen_layers), dtype=np.int32)
    for own in applied_layers(data):
        layer = data.frozen_layers[own]
        if layer.digest not in digests:
            layers.append(layer)
            digests.append(layer.digest)
        indices[own] = digests.index(layer.digest)
    settings = data.settings.select(slice(None))
    settings.layer_indices = indices[settings.layer_indices]
    return TomographyData.from_settings(
        layers,
        settings,
        data.shots,
        physical_qubits=data.physical_qubits,
        edges=[*data.edges, *(() if base is None else base.edges)],
        metadata=data.metadata,
    )
