"""Bring a call in a version-1 estimator folder into today's form."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from qiskit import QuantumCircuit

from ...channels.profile import NoiseProfile
from ...execution.folder import Folder
from ...version_1.call import Pub, find_call
from ...version_1.cut.cutting_v1 import cut_circuit
from ..inputs.request import Request
from ..measurement.plan import Plan
from ..observable.fixed_cut import FixedCut
from ..tem import TEM
from .planned import Planned


def version_1_call(
    folder: Folder,
    asked: Sequence[tuple[QuantumCircuit, Request, float]],
    noise: NoiseProfile,
    backend: Any,
    *,
    options: dict[str, Any],
    seed: int,
    number: int,
) -> list[Planned] | None:
    """What ran in a stored call, or None if it did not run these circuits and requests.

    Args:
        folder: The call's folder.
        asked: The circuit, request and precision of each PUB.
        noise: The estimator's profile.
        backend: The estimator's backend.
        options: The estimator's options for :class:`TEM`.
        seed: The seed in the estimator's folder.
        number: The number of the call.
    """
    settings, shots = _sizes(folder)
    if len(settings) != len(asked):
        return None
    pubs, cuts = [], []
    for index, (circuit, request, precision) in enumerate(asked):
        cut = cut_circuit(circuit, noise.physical_qubits, noise.layers, backend)
        cuts.append(FixedCut.of(cut, request.points))
        tem = TEM._for_estimator(circuit, noise, backend, options, cuts[-1])
        pubs.append(
            Pub(
                cut=cut,
                template=tem._template.circuit,
                points=request.points,
                modified=partial(_modified, tem, request),
                readout=tem._maps.plain.readout,
                is_pauli=tem._maps.plain.is_pauli,
                precision=precision,
                num_settings=settings[index],
                shots=shots.get(index),
            )
        )
    search = partial(
        find_call,
        pubs,
        folder.saved_digest(),
        seed=seed,
        number=number,
        twirl=options.get("twirl"),
        max_bases=options.get("max_bases"),
    )
    found = search(refitted=False)
    if found is None and _measured_before(noise, folder):
        found = search(refitted=True)
    if found is None:
        return None
    return [
        Planned(cut, Plan.from_dict(plan.to_dict(request.values)), angles)
        for cut, (plan, angles), (_, request, _) in zip(cuts, found, asked, strict=True)
    ]


def _modified(tem: TEM, request: Request, twirled: bool) -> list[list[Any]]:
    return [list(found.values()) for found in tem._maps.modified(request, twirled)]


def _sizes(folder: Folder) -> tuple[dict[int, int], dict[int, int]]:
    """By PUB, the number of settings, and the shots of each setting where they have arrived."""
    settings: dict[int, int] = {}
    shots: dict[int, int] = {}
    for index, pieces in enumerate(folder.saved_plan()):
        settings |= {piece.pub: piece.stop for piece in pieces}
        if saved := folder.read_shots(index):
            shots |= {piece.pub: saved.packed[0].shape[1] for piece in pieces}
    return settings, shots


def _measured_before(noise: NoiseProfile, folder: Folder) -> bool:
    """Whether the profile's data is older than the call. Both times are ISO text in UTC."""
    time = noise.metadata.get("time")
    first_job = folder.read_job(0)
    return isinstance(time, str) and first_job is not None and time < first_job["submitted"]
