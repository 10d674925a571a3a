"""A V2 estimator whose values are mitigated."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import fields
from functools import partial
from typing import Any, cast

import numpy as np
from qiskit.primitives import BaseEstimatorV2, PrimitiveJob

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError
from ..execution import Run, check_provenance, folder_seed, resolve
from ..execution.conditions import Conditions
from ..execution.folder import Folder
from ..execution.provenance import check_backend, origin_of_run
from ..execution.samplers import is_runtime
from ..execution.service import service_of
from ..fitting.update.carry import require_trackable
from ..transpiler import Template
from .call import Call
from .drafting import Drafter, Read, on_qubits, read_pubs
from .inputs.options import Options, require_flag, require_positive
from .job import EstimatorJob
from .learning.history import History
from .learning.learner import Learner, Prospect
from .learning.lesson import Lesson
from .observable.fixed_cut import FixedCut
from .result import Cost
from .resuming.ledger import Claim, Ledger
from .resuming.migration import version_1_call
from .resuming.planned import Planned, question
from .tem import DEFAULT_PRECISION, check_arguments, check_noise, goal_of, require_noise

# The name under which version 1 pickled its jobs.
_Job = EstimatorJob


class TEMEstimator(BaseEstimatorV2):
    """An estimator that cancels a device's noise by tensor-network error mitigation.

    With no profile it learns the noise in the same job as the circuits, and a later call learns
    only the layers that are new. :meth:`dry_run` gives the whole cost first.

    A result's ``data.stds`` is the whole error. ``precision`` sets the part that is due to shots;
    ``metadata["error_budget"]`` has all the parts. Its ``samples`` are the shots, which
    :meth:`TEM.mitigate` can use again.

    Threads may share an estimator, and copy or pickle it at any time. A pickle leaves out the
    executor. As with Runtime's own estimator, one on IBM's service can be copied but not pickled.

    Args:
        backend: A backend, or a Runtime ``Batch`` or ``Session``. A ``QiskitRuntimeService`` only
            fetches the jobs of ``folder``.
        noise: The noise of the circuits' layers, as from :func:`learn_noise`. It is never changed.
        track_drift: Whether each job measures the known layers again with a few settings, which
            update the profile. By default it does, unless ``noise`` is given.
        max_device_seconds: A call that is predicted to take longer on the device is refused.
        sampler: Any ``BaseSamplerV2`` that does not twirl; by default one for the backend, with
            the ``rep_delay`` that the noise was learned with.
        seed: Seeds the twirls, and the default sampler on a simulator.
        default_precision: The precision where neither a PUB nor :meth:`run` gives one.
        folder: Keeps job ids and shots. A new process that repeats the same calls with the same
            folder fetches what has run, and submits only the rest. On a service, a call without a
            folder gets a temporary one, which stays until its values have been read.
        executor: Computes independent maps side by side.
        **options: ``twirl``, ``method``, ``max_bond``, ``max_memory``, ``tolerance``,
            ``max_bases``, ``max_overhead``, ``max_shots`` and ``progress``, as in :class:`TEM`.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_tn_noise import simulation
        >>> noise = simulation.realistic_noise(simulation.brickwork_layers(2), seed=1)
        >>> backend = simulation.ProfileSimulator(noise, engine="numpy")
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> estimator = TEMEstimator(backend, seed=1)
        >>> data = estimator.run([(bell, "XX")], precision=0.01).result()[0].data
        >>> print(f"{data.evs:.1f}", data.stds < 0.015, estimator.noise.report.quality)
        1.0 True good
    """

    def __init__(
        self,
        backend: Any,
        noise: NoiseProfile | None = None,
        *,
        track_drift: bool | None = None,
        max_device_seconds: float | None = None,
        sampler: Any = None,
        seed: int | None = None,
        default_precision: float = DEFAULT_PRECISION,
        folder: str | os.PathLike | None = None,
        executor: Executor | None = None,
        **options: Any,
    ) -> None:
        if noise is not None:
            require_noise(noise)
        check_arguments(seed, executor)
        require_flag("track_drift", track_drift)
        if max_device_seconds is not None:
            require_positive("max_device_seconds", max_device_seconds)
        names = [field.name for field in fields(Options)]
        if unknown := sorted(options.keys() - set(names)):
            raise TNNoiseError(f"TEMEstimator has no option {unknown[0]!r}. It has {names}.")
        Options(**options)  # refuses bad values now
        self._options = {**options, "executor": executor}
        self._default_precision = goal_of(default_precision).precision
        if isinstance(seed, np.random.Generator):
            seed = int(seed.integers(2**31))
        rep_delay = None if noise is None else Conditions(noise.metadata).rep_delay
        self._backend, self._sampler = resolve(backend, sampler, seed, rep_delay)
        self._given = noise
        self._learner = _learner(noise, track_drift)
        if noise is not None:
            (check_backend if self._learner else check_provenance)(noise, self._backend)
        # Coherent errors that are only forecast, or that drift, would add up without a twirl.
        if self._learner and options.get("twirl") is None:
            self._options["twirl"] = True
        self._max_device_seconds = max_device_seconds
        self._seed = folder_seed(folder, seed)
        self._is_seeded = seed is not None or folder is not None
        self._ledger = Ledger(folder)
        self._on_service = service_of(self._backend, self._sampler) is not None
        # The temporary ledgers of calls that failed.
        self._spares: list[Ledger] = []

    def __copy__(self) -> TEMEstimator:
        twin = type(self).__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict) -> TEMEstimator:
        if self._on_service:  # a connection, and the pace of its submissions, stay one
            memo.update({id(part): part for part in (self._backend, self._sampler)})
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self._state(), memo))
        twin._options["executor"] = self._options["executor"]
        return twin

    def __getstate__(self) -> dict[str, Any]:
        service = service_of(self._backend, self._sampler)
        if service is not None and is_runtime(service.client, "QiskitRuntimeService"):
            raise TNNoiseError(
                "An estimator on IBM's service cannot be pickled, because its connection cannot. "
                "Save the noise, and make a new estimator in the other process."
            )
        return self._state()

    def _state(self) -> dict[str, Any]:
        return vars(self) | {"_options": self._options | {"executor": None}, "_spares": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if not self._is_seeded:  # or else every copy would draw the same twirls
            self._seed = folder_seed(None, None)

    @property
    def backend(self) -> Any:
        """The backend that runs the circuits."""
        return self._backend

    @property
    def noise(self) -> NoiseProfile | None:
        """The newest profile: the one given, or the last that was learned or updated.

        It is None until a first call has learned one.
        """
        if self._learner is None:
            return self._given
        return next(reversed(self._learner.history.profiles()), None)

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> PrimitiveJob:
        """Plan the call, submit its circuits, and return a job for the mitigated values.

        The PUBs, and the settings that measure the noise, share one job of the sampler where its
        limits allow.

        Raises:
            TNNoiseError: Before anything is submitted, if any PUB cannot be mitigated or would
                pass ``max_overhead`` or ``max_shots``, or the call ``max_device_seconds``.
        """
        read = self._read(pubs, precision)
        if self._learner is None:
            check_noise(cast(NoiseProfile, self._given), self._backend)
        is_kept = self._ledger.root is not None or self._on_service
        questions = self._questions(read) if is_kept else []
        with self._learner.history.lock if self._learner else nullcontext():
            call = self._stored_call(read, questions) or self._new_call(read, questions)
        run = None
        try:
            run = self._prepare(call)
            run.submit()
        except BaseException:
            call.give_up()
            call.claim.release()
            if not call.stored and (run is None or not run.may_exist):
                call.claim.finish()
            raise
        collect = partial(call.collect, run, self._options)
        return EstimatorJob(collect, run, call.claim, call.give_up)

    def dry_run(self, pubs: Iterable[Any], *, precision: float | None = None) -> list[Cost]:
        """Predict each PUB's shots, device time, overhead and memory, and submit nothing.

        Shots and times include those that measure the noise, so they add up to the whole call's.
        """
        read = self._read(pubs, precision)
        if self._learner is None:
            check_noise(cast(NoiseProfile, self._given), self._backend)
        return self._drafter.costs(self._drafter.draft(read, refuse=False))

    def _read(self, pubs: Iterable[Any], precision: float | None) -> Read:
        default = self._default_precision if precision is None else goal_of(precision).precision
        return read_pubs(pubs, cast(float, default))

    @property
    def _drafter(self) -> Drafter:
        where = self._backend, self._sampler
        return Drafter(*where, self._options, self._given, self._learner, self._max_device_seconds)

    def _questions(self, read: Read) -> list[str]:
        given = self._given
        asked = on_qubits(read, None if given is None else given.physical_qubits)
        twirl = self._options.get("twirl")
        return [question(*pub, twirl, given, self._learner is not None) for pub in asked]

    def _prepare(self, call: Call) -> Run:
        """The call's run. A stored one is fetched even if it could not be submitted today."""
        obstacle = None
        try:
            if call.stored:
                self._drafter.check_conditions(call.tems)
            swept = call.pubs([tem._template.circuit for tem in call.tems], self._backend)
        except TNNoiseError as error:
            obstacle = error
            swept = call.pubs([Template([], tem._chain).circuit for tem in call.tems], None)
        ledger = call.claim.ledger
        folder = resume = None
        if ledger.root is not None:
            folder = ledger.folder(call.claim.number).path
            resume = (
                f"Repeat this call on a TEMEstimator with folder={str(ledger.root.path)!r} to get "
                "only what is missing."
            )
        is_mixed = call.program is not None
        if call.lesson is not None and is_mixed:
            binding_shots: int | None = call.lesson.binding_shots
        else:
            binding_shots = None if obstacle else self._drafter.pricing.binding_shots(swept)
        return Run(
            swept,
            self._backend,
            self._sampler,
            folder=folder,
            binding_shots=binding_shots,
            mixed=is_mixed,
            stored=call.stored,
            obstacle=obstacle,
            resume=resume,
        )

    def _stored_call(self, read: Read, questions: list[str]) -> Call | None:
        """The call in a folder that asked the same. Nothing is planned or drawn again."""
        if (claim := self._stored_claim(read, questions)) is None:
            return None
        try:
            planned, lesson = claim.ledger.read(claim.number)
            prospect = self._learner.prospect_of(lesson) if self._learner and lesson else None
            noise = prospect.noise if prospect else cast(NoiseProfile, self._given)
            asked = on_qubits(read, noise.physical_qubits) if read.pubs else []
            pairs = zip(asked, planned, strict=True)
            tems = [self._drafter.tem(pub.circuit, noise, ran.cut) for pub, ran in pairs]
        except BaseException:
            claim.release()
            raise
        return self._begun(Call(claim, asked, planned, tems, True, lesson), prospect)

    def _stored_claim(self, read: Read, questions: list[str]) -> Claim | None:
        for spare in list(self._spares):
            with spare.locked():
                if (number := spare.take_asked(questions)) is not None:
                    return Claim(spare, number, self._spares)
        ledger = self._ledger
        given = None if self._learner else self._given
        with ledger.locked():
            number = ledger.take_asked(questions)
            if number is None and given and (old := ledger.next_of_version_1()) is not None:
                migrated = version_1_call(
                    ledger.folder(old),
                    on_qubits(read, given.physical_qubits),
                    given,
                    self._backend,
                    options=self._options,
                    seed=self._seed,
                    number=old,
                )
                if migrated is not None:
                    ledger.write(old, questions, migrated)
                    number = ledger.take_asked(questions)
        return None if number is None else Claim(ledger, number)

    def _new_call(self, read: Read, questions: list[str]) -> Call:
        """Plan a call. If the folder holds the very same work, that is taken instead."""
        ledger = self._ledger
        asked, tems, forecasts, prospect, syllabus = draft = self._drafter.draft(read, refuse=True)
        plans = [forecast.plan for forecast in forecasts]
        pairs = zip(tems, asked, strict=True)
        cuts = [FixedCut.of(tem._maps.layered, pub.request.points) for tem, pub in pairs]
        if self._drafter.pricing.may_refuse(0 if syllabus is None else syllabus.total_shots):
            for cost in self._drafter.costs(draft):
                if cost.refusal:
                    raise TNNoiseError(cost.refusal)
        origin = {}
        if prospect:
            layers, qubits, _ = prospect.outline
            origin = origin_of_run(layers, qubits, self._backend, self._sampler)

        def is_same_work(number: int) -> bool:
            stored, lesson = ledger.read(number)
            is_alike = lesson is None and len(stored) == len(plans)
            return is_alike and all(
                ran.plan.to_dict() == plan.to_dict() and ran.cut.equals(cut)
                for ran, plan, cut in zip(stored, plans, cuts, strict=True)
            )

        with ledger.locked():
            if prospect is None and (number := ledger.take(is_same_work)) is not None:
                return Call(Claim(ledger, number), asked, ledger.read(number)[0], tems, False)
            number = ledger.take_new()
            rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(number,)))
            planned = [
                Planned(cut, plan, tem._angles(plan, rng))
                for tem, cut, plan in zip(tems, cuts, plans, strict=True)
            ]
            lesson = None
            if self._learner and prospect and syllabus:
                lesson = Lesson.drawn(prospect.outline, syllabus, self._learner.tracks, origin, rng)
            if ledger.root:
                ledger.write(number, questions, planned, lesson)
        claim = Claim(ledger, number)
        if ledger.root is None and self._on_service:
            claim = self._temporary_claim(questions, planned, lesson)
        return self._begun(Call(claim, asked, planned, tems, False, lesson), prospect)

    def _begun(self, call: Call, prospect: Prospect | None) -> Call:
        if self._learner and prospect and call.lesson:
            call.stage = self._learner.begin(prospect, call.lesson)
        return call

    def _temporary_claim(
        self, questions: list[str], planned: list[Planned], lesson: Lesson | None
    ) -> Claim:
        """Jobs on a service outlive this process, so they go to disk even without a folder."""
        ledger = Ledger(Folder.temporary().path)
        with ledger.locked():
            number = ledger.take_new()
            ledger.write(number, questions, planned, lesson)
        return Claim(ledger, number, self._spares)


def _learner(given: NoiseProfile | None, track_drift: bool | None) -> Learner | None:
    if given is None:
        return Learner(History(), learns=True, tracks=track_drift is None or bool(track_drift))
    if not track_drift:
        return None
    require_trackable(given)
    return Learner(History([given]), learns=False, tracks=True)
