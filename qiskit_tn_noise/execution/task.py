"""One job of a run, from submission to shots."""

from __future__ import annotations

import gc
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
from qiskit.primitives import BasePrimitiveJob

from ..errors import TNNoiseError, TNNoiseWarning
from . import submission
from .angles import Angles
from .conditions import device_of
from .cost import Pub, copies_needed
from .destination import Destination
from .folder import Folder, JobShots
from .local import LocalJob
from .outage import WHILE_QUEUED, Outage, describe, persist, will_pass
from .provenance import calibration_at
from .service import Service
from .splitting import Split
from .submission import Receipt, UncertainSubmission
from .unpacking import UnusableResult, unpack

FAILED = ("ERROR", "CANCELLED")
# The first and the longest pause between polls, in seconds, and the factor from one to the next.
LOCAL_POLLS = (0.002, 0.05)
REMOTE_POLLS = (0.1, 10.0)
POLL_GROWTH = 1.3
# Whoever cancels is at the keyboard, and should soon hear that it did not work.
CANCEL_PATIENCE = 10.0
# The seconds for which a process that ends waits for shots that are on their way.
DOWNLOAD_PATIENCE = 60.0
# So many take 80 MB a copy, and far longer to send than a collection of garbage does.
_MANY_ANGLES = 10_000_000


class Task:
    """Some pieces of PUBs that run as one job.

    Args:
        index: The job's place in the run.
        split: The jobs of the run.
        pubs: All PUBs of the run.
        destination: Where the job runs.
        folder: Where its receipt and shots are kept.
        digest: That of the folder's plan, which these shots belong to.

    Attributes:
        job: The sampler's job, once there is one.
        shots: What it gave, once it has.
        error: Why there are no shots.
        last_status: The job's status when it was last heard of, in Runtime's words.
    """

    def __init__(
        self,
        index: int,
        split: Split,
        pubs: Sequence[Pub],
        destination: Destination,
        folder: Folder | None,
        digest: str,
    ) -> None:
        self.index = index
        self.pieces = split.jobs[index]
        self.folder = folder
        self.service = destination.service
        self._destination = destination
        self._digest = digest
        self._pubs = [(pubs[k][0], pubs[k][1][a:b], pubs[k][2]) for k, a, b in self.pieces]
        self._shots = split.binding_shots or self._pubs[0][2]
        self._copies = [copies_needed(shots, self._shots) for _, _, shots in self._pubs]
        settings = [len(values) for _, values, _ in self._pubs]
        self.num_shots = self._shots * int(np.dot(settings, self._copies))
        self.job: BasePrimitiveJob = None
        self.job_id = f"unsubmitted-{index}"
        self.shots: JobShots | None = None
        self.error: Exception | None = None
        self.last_status = "INITIALIZING"
        self._receipt = Receipt(remote=self.service is not None)
        # The result of a private job can be read only once, so only one thread may ask for it.
        self._fetching = threading.Lock()

    @property
    def pending(self) -> bool:
        return self.shots is None and self.error is None

    @property
    def outstanding(self) -> bool:
        """Whether the job may still give shots, even if waiting for them was given up."""
        if self.job is None or self.shots is not None or self.last_status in FAILED:
            return False
        return self.error is None or self.service is not None

    @property
    def exists(self) -> bool:
        return self.job is not None or self.shots is not None

    @property
    def may_exist(self) -> bool:
        """Whether something may have been paid for."""
        return self.exists or isinstance(self.error, UncertainSubmission)

    def _load(self) -> bool:
        """Read the shots from the folder, if they are there."""
        saved = self.folder.read_shots(self.index) if self.folder else None
        if saved is not None:
            self.job_id = saved.job_id
            self.shots = saved
        return saved is not None

    def recover(self) -> None:
        """Take up the shots or the living job that an earlier process left."""
        if not self.folder or self._load() or not (receipt := self.folder.read_job(self.index)):
            return
        if not receipt.remote:
            return  # it ended with its process
        if (job := self._find(receipt)) is None:
            return
        self._take(job, receipt)
        self.poll()
        if self.error is None:
            return
        if self.last_status != "CANCELLED" or _reason(job):
            message = f"The earlier job {self.job_id} gave no shots: {self.error}"
            warnings.warn(message, TNNoiseWarning, stacklevel=2)
        self.job = self.error = None
        self.last_status = "INITIALIZING"

    def _find(self, receipt: Receipt) -> BasePrimitiveJob | None:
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

    def submit(self) -> None:
        """Start the job. Its receipt is on disk first, so that it is found if its id is lost."""
        sampler = self._destination.sampler
        assert sampler is not None
        pubs = [
            (circuit, _written_out(values, copies), self._shots)
            for (circuit, values, _), copies in zip(self._pubs, self._copies, strict=True)
        ]
        if self.folder:
            self.folder.forget_derived()
        receipt = Receipt(remote=self.service is not None)
        if self.service is None:
            self._keep(receipt)
            job = sampler.run(pubs, shots=self._shots)
        else:
            job = submission.submit(
                sampler, pubs, self.service, receipt, lambda: self._keep(receipt)
            )
        self._take(job, receipt)
        if sum(values.size for _, values, _ in pubs) > _MANY_ANGLES:
            del pubs
            gc.collect()  # Runtime's client leaves its copies of them in cycles of references

    def _take(self, job: BasePrimitiveJob, receipt: Receipt) -> None:
        self.job = job
        self.job_id = str(job.job_id() if hasattr(job, "job_id") else uuid.uuid4())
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
            self.folder.write_job(self.index, receipt)

    def status(self) -> str:
        """The job's status in Runtime's words, as far as it can be had."""
        if self.shots is not None:
            return "DONE"
        if self.outstanding:
            with suppress(Exception):
                if self._ask_status() in ("QUEUED", "RUNNING"):
                    return self.last_status
        if self.error is not None and self.last_status != "CANCELLED":
            return "ERROR"
        return self.last_status

    def _ask_status(self) -> str:
        status = _status_of(self.job)
        if self.last_status != "CANCELLED":  # a reply from before the cancellation may come late
            self.last_status = status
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
            raise UnusableResult(f"It was cancelled. {_reason(self.job)}".strip())
        if self.service is not None and self.last_status == "ERROR":
            raise UnusableResult(_reason(self.job) or "The service stopped it.")
        if self.service is not None and self._load():  # another process fetched them
            return
        # Asked first, so that nothing comes between the download and the disk.
        started, calibration = self._conditions()
        tag = self._receipt.tag if self._receipt.guessed else None
        packed, times = unpack(self.job.result(), self._pubs, self._copies, tag)
        shots = JobShots(self.job_id, started, packed, times, calibration)
        try:
            # Another run may have taken the folder from a simulation that had given no shots yet.
            if self.folder and (self.service or self.folder.read_plan().digest == self._digest):
                self.folder.write_shots(self.index, shots)
        except TNNoiseError as error:
            message = f"The shots of job {self.job_id} are in memory only: {error}"
            warnings.warn(message, TNNoiseWarning, stacklevel=2)
        finally:
            self.shots = shots

    def _conditions(self) -> tuple[str, str | None]:
        """When the job began to run, and under which calibration. Neither is worth the shots."""
        started = self._receipt.submitted
        with suppress(Exception):  # only Runtime's jobs tell
            running = datetime.fromisoformat(self.job.metrics()["timestamps"]["running"])
            started = running.astimezone(UTC).isoformat()
        circuit = self._pubs[0][0]
        ends = circuit.data[-circuit.num_clbits :]
        measured = [circuit.find_bit(item.qubits[0]).index for item in ends]
        backend, sampler = self._destination
        device = device_of(sampler, backend)
        if device is None and self.service is not None:
            with suppress(Exception):  # the backend may be gone
                device = self.job.backend()
        return started, calibration_at(device, measured, started)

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
        return self.shots is None and self.last_status == "CANCELLED"


