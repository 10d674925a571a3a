"""Run: draw a planned call and store it, or find it in the ledger; and submit it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from qiskit.providers import BackendV2

from ...execution import Destination
from ...execution.folder import Folder
from ...execution.provenance import provenance
from ...execution.splitting import Workload
from ...runs import Item, Role, Run
from ...runs.design import LayerSet, in_rounds
from ...tomography.design import settings_by_count
from ...transpiler import Template
from ..doubts import OUTDATED, Doubts, warn_of
from ..inputs.options import Options
from ..inputs.request import Request
from ..learning.design import UpdateDesign
from ..learning.history import Update
from ..learning.learner import PriorNoise
from ..learning.learning_budget import LearningBudget
from ..resuming.asked_call import AskedCall, AskedPub, keep_given
from ..resuming.ledger import Claim, Ledger
from ..resuming.migration import version_1_call
from ..resuming.stored_call import DrawnPub, StoredCall, is_measured_later, question
from .compiling import CallInput, CompiledCall, compile_stored
from .planning import PlannedCall, call_workload
from .setup import Setup

# A job's circuits take turns anyway. Two rounds, around the user's PUBs, serve where they do not.
_ROUNDS = 2


class CallWork(NamedTuple):
    """A call as the work of a run."""

    compiled: CompiledCall
    stored: StoredCall
    options: Options

    def items(self, backend: BackendV2 | None) -> list[Item]:
        circuits = []
        # A job that only learns has none of the call's PUBs.
        for pub, drawn in zip(self.compiled.pubs, self.stored.pubs, strict=not self.stored.later):
            if backend is pub.circuit.backend:
                template = pub.circuit.template_for(drawn.plan)
            else:  # the call cannot be submitted, and only the width of its results matters
                template = Template([], pub.circuit.noise.physical_qubits)
            circuits.append(Item(Role.CIRCUIT, template.circuit, drawn.angles, drawn.plan.shots))
        learning = self.stored.design.items(backend) if self.stored.design else []
        # On a sampler that runs PUBs in turn, steady drift cancels in this order.
        half = len(learning) // 2
        return [*learning[:half], *circuits, *learning[half:]]

    def check(self, destination: Destination) -> None:
        self.compiled.check_conditions(destination)

    def workload(self, items: Sequence[Item], destination: Destination) -> Workload:
        design = self.stored.design
        binding_shots = design.binding_shots if design and design.settings is not None else None
        return call_workload(items, destination, binding_shots, self.options)


@dataclass
class DrawnCall:
    """A call with all its random draws, its place in the ledger, and its jobs.

    Attributes:
        warned: For each PUB, the doubts that were said before it ran.
        update: Where its profile goes, if the estimator learns or tracks the noise.
    """

    compiled: CompiledCall
    stored: StoredCall
    claim: Claim
    run: Run
    warned: list[Doubts]
    update: Update | None = field(default=None, init=False)

    def give_up(self) -> None:
        """Later calls must not wait for this one's profile."""
        if self.update is not None:
            self.update.fail()


def find_call(asked: CallInput, setup: Setup, ledger: Ledger) -> DrawnCall | None:
    """The stored call that asked the same. Nothing is planned or drawn again."""
    # The digest of a huge sweep takes long, and must not hold up its refusal without need.
    if not (ledgers := [own for own in [*ledger.spares, ledger] if own.has_free_calls()]):
        return None
    questions = _questions(asked, setup)
    for own in ledgers:
        with own.locked():
            number = own.take_asked(questions)
            if number is None and own is ledger:
                number = _migrated(asked, questions, setup, ledger)
        if number is not None:
            claim = Claim(own, number, None if own is ledger else ledger.spares)
            if call := _resumed(asked, claim, setup):
                return call
    return None


