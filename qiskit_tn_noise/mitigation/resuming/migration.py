"""Bring a call in a version-1 estimator folder into today's form."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers import BackendV2

from ...channels.profile import NoiseProfile
from ...execution.folder import Folder
from ...layers import Cut, Layer
from ...layers.cut import SheetTable
from ...version_1.call import PubV1, find_call
from ...version_1.cut.cutting_v1 import LayeredCircuitV1, cut_circuit
from ..inputs.options import Options
from ..inputs.request import Request
from ..maps import Maps
from ..measurement.plan import Plan
from .stored_call import DrawnPub, StoredCall, is_measured_later
from .version_1_maps import version_1_maps


def version_1_cut(
    circuit: QuantumCircuit, noise: NoiseProfile, backend: BackendV2 | None, points: np.ndarray
) -> tuple[LayeredCircuitV1, Cut]:
    """How version 1 cut a circuit, in its own form and in today's, at some parameter values."""
    layers = [layer.to_circuit() for layer in noise.frozen_layers]
    old = cut_circuit(circuit, noise.physical_qubits, layers, backend)
    table = SheetTable(points, old.sheets(points))
    return old, Cut(tuple(map(Layer, old.layers)), tuple(old.known), tuple(old.sequence), table)


def version_1_call(
    folder: Folder,
    asked: Sequence[EstimatorPub],
    noise: NoiseProfile,
    backend: BackendV2 | None,
    *,
    options: Options,
    seed: int,
    number: int,
) -> StoredCall | None:
    """What ran in a stored call, or None if it did not run these PUBs.

    Args:
        folder: The call's folder.
        asked: The PUBs of the repeated call.
        noise: The estimator's profile.
        backend: The estimator's backend.
        options: The estimator's options.
        seed: The seed in the estimator's folder.
        number: The number of the call.
    """
    settings, shots = _sizes(folder)
    if len(settings) != len(asked):
        return None
    requests = [Request.of(pub, noise.physical_qubits) for pub in asked]
    pubs, cuts = [], []
    for index, (pub, request) in enumerate(zip(asked, requests, strict=True)):
        old, cut = version_1_cut(pub.circuit, noise, backend, request.points)
        maps = Maps(cut, noise, options)
        cuts.append(cut)
        pubs.append(
            PubV1(
                cut=old,
                points=request.points,
                modified=partial(version_1_maps, maps, request),
                readout_variances=maps.plain.readout.variances,
                is_pauli=maps.plain.is_pauli,
                precision=float(pub.precision),
                num_settings=settings[index],
                shots=shots.get(index),
            )
        )
    search = partial(
        find_call,
        pubs,
        folder.read_plan().digest,
        seed=seed,
        number=number,
        twirl=options.twirl,
        max_bases=None if options.max_bases == Options.max_bases else options.max_bases,
    )
    found = search(refitted=False)
    if found is None and is_measured_later(noise, folder) is False:
        found = search(refitted=True)
    if found is None:
        return None
    return StoredCall(
        [
            DrawnPub(cut, Plan.from_dict(plan.to_dict(request.values)), angles)
            for cut, (plan, angles), request in zip(cuts, found, requests, strict=True)
        ]
    )


def _sizes(folder: Folder) -> tuple[dict[int, int], dict[int, int]]:
    """By PUB, the number of settings, and the shots of each setting where they have arrived."""
    settings: dict[int, int] = {}
    shots: dict[int, int] = {}
    for index, pieces in enumerate(folder.read_plan().split.jobs):
        settings |= {piece.pub: piece.stop for piece in pieces}
        if saved := folder.read_shots(index):
            shots |= {piece.pub: saved.packed[0].shape[1] for piece in pieces}
    return settings, shots
