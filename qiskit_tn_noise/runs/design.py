"""The settings that measure some layers' noise, as items to run and as a file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from qiskit.providers import BackendV2

from ..archive import Contents
from ..channels.profile import NoiseProfile
from ..channels.profile_storage import decode_edges
from ..layers import Layer, graph_of
from ..numerics.graph import Graph
from ..numerics.pauli import PAULIS
from ..tomography.data_storage import decode_settings, encode_settings
from ..tomography.pulses import with_phases
from ..tomography.rotations import BASIS_UNITARIES, FRAME_UNITARIES, PREPARATION_UNITARIES
from ..tomography.settings import Settings
from ..transpiler import Template
from ..transpiler.native import Device
from .items import Item, Role

# More rounds average drift better, but every PUB is compiled and uploaded on its own.
MAX_ROUNDS = 6
SETTINGS_PER_PUB = 20


class LayerSet(NamedTuple):
    """Some layers, the physical qubit of each of their sites, and the graph of their noise."""

    layers: tuple[Layer, ...]
    physical_qubits: tuple[int, ...]
    graph: Graph

    @classmethod
    def of(cls, profile: NoiseProfile) -> LayerSet:
        return cls(profile.frozen_layers, profile.physical_qubits, profile.graph)

    def repeats(self, layer: int, depth: int, device: Device) -> Template:
        """The circuit that applies one of the layers so many times."""
        return Template([self.layers[layer]] * depth, self.physical_qubits, device)


@dataclass(frozen=True, eq=False)
class LearningDesign:
    """What a run measures of the noise. It is stored whole: a later NumPy would draw another.

    Attributes:
        settings: In the order that they run. None if nothing is measured.
        shots: Those of each setting.
        provenance: Where, when and how it runs, as the metadata of its data.
    """

    layer_set: LayerSet
    settings: Settings | None
    shots: int
    provenance: dict[str, Any]

    def blocks(self) -> Iterator[Settings]:
        """The stretches of settings that share a layer and a depth, and so a circuit."""
        if self.settings is not None:
            keys = _keys(self.settings)
            edges = [0, *(np.flatnonzero(np.diff(keys)) + 1), len(keys)]
            yield from map(self.settings.select, map(slice, edges, edges[1:]))

    def items(self, backend: BackendV2 | None) -> list[Item]:
        """One for each block."""
        device = Device.of(backend)
        templates: dict[tuple[int, int], Template] = {}
        items = []
        for block in self.blocks():
            depth = int(block.depths[0])
            key = int(block.layer_indices[0]) if depth else 0, depth
            if key not in templates:
                templates[key] = self.layer_set.repeats(*key, device)
            angles = with_phases(templates[key].bind(_sheets(block)), block.phases)
            items.append(Item(role_at(depth), templates[key].circuit, angles, self.shots, block))
        return items

    def encode(self) -> Contents:
        """All but the shots, which experiments and estimators keep in different places."""
        layers, physical_qubits, graph = self.layer_set
        fields = {
            "layers": [layer.encode() for layer in layers],
            "physical_qubits": physical_qubits,
            "edges": graph.couplers,
            "provenance": self.provenance,
        }
        if self.settings is None:
            return fields, {}
        return fields | {"states": self.settings.states}, encode_settings(self.settings)

    @classmethod
    def decode(
        cls, fields: Mapping[str, Any], arrays: Mapping[str, np.ndarray], shots: int
    ) -> LearningDesign:
        layers = tuple(map(Layer.decode, fields["layers"]))
        qubits = tuple(fields["physical_qubits"])
        layer_set = LayerSet(layers, qubits, graph_of(layers, decode_edges(fields, len(qubits))))
        # Estimators of format version 2 did not name their states.
        settings = decode_settings(arrays, fields.get("states", "pauli")) if arrays else None
        return cls(layer_set, settings, int(shots), dict(fields["provenance"]))


def role_at(depth: int) -> Role:
    return Role.LEARNING if depth else Role.CALIBRATION


def in_rounds(settings: Settings, rng: np.random.Generator, most: int = MAX_ROUNDS) -> Settings:
    """Reorder settings into rounds, each with one block of every layer and depth.

    Every second round runs backwards, which cancels linear drift between the blocks.
    """
    keys = _keys(settings)
    groups = [np.flatnonzero(keys == key) for key in np.unique(keys)]
    pairs = np.clip(max(map(len, groups)) // (2 * SETTINGS_PER_PUB), 1, most // 2)
    is_twin = settings.twins()
    blocks = [_split(group, is_twin[group], 2 * pairs) for group in groups]
    order = []
    for pair in range(pairs):
        turns = rng.permutation(len(groups))
        order += [blocks[turn][2 * pair] for turn in turns]
        order += [blocks[turn][2 * pair + 1] for turn in turns[::-1]]
    return settings.select(np.concatenate(order))


def _split(indices: np.ndarray, is_twin: np.ndarray, count: int) -> Sequence[np.ndarray]:
    """Nearly equal parts, none of which starts with the second of two twins.

    A single setting joins the part before or after it: the service cannot cut a job into chunks
    if one of its PUBs has one binding.
    """
    sizes = [len(part) for part in np.array_split(indices[~is_twin], count)]
    starts = np.r_[np.flatnonzero(~is_twin), len(indices)]
    cuts = [0]
    for cut in starts[np.cumsum(sizes)[:-1]]:
        leaves_a_single = cut - cuts[-1] == 1 or len(indices) - cut == 1
        cuts.append(cuts[-1] if leaves_a_single else cut)
    return np.split(indices, cuts[1:])


def _keys(settings: Settings) -> np.ndarray:
    """Equal for the settings that share a circuit."""
    layers = settings.layer_indices.astype(np.int64) * (settings.depths > 0)
    return layers * (settings.depths.max() + 1) + settings.depths


def _sheets(block: Settings) -> np.ndarray:
    """The unitaries ``(settings, depth + 1, sites, 2, 2)`` of settings with one depth."""
    frames = FRAME_UNITARIES[block.frames]
    sheets = np.stack([*[frames] * block.depths[0], BASIS_UNITARIES[block.bases]], axis=1)
    if block.twirls.any():
        sheets = sheets @ PAULIS[block.by_sheet(block.twirls)]
    sheets[:, 0] = sheets[:, 0] @ PREPARATION_UNITARIES[block.states][block.preparations]
    return sheets
