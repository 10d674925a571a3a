"""What a run consists of: swept circuits, each with the part that it plays."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from ..execution import Destination
from ..execution.angles import Angles, TabulatedAngles
from ..execution.cost import Pub
from ..execution.splitting import Workload
from ..tomography.settings import Settings

_SAMPLED_SETTINGS = 64


class Role(Enum):
    """What an item's shots are for."""

    CALIBRATION = auto()  # of preparation and readout
    LEARNING = auto()  # the noise of a layer
    CIRCUIT = auto()  # the user's values


class Item(NamedTuple):
    """One circuit with one register, at many settings.

    Attributes:
        angles: Shape ``(settings, parameters)``. For a price, ``(settings, 0)`` will do.
        shots: Those of each setting.
        settings: What the angles mean, where the shots go into a fit.
    """

    role: Role
    circuit: QuantumCircuit
    angles: Angles
    shots: int
    settings: Settings | None = None

    @classmethod
    def blank(cls, role: Role, circuit: QuantumCircuit, num_settings: int, shots: int) -> Item:
        """An item that costs what a real one will, without the work of drawing its angles."""
        return cls(role, circuit, np.empty((num_settings, 0)), shots)

    @property
    def pub(self) -> Pub:
        return self.circuit, self.angles, self.shots

    @property
    def fingerprint(self) -> tuple[QuantumCircuit, np.ndarray, int]:
        """The PUB by which a folder knows the item. Of tabulated angles, a sample will do."""
        angles = self.angles
        if isinstance(angles, TabulatedAngles):
            angles = angles[:: 1 + len(angles) // _SAMPLED_SETTINGS]
        return self.circuit, np.asarray(angles), self.shots


class Work(Protocol):
    """An experiment or an estimator's call, once its random draws are made."""

    def items(self, backend: BackendV2 | None) -> list[Item]:
        """What runs, in the backend's gates. Without a backend only the shapes need be right."""

    def check(self, destination: Destination) -> None:
        """Refuse to run now under other conditions than those on record."""

    def workload(self, items: Sequence[Item], destination: Destination) -> Workload:
        """How the items share jobs; see :func:`workload_of`."""


def workload_of(
    items: Sequence[Item],
    backend: BackendV2 | None,
    rep_delay: float | None,
    *,
    binding_shots: int | None = None,
    max_settings: int | None = None,
) -> Workload:
    """Circuits that run beside a measurement of their noise share every job with it."""
    roles = {item.role for item in items}
    return Workload(
        [item.pub for item in items],
        backend,
        rep_delay,
        binding_shots=binding_shots,
        max_settings=max_settings,
        mixed=Role.CIRCUIT in roles and len(roles) > 1,
    )
