"""Submit items as jobs, gather their shots, and take up what an earlier process left."""

from __future__ import annotations

import atexit
import math
import warnings
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Protocol

from ..errors import TNNoiseError, TNNoiseWarning
from ..execution import Destination
from ..execution.destination import FetchOnly
from ..execution.folder import NO_PLAN, Folder, JobShots, SavedPlan
from ..execution.outage import LOG, describe
from ..execution.provenance import backend_name
from ..execution.service import Service
from ..execution.splitting import Split
from ..execution.task import Task, gave_nothing, wait_for
from ..progress import progress_bar
from ..tomography.shots import Shots
from ..version_1.digest import pubs_digest
from .items import Item, Role, Work
from .limits import SUBMITTED, Limits

# More job ids than this make a message hard to read, and the folder has them all.
LISTED_JOBS = 10

_ON_A_SERVICE: weakref.WeakSet[Run] = weakref.WeakSet()


class Jobs(Protocol):
    """What those who wait for one run, or for several in turn, need of them."""

    service: Service | None

    @property
    def tasks(self) -> list[Task]: ...

    @property
    def outstanding(self) -> bool: ...

    @property
    def cancelled(self) -> bool: ...

    def cancel(self) -> bool: ...

    def causes(self) -> str: ...

    def note(self, error: BaseException) -> None: ...


@contextmanager
def interruptible(jobs: Jobs) -> Iterator[None]:
    """An interrupt stops simulations. Jobs on a service are paid for, so they go on."""
    try:
        yield
    except BaseException as error:
        if jobs.service is None and isinstance(error, KeyboardInterrupt):
            jobs.cancel()
        if not isinstance(error, TNNoiseError):
            jobs.note(error)
        raise


