"""A call as it runs, which a run folder keeps whole, and the digest by which it is found."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ...archive import Contents
from ...channels.profile import NoiseProfile
from ...execution.folder import Folder
from ...layers import Cut
from ..inputs.request import Request
from ..learning.design import UpdateDesign
from ..measurement.plan import Plan

_DESIGN = "lesson"


class DrawnPub(NamedTuple):
    """One PUB of a call. Row s of ``angles`` binds the template for the plan's setting s."""

    cut: Cut
    plan: Plan
    angles: np.ndarray


class StoredCall(NamedTuple):
    """The user's PUBs, and what runs beside them if the estimator learns or tracks the noise."""

    pubs: list[DrawnPub]
    design: UpdateDesign | None = None

    def encode(self) -> Contents:
        fields: dict[str, Any] = {"pubs": []}
        arrays = {}
        for index, (cut, plan, angles) in enumerate(self.pubs):
            fields["pubs"].append(cut.encode() | {"plan": plan.to_dict()})
            arrays[f"{index}/points"] = cut.table.points
            arrays[f"{index}/sheets"] = cut.table.unitaries
            arrays[f"{index}/angles"] = angles
        if self.design is not None:
            fields[_DESIGN], settings = self.design.encode()
            arrays |= {f"{_DESIGN}/{name}": array for name, array in settings.items()}
        return fields, arrays

    @classmethod
    def decode(cls, fields: dict[str, Any], arrays: dict[str, np.ndarray]) -> StoredCall:
        pubs = []
        for index, entry in enumerate(fields["pubs"]):
            cut = Cut.decode(entry, arrays[f"{index}/points"], arrays[f"{index}/sheets"])
            pubs.append(DrawnPub(cut, Plan.from_dict(entry["plan"]), arrays[f"{index}/angles"]))
        if _DESIGN not in fields:
            return cls(pubs)
        prefix = f"{_DESIGN}/"
        own = {k.removeprefix(prefix): array for k, array in arrays.items() if k.startswith(prefix)}
        return cls(pubs, UpdateDesign.read(fields[_DESIGN], own))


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
) -> str:
    """A digest of what the user asked, by which a repeated call is known without planning it.

    ``noise`` is the profile that the user gave. A new fit of the same data counts as the same
    noise. Noise from another time does not, because the stored shots never met it.
    """
    parts = (
        _gates_digest([circuit]),
        [parameter.name for parameter in circuit.parameters],
        [(terms.paulis.tolist(), terms.coefficients.tolist()) for terms in request.observables],
        [request.values.tolist(), request.point_of.tolist(), request.observable_of.tolist()],
        [precision, None if twirl is None else bool(twirl)],
        None if noise is None else _identity(noise) + ["tracked"] * tracked,
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()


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
