"""Find what ran in one call of a version-1 estimator, by matching its digest."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from .angles import draw_angles
from .bases_v1 import ModifiedV1, allocate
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


class PubV1(NamedTuple):
    """One PUB of the repeated call, and what the folder says of it."""

    cut: LayeredCircuitV1
    points: np.ndarray  # the parameter values (points, parameters)
    modified: Callable[[bool], list[list[ModifiedV1]]]  # for each point, given whether it twirls
    readout_variances: Callable[[np.ndarray], np.ndarray]  # of one shot, for Paulis (terms, sites)
    is_pauli: bool  # whether the noise is Pauli noise
    precision: float
    num_settings: int  # from the folder
    shots: int | None  # from the folder, if this PUB's shots are there


def find_call(
    pubs: Sequence[PubV1],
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
    circuits = [describe(_template(pub.cut)) for pub in pubs]
    for plans in islice(product(*candidates), MAX_TRIALS):
        # All PUBs of a call drew from one generator.
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
        hashed, found = hashlib.sha256(), []
        for pub, own, circuit, plan in zip(pubs, sheets, circuits, plans, strict=True):
            angles = draw_angles(pub.cut, own, plan, rng)
            hashed.update(pub_bytes(circuit, angles, plan.shots))
            found.append((plan, angles))
        if hashed.hexdigest() == digest:
            return found
    return None


def _template(cut: LayeredCircuitV1) -> QuantumCircuit:
    """What ran: the layers between barriers, with a free gate on every site around each."""
    chain, angle = list(cut.device.chain), Parameter("angle")  # the digest ignores its name
    sheet = QuantumCircuit(len(chain))
    for site in range(len(chain)):
        sheet.rz(angle, site)
        for _ in range(2):
            sheet.sx(site)
            sheet.rz(angle, site)
    sheet, *layers = map(cut.device.translate, [sheet, *cut.layers])
    circuit = QuantumCircuit(max(chain) + 1, len(chain))
    for part in [sheet, *(part for index in cut.sequence for part in (layers[index], sheet))]:
        circuit.compose(part, chain, inplace=True)
        circuit.barrier(chain)
    circuit.measure(chain, range(len(chain)))
    return circuit


def _plans(pub: PubV1, twirl: bool | None, max_bases: int, refitted: bool) -> Iterator[PlanV1]:
    """The distinct plans that have the folder's numbers of settings and shots."""
    if twirl is None and not pub.cut.sequence:
        twirl = False
    elif twirl is None and len(pub.cut.device.chain) > MAX_UNTWIRLED_QUBITS:
        twirl = True
    seen = set()
    for twirled in (True, False) if twirl is None else (bool(twirl),):
        allocations = [
            allocate(maps, pub.readout_variances, max_bases, pub.precision)
            for maps in pub.modified(twirled)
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
