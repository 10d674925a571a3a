"""A call as it runs, which a run folder keeps whole, and the digest by which it is found."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ...archive import Contents
from ...channels.profile import NoiseProfile
from ...execution.angles import Angles, TabulatedAngles
from ...execution.folder import Folder
from ...layers import Cut
from ..inputs.request import Request
from ..learning.design import UpdateDesign
from ..measurement.plan import Plan

_DESIGN, _LATER = "lesson", "later"


class DrawnPub(NamedTuple):
    """One PUB of a call. Row s of ``angles`` binds the template for the plan's setting s."""

    cut: Cut
    plan: Plan
    angles: Angles


class StoredCall(NamedTuple):
    """The user's PUBs, and what runs beside them if the estimator learns or tracks the noise.

    Attributes:
        later: If this job only learns, the second one. Its PUBs are planned and not yet drawn.
    """

    pubs: list[DrawnPub]
    design: UpdateDesign | None = None
    later: StoredCall | None = None

    def encode(self) -> Contents:
        fields: dict[str, Any] = {"pubs": []}
        arrays: dict[str, np.ndarray] = {}
        for index, (cut, plan, angles) in enumerate(self.pubs):
            fields["pubs"].append(cut.encode() | {"plan": plan.to_dict()})
            own = {"points": cut.table.points, "sheets": cut.table.unitaries}
            if isinstance(angles, TabulatedAngles):
                own |= _within("angles", vars(angles))
            else:
                own["angles"] = angles
            arrays |= _within(str(index), own)
        for name, part in ((_DESIGN, self.design), (_LATER, self.later)):
            if part is not None:
                fields[name], own = part.encode()
                arrays |= _within(name, own)
        return fields, arrays

    @classmethod
    def decode(cls, fields: dict[str, Any], arrays: dict[str, np.ndarray]) -> StoredCall:
        pubs = []
        for index, entry in enumerate(fields["pubs"]):
            own = _from(str(index), arrays)
            cut = Cut.decode(entry, own["points"], own["sheets"])
            angles = own["angles"] if "angles" in own else TabulatedAngles(**_from("angles", own))
            pubs.append(DrawnPub(cut, Plan.from_dict(entry["plan"]), angles))
        design = later = None
        if _DESIGN in fields:
            design = UpdateDesign.read(fields[_DESIGN], _from(_DESIGN, arrays))
        if _LATER in fields:
            later = cls.decode(fields[_LATER], _from(_LATER, arrays))
        return cls(pubs, design, later)


def _within(name: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {f"{name}/{key}": array for key, array in arrays.items()}


def _from(name: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    prefix = f"{name}/"
    return {key.removeprefix(prefix): own for key, own in arrays.items() if key.startswith(prefix)}


def is_measured_later(noise: NoiseProfile, folder: Folder) -> bool | None:
    """Whether the profile's data is younger than a stored call; None if either time is unknown."""
    time = noise.metadata.get("time")
    first_job = folder.read_job(0)
    if not isinstance(time, str) or first_job is None:
        return None
    return time >= first_job.submitted  # both are ISO text in UTC


def question(
    circuit: QuantumCircuit,
    request: Request,
    precision: float | None,
    twirl: bool | None,
    noise: NoiseProfile | None,
    tracked: bool = False,
    chosen: Mapping[str, float | None] | None = None,
) -> str:
    """A digest of what the user asked, by which a repeated call is known without planning it.

    ``noise`` is the profile that the user gave. A new fit of the same data counts as the same
    noise. Noise from another time does not, because the stored shots never met it. ``chosen`` has
    further options. Those that are None leave the digest as it was before they existed.
    """
    parts = (
        _gates_digest([circuit]),
        [parameter.name for parameter in circuit.parameters],
        [(terms.paulis.tolist(), terms.coefficients.tolist()) for terms in request.observables],
        [request.values.tolist(), request.point_of.tolist(), request.observable_of.tolist()],
        [precision, None if twirl is None else bool(twirl)],
        None if noise is None else _identity(noise) + ["tracked"] * tracked,
        *sorted(item for item in (chosen or {}).items() if item[1] is not None),
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def contents_digest(noise: NoiseProfile) -> str:
    """A digest of all that a profile's file would hold."""
    header, arrays = noise._contents()
    digest = hashlib.sha256(repr(header).encode())
    for array in arrays.values():
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()


def _identity(noise: NoiseProfile) -> list[Any]:
    measured = noise.metadata.get("time") or [
        round(channel.process_fidelity(), 9) for channel in noise.channels
    ]
    layers = [layer.to_circuit() for layer in noise.frozen_layers]
    return [_gates_digest(layers), list(noise.physical_qubits), measured]


def _gates_digest(circuits: Sequence[QuantumCircuit]) -> str:
    described = [list(_gates(circuit)) for circuit in circuits]
    return hashlib.sha256(repr(described).encode()).hexdigest()


def _gates(circuit: QuantumCircuit) -> Iterator[tuple]:
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        if item.is_standard_gate() or item.name in ("barrier", "delay", "measure", "unitary"):
            params = [p.tolist() if isinstance(p, np.ndarray) else str(p) for p in item.params]
            yield item.name, qubits, params
        elif item.name == "box":
            yield item.name, qubits, list(_gates(item.operation.blocks[0]))
        elif (definition := getattr(item.operation, "definition", None)) is not None:
            yield qubits, list(_gates(definition))  # its name may hold a running number
        else:
            yield qubits, repr(item.operation)
