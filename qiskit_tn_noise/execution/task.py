"""One job of a run, from submission to shots."""

from __future__ import annotations

import threading
import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

import numpy as np
from qiskit.primitives import BitArray

from ..archive import refusing_damage
from ..errors import TNNoiseError, TNNoiseWarning
from . import submission
from .cost import Piece, Pub, copies_needed
from .folder import Folder, JobShots
from .local import LocalJob
from .outage import WHILE_QUEUED, Outage, describe, persist, will_pass
from .service import Service
from .submission import Receipt, UncertainSubmission
from .timing import binding_times

FAILED = ("ERROR", "CANCELLED")
# The first and the longest pause between polls, in seconds, and the factor from one to the next.
LOCAL_POLLS = (0.002, 0.05)
REMOTE_POLLS = (0.1, 10.0)
POLL_GROWTH = 1.3
# Whoever cancels is at the keyboard, and should soon hear that it did not work.
CANCEL_PATIENCE = 10.0
# The seconds for which a process that ends waits for shots that are on their way.
DOWNLOAD_PATIENCE = 60.0


class UnusableResult(TNNoiseError):
    """A job finished without the shots that were asked for."""


class Task:
    """Some pieces of PUBs that run as one job.

    Args:
        index: The job's place in the run.
        pieces: The settings that it runs.
        pubs: All PUBs of the run.
        folder: Where its receipt and shots are kept.
        service: What keeps the job, or None if it ends with this process.
        binding_shots: The shots of each binding, where a setting is sent as several.

    Attributes:
        job: The sampler's job, once there is one.
        packed: For each piece, bytes ``(settings, shots, bytes)`` in the order of ``Shots``.
        error: Why there are no shots.
        started: When the job began to run, or else when it was submitted.
        last_status: The job's status when it was last heard of, in Runtime's words.
    """

    def __init__(
        self,
        index: int,
        pieces: Sequence[Piece],
        pubs: Sequence[Pub],
        folder: Folder | None,
        service: Service | None,
        binding_shots: int | None = None,
    ) -> None:
        self.index = index
        self.pieces = pieces
        self.folder = folder
        self.service = service
        self.pubs = [(pubs[i][0], pubs[i][1][start:stop], pubs[i][2]) for i, start, stop in pieces]
        self._shots = binding_shots or self.pubs[0][2]
        self._copies = [copies_needed(shots, self._shots) for _, _, shots in self.pubs]
        settings = [len(values) for _, values, _ in self.pubs]
        self.num_shots = self._shots * int(np.dot(settings, self._copies))
        self.job: Any = None
        self.job_id = f"unsubmitted-{index}"
        self.packed: list[np.ndarray] | None = None
        self._times: list[np.ndarray] = []
        self.error: Exception | None = None
        self.last_status = "INITIALIZING"
        self._receipt = Receipt(remote=service is not None)
        self.started = self._receipt.submitted
        # The result of a private job can be read only once, so only one thread may ask for it.
        self._fetching = threading.Lock()

    @property
    def pending(self) -> bool:
        return self.packed is None and self.error is None

    @property
    def outstanding(self) -> bool:
        """Whether the job may still give shots, even if waiting for them was given up."""
        if self.job is None or self.packed is not None or self.last_status in FAILED:
            return False
        return self.error is None or self.service is not None

    @property
    def may_exist(self) -> bool:
        """Whether something may have been paid for."""
        has_work = self.job is not None or self.packed is not None
        return has_work or isinstance(self.error, UncertainSubmission)

    @property
    def shots(self) -> JobShots | None:
        if self.packed is None:
            return None
        return JobShots(self.job_id, self.started, self.packed, self._times)

    def load(self) -> bool:
        """Read the shots from the folder, if they are there."""
        saved = self.folder.read_shots(self.index) if self.folder else None
        if saved is not None:
            self._times = saved.times
            self.job_id, self.started, self.packed = saved[:3]
        return saved is not None

    def recover(self) -> None:
        """Take up the shots or the living job that an earlier process left."""
        if not self.folder or self.load() or not (record := self.folder.read_job(self.index)):
            return
        with refusing_damage(self.folder.job_path(self.index)):
            receipt = Receipt(**record)
        if not receipt.remote:
            return  # it ended with its process
        if (job := self._find(receipt)) is None:
            return
        self._take(job, receipt)
        self.poll()
        if self.error is not None:  # it will never give shots
            self.job = self.error = None
            self.last_status = "INITIALIZING"

    def _find(self, receipt: Receipt) -> Any:
        assert self.folder is not None
        service = self.service
        if service is None:
            raise TNNoiseError(
                f"Job {receipt.id or self.index} of {self.folder.path} ran on a service that "
                "this sampler does not reach. Resume with the backend that started the run."
            )
        if not receipt.id and not receipt.tag:
            warnings.warn(
                f"The earlier process ended while it submitted job {self.index}, and this sampler "
                "cannot tag jobs. It is submitted again; cancel the first if the service has it.",
                TNNoiseWarning,
                stacklevel=2,
            )
            return None
        try:
            return persist(lambda: submission.find(service, receipt))
        except Exception as error:
            raise TNNoiseError(
                f"Cannot tell what became of job {receipt.id or receipt.tag}: {describe(error)}. "
                "Nothing was submitted. Try again with the same account, or delete "
                f"{self.folder.job_path(self.index)} to pay for the job anew."
            ) from error

    def submit(self, sampler: Any) -> None:
        """Start the job. Its receipt is on disk first, so that it is found if its id is lost."""
        pubs = [
            (circuit, np.repeat(values, copies, axis=0), self._shots)
            for (circuit, values, _), copies in zip(self.pubs, self._copies, strict=True)
        ]
        receipt = Receipt(remote=self.service is not None)
        if self.service is None:
            self._keep(receipt)
            job = sampler.run(pubs, shots=self._shots)
        else:
            job = submission.submit(
                sampler, pubs, self.service, receipt, lambda: self._keep(receipt)
            )
        self._take(job, receipt)

    def _take(self, job: Any, receipt: Receipt) -> None:
        self.job = job
        self.job_id = str(job.job_id() if hasattr(job, "job_id") else uuid.uuid4())
        self.started = receipt.submitted
        self._receipt = receipt
        if receipt.id != self.job_id:
            receipt.id = self.job_id
            try:
                self._keep(receipt)
            except TNNoiseError as error:
                message = f"The id of job {self.job_id} is in memory only: {error}"
                warnings.warn(message, TNNoiseWarning, stacklevel=2)

    def _keep(self, receipt: Receipt) -> None:
        if self.folder:
            self.folder.write_job(self.index, asdict(receipt))

    def status(self) -> str:
        """The job's status in Runtime's words, as far as it can be had."""
        if self.packed is not None:
            return "DONE"
        if self.outstanding:
            with suppress(Exception):
                if self._ask_status() in ("QUEUED", "RUNNING"):
                    return self.last_status
        if self.error is not None and self.last_status != "CANCELLED":
            return "ERROR"
        return self.last_status

    def _ask_status(self) -> str:
        status = self.job.status()
        name = str(getattr(status, "name", status))
        if self.last_status != "CANCELLED":  # a reply from before the cancellation may come late
            # Runtime hands on "CANCELLED - RAN TOO LONG" as it is.
            self.last_status = "ERROR" if name.startswith("CANCELLED ") else name
        return self.last_status

    def poll(self) -> Exception | None:
        """Look at the job once, and collect it if it has ended.

        Returns:
            Why a service did not answer, or None. A failure of the job itself goes into ``error``.
        """
        with self._fetching:
            try:
                if self.pending and self._has_ended():
                    self._collect()
            except Exception as error:
                if self.service is None:
                    with suppress(Exception):
                        self._ask_status()
                elif not isinstance(error, UnusableResult):
                    return error
                self.error = error
        return None

    def finish_download(self) -> None:
        """Let another thread save the shots that it is fetching. Private ones come only once."""
        if self.last_status == "DONE" and self._fetching.acquire(timeout=DOWNLOAD_PATIENCE):
            self._fetching.release()

    def _has_ended(self) -> bool:
        # Users' own jobs may do nothing until they are asked for their result.
        if self.service is None and not isinstance(self.job, LocalJob):
            return True
        if self.last_status == "CANCELLED" or not hasattr(self.job, "status"):
            return True
        return self._ask_status() in (*FAILED, "DONE")

    def _collect(self) -> None:
        if self.last_status == "CANCELLED":
            raise UnusableResult("It was cancelled.")
        if self.service is not None and self.last_status == "ERROR":
            reason = self.job.error_message() if hasattr(self.job, "error_message") else None
            raise UnusableResult(" ".join((reason or "The service stopped it.").split()))
        if self.service is not None and self.load():  # another process fetched them
            return
        result = self.job.result()
        packed = self._unpack(result)
        self._times = self._setting_times(result)
        with suppress(Exception):  # only Runtime's jobs tell
            running = datetime.fromisoformat(self.job.metrics()["timestamps"]["running"])
            self.started = running.astimezone(UTC).isoformat()
        try:
            if self.folder:
                shots = JobShots(self.job_id, self.started, packed, self._times)
                self.folder.write_shots(self.index, shots)
        except TNNoiseError as error:
            message = f"The shots of job {self.job_id} are in memory only: {error}"
            warnings.warn(message, TNNoiseWarning, stacklevel=2)
        finally:
            self.packed = packed

    def _unpack(self, result: Any) -> list[np.ndarray]:
        if result is None or len(result) != len(self.pubs):
            raise UnusableResult(f"It gave {len(result or ())} results for {len(self.pubs)} PUBs.")
        if self._receipt.guessed:
            metadata = result[0].metadata.get("circuit_metadata") or {}
            if metadata.get(submission.TAG_KEY) != self._receipt.tag:
                raise UnusableResult("It has this run's tags, but belongs to another run.")
        packed = []
        for entry, (circuit, values, _), copies in zip(
            result, self.pubs, self._copies, strict=True
        ):
            bits = getattr(entry.data, circuit.cregs[0].name, None)
            if not (
                isinstance(bits, BitArray)
                and (bits.shape, bits.num_bits) == ((len(values) * copies,), circuit.num_clbits)
                and bits.num_shots
            ):
                raise UnusableResult(
                    f"It gave {bits!r} for {len(values)} settings of {circuit.num_clbits} bits."
                )
            # A job's bindings take turns shot by shot, so this keeps a setting's shots in time.
            by_copy = bits.array.reshape(len(values), copies, bits.num_shots, -1)
            merged = by_copy.swapaxes(1, 2).reshape(len(values), copies * bits.num_shots, -1)
            packed.append(np.ascontiguousarray(merged[..., ::-1]))
        return packed

    def _setting_times(self, result: Any) -> list[np.ndarray]:
        shapes = [(len(pub[1]), n) for pub, n in zip(self.pubs, self._copies, strict=True)]
        times = binding_times(result, [settings * copies for settings, copies in shapes])
        return [own.reshape(shape).mean(axis=1) for own, shape in zip(times, shapes, strict=True)]

    def cancel(self) -> bool:
        """Cancel the job, and say whether it is cancelled. One that has ended stays so."""
        outage = Outage(CANCEL_PATIENCE)
        while self.outstanding:
            try:
                if self.job.cancel() is False:
                    break
                self.last_status = "CANCELLED"
            except Exception as error:
                with suppress(Exception):
                    self._ask_status()
                if self.service is None or self.last_status in (*FAILED, "DONE"):
                    break
                if not outage.wait(error):
                    raise TNNoiseError(
                        f"Job {self.job_id} could not be cancelled, and goes on: "
                        f"{describe(error)}. Call cancel() again, or cancel it on the service."
                    ) from error
        return self.packed is None and self.last_status == "CANCELLED"


def wait_for(tasks: Sequence[Task], on_poll: Callable[[], object] = lambda: None) -> None:
    """Collect jobs as they end. Failures stay in the tasks, and a later call tries them again."""
    for task in tasks:
        if task.outstanding:
            task.error = None
    is_remote = any(task.service is not None for task in tasks)
    pause, longest = REMOTE_POLLS if is_remote else LOCAL_POLLS
    outage = Outage(WHILE_QUEUED)
    while True:
        unanswered = {task: failure for task in tasks if (failure := task.poll()) is not None}
        on_poll()
        if not any(task.pending for task in tasks):
            return
        if unanswered and outage.wait(max(unanswered.values(), key=will_pass)):
            continue
        for task, failure in unanswered.items():
            task.error = failure
        outage = Outage(WHILE_QUEUED)
        job = next((task.job for task in tasks if task.pending), None)
        if isinstance(job, LocalJob):
            job.thread.join(longest)  # wakes as soon as it ends
        else:
            time.sleep(pause)
        pause = min(POLL_GROWTH * pause, longest)
