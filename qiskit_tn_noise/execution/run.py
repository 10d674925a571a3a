"""Submit PUBs as jobs and gather their shots."""

from __future__ import annotations

import atexit
import math
import os
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from ..errors import TNNoiseError, require_integer
from ..progress import progress_bar
from ..tomography.shots import Shots
from ..version_1.digest import pubs_digest
from .conditions import REP_DELAY, sampler_options
from .cost import Pub, Split, mixed_jobs, shot_seconds, shots_taken, split_jobs
from .folder import Folder
from .outage import LOG, describe
from .provenance import backend_name
from .samplers import FetchOnly, options_of
from .service import service_of
from .task import Task, wait_for

# More job ids than this make a message hard to read, and the folder has them all.
LISTED_JOBS = 10

_ON_A_SERVICE: weakref.WeakSet[Run] = weakref.WeakSet()


class Run:
    """The jobs of some PUBs, which a folder lets a later process take up.

    Args:
        pubs: Circuits with one register, their values ``(settings, parameters)``, and shots.
        backend: As :func:`resolve` gives it.
        sampler: As :func:`resolve` gives it.
        folder: Where job ids and shots are kept. It holds one run, and refuses other PUBs.
        max_settings: A limit on the settings of one job, beyond the service's own.
        binding_shots: Lets PUBs with unequal shots share jobs; see :func:`shared_shots`. Each
            setting's shots are rounded up to a multiple of it.
        mixed: Whether every job is to hold a share of every PUB, where one job cannot hold them.
        stored: Whether the caller knows that the folder holds this very work. Its jobs are then
            fetched even if the backend's gates, and with them the PUBs, have changed.
        obstacle: Why nothing can be submitted today. The folder's jobs are still fetched, and the
            PUBs only give the shapes of their results.
        resume: A sentence on how to take the run up, if giving its folder again is not the way.
    """

    def __init__(
        self,
        pubs: Sequence[Pub],
        backend: Any,
        sampler: Any,
        *,
        folder: str | os.PathLike | None = None,
        max_settings: int | None = None,
        binding_shots: int | None = None,
        mixed: bool = False,
        stored: bool = False,
        obstacle: TNNoiseError | None = None,
        resume: str | None = None,
    ) -> None:
        self.pubs = [
            (circuit, np.asarray(values, dtype=float), require_integer("shots", shots))
            for circuit, values, shots in pubs
        ]
        self.sampler = sampler
        self.service = service_of(backend, sampler)
        self.folder = None if folder is None else Folder(folder)
        self._obstacle = obstacle
        if isinstance(sampler, FetchOnly):
            self._obstacle = TNNoiseError(FetchOnly.REFUSAL)
        self._resume = resume
        self._is_mixed = mixed
        with self._locked():
            split = self._split(backend, max_settings, binding_shots, stored)
        self.tasks = [
            Task(index, pieces, self.pubs, self.folder, self.service, split.binding_shots)
            for index, pieces in enumerate(split.jobs)
        ]

    def _locked(self) -> Any:
        return self.folder.locked() if self.folder else nullcontext()

    def _split(
        self, backend: Any, max_settings: int | None, binding_shots: int | None, stored: bool
    ) -> Split:
        """The split that the folder holds, or else a new one, which it then keeps."""
        name = backend_name(backend)
        digest = pubs_digest(self.pubs) if self.folder else ""
        rep_delay = sampler_options(self.sampler, backend).get(REP_DELAY)
        if self.folder and (saved := self.folder.read_plan(name)):
            mismatch = _mismatch(self.folder, saved, digest, rep_delay)
            if mismatch and not stored:
                raise mismatch
            self._obstacle = self._obstacle or mismatch
            return saved
        if self._obstacle:
            raise self._obstacle
        if self._is_mixed:
            jobs = mixed_jobs(self.pubs, backend, rep_delay, binding_shots)
        else:
            jobs = split_jobs(
                self.pubs, backend, max_settings, rep_delay=rep_delay, binding_shots=binding_shots
            )
        split = Split(jobs, binding_shots, rep_delay)
        if self.service is not None:
            self._check_time_limit(split, shot_seconds(self.pubs, backend, rep_delay))
        if self.folder:
            self.folder.write_plan(split, digest, name)
        return split

    def _check_time_limit(self, split: Split, seconds: list[float]) -> None:
        """A job that passes the user's own limit is stopped, paid for, and gives nothing."""
        paths = ("max_execution_time", "environment.max_execution_time")
        limit = min(filter(None, options_of(self.sampler, paths).values()), default=np.inf)
        for pieces in split.jobs:
            needed = 0.0
            for pub, start, stop in pieces:
                shots = shots_taken(self.pubs[pub][2], split.binding_shots)
                needed += (stop - start) * shots * seconds[pub]
            if needed > limit:
                raise TNNoiseError(
                    f"A job would take about {needed:,.0f} s, and the sampler's "
                    f"max_execution_time={limit} would stop it. Raise that, or take fewer shots."
                )

    @property
    def may_exist(self) -> bool:
        """Whether something may have been paid for."""
        return any(task.may_exist for task in self.tasks)

    @property
    def outstanding(self) -> bool:
        """Whether any job may still give shots."""
        return any(task.outstanding for task in self.tasks)

    def submit(self) -> None:
        """Start every job that has neither shots nor a living job from an earlier process.

        Once there is any job, a refusal of the others waits for :meth:`raise_failures`, so that
        what was paid for is still collected.
        """
        if self.service is not None:
            _ON_A_SERVICE.add(self)
        with self._locked(), self.interruptible():
            for task in self.tasks:
                task.recover()
            refusal: Exception | None = self._obstacle
            for task in self.tasks:
                if task.pending and task.job is None:
                    try:
                        if refusal is None:
                            task.submit(self.sampler)
                    except Exception as error:
                        refusal = error
                    if task.job is None:
                        task.error = refusal
        if refusal is None or any(t.job is not None or t.packed is not None for t in self.tasks):
            return
        if self.may_exist:
            raise TNNoiseError(f"{describe(refusal)}. {self.whereabouts()}") from refusal
        if isinstance(refusal, TNNoiseError):
            raise refusal
        raise TNNoiseError(
            f"The sampler did not take the job ({type(refusal).__name__}: {describe(refusal)}). "
            "Nothing was submitted, so the call can be repeated once that is mended."
        ) from refusal

    def wait(self, progress: bool = True) -> None:
        """Collect the jobs as they end. Failures stay in the tasks, for a later call to retry."""
        total = sum(task.num_shots for task in self.tasks)
        with progress_bar("Running", progress, total=total, unit="shot") as bar:
            wait_for(self.tasks, lambda: bar.update(sum(map(_shots_done, self.tasks)) - bar.n))

    def cancel(self) -> bool:
        """Cancel the jobs that have not ended, and say whether any job is cancelled."""
        failures = []
        for task in self.tasks[::-1]:  # so that none starts because the one before it has gone
            try:
                task.cancel()
            except TNNoiseError as failure:
                failures.append(failure)
        if failures:
            raise TNNoiseError(f"{failures[0]} {self.whereabouts()}") from failures[0]
        return self.cancelled

    @property
    def cancelled(self) -> bool:
        return any(task.packed is None and task.last_status == "CANCELLED" for task in self.tasks)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """An interrupt stops simulations. Jobs on a service are paid for, so they go on."""
        try:
            yield
        except BaseException as error:
            if self.service is None and isinstance(error, KeyboardInterrupt):
                self.cancel()
            if not isinstance(error, TNNoiseError):
                self.note(error)
            raise

    def note(self, error: BaseException) -> None:
        """Add to an exception where the work is, if it is anywhere but in memory."""
        text = self.whereabouts()
        is_said = text in str(error) or text in getattr(error, "__notes__", ())
        if (self.service or self.folder) and not is_said:
            error.add_note(text)

    def whereabouts(self) -> str:
        """Where the jobs are, and how to take them up."""
        ids = [t.job_id for t in self.tasks if t.outstanding or t.packed is not None]
        more = " and more" * (len(ids) > LISTED_JOBS)
        jobs = f"The service has the jobs {ids[:LISTED_JOBS]}{more}. " if ids else ""
        if self._resume:
            resume = self._resume
        elif self.folder:
            resume = f"Run again with folder={str(self.folder.path)!r} to get only what is missing."
        else:
            resume = "With folder=, a second run repeats only what is missing."
        return jobs + resume if self.service else resume

    def raise_failures(self) -> None:
        """Raise if any job gave no shots."""
        if failed := [task for task in self.tasks if task.error is not None]:
            causes = "; ".join(map(failure_of, failed[:3]))
            raise TNNoiseError(
                f"{len(failed)} of {len(self.tasks)} jobs gave no shots ({causes}). "
                + self.whereabouts()
            ) from failed[0].error

    def shots(self) -> list[Shots]:
        """The shots of each PUB, once all jobs have given theirs."""
        self.raise_failures()
        parts: list[list[Shots]] = [[] for _ in self.pubs]
        for task in self.tasks:
            for piece, packed in zip(task.pieces, task.packed or (), strict=True):
                parts[piece.pub].append(Shots.from_packed(packed))
        return [Shots.concatenate(pieces) for pieces in parts]


