"""An experiment's design in a run folder, and its settings in a config."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from qiskit.providers import BackendV2

from ..archive import from_text, refusing_damage, to_text
from ..execution import Destination
from ..execution.conditions import Conditions
from ..execution.folder import Folder
from ..execution.splitting import Workload
from ..runs.design import LearningDesign
from ..runs.items import Item, workload_of
from ..tomography.data_storage import decode_settings, encode_settings
from ..tomography.settings import Settings


class DrawnExperiment(NamedTuple):
    """An experiment as the work of a run.

    Attributes:
        options: The name of its class as ``"experiment"``, its shots, and the design options that
            were given. They tell whether another experiment is the same.
        max_settings: A limit on the settings of one job. The folder's plan keeps its effect.
    """

    design: LearningDesign
    options: dict[str, Any]
    max_settings: int | None = None

    def items(self, backend: BackendV2 | None) -> list[Item]:
        return self.design.items(backend)

    def check(self, destination: Destination) -> None:
        layers, physical_qubits, _ = self.design.layer_set
        conditions = Conditions(self.design.provenance)
        conditions.check_sampler(destination.sampler, destination.backend)
        conditions.check_gates(layers, physical_qubits, destination.backend)

    def workload(self, items: Sequence[Item], destination: Destination) -> Workload:
        backend, rep_delay = destination.backend, destination.rep_delay
        return workload_of(items, backend, rep_delay, max_settings=self.max_settings)

    def write(self, folder: Folder) -> None:
        fields, arrays = self.design.encode()
        folder.write("design", fields | {"options": self.options}, arrays)

    @classmethod
    def read(cls, folder: Folder) -> DrawnExperiment | None:
        if (saved := folder.read("design")) is None:
            return None
        fields, arrays = saved
        with refusing_damage(folder.file("design")):
            options = {**fields["options"], "experiment": fields["options"]["experiment"]}
            design = LearningDesign.decode(fields, arrays, options["shots"])
            if design.settings is None:
                raise ValueError("it has no settings")
            return cls(design, options)

    @classmethod
    def find(cls, path: object) -> DrawnExperiment | None:
        """That at a path, which need not be a folder and is not made one."""
        if isinstance(path, str | os.PathLike) and os.path.isdir(os.path.expanduser(path)):
            return cls.read(Folder(path))
        return None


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
    def from_text(cls, text: str) -> KeptSettings:
        fields, arrays = from_text(text, "settings")
        with refusing_damage("The JSON value"):
            settings = decode_settings(arrays, fields["states"])
            return cls(settings, fields["options"], fields["had_backend"])
