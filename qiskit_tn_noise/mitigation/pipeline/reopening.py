"""Take up the calls of a folder from its files alone, without their circuits or observables."""

from __future__ import annotations

import threading
from collections.abc import Hashable
from concurrent.futures import Executor
from functools import cache
from pathlib import Path

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2

from ...channels.profile import NoiseProfile
from ...errors import TNNoiseError
from ...execution import Destination, resolve
from ...execution.destination import FetchOnly, with_options
from ...execution.folder import folder_seed
from ...execution.samplers import Mode
from ..inputs.runtime_options import RuntimeChoices
from ..job import EstimatorJob
from ..learning.learner import Learner
from ..resuming.asked_call import AskedCall
from ..resuming.ledger import Claim, Ledger
from . import started
from .compiling import CompiledCall, CompiledPub, stored_prior
from .running import taken_up
from .second_job import TwoJobs
from .setup import Setup

_ONLY_FETCHES = (
    "The call lacks a job, which would take device time. To run it, give jobs_from a backend and "
    "submit=True."
)


class Reopener:
    """Stands for the estimators that filled a folder, each call with the arguments that it had."""

    def __init__(
        self,
        ledger: Ledger,
        mode: Mode,
        sampler: BaseSamplerV2 | None,
        executor: Executor | None,
        *,
        submits: bool,
    ) -> None:
        assert ledger.root is not None
        self._ledger, self._executor, self._path = ledger, executor, ledger.root.path
        self._seed = folder_seed(self._path, None)
        self._learners: dict[Hashable, Learner | None] = {}
        self._load = cache(NoiseProfile.load)
        # The calls of a long loop would not fit in memory if they were all analysed at once.
        self._turn = threading.Lock()

        @cache
        def destination(rep_delay: float | None) -> Destination:
            if mode is None and sampler is None:
                return Destination(None, FetchOnly(None, _ONLY_FETCHES))
            found = resolve(mode, sampler, self._seed, rep_delay)
            if submits and not isinstance(found.sampler, FetchOnly):
                return found
            client = None if found.service is None else found.service.client
            return Destination(found.backend, FetchOnly(client, _ONLY_FETCHES))

        self._destination = destination
        destination(None)  # refuses what is no backend now, and not as the failure of each call

    def jobs(self) -> list[EstimatorJob]:
        """One for each call, in order. A call that cannot be had keeps its place, as a failure."""
        jobs = []
        for number in self._ledger.numbers():
            try:
                jobs.append(self._job(number))
            except TNNoiseError as error:
                jobs.append(EstimatorJob.failed(error))
        return jobs

    def _job(self, number: int) -> EstimatorJob:
        folder = self._ledger.folder(number)
        asked = AskedCall.read(folder)
        setup = self._setup(asked)
        if asked.pubs and self._ledger.gave_nothing(number, setup.destination.service):
            raise TNNoiseError(
                f"The call in {folder.path} gave no shots: it was refused, was cancelled or has "
                "failed. It is not paid for again unless you repeat it with this folder."
            )
        stored = self._ledger.read(number)
        compiled = CompiledCall([])
        if asked.pubs:
            prior, noise = stored_prior(stored, setup)
            pubs = []
            for pub, drawn in zip(asked.pubs, (stored.later or stored).pubs, strict=True):
                blank = QuantumCircuit(metadata=pub.circuit_metadata)
                circuit = setup.compiled(blank, noise, drawn.cut)
                pubs.append(CompiledPub(circuit, pub.request, pub.goal, pub.doubts))
            compiled = CompiledCall(pubs, prior)
        call = taken_up(compiled, stored, Claim(self._ledger, number), setup)
        return started(call, TwoJobs(call, setup) if stored.later else None, setup, self._turn)

    def _setup(self, asked: AskedCall) -> Setup:
        given = None if asked.given is None else self._load(self._path / Path(asked.given).name)
        key = asked.given, asked.tracks, asked.rep_delay, asked.decouples
        if key not in self._learners:
            self._learners[key] = Learner.of(given, asked.tracks)
        return Setup(
            destination=with_options(self._destination(asked.rep_delay), asked.for_sampler),
            options=asked.options,
            executor=self._executor,
            given=given,
            learner=self._learners[key],
            max_device_seconds=asked.max_device_seconds,
            seed=self._seed,
            runtime=RuntimeChoices(decouples=asked.decouples, for_sampler=asked.for_sampler),
        )