def _status_of(job: BasePrimitiveJob) -> str:
    status = job.status()
    name = str(getattr(status, "name", status))
    # Runtime hands on "CANCELLED - RAN TOO LONG" as it is.
    return "ERROR" if name.startswith("CANCELLED ") else name


def _reason(job: BasePrimitiveJob) -> str:
    """All that the service says of a job's end. Runtime's message may leave out its reason."""
    message = status = ""
    with suppress(Exception):
        status = str(job.status())
        message = job.error_message() or ""
    said = [status * status.startswith("CANCELLED "), getattr(job, "_reason", None) or ""]
    return " ".join(" ".join([*(part for part in said if part not in message), message]).split())


def _written_out(angles: Angles, copies: int) -> np.ndarray:
    return np.repeat(angles, copies, axis=0) if copies > 1 else np.asarray(angles)


def gave_nothing(folder: Folder, service: Service | None) -> bool:
    """Whether a folder's run has no shots and will get none: it was refused, cancelled or failed.

    In doubt it has some.
    """
    if folder.has_shots():
        return False
    with folder.locked():  # so that no submission is under way
        receipts = map(folder.read_job, range(len(folder.read_plan().split.jobs)))
        return all(_is_over(own, service) for own in receipts if own is not None and own.remote)


def _is_over(receipt: Receipt, service: Service | None) -> bool:
    if service is None or not (receipt.id or receipt.tag):
        return False
    try:
        job = persist(lambda: submission.find(service, receipt))
        return job is None or persist(lambda: _status_of(job)) in FAILED
    except Exception:
        return False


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
