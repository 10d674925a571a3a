"""A V2 estimator whose values are mitigated."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import (
    BaseEstimatorV2,
    DataBin,
    PrimitiveJob,
    PrimitiveResult,
    SamplerPubResult,
)

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError
from ..execution import Run, check_provenance, folder_seed, resolve
from ..execution.conditions import REP_DELAY, Conditions, sampler_options
from ..execution.cost import Pub, seconds_by_pub, shared_shots, shots_taken
from ..execution.folder import Folder
from ..execution.local import LocalSampler
from ..execution.samplers import is_runtime, refreshed
from ..execution.service import service_of
from ..transpiler import Template
from .inputs.options import Options
from .inputs.request import PubValueError, Request, bind_layer_parameters, coerce_pub
from .inputs.user_results import as_bit_array
from .job import EstimatorJob
from .observable.fixed_cut import FixedCut
from .planner import Goal, make_plan
from .result import Cost
from .resuming.ledger import Claim, Ledger
from .resuming.migration import version_1_call
from .resuming.planned import Planned, question
from .tem import DEFAULT_PRECISION, TEM, check_arguments, check_noise, goal_of

# The name under which version 1 pickled its jobs.
_Job = EstimatorJob


class _Asked(NamedTuple):
    """One of the user's PUBs."""

    circuit: QuantumCircuit
    request: Request
    precision: float


class _Call(NamedTuple):
    """A call's place, and for each PUB what runs and what mitigates it.

    ``stored`` says that the folder holds a call with the same PUBs and the same noise.
    """

    claim: Claim
    planned: list[Planned]
    tems: list[TEM]
    stored: bool


