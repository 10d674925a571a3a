"""The settings that one call runs beside its circuits, and the profile that their shots give."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...archive import Contents
from ...channels.layer import graph_of
from ...channels.profile import NoiseProfile
from ...channels.profile_storage import decode_layer, encode_layer
from ...errors import TNNoiseError
from ...execution.conditions import layer_digest
from ...execution.cost import Pub
from ...experiment.program import Program, in_rounds
from ...experiment.records import read_records
from ...fitting.diagnostics.held_out import applied_layers
from ...fitting.diagnostics.shot_order import BESIDE_CIRCUITS
from ...fitting.local.local_fit import fit_local
from ...fitting.update.update import update
from ...tomography.data import TomographyData
from ...tomography.data_storage import decode_settings, encode_settings
from ...tomography.design import settings_by_count
from ...tomography.settings import Settings
from ...transpiler import Template
from ...transpiler.native import Device
from .outline import Outline
from .syllabus import Syllabus

_PREFIX = "lesson/"
# A job's circuits take turns anyway. Two rounds, around the user's PUBs, serve where they do not.
_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class Lesson:
    """What a call measures of the noise.

    Attributes:
        outline: The layers that its circuits were cut into.
        settings: None if it measures nothing.
        shots: Those of each setting, and ``binding_shots`` those of each binding in the job.
        tracks: Whether layers that were known may have changed.
        origin: Where, when and how it runs, as the metadata of its data.
    """

    outline: Outline
    settings: Settings | None
    shots: int
    binding_shots: int
    tracks: bool
    origin: dict[str, Any]

    @classmethod
    def drawn(
        cls,
        outline: Outline,
        syllabus: Syllabus,
        tracks: bool,
        origin: dict[str, Any],
        rng: np.random.Generator,
    ) -> Lesson:
        settings = None
        if syllabus.counts:
            settings = settings_by_count(outline.layers, outline.graph, syllabus.counts, rng)
            settings = in_rounds(settings, rng, _ROUNDS)
        return cls(outline, settings, syllabus.shots, syllabus.binding_shots, tracks, origin)

    def program(self, backend: Any) -> Program | None:
        if self.settings is None:
            return None
        return Program(self.outline.layers, self.settings, self.outline.physical_qubits, backend)

    def encode(self) -> Contents:
        fields = {
            "layers": [encode_layer(layer) for layer in self.outline.layers],
            "physical_qubits": self.outline.physical_qubits,
            "edges": self.outline.graph.couplers,
            "shots": self.shots,
            "binding_shots": self.binding_shots,
            "tracks": self.tracks,
            "provenance": self.origin,
        }
        arrays = {} if self.settings is None else encode_settings(self.settings)
        return fields, {_PREFIX + name: array for name, array in arrays.items()}

    @classmethod
    def decode(cls, fields: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Lesson:
        layers = [decode_layer(layer) for layer in fields["layers"]]
        qubits = tuple(fields["physical_qubits"])
        outline = Outline(layers, qubits, graph_of(layers, fields["edges"]))
        own = {
            k.removeprefix(_PREFIX): array for k, array in arrays.items() if k.startswith(_PREFIX)
        }
        settings = decode_settings(own, "pauli") if own else None
        origin = dict(fields["provenance"])
        shots = int(fields["shots"]), int(fields["binding_shots"])
        return cls(outline, settings, *shots, bool(fields["tracks"]), origin)

    def data(self, records: Sequence[Mapping[str, Any]]) -> TomographyData:
        assert self.settings is not None
        metadata = {
            "layers": self.outline.layers,
            "physical_qubits": self.outline.physical_qubits,
            "edges": self.outline.graph.couplers,
            "states": self.settings.states,
            "total_settings": len(self.settings),
            "provenance": self.origin | {BESIDE_CIRCUITS: True},
        }
        return read_records(records, metadata)

    def learn(
        self,
        base: NoiseProfile | None,
        data: TomographyData | None,
        progress: bool,
        executor: Executor | None,
    ) -> NoiseProfile:
        """``base`` with what the data adds. It may lack layers, if an earlier call has failed."""
        if data is not None and (base is not None or applied_layers(data)):
            if base is not None and self.tracks:
                base = self.outline.retuned(base)
            data = _on_layers_of(base, data)
            if base is None:
                return fit_local(data, progress=progress, executor=executor).profile
            return update(base, data, may_drift=self.tracks, progress=progress, executor=executor)
        if base is None:
            raise TNNoiseError(
                "An earlier call was to learn the noise of these circuits, and has failed. Repeat "
                "that call, and then this one."
            )
        return base


def _on_layers_of(base: NoiseProfile | None, data: TomographyData) -> TomographyData:
    """The data with the profile's layers, followed by the others that it has shots of."""
    layers = [] if base is None else list(base.layers)
    digests = list(map(layer_digest, layers))
    indices = np.zeros(len(data.layers), dtype=np.int32)
    for own in applied_layers(data):
        if (digest := layer_digest(data.layers[own])) not in digests:
            layers.append(data.layers[own])
            digests.append(digest)
        indices[own] = digests.index(digest)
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


def blank_pubs(outline: Outline, syllabus: Syllabus, backend: Any) -> list[Pub]:
    """PUBs that cost what a lesson's will, without the work of drawing them."""
    device = Device.of(backend)
    pubs = []
    for (layer, depth), count in syllabus.counts.items():
        template = Template([outline.layers[layer]] * depth, outline.physical_qubits, device)
        pubs.append((template.circuit, np.empty((count, 0)), syllabus.shots))
    return pubs
