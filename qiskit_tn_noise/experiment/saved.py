"""An experiment's design in a run folder, and its settings in a config."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from qiskit import QuantumCircuit

from ..archive import from_text, refusing_damage, to_text
from ..channels.profile_storage import decode_edges, decode_layer, encode_layer
from ..execution.folder import Folder
from ..numerics.graph import Sites
from ..tomography.data_storage import decode_settings, encode_settings
from ..tomography.settings import Settings


class Design(NamedTuple):
    """The settings themselves are kept: a later NumPy or calibration would draw others."""

    layers: list[QuantumCircuit]
    physical_qubits: tuple[int, ...]
    edges: list[Sites]
    settings: Settings
    options: dict[str, Any]
    provenance: dict[str, Any]

    def has_layers(self, layers: Sequence[QuantumCircuit]) -> bool:
        return self.layers == [decode_layer(encode_layer(layer)) for layer in layers]

    def write(self, folder: Folder) -> None:
        fields = {
            "layers": [encode_layer(layer) for layer in self.layers],
            "physical_qubits": list(self.physical_qubits),
            "edges": self.edges,
            "states": self.settings.states,
            "options": self.options,
            "provenance": self.provenance,
        }
        folder.write("design", fields, encode_settings(self.settings))


def read_design(folder: Folder) -> Design | None:
    if (saved := folder.read("design")) is None:
        return None
    fields, arrays = saved
    with refusing_damage(folder.file("design")):
        options = fields["options"]
        return Design(
            [decode_layer(layer) for layer in fields["layers"]],
            tuple(fields["physical_qubits"]),
            decode_edges(fields, len(fields["physical_qubits"])),
            decode_settings(arrays, fields["states"]),
            {**options, "experiment": options["experiment"], "shots": options["shots"]},
            dict(fields["provenance"]),
        )


def find_design(path: Any) -> Design | None:
    """The design at a path, which need not be a folder and is not made one."""
    is_folder = isinstance(path, str | os.PathLike) and os.path.isdir(os.path.expanduser(path))
    return read_design(Folder(path)) if is_folder else None


class KeptSettings(NamedTuple):
    """The settings in a config.

    Attributes:
        settings: The settings themselves.
        options: The design options that they were drawn for. Other options call for a new draw.
        had_backend: Whether the default depths were chosen with a backend's errors in view.
    """

    settings: Settings
    options: dict[str, Any]
    had_backend: bool

    def to_text(self) -> str:
        fields = {
            "states": self.settings.states,
            "options": self.options,
            "had_backend": self.had_backend,
        }
        return to_text("settings", fields, encode_settings(self.settings))

    @classmethod
    def from_text(cls, text: str) -> "KeptSettings":
        fields, arrays = from_text(text, "settings")
        with refusing_damage("The JSON value"):
            settings = decode_settings(arrays, fields["states"])
            return cls(settings, fields["options"], fields["had_backend"])
