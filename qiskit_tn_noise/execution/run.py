"""Submit PUBs as jobs and gather their shots."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..errors import TNNoiseError, require_integer
from ..progress import progress_bar
from ..tomography.shots import Shots
from ..version_1.digest import pubs_digest
from .cost import Pub, split_jobs
from .folder import Folder
from .local import LocalJob
from .provenance import backend_name
from .samplers import service_of
from .task import FAILED, Task

LONGEST_POLL = 5.0


class Run:
    """The jobs of some PUBs, which a folder lets a later process take up.

    Args:
        pubs: Circuits with one register, their values ``(settings, parameters)``, and shots.
        backend: As :func:`resolve` gives it.
        sampler: As :func:`resolve` gives it.
        folder: Where job ids and shots are kept. It holds one run, and refuses other PUBs.
        max_settings: A limit on the settings of one job, beyond the service's own.
    """

    def __init__(
        self,
        pubs: Sequence[Pub],
        backend: Any,
        sampler: Any,
        *,
        folder: str | os.PathLike | None = None,
        max_settings: int | None = None,
    ) -> None:
        self.pubs = [
            (circuit, np.asarray(values, dtype=float), require_integer("shots", shots))
            for circuit, values, shots in pubs
        ]
        self.sampler, self.service = sampler, service_of(backend, sampler)
        self.folder = None if folder is None else Folder(folder)
        jobs = split_jobs(self.pubs, backend, max_settings)
        if self.folder:
            jobs = self.folder.plan(jobs, pubs_digest(self.pubs), backend_name(backend))
        self.tasks = [
            Task(index, pieces, self.pubs, self.folder, self.service)
            for index, pieces in enumerate(jobs)
        ]

    def submit(self) -> None:
        """Start every job that has neither shots nor a living job from an earlier process."""
        with self.folder.locked() if self.folder else nullcontext():
            for task in self.tasks:
                task.recover()
            refusal = None
            for task in self.tasks:
                if task.pending and task.job is None:
                    try:
                        if refusal is None:
                            task.submit(self.sampler)
                    except KeyboardInterrupt as interrupt:
                        self.interrupted(interrupt)
                        raise
                    except Exception as error:
                        if all(t.job is None and t.packed is None for t in self.tasks):
                            raise
                        refusal = error  # what was paid for is still collected
                    if task.job is None:
                        task.error = refusal

    def wait(self, progress: bool = True) -> None:
        """Collect the jobs as they end. Failures stay in the tasks."""
        total, pause = sum(task.num_shots for task in self.tasks), 0.002
        try:
            with progress_bar("Running", progress, total=total, unit="shot") as bar:
                while pending := [task for task in self.tasks if task.pending]:
                    ended = [task for task in pending if self._can_collect(task)]
                    for task in ended[:1]:
                        task.collect()
                    if not ended:
                        time.sleep(pause)
                        pause = min(1.3 * pause, LONGEST_POLL if self.service else 0.05)
                    bar.update(sum(map(_shots_done, self.tasks)) - bar.n)
        except KeyboardInterrupt as interrupt:
            self.interrupted(interrupt)
            raise

    def interrupted(self, interrupt: KeyboardInterrupt) -> None:
        """Stop simulations. Jobs on a service are paid for, so they are left to run."""
        running = [task for task in self.tasks if task.pending and task.job is not None]
        if self.service is None:
            for task in running:
                task.cancel()
        else:
            ids = [task.job_id for task in running]
            interrupt.add_note(f"The jobs {ids} go on. {self._remedy()}")

    def _can_collect(self, task: Task) -> bool:
        # Users' own jobs may do nothing until they are asked for their result.
        if self.service is None and not isinstance(task.job, LocalJob):
            return True
        return task.status() in (*FAILED, "DONE", "UNKNOWN")

    def raise_failures(self) -> None:
        """Raise if any job gave no shots."""
        if failed := [task for task in self.tasks if task.error is not None]:
            causes = "; ".join(
                f"job {task.job_id}: {type(task.error).__name__}: {task.error}"
                for task in failed[:3]
            )
            raise TNNoiseError(
                f"{len(failed)} of {len(self.tasks)} jobs gave no shots ({causes}). "
                + self._remedy()
            ) from failed[0].error

    def _remedy(self) -> str:
        if self.folder:
            return f"Run again with folder={str(self.folder.path)!r} to get only what is missing."
        return "With folder=, a second run repeats only what is missing."

    def shots(self) -> list[Shots]:
        """The shots of each PUB, once all jobs have given theirs."""
        self.raise_failures()
        parts: list[list[Shots]] = [[] for _ in self.pubs]
        for task in self.tasks:
            for piece, packed in zip(task.pieces, task.packed or (), strict=True):
                parts[piece.pub].append(Shots.from_packed(packed))
        return [Shots.concatenate(pieces) for pieces in parts]


def _shots_done(task: Task) -> int:
    return getattr(task.job, "shots_done", 0) if task.pending else task.num_shots
