"""The second job of a call whose errors can be drawn only once a first has learned their rates.

It lies in the first one's folder, and has its place among the estimator's profiles from the start.
So a call keeps one number, and later calls wait for both of its fits.
"""

from __future__ import annotations

import threading
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from ...archive import refusing_damage
from ...channels.profile import NoiseProfile
from ...errors import TNNoiseError
from ...execution.folder import Folder
from ...execution.task import Task
from ...runs import Run
from ..choosing import amplified
from ..learning.learner import PriorNoise
from ..resuming.ledger import SECOND_JOB
from ..resuming.stored_call import DrawnPub, StoredCall
from .compiling import CompiledCall
from .running import CallWork, DrawnCall
from .setup import Setup


class TwoJobs:
    """A call's first job and, once that is fitted, its second. To a job they are one run."""

    def __init__(self, first: DrawnCall, setup: Setup) -> None:
        later = first.stored.later
        assert later and later.design and first.update and setup.learner
        self._first, self._planned, self._setup = first, later, setup
        self._second: DrawnCall | None = None
        self._is_cancelled = False
        self._lock = threading.Lock()
        expected = first.update.expected()
        assert expected is not None
        prior = PriorNoise(expected, len(expected.frozen_layers), first.update)
        self._update = setup.learner.begin(prior, later.design)
        self.service = first.run.service

    def second(self, noise: NoiseProfile) -> DrawnCall:
        """Draw it from the noise that the first has learned, or find it stored; and submit it."""
        if self._second is None:
            second = self._drawn(noise)
            with self._lock:
                if self._is_cancelled:
                    raise TNNoiseError("The call was cancelled between its two jobs.")
                second.run.submit(self._setup.limits)
                self._second = second
        return self._second

    def _drawn(self, noise: NoiseProfile) -> DrawnCall:
        first, setup, design = self._first, self._setup, self._planned.design
        assert design is not None
        noise = design.starting_from(noise)
        pubs = []
        for pub, planned in zip(first.compiled.pubs, self._planned.pubs, strict=True):
            circuit = pub.circuit.with_noise(noise, planned.cut.among(noise.frozen_layers))
            pubs.append(pub._replace(circuit=circuit))
        compiled = first.compiled._replace(pubs=pubs)
        # It is no temporary folder itself, so that a refusal does not clean up the first job's.
        folder = None if first.run.folder is None else Folder(first.run.folder.path / SECOND_JOB)
        with folder.locked() if folder else nullcontext():
            contents = folder.read("call") if folder else None
            if folder and contents:
                with refusing_damage(folder.file("call")):
                    stored = StoredCall.decode(*contents)
            else:
                stored = StoredCall(self._drawn_pubs(compiled), design)
                if folder:
                    folder.write("call", *stored.encode())
        work = CallWork(compiled, stored, setup.options)
        is_stored = contents is not None
        run = Run(work, setup.destination, folder, is_stored=is_stored, resume=first.run.resume)
        second = DrawnCall(compiled, stored, first.claim, run, first.warned)
        second.update = self._update
        return second

    def _drawn_pubs(self, compiled: CompiledCall) -> list[DrawnPub]:
        """The levels are chosen again for what was learned, within the price that was shown."""
        setup = self._setup
        seeds = np.random.SeedSequence(setup.seed, spawn_key=(self._first.claim.number, 1))
        rng = np.random.default_rng(seeds)
        drawn = []
        for pub, (_, plan, _) in zip(compiled.pubs, self._planned.pubs, strict=True):
            if plan.is_amplified:
                rep_delay = setup.destination.rep_delay
                better = amplified(pub.circuit, pub.request, pub.goal, rep_delay, priced=plan)
                plan = replace(better.plan, reason=plan.reason)
            drawn.append(DrawnPub(pub.circuit.cut, *pub.circuit.draw(pub.request, plan, rng)))
        return drawn

    def give_up(self) -> None:
        self._first.give_up()
        self._update.fail()

    @property
    def _run(self) -> Run:
        return (self._second or self._first).run

    @property
    def tasks(self) -> list[Task]:
        return self._first.run.tasks + (self._second.run.tasks if self._second else [])

    @property
    def outstanding(self) -> bool:
        has_failed = any(task.error is not None for task in self._run.tasks)
        is_between = self._second is None and not (has_failed or self.cancelled)
        return self._run.outstanding or is_between

    @property
    def cancelled(self) -> bool:
        return self._is_cancelled or self._run.cancelled

    def cancel(self) -> bool:
        with self._lock:
            self._is_cancelled = self._second is None
            return self._run.cancel() or self._is_cancelled

    def causes(self) -> str:
        return self._run.causes()

    def note(self, error: BaseException) -> None:
        self._run.note(error)
