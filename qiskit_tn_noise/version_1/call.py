"""Find what ran in one call of a version-1 estimator, by matching its digest."""

import copy
import hashlib
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from .angles import draw_angles
from .bases_v1 import allocate
from .cut.cutting_v1 import LayeredCircuitV1
from .digest import describe, pub_bytes
from .plan_v1 import TWIRL_MARGIN, PlanV1, make_plan

MAX_BASES = 512
# By default, wider chains were always twirled.
MAX_UNTWIRLED_QUBITS = 8
# A new fit of the same data moves a PUB's predicted variance by a few percent.
REFIT_FACTORS = sorted(np.linspace(0.8, 1.25, 451).tolist(), key=lambda factor: abs(factor - 1))
# Keeps the refusal of a call that is not the stored one to seconds.
MAX_TRIALS = 1000


class Pub(NamedTuple):
    """One PUB of the repeated call, and what the folder says of it.

    Attributes:
        cut: The user's circuit, as version 1 cut it.
        template: The parameterized circuit that runs for that cut.
        points: The parameter values ``(points, parameters)``.
        modified: Given whether the run is twirled, the modified observables of each point.
        readout: The model of the detectors.
        is_pauli: Whether the noise is Pauli noise.
        precision: The standard error that was asked for.
        num_settings: From the folder.
        shots: From the folder, if this PUB's shots are there.
    """

    cut: LayeredCircuitV1
    template: QuantumCircuit
    points: np.ndarray
    modified: Callable[[bool], list[list[Any]]]
    readout: Any
    is_pauli: bool
    precision: float
    num_settings: int
    shots: int | None


def find_call(
    pubs: Sequence[Pub],
    digest: str,
    *,
    seed: int,
    number: int,
    twirl: bool | None,
    max_bases: int | None,
    refitted: bool,
) -> list[tuple[PlanV1, np.ndarray]] | None:
    """The plan and the angles of each PUB, or None if these PUBs are not those that ran.

    Args:
        pubs: The PUBs of the call.
        digest: The folder's digest of what ran.
        seed: The folder's seed.
        number: The number of the call.
        twirl: The estimator's option. For None both ways are tried, and the digest decides.
        max_bases: The estimator's option, or None for its default.
        refitted: Whether the profile may be a newer fit of the data that the call was planned with.
    """
    max_bases = MAX_BASES if max_bases is None else max_bases
    candidates = [list(_plans(pub, twirl, max_bases, refitted)) for pub in pubs]
    if not all(candidates):
        return None
    sheets = [pub.cut.sheets(pub.points) for pub in pubs]
    circuits = [describe(pub.template) for pub in pubs]

    def trials(index: int, rng: np.random.Generator, hashed: Any) -> Iterator[tuple[str, list]]:
        """The digest of each choice of plans from this PUB on. All PUBs share one generator."""
        if index == len(pubs):
            yield hashed.hexdigest(), []
            return
        for plan in candidates[index]:
            own_rng, own_hash = copy.deepcopy(rng), hashed.copy()
            angles = draw_angles(pubs[index].cut, sheets[index], plan, own_rng)
            own_hash.update(pub_bytes(circuits[index], angles, plan.shots))
            for found, rest in trials(index + 1, own_rng, own_hash):
                yield found, [(plan, angles), *rest]

    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
    tried = islice(trials(0, rng, hashlib.sha256()), MAX_TRIALS)
    return next((choice for found, choice in tried if found == digest), None)


def _plans(pub: Pub, twirl: bool | None, max_bases: int, refitted: bool) -> Iterator[PlanV1]:
    """The distinct plans that have the folder's numbers of settings and shots."""
    if twirl is None and not pub.cut.sequence:
        twirl = False
    elif twirl is None and len(pub.cut.physical_qubits) > MAX_UNTWIRLED_QUBITS:
        twirl = True
    seen = set()
    for twirled in (True, False) if twirl is None else (bool(twirl),):
        allocations = [
            allocate(maps, pub.readout, max_bases, pub.precision) for maps in pub.modified(twirled)
        ]
        margin = TWIRL_MARGIN if twirled and not pub.is_pauli else 1
        for factor in REFIT_FACTORS if refitted else [1]:
            plan = make_plan(allocations, pub.precision, factor * margin, twirled)
            if refitted and pub.shots and abs(plan.shots / pub.shots - 1) < 0.01:
                plan = plan._replace(shots=pub.shots)  # the factors are too coarse to hit it
            key = (twirled, plan.shots, np.concatenate(plan.repeats).tobytes())
            fits = plan.num_settings == pub.num_settings and pub.shots in (None, plan.shots)
            if fits and key not in seen:
                seen.add(key)
                yield plan
