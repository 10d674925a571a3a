"""A PUB as it runs: its cut, plan and angles, which a run folder keeps whole."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ...archive import Contents
from ...channels.profile import NoiseProfile
from ...channels.profile_storage import decode_layer, encode_layer
from ..inputs.request import Request
from ..measurement.plan import Plan
from ..observable.fixed_cut import FixedCut, gates_digest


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
    noise: NoiseProfile | None,
    tracked: bool = False,
) -> str:
    """A digest of what the user asked, by which a repeated call is known without planning it.

    ``noise`` is the profile that the user gave. A new fit of the same data counts as the same
    noise. Noise from another time does not, because the stored shots never met it.
    """
    parts = (
        gates_digest([circuit]),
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
    return [gates_digest(noise.layers), list(noise.physical_qubits), measured]
