"""A V2 estimator whose values are mitigated."""

from __future__ import annotations

import os
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import fields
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
from .ledger import Ledger
from .measured import as_bit_array
from .migration import version_1_call
from .options import Options
from .planned import FixedCut, Planned, question
from .planner import Goal, make_plan
from .request import PubValueError, Request, bind_layer_parameters, coerce_pub
from .result import Cost
from .tem import DEFAULT_PRECISION, TEM, check_arguments, check_noise, goal_of


class _Asked(NamedTuple):
    """One of the user's PUBs."""

    circuit: QuantumCircuit
    request: Request
    precision: float


class _Call(NamedTuple):
    """A call's number, and for each PUB what runs and what mitigates it."""

    number: int
    planned: list[Planned]
    tems: list[TEM]


class _Job(PrimitiveJob):
    def result(self) -> PrimitiveResult:
        """Wait for the values. An interrupt stops a simulation, and leaves a service's jobs."""
        try:
            return super().result()
        except KeyboardInterrupt as interrupt:
            self._args[0].interrupted(interrupt)
            raise

    def cancel(self) -> bool:
        """Cancel the device's jobs that have not ended."""
        pending = [task for task in self._args[0].tasks if task.pending] if self._args else []
        for task in pending:
            task.cancel()
        return bool(pending)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_function": None, "_args": ()}


class TEMEstimator(BaseEstimatorV2):
    """An estimator that cancels a device's noise by tensor-network error mitigation.

    A result's ``data.stds`` is the whole error. ``precision`` sets the part that is due to shots;
    ``metadata["error_budget"]`` has all the parts. Its ``samples`` are the shots, which
    :meth:`TEM.mitigate` can use again.

    Args:
        backend: A backend, or a Runtime ``Batch`` or ``Session``.
        noise: The noise of the circuits' layers, as from :func:`learn_noise`.
        sampler: Any ``BaseSamplerV2`` that does not twirl; by default one for the backend.
        seed: Seeds the twirls, and the default sampler on a simulator.
        default_precision: The precision where neither a PUB nor :meth:`run` gives one.
        folder: Keeps job ids and shots. A new process that repeats the same calls with the same
            folder fetches what has run, and submits only the rest.
        executor: Computes independent maps side by side.
        **options: ``twirl``, ``method``, ``max_bond``, ``max_memory``, ``tolerance``,
            ``max_bases``, ``max_overhead``, ``max_shots`` and ``progress``, as in :class:`TEM`.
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
        self._backend, self._sampler = resolve(backend, sampler, seed)
        check_provenance(noise, self._backend)
        self._noise, self._seed = noise, folder_seed(folder, seed)
        self._ledger = Ledger(folder)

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

        Raises:
            TNNoiseError: Before anything is submitted, if any PUB cannot be mitigated or would
                pass ``max_overhead`` or ``max_shots``.
        """
        asked = self._read(pubs, precision)
        check_noise(self._noise, self._backend)
        questions = self._questions(asked) if self._ledger.root else []
        call = self._stored_call(asked, questions) or self._new_call(asked, questions)
        try:
            swept = [
                (tem._template.circuit, pub.angles, pub.plan.shots)
                for tem, pub in zip(call.tems, call.planned, strict=True)
            ]
            folder = self._ledger.folder(call.number).path if self._ledger.root else None
            run = Run(swept, self._backend, self._sampler, folder=folder)
            run.submit()
        except BaseException:
            self._ledger.release(call.number)
            raise
        job = _Job(self._collect, run, asked, call)
        job._submit()
        return job

    def dry_run(self, pubs: Iterable[Any], *, precision: float | None = None) -> list[Cost]:
        """Predict each PUB's shots, device time, overhead and memory, and submit nothing."""
        asked = self._read(pubs, precision)
        check_noise(self._noise, self._backend)
        return [
            tem._cost(make_plan(tem._maps, pub.request, Goal(pub.precision)))
            for tem, pub in zip(self._tems(asked), asked, strict=True)
        ]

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
        """The call in the folder that asked the same. Nothing is planned or drawn again."""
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
        if number is None:
            return None
        planned = ledger.read(number)
        tems = [self._tem(pub.circuit, ran.cut) for pub, ran in zip(asked, planned, strict=True)]
        return _Call(number, planned, tems)

    def _new_call(self, asked: list[_Asked], questions: list[str]) -> _Call:
        """Plan a call. If the folder holds the very same work, that is taken instead."""
        ledger, tems = self._ledger, self._tems(asked)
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
                return _Call(number, ledger.read(number), tems)
            number = ledger.take_new()
            rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(number,)))
            planned = [
                Planned(cut, plan, tem._angles(plan, rng))
                for tem, cut, plan in zip(tems, cuts, plans, strict=True)
            ]
            if ledger.root:
                ledger.write(number, questions, planned)
        return _Call(number, planned, tems)

    def _collect(self, run: Run, asked: list[_Asked], call: _Call) -> PrimitiveResult:
        run.wait(self._progress)
        shots, width = run.shots(), self._noise.num_qubits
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
