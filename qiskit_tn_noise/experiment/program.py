"""Settings as the PUBs that measure them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..execution.cost import Pub
from ..numerics.pauli import PAULIS
from ..tables import Table
from ..tomography.pulses import with_phases
from ..tomography.rotations import BASIS_UNITARIES, FRAME_UNITARIES, PREPARATION_UNITARIES
from ..tomography.settings import FIELDS, SHEET_FIELDS, Settings
from ..transpiler import Template
from ..transpiler.native import Device

# More rounds average drift better, but every PUB is compiled and uploaded on its own.
MAX_ROUNDS = 6
SETTINGS_PER_PUB = 20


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


def _split(indices: np.ndarray, is_twin: np.ndarray, count: int) -> list[np.ndarray]:
    """Nearly equal parts, none of which starts with the second of two twins."""
    sizes = [len(part) for part in np.array_split(indices[~is_twin], count)]
    starts = np.r_[np.flatnonzero(~is_twin), len(indices)]
    return np.split(indices, starts[np.cumsum(sizes)[:-1]])


def _keys(settings: Settings) -> np.ndarray:
    """Equal for the settings that share a circuit."""
    layers = settings.layer_indices.astype(np.int64) * (settings.depths > 0)
    return layers * (settings.depths.max() + 1) + settings.depths


class Program:
    """One PUB for each stretch of settings that share a layer and a depth."""

    def __init__(
        self,
        layers: Sequence[QuantumCircuit],
        settings: Settings,
        physical_qubits: Sequence[int],
        backend: Any,
    ) -> None:
        device = Device.of(backend)
        keys = _keys(settings)
        native = [device.translate(layer, physical_qubits) for layer in layers]
        edges = [0, *(np.flatnonzero(np.diff(keys)) + 1), len(keys)]
        self.blocks = [settings.select(span) for span in map(slice, edges, edges[1:])]
        templates: dict[int, Template] = {}
        for block, key in zip(self.blocks, keys[edges[:-1]], strict=True):
            if key not in templates:
                repeats = [native[block.layer_indices[0]]] * int(block.depths[0])
                templates[key] = Template(repeats, physical_qubits, device)
        self.templates = [templates[key] for key in keys[edges[:-1]]]

    def pubs(self, shots: int) -> list[Pub]:
        return [
            (template.circuit, with_phases(template.bind(_sheets(block)), block.phases), shots)
            for template, block in zip(self.templates, self.blocks, strict=True)
        ]

    def bound_circuits(self) -> list[QuantumCircuit]:
        """One circuit for each setting, which names its setting in its metadata."""
        circuits: list[QuantumCircuit] = []
        for (template, values, _), block in zip(self.pubs(1), self.blocks, strict=True):
            for index, row in enumerate(values):
                circuit = template.assign_parameters(row)
                circuit.metadata = {name: getattr(block, name)[index].tolist() for name in FIELDS}
                for name in SHEET_FIELDS:
                    circuit.metadata[name] = block.by_sheet(getattr(block, name))[index].tolist()
                circuit.metadata["position"] = len(circuits)
                circuits.append(circuit)
        return circuits


def _sheets(block: Settings) -> np.ndarray:
    """The unitaries ``(settings, depth + 1, sites, 2, 2)`` of settings with one depth."""
    frames = FRAME_UNITARIES[block.frames]
    sheets = np.stack([*[frames] * block.depths[0], BASIS_UNITARIES[block.bases]], axis=1)
    if block.twirls.any():
        sheets = sheets @ PAULIS[block.by_sheet(block.twirls)]
    sheets[:, 0] = sheets[:, 0] @ PREPARATION_UNITARIES[block.states][block.preparations]
    return sheets


@dataclass(frozen=True, repr=False)
class Cost:
    """What a run will take.

    Attributes:
        layers: The number of distinct layers.
        depths: How often they are repeated.
        settings: The settings of all layers and of the calibration.
        shots: The shots of all settings together.
        jobs: The number of jobs.
        device_seconds: From the backend's reported durations, without the queue.
    """

    layers: int
    depths: tuple[int, ...]
    settings: int
    shots: int
    jobs: int
    device_seconds: float

    def _table(self) -> Table:
        rows = [
            ("depths", ", ".join(map(str, self.depths))),
            *((name, f"{getattr(self, name):,}") for name in ("settings", "shots", "jobs")),
            ("device time", f"about {self.device_seconds:,.0f} s"),
        ]
        return Table("Cost of the run", ("layers", str(self.layers)), rows)

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()
