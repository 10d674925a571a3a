"""What a call asked, and of which estimator. With it, a folder gives results without the user."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from ...archive import refusing_damage
from ...channels.profile import NoiseProfile
from ...errors import TNNoiseError
from ...execution.folder import Folder
from ...numerics.pauli_sums import Terms
from ..inputs.options import Options
from ..inputs.request import Request
from ..planner import Goal
from .stored_call import contents_digest

_FILE = "asked"
_ARRAYS = ("constants", "values", "point_of", "observable_of")


class AskedPub(NamedTuple):
    """A PUB without its circuit, whose cut the stored call has."""

    request: Request
    goal: Goal
    doubts: dict[str, str]
    circuit_metadata: dict[str, Any]


class AskedCall(NamedTuple):
    """The PUBs, and all of the estimator's arguments that a file can hold.

    Attributes:
        given: The name of the file with the user's profile, beside the calls' folders.
        tracks: Whether the estimator tracked the noise.
        for_sampler: Runtime's options, by their paths.
    """

    pubs: list[AskedPub]
    options: Options
    given: str | None
    tracks: bool
    decouples: bool
    rep_delay: float | None
    max_device_seconds: float | None
    for_sampler: Mapping[str, Any]

    def write(self, folder: Folder) -> None:
        pubs = []
        arrays: dict[str, np.ndarray] = {}
        for index, (request, goal, doubts, metadata) in enumerate(self.pubs):
            sizes = [len(own.paulis) for own in request.observables]
            pubs.append({"goal": goal, "doubts": doubts, "metadata": _as_json(metadata)})
            own = {name: getattr(request, name) for name in _ARRAYS} | {
                "paulis": np.concatenate([own.paulis for own in request.observables]),
                "coefficients": np.concatenate([own.coefficients for own in request.observables]),
                "ends": np.cumsum(sizes),
            }
            arrays |= {f"{index}/{name}": array for name, array in own.items()}
        fields = self._asdict() | {"pubs": pubs, "options": asdict(self.options)}
        folder.write(_FILE, fields, arrays)

    @classmethod
    def read(cls, folder: Folder) -> AskedCall:
        if (contents := folder.read(_FILE)) is None:
            raise TNNoiseError(
                f"{folder.path} does not say what was asked, as no call of an earlier release "
                "does. Repeat the call on a TEMEstimator with this folder to get its values."
            )
        fields, arrays = contents
        with refusing_damage(folder.file(_FILE)):
            pubs = [
                AskedPub(_request(arrays, k), Goal(*own["goal"]), own["doubts"], own["metadata"])
                for k, own in enumerate(fields["pubs"])
            ]
            fields.update(pubs=pubs, options=Options(**fields["options"]))
            return cls(*(fields[name] for name in cls._fields))


def keep_given(noise: NoiseProfile, root: Folder) -> str:
    """Store the user's profile once for all the calls that use it, and return its file's name."""
    name = f"given-{contents_digest(noise)[:16]}.npz"
    if not (root.path / name).exists():
        noise.save(root.path / name)
    return name


def _request(arrays: Mapping[str, np.ndarray], index: int) -> Request:
    starts = arrays[f"{index}/ends"][:-1]
    paulis = np.split(arrays[f"{index}/paulis"], starts)
    coefficients = np.split(arrays[f"{index}/coefficients"], starts)
    observables = list(map(Terms, paulis, coefficients))
    return Request(observables, *(arrays[f"{index}/{name}"] for name in _ARRAYS))


def _as_json(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """A circuit's metadata may hold anything, and must not stop a call or make it warn."""

    def plain(value: object) -> object:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    try:
        return json.loads(json.dumps(metadata, default=plain, skipkeys=True))
    except ValueError:  # it holds itself
        return {}