class TEMEstimator(BaseEstimatorV2):
    """An estimator that cancels a device's noise by tensor-network error mitigation.

    A result's ``data.stds`` is the whole error. ``precision`` sets the part that is due to shots;
    ``metadata["error_budget"]`` has all the parts. Its ``samples`` are the shots, which
    :meth:`TEM.mitigate` can use again.

    Threads may share an estimator, and copy or pickle it at any time. A pickle leaves out the
    executor. As with Runtime's own estimator, one on IBM's service can be copied but not pickled.

    Args:
        backend: A backend, or a Runtime ``Batch`` or ``Session``. A ``QiskitRuntimeService`` only
            fetches the jobs of ``folder``.
        noise: The noise of the circuits' layers, as from :func:`learn_noise`.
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
        >>> job = TEMEstimator(backend, noise, seed=1).run([(bell, "XX")], precision=0.005)
        >>> data = job.result()[0].data
        >>> print(f"{data.evs:.1f}", data.stds < 0.01)
        1.0 True
    """

    def __init__(
        self,
        backend: Any,
        noise: NoiseProfile,
        *,
        sampler: Any = None,
        seed: int | None = None,
        default_precision: float = DEFAULT_PRECISION,
        folder: str | os.PathLike | None = None,
        executor: Executor | None = None,
        **options: Any,
    ) -> None:
        check_arguments(noise, seed, executor)
        names = [field.name for field in fields(Options)]
        if unknown := sorted(options.keys() - set(names)):
            raise TNNoiseError(f"TEMEstimator has no option {unknown[0]!r}. It has {names}.")
        self._progress = Options(**options).progress
        self._options = {**options, "executor": executor}
        self._default_precision = goal_of(default_precision).precision
        if isinstance(seed, np.random.Generator):
            seed = int(seed.integers(2**31))
        rep_delay = Conditions(noise.metadata).rep_delay
        self._backend, self._sampler = resolve(backend, sampler, seed, rep_delay)
        check_provenance(noise, self._backend)
        self._noise = noise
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
    def noise(self) -> NoiseProfile:
        """The noise that is cancelled."""
        return self._noise

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> PrimitiveJob:
        """Compute the maps, submit the circuits, and return a job for the mitigated values.

        The PUBs share one job of the sampler where its limits allow.

        Raises:
            TNNoiseError: Before anything is submitted, if any PUB cannot be mitigated or would
                pass ``max_overhead`` or ``max_shots``, or if the backend or the sampler would not
                run the layers as they ran when the noise was learned.
        """
        asked = self._read(pubs, precision)
        check_noise(self._noise, self._backend)
        is_kept = self._ledger.root is not None or self._on_service
        questions = self._questions(asked) if is_kept else []
        call = self._stored_call(asked, questions) or self._new_call(asked, questions)
        run = None
        try:
            run = self._prepare(call)
            run.submit()
        except BaseException:
            call.claim.release()
            if not call.stored and (run is None or not run.may_exist):
                call.claim.finish()
            raise
        return EstimatorJob(partial(self._collect, run, asked, call), run, call.claim)

    def dry_run(self, pubs: Iterable[Any], *, precision: float | None = None) -> list[Cost]:
        """Predict each PUB's shots, device time, overhead and memory, and submit nothing."""
        asked = self._read(pubs, precision)
        check_noise(self._noise, self._backend)
        tems = self._tems(asked)
        forecasts = [
            make_plan(tem._maps, pub.request, Goal(pub.precision))
            for tem, pub in zip(tems, asked, strict=True)
        ]
        swept = [tem._blank_pub(each.plan) for tem, each in zip(tems, forecasts, strict=True)]
        binding_shots = self._binding_shots(swept)
        times = seconds_by_pub(swept, self._backend, self._rep_delay(), binding_shots)
        return [
            tem._cost(forecast, shots_taken(forecast.plan.shots, binding_shots), seconds)
            for tem, forecast, seconds in zip(tems, forecasts, times, strict=True)
        ]

    def _rep_delay(self) -> float | None:
        return sampler_options(self._sampler, self._backend).get(REP_DELAY)

    def _binding_shots(self, swept: list[Pub]) -> int | None:
        if isinstance(self._sampler, LocalSampler):  # its jobs cost nothing
            return None
        max_shots = self._options.get("max_shots", Options.max_shots)
        return shared_shots(swept, self._backend, self._rep_delay(), max_shots)

    def _check_conditions(self, tems: list[TEM]) -> None:
        """Refuse to run the layers in another way than they ran when their noise was learned."""
        Conditions(self._noise.metadata).check_sampler(self._sampler, self._backend)
        current = refreshed(self._backend)
        for tem in dict.fromkeys(tems):
            tem._check_gates(current)

    def _prepare(self, call: _Call) -> Run:
        """The call's run. A stored one is fetched even if it could not be submitted today."""
        obstacle = None
        try:
            if call.stored:
                self._check_conditions(call.tems)
            circuits = [tem._template.circuit for tem in call.tems]
        except TNNoiseError as error:
            obstacle = error
            circuits = [Template([], self._noise.physical_qubits).circuit] * len(call.tems)
        swept = [
            (circuit, pub.angles, pub.plan.shots)
            for circuit, pub in zip(circuits, call.planned, strict=True)
        ]
        ledger = call.claim.ledger
        folder = resume = None
        if ledger.root is not None:
            folder = ledger.folder(call.claim.number).path
            resume = (
                f"Repeat this call on a TEMEstimator with folder={str(ledger.root.path)!r} to get "
                "only what is missing."
            )
        return Run(
            swept,
            self._backend,
            self._sampler,
            folder=folder,
            binding_shots=None if obstacle else self._binding_shots(swept),
            stored=call.stored,
            obstacle=obstacle,
            resume=resume,
        )

    def _read(self, pubs: Iterable[Any], precision: float | None) -> list[_Asked]:
        if isinstance(pubs, QuantumCircuit) or not isinstance(pubs, Iterable):
            raise PubValueError("Expected a list of PUBs, such as [(circuit, observable)].")
        default = self._default_precision if precision is None else goal_of(precision).precision
        asked = []
        for given in pubs:
            pub = bind_layer_parameters(coerce_pub(given, default))
            request = Request.of(pub, self._noise.physical_qubits)
            goal_of(pub.precision)  # refuses what is no precision
            asked.append(_Asked(pub.circuit, request, float(pub.precision)))
        return asked

    def _questions(self, asked: list[_Asked]) -> list[str]:
        return [question(*pub, self._options.get("twirl"), self._noise) for pub in asked]

    def _tem(self, circuit: QuantumCircuit, cut: FixedCut | None = None) -> TEM:
        return TEM._for_estimator(circuit, self._noise, self._backend, self._options, cut)

    def _tems(self, asked: list[_Asked]) -> list[TEM]:
        """A TEM for each PUB. Those of one circuit share it, and with it their maps."""
        circuits = {id(pub.circuit): pub.circuit for pub in asked}
        tems = {key: self._tem(circuit) for key, circuit in circuits.items()}
        return [tems[id(pub.circuit)] for pub in asked]

    def _stored_call(self, asked: list[_Asked], questions: list[str]) -> _Call | None:
        """The call in a folder that asked the same. Nothing is planned or drawn again."""
        if (claim := self._stored_claim(asked, questions)) is None:
            return None
        try:
            planned = claim.ledger.read(claim.number)
            tems = [self._tem(a.circuit, ran.cut) for a, ran in zip(asked, planned, strict=True)]
        except BaseException:
            claim.release()
            raise
        return _Call(claim, planned, tems, stored=True)

    def _stored_claim(self, asked: list[_Asked], questions: list[str]) -> Claim | None:
        for spare in list(self._spares):
            with spare.locked():
                if (number := spare.take_asked(questions)) is not None:
                    return Claim(spare, number, self._spares)
        ledger = self._ledger
        with ledger.locked():
            number = ledger.take_asked(questions)
            if number is None and (old := ledger.next_of_version_1()) is not None:
                migrated = version_1_call(
                    ledger.folder(old),
                    asked,
                    self._noise,
                    self._backend,
                    options=self._options,
                    seed=self._seed,
                    number=old,
                )
                if migrated is not None:
                    ledger.write(old, questions, migrated)
                    number = ledger.take_asked(questions)
        return None if number is None else Claim(ledger, number)

    def _new_call(self, asked: list[_Asked], questions: list[str]) -> _Call:
        """Plan a call. If the folder holds the very same work, that is taken instead."""
        ledger = self._ledger
        tems = self._tems(asked)
        self._check_conditions(tems)
        pairs = list(zip(tems, asked, strict=True))
        plans = [tem._plan(pub.request, Goal(pub.precision)) for tem, pub in pairs]
        cuts = [FixedCut.of(tem._maps.layered, pub.request.points) for tem, pub in pairs]

        def is_same_work(number: int) -> bool:
            stored = ledger.read(number)
            return len(stored) == len(plans) and all(
                ran.plan.to_dict() == plan.to_dict() and ran.cut.equals(cut)
                for ran, plan, cut in zip(stored, plans, cuts, strict=True)
            )

        with ledger.locked():
            if (number := ledger.take(is_same_work)) is not None:
                return _Call(Claim(ledger, number), ledger.read(number), tems, stored=False)
            number = ledger.take_new()
            rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(number,)))
            planned = [
                Planned(cut, plan, tem._angles(plan, rng))
                for tem, cut, plan in zip(tems, cuts, plans, strict=True)
            ]
            if ledger.root:
                ledger.write(number, questions, planned)
        claim = Claim(ledger, number)
        if ledger.root is None and self._on_service:
            claim = self._temporary_claim(questions, planned)
        return _Call(claim, planned, tems, stored=False)

    def _temporary_claim(self, questions: list[str], planned: list[Planned]) -> Claim:
        """Jobs on a service outlive this process, so they go to disk even without a folder."""
        ledger = Ledger(Folder.temporary().path)
        with ledger.locked():
            number = ledger.take_new()
            ledger.write(number, questions, planned)
        return Claim(ledger, number, self._spares)

    def _collect(self, run: Run, asked: list[_Asked], call: _Call) -> PrimitiveResult:
        run.wait(self._progress)
        shots = run.shots()
        width = self._noise.num_qubits
        samples = [
            SamplerPubResult(
                DataBin(meas=as_bit_array(part, width), shape=(len(part),)),
                {"circuit_metadata": tem._label(pub.plan)},
            )
            for tem, pub, part in zip(call.tems, call.planned, shots, strict=True)
        ]
        results = []
        try:
            for index, (_, request, precision) in enumerate(asked):
                result = call.tems[index]._evaluate(request, call.planned[index].plan, shots[index])
                result.metadata["target_precision"] = precision
                result.samples = samples[index]
                results.append(result)
        except Exception as error:
            vars(error)["samples"] = samples
            error.add_note("Each PUB's shots are in this error's .samples, for TEM.mitigate().")
            raise
        return PrimitiveResult(results, metadata={"version": 2})