def _resumed(asked: CallInput, claim: Claim, setup: Setup) -> DrawnCall | None:
    """None if the call can no longer run as it was stored, and has nothing to lose."""
    assert claim.folder is not None
    try:
        stored = claim.ledger.read(claim.number)
        compiled = compile_stored(asked, stored, setup)
        run = _run_of(compiled, stored, claim, setup, is_stored=True)
        if run.obstacle and claim.ledger.gave_nothing(claim.number, setup.destination.service):
            claim.ledger.abandon(claim.number)
            return None
        return taken_up(compiled, stored, claim, setup, run)
    except BaseException:
        claim.release()
        raise


def taken_up(
    compiled: CompiledCall, stored: StoredCall, claim: Claim, setup: Setup, run: Run | None = None
) -> DrawnCall:
    """A stored call, with the warnings that it had."""
    run = run or _run_of(compiled, stored, claim, setup, is_stored=True)
    doubts = [pub.doubts for pub in compiled.pubs]
    warn_of(doubts)
    return _begun(DrawnCall(compiled, stored, claim, run, doubts), setup)


def draw_call(planned: PlannedCall, asked: CallInput, setup: Setup, ledger: Ledger) -> DrawnCall:
    """Give a planned call its number, draw its twirls and settings, and store them."""
    compiled = planned.compiled
    service = setup.destination.service
    questions = _questions(asked, setup) if ledger.root or service else []
    origin = {}
    if compiled.prior:
        layers, qubits, _ = LayerSet.of(compiled.prior.noise)
        origin = provenance(layers, qubits, *setup.destination)
    with ledger.locked():
        # Another process may have stored the same call while this one was planning it.
        if ledger.root and (call := find_call(asked, setup, ledger)):
            return call
        number = ledger.take(lambda other: _is_same_work(planned, ledger, other))
        if number is None:
            number = ledger.take_new(service)
            rng = np.random.default_rng(np.random.SeedSequence(setup.seed, spawn_key=(number,)))
            stored = _drawn(planned, setup, origin, rng)
            if ledger.root:
                _keep_asked(compiled, setup, ledger, number)
                ledger.write(number, questions, stored)
        else:
            stored = ledger.read(number)
    claim = Claim(ledger, number)
    if ledger.root is None and service is not None:
        # Jobs on a service outlive this process, so they go to disk even without a folder.
        temporary = Ledger(Folder.temporary())
        claim = Claim(temporary, temporary.take_new(service), ledger.spares)
        _keep_asked(compiled, setup, temporary, claim.number)
        temporary.write(claim.number, questions, stored)
    try:
        run = _run_of(compiled, stored, claim, setup, is_stored=False)
    except BaseException:
        claim.release()
        claim.finish()
        raise
    return _begun(DrawnCall(compiled, stored, claim, run, planned.doubts), setup)


def _keep_asked(compiled: CompiledCall, setup: Setup, ledger: Ledger, number: int) -> None:
    assert ledger.root is not None
    pubs = []
    for circuit, request, goal, doubts in compiled.pubs:
        # The profile's age is judged again, by when the jobs ran.
        lasting = {kind: text for kind, text in doubts.items() if kind != OUTDATED}
        pubs.append(AskedPub(request, goal, lasting, circuit.circuit.metadata))
    AskedCall(
        pubs,
        setup.options,
        given=None if setup.given is None else keep_given(setup.given, ledger.root),
        tracks=setup.learner is not None and setup.learner.tracks,
        decouples=setup.runtime.decouples,
        rep_delay=setup.destination.rep_delay,
        max_device_seconds=setup.limits.max_device_seconds,
        for_sampler=setup.runtime.for_sampler,
    ).write(ledger.folder(number))


def submit(call: DrawnCall, setup: Setup, give_up: Callable[[], None]) -> None:
    try:
        call.run.submit(setup.limits)
    except BaseException:
        give_up()
        call.claim.release()
        raise