def _mismatch(
    folder: Folder, saved: Split, digest: str, rep_delay: float | None
) -> TNNoiseError | None:
    """Why jobs that are submitted now would not be like those in the folder, or None."""
    if digest != folder.saved_digest():
        return TNNoiseError(
            f"{folder.path} holds a run with other circuits, settings or shots. Repeat the call "
            "that started it, with the same transpiled circuits and the same gates on the "
            "backend, or give a new folder."
        )
    if saved.rep_delay and rep_delay and not math.isclose(saved.rep_delay, rep_delay):
        return TNNoiseError(
            f"{folder.path} holds a run with rep_delay={saved.rep_delay}, not {rep_delay}. "
            "Resume it with that rep_delay and its noise, or give a new folder."
        )
    return None


def failure_of(task: Task) -> str:
    """Why a task has no shots, as a clause."""
    if task.error is None:
        return f"job {task.job_id} is {task.last_status.lower()}"
    cause = describe(task.error)
    if not isinstance(task.error, TNNoiseError):
        cause = f"{type(task.error).__name__}: {cause}"
        if task.outstanding:
            return f"job {task.job_id} goes on, but the service did not answer: {cause}"
    return f"job {task.job_id}: {cause}"


def _shots_done(task: Task) -> int:
    return getattr(task.job, "shots_done", 0) if task.pending else task.num_shots


@atexit.register
def _say_what_goes_on() -> None:
    """A script that submits and ends has no other way to learn of its temporary folder."""
    for run in list(_ON_A_SERVICE):
        for task in run.tasks:
            task.finish_download()
        if run.outstanding:
            LOG.warning("This process ends before its jobs. %s", run.whereabouts())