class Run:
    """The jobs of some work, which a folder lets a later process take up.

    Args:
        work: What is to run.
        destination: Where it runs.
        folder: Where job ids and shots are kept. It holds one run, and refuses other work.
        is_stored: Whether the work was read from that folder. Its jobs are then fetched whatever
            has become of the backend, even if no more could be submitted.
        resume: A sentence on how to take the run up, if giving its folder again is not the way.

    Attributes:
        obstacle: Why nothing can be submitted today, or None.
    """

    def __init__(
        self,
        work: Work,
        destination: Destination,
        folder: Folder | None = None,
        *,
        is_stored: bool = False,
        resume: str | None = None,
    ) -> None:
        self.folder = folder
        self.service = destination.service
        self._destination = destination
        self.resume = resume
        self.items, self.obstacle = _items_of(work, destination, is_stored)
        self._workload = work.workload(self.items, destination)
        pubs = [item.pub for item in self.items]
        digest = pubs_digest([item.fingerprint for item in self.items]) if folder else ""
        with self._locked():
            split = self._split(digest, is_stored)
        self.tasks = [
            Task(index, split, pubs, destination, folder, digest)
            for index in range(len(split.jobs))
        ]

    def _locked(self) -> AbstractContextManager:
        return self.folder.locked() if self.folder else nullcontext()

    def _split(self, digest: str, is_stored: bool) -> Split:
        """The split that the folder holds, or else a new one, which it then keeps."""
        name = backend_name(self._destination.backend)
        if self.folder and (saved := self.folder.read_plan()) is not NO_PLAN:
            mismatch = _mismatch(self.folder, saved, digest, self._destination.rep_delay)
            if saved.backend and name and saved.backend != name:
                mismatch = TNNoiseError(
                    f"The run in {self.folder.path} is on the backend {saved.backend!r}, not on "
                    f"{name!r}. Resume it there, or give a new folder."
                )
                is_stored = is_stored and gave_nothing(self.folder, self.service)
            if mismatch and not is_stored:
                raise mismatch
            self.obstacle = self.obstacle or mismatch
            return saved.split
        split = self._workload.split()
        if self.folder and not self.obstacle:
            self.folder.write_plan(SavedPlan(split, digest, name))
        return split

    @property
    def may_exist(self) -> bool:
        """Whether something may have been paid for."""
        return any(task.may_exist for task in self.tasks)

    @property
    def outstanding(self) -> bool:
        """Whether any job may still give shots."""
        return any(task.outstanding for task in self.tasks)

    def submit(self, limits: Limits | None = None) -> None:
        """Start every job that has neither shots nor a living job from an earlier process.

        Once there is any job, a refusal of the others waits for :meth:`raise_failures`, so that
        what was paid for is still collected.
        """
        if not self.tasks:
            return
        if self.service is not None:
            _ON_A_SERVICE.add(self)
        with self._locked(), interruptible(self):
            for task in self.tasks:
                task.recover()
                if self.service is not None:
                    SUBMITTED[task] = self._workload.price([task.pieces]).seconds
            missing = [task for task in self.tasks if not task.exists]
            refusal = self.obstacle or self._refusal(missing, limits or Limits(self._destination))
            for task in missing:
                refusal = refusal or _failure_to_submit(task)
                task.error = refusal
        if refusal is None or any(task.exists for task in self.tasks):
            return
        if self.may_exist:
            raise TNNoiseError(f"{describe(refusal)}. {self.whereabouts()}") from refusal
        if self.folder:
            self.folder.clean_up()
        if isinstance(refusal, TNNoiseError):
            raise refusal
        raise TNNoiseError(
            f"The sampler did not take the job ({type(refusal).__name__}: {describe(refusal)}). "
            "Nothing was submitted, so the call can be repeated once that is mended."
        ) from refusal

    def _refusal(self, tasks: list[Task], limits: Limits) -> Exception | None:
        """Why these jobs may not be submitted. Those that are paid for do not count."""
        if not tasks or not limits.apply:
            return None
        price = self._workload.price([task.pieces for task in tasks])
        if refusal := limits.refusal(price):
            return TNNoiseError(refusal)
        if warning := limits.warning(price):
            warnings.warn(warning, TNNoiseWarning, stacklevel=4)
        return None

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
        return any(task.shots is None and task.last_status == "CANCELLED" for task in self.tasks)

    def note(self, error: BaseException) -> None:
        """Add to an exception where the work is, if it is anywhere but in memory."""
        text = self.whereabouts()
        is_said = text in str(error) or text in getattr(error, "__notes__", ())
        if (self.service or self.folder) and not is_said:
            error.add_note(text)

    def whereabouts(self) -> str:
        """Where the jobs are, and how to take them up."""
        ids = [t.job_id for t in self.tasks if t.outstanding or t.shots is not None]
        more = " and more" * (len(ids) > LISTED_JOBS)
        jobs = f"The service has the jobs {ids[:LISTED_JOBS]}{more}. " if ids else ""
        if self.resume:
            resume = self.resume
        elif self.folder:
            resume = f"Run again with folder={str(self.folder.path)!r} to get only what is missing."
        else:
            resume = "With folder=, a second run repeats only what is missing."
        return jobs + resume if self.service else resume

    def causes(self) -> str:
        """Why jobs gave no shots: each cause once, with the first job that had it."""
        by_cause: dict[str, Task] = {}
        for task in self.tasks:
            if task.error is not None:
                by_cause.setdefault(describe(task.error).replace(task.job_id, ""), task)
        return "; ".join(map(failure_of, by_cause.values()))

    def raise_failures(self) -> None:
        """Raise if any job gave no shots."""
        if failed := [task for task in self.tasks if task.error is not None]:
            raise TNNoiseError(
                f"{len(failed)} of {len(self.tasks)} jobs gave no shots ({self.causes()}). "
                + self.whereabouts()
            ) from failed[0].error

    @property
    def job_shots(self) -> list[JobShots]:
        """What the jobs have given so far."""
        return [task.shots for task in self.tasks if task.shots is not None]

    def shots(self, role: Role) -> list[Shots]:
        """The shots of each item with this role, once all jobs have given theirs."""
        self.raise_failures()
        parts: dict[int, list[Shots]] = {
            index: [] for index, item in enumerate(self.items) if item.role is role
        }
        for task, shots in zip(self.tasks, self.job_shots, strict=True):
            for piece, packed in zip(task.pieces, shots.packed, strict=True):
                if piece.pub in parts:
                    parts[piece.pub].append(Shots.from_packed(packed))
        return [Shots.concatenate(pieces) for pieces in parts.values()]


def _items_of(
    work: Work, destination: Destination, is_stored: bool
) -> tuple[list[Item], TNNoiseError | None]:
    """The items, and why they cannot be submitted. Then they only give the shapes of results."""
    try:
        if isinstance(destination.sampler, FetchOnly):
            raise TNNoiseError(destination.sampler.refusal)
        if is_stored:
            work.check(destination)
        return work.items(destination.backend), None
    except TNNoiseError as obstacle:
        return work.items(None), obstacle


def _failure_to_submit(task: Task) -> Exception | None:
    try:
        task.submit()
    except Exception as error:
        return None if task.exists else error
    return None


def _mismatch(
    folder: Folder, saved: SavedPlan, digest: str, rep_delay: float | None
) -> TNNoiseError | None:
    """Why jobs that are submitted now would not be like those in the folder, or None."""
    if digest != saved.digest:
        return TNNoiseError(
            f"{folder.path} holds a run with other circuits, settings or shots. Repeat the call "
            "that started it, with the same transpiled circuits and the same gates on the "
            "backend, or give a new folder."
        )
    then = saved.split.rep_delay
    if then and rep_delay and not math.isclose(then, rep_delay):
        return TNNoiseError(
            f"{folder.path} holds a run with rep_delay={then}, not {rep_delay}. "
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