def _drawn(
    planned: PlannedCall, setup: Setup, origin: dict, rng: np.random.Generator
) -> StoredCall:
    compiled, forecasts, learning, learning_first = planned
    pubs = []
    for pub, forecast in zip(compiled.pubs, forecasts, strict=True):
        cut = pub.circuit.cut.at(pub.request.points)
        if learning_first is None:
            pubs.append(DrawnPub(cut, *pub.circuit.draw(pub.request, forecast.plan, rng)))
        else:
            pubs.append(DrawnPub(cut, forecast.plan, np.empty((0, 0))))
    if not (compiled.prior and setup.learner):
        return StoredCall(pubs)
    design_for = partial(_drawn_design, compiled.prior, setup.learner.tracks, origin, rng)
    call = StoredCall(pubs, design_for(learning))
    return call if learning_first is None else StoredCall([], design_for(learning_first), call)


def _drawn_design(
    prior: PriorNoise, tracks: bool, origin: dict, rng: np.random.Generator, budget: LearningBudget
) -> UpdateDesign:
    layer_set = LayerSet.of(prior.noise)
    settings = None
    if budget.counts:
        settings = settings_by_count(layer_set.layers, layer_set.graph, budget.counts, rng)
        settings = in_rounds(settings, rng, _ROUNDS)
    return UpdateDesign(
        layer_set,
        settings,
        budget.shots,
        origin,
        binding_shots=budget.binding_shots,
        tracks=tracks,
        dropped=prior.dropped,
    )


def _run_of(
    compiled: CompiledCall, stored: StoredCall, claim: Claim, setup: Setup, *, is_stored: bool
) -> Run:
    resume = None
    if (root := claim.ledger.root) is not None:
        resume = (
            f"Repeat this call on a TEMEstimator with folder={str(root.path)!r} to get only what "
            "is missing."
        )
    work = CallWork(compiled, stored, setup.options)
    return Run(work, setup.destination, claim.folder, is_stored=is_stored, resume=resume)


def _begun(call: DrawnCall, setup: Setup) -> DrawnCall:
    if setup.learner and call.compiled.prior and call.stored.design:
        call.update = setup.learner.begin(call.compiled.prior, call.stored.design)
    return call


def _questions(asked: CallInput, setup: Setup) -> list[str]:
    given = setup.given
    questions = []
    for pub in asked.pubs:
        request = Request.of(pub, given.physical_qubits if given else range(pub.circuit.num_qubits))
        precision = None if pub.precision is None else float(pub.precision)
        chosen = {
            "shots": asked.shots_per_basis if precision is None else None,
            "rep_delay": setup.runtime.rep_delay,
            "decouples": setup.runtime.decouples or None,
        }
        rest = precision, setup.options.twirl, given, setup.learner is not None
        questions.append(question(pub.circuit, request, *rest, chosen))
    return questions


def _is_same_work(planned: PlannedCall, ledger: Ledger, number: int) -> bool:
    """Whether a stored call asked something else, but ran just what this plan would."""
    compiled, forecasts, *_ = planned
    if compiled.prior is not None or not compiled.pubs:
        return False
    if is_measured_later(compiled.pubs[0].circuit.noise, ledger.folder(number)):
        return False  # its shots never met this noise
    stored, design, _ = ledger.read(number)
    if design is not None or len(stored) != len(forecasts):
        return False
    return all(
        not ran.plan.is_amplified  # its errors were drawn for another profile or light cone
        and ran.plan.to_dict() == forecast.plan.to_dict()
        and ran.cut.equals(pub.circuit.cut.at(pub.request.points))
        for ran, forecast, pub in zip(stored, forecasts, compiled.pubs, strict=True)
    )


def _migrated(asked: CallInput, questions: list[str], setup: Setup, ledger: Ledger) -> int | None:
    """Take the ledger's next call if format version 1 stored it, and it ran these PUBs."""
    if setup.given is None or setup.learner or (number := ledger.next_of_version_1()) is None:
        return None
    if any(pub.precision is None for pub in asked.pubs):  # it took no number of shots
        return None
    stored = version_1_call(
        ledger.folder(number),
        asked.pubs,
        setup.given,
        setup.destination.backend,
        options=setup.options,
        seed=setup.seed,
        number=number,
    )
    if stored is None:
        return None
    ledger.write(number, questions, stored)
    return ledger.take_asked(questions)
