"""An experiment's design in a run folder."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from qiskit import QuantumCircuit

from ..channels.storage import decode_layer, encode_layer
from ..execution.folder import Folder
from ..tomography.settings import Settings
from ..tomography.storage import decode_settings, encode_settings


class Design(NamedTuple):
    """The settings themselves are kept: a later NumPy or calibration would draw others."""

    layers: list[QuantumCircuit]
    physical_qubits: tuple[int, ...]
    settings: Settings
    options: dict[str, Any]
    provenance: dict[str, Any]

    def has_layers(self, layers: Sequence[QuantumCircuit]) -> bool:
        return self.layers == [decode_layer(encode_layer(layer)) for layer in layers]

    def write(self, folder: Folder) -> None:
        fields = {
            "layers": [encode_layer(layer) for layer in self.layers],
            "physical_qubits": list(self.physical_qubits),
            "states": self.settings.states,
            "options": self.options,
            "provenance": self.provenance,
        }
        folder.write("design", fields, encode_settings(self.settings))


def read_design(folder: Folder) -> Design | None:
    if (saved := folder.read("design")) is None:
        return None
    fields, arrays = saved
    return Design(
        [decode_layer(layer) for layer in fields["layers"]],
        tuple(fields["physical_qubits"]),
        decode_settings(arrays, fields["states"]),
        fields["options"],
        fields["provenance"],
    )
