"""A PUB as it runs: its cut, plan and angles, which a run folder keeps whole."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ..archive import Contents
from ..channels.profile import NoiseProfile
from ..channels.storage import decode_layer, encode_layer
from .plan import Plan
from .request import Request


@dataclass(frozen=True, eq=False)
class FixedCut:
    """A circuit as it was once cut, at the parameter values that ran.

    It stands in for a ``LayeredCircuit``, so that shots are mitigated for the layers that they
    met even if a later release would cut the circuit in another way.

    Attributes:
        layers: The distinct layers.
        known: For each layer, its index in the profile, or None if its noise is assembled.
        sequence: The index of the layer at each step.
        points: The parameter values, with shape ``(points, parameters)``.
        unitaries: The one-qubit gates, with shape ``(points, steps + 1, sites, 2, 2)``.
    """

    layers: list[QuantumCircuit]
    known: list[int | None]
    sequence: list[int]
    points: np.ndarray
    unitaries: np.ndarray

    @classmethod
    def of(cls, cut: Any, points: np.ndarray) -> FixedCut:
        return cls(cut.layers, cut.known, cut.sequence, points, cut.sheets(points))

    def sheets(self, values: np.ndarray) -> np.ndarray:
        """The unitaries for values ``(..., parameters)``, which must be among the points."""
        place = {point.tobytes(): index for index, point in enumerate(self.points)}
        values, batch = np.asarray(values, dtype=self.points.dtype), values.shape[:-1]
        indices = [place[values[at].tobytes()] for at in np.ndindex(batch)]
        return self.unitaries[np.reshape(indices, batch)]

    def equals(self, other: FixedCut) -> bool:
        """Whether both run the same gates, up to rounding and global phases."""
        if self.sequence != other.sequence or self.unitaries.shape != other.unitaries.shape:
            return False
        overlaps = np.abs((self.unitaries.conj() * other.unitaries).sum(axis=(-2, -1))) / 2
        same_layers = _gates_digest(self.layers) == _gates_digest(other.layers)
        return same_layers and bool((overlaps > 1 - 1e-12).all())


class Planned(NamedTuple):
    """One PUB of a call. Row s of ``angles`` binds the template for the plan's setting s."""

    cut: FixedCut
    plan: Plan
    angles: np.ndarray


def encode_call(questions: Sequence[str], pubs: Sequence[Planned]) -> Contents:
    entries, arrays = [], {}
    for index, (cut, plan, angles) in enumerate(pubs):
        entries.append(
            {
                "layers": [encode_layer(layer) for layer in cut.layers],
                "known": cut.known,
                "sequence": cut.sequence,
                "plan": plan.to_dict(),
            }
        )
        arrays[f"{index}/points"] = cut.points
        arrays[f"{index}/sheets"] = cut.unitaries
        arrays[f"{index}/angles"] = angles
    return {"questions": list(questions), "pubs": entries}, arrays


def decode_call(fields: dict[str, Any], arrays: dict[str, np.ndarray]) -> list[Planned]:
    pubs = []
    for index, entry in enumerate(fields["pubs"]):
        cut = FixedCut(
            [decode_layer(layer) for layer in entry["layers"]],
            entry["known"],
            entry["sequence"],
            arrays[f"{index}/points"],
            arrays[f"{index}/sheets"],
        )
        pubs.append(Planned(cut, Plan.from_dict(entry["plan"]), arrays[f"{index}/angles"]))
    return pubs


def question(
    circuit: QuantumCircuit,
    request: Request,
    precision: float | None,
    twirl: bool | None,
    noise: NoiseProfile,
) -> str:
    """A digest of what the user asked, by which a repeated call is known without planning it.

    A new fit of the same data counts as the same noise. Noise from another time does not, because
    the stored shots never met it.
    """
    measured = noise.metadata.get("time") or [
        round(channel.process_fidelity(), 9) for channel in noise.channels
    ]
    parts = (
        _gates_digest([circuit]),
        [parameter.name for parameter in circuit.parameters],
        [(terms.paulis.tolist(), terms.coefficients.tolist()) for terms in request.observables],
        [request.values.tolist(), request.point_of.tolist(), request.observable_of.tolist()],
        [precision, None if twirl is None else bool(twirl)],
        [_gates_digest(noise.layers), list(noise.physical_qubits), measured],
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()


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
