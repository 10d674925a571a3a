"""The estimator's job: it waits for a run's shots on a thread, and then mitigates them."""

from __future__ import annotations

import copy
import pickle
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Any

from qiskit.primitives import PrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus

from ..errors import TNNoiseError
from ..execution import usage
from ..execution.background import Background, wait_limit
from ..execution.task import Task
from ..runs.run import Jobs, interruptible
from .resuming.ledger import Claim


class JobCancelled(TNNoiseError, CancelledError):
    """What a cancelled job's ``result()`` raises. Qiskit's own jobs raise the second class."""


class EstimatorJob(PrimitiveJob):
    """A job with the states of Qiskit's own, which any thread may ask, cancel, copy or pickle.

    Args:
        collect: Waits for the run and returns the values. It may be called again if it fails.
        run: The submitted jobs.
        claim: The call's place in its folder.
        give_up: Is called as soon as the job has failed or is cancelled.
    """

    def __init__(
        self,
        collect: Callable[[], PrimitiveResult],
        run: Jobs,
        claim: Claim,
        give_up: Callable[[], None],
    ) -> None:
        super().__init__(collect)
        # A job that was pickled has only its outcome, and none of these.
        self._run: Jobs | None = run
        self._claim = claim
        self._give_up = give_up
        self._lock = threading.RLock()
        if run.service is not None and (ids := self.job_ids()):
            self._job_id = ids[0]  # so that the id which a script prints is found on the service
        self._submit()

    @classmethod
    def failed(cls, error: TNNoiseError) -> EstimatorJob:
        """The job of a call that could not be started."""
        job = cls.__new__(cls)
        job.__setstate__({"_job_id": str(uuid.uuid4()), "_error": error})
        return job

    def _submit(self) -> None:
        assert self._run is not None
        self._claim.hold()
        self._future: Future = Future()
        Background(daemon=self._run.service is not None).submit(self._attempt, self._future)

    def _attempt(self, future: Future) -> None:
        try:
            result = self._function()
        except BaseException as error:
            with self._lock:
                assert self._run is not None
                self._run.note(error)
                self._fail(future, self._cancellation() if self._run.cancelled else error)
        else:
            with self._lock:
                if not future.done():
                    future.set_result(result)

    def _fail(self, future: Future, error: BaseException) -> None:
        if not future.done():
            self._claim.release()
            self._give_up()
            future.set_exception(error)

    def _cancellation(self) -> JobCancelled:
        assert self._run is not None
        causes = self._run.causes()
        error = JobCancelled("The job was cancelled" + (f" ({causes})." if causes else "."))
        self._run.note(error)
        return error

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the values. If an outage ended the last wait, this starts another.

        An interrupt stops a simulation, and leaves a service's jobs.

        Args:
            timeout: Seconds after which to raise ``TimeoutError``. The job goes on.
        """
        timeout = wait_limit(timeout)
        if self._run is None:
            return self._future.result()
        with self._lock:
            if self.status() is JobStatus.ERROR and self._run.outstanding:
                self._submit()
            future = self._future
        with interruptible(self._run):
            result = future.result(timeout)
        self._claim.finish()
        return result

    def status(self) -> JobStatus:
        """``RUNNING`` until there are values, a failure or a cancellation."""
        future = self._future
        if not future.done():
            return JobStatus.RUNNING
        if (error := future.exception()) is None:
            return JobStatus.DONE
        return JobStatus.CANCELLED if isinstance(error, JobCancelled) else JobStatus.ERROR

    def cancel(self) -> bool:
        """Cancel the device's jobs, and say whether this job is cancelled.

        Once all shots are taken, it is too late, and the job gives its values.
        """
        if self._run is not None and self._run.outstanding and self._run.cancel():
            with self._lock:
                if self.status() is JobStatus.ERROR:  # waiting had been given up
                    self._future = Future()
                self._fail(self._future, self._cancellation())
        return self.cancelled()

    def job_ids(self) -> list[str]:
        """The ids of the sampler's jobs so far. A second job has none until the first is fitted."""
        if self._run is None:
            return list(self._job_ids)
        return [task.job_id for task in self._run.tasks if task.exists]

    def usage(self, partial: bool = False, resource_units: bool = False) -> float:
        """The seconds that the service has charged for all the jobs; 0 on a simulator.

        The arguments are Runtime's. Without ``partial``, a job counts once its charge is final.
        """
        given = {"partial": partial, "resource_units": resource_units}
        return usage.total_usage(self._tasks(), {name: True for name in given if given[name]})

    def metrics(self) -> dict[str, Any]:
        """Runtime's ``timestamps`` and ``usage`` over all the jobs, and each one's in ``jobs``."""
        return usage.joined_metrics(self._tasks())

    def _tasks(self) -> list[Task]:
        if self._run is None and self._was_remote:
            raise TNNoiseError(
                "A job that was pickled or copied has no connection. Ask the original, or "
                f"service.job(id) for each of {self._job_ids}."
            )
        return [] if self._run is None else self._run.tasks

    def __copy__(self) -> EstimatorJob:
        return self  # a second handle would have to follow this one in every way

    def __deepcopy__(self, memo: dict) -> EstimatorJob:
        if not self.done():
            return self
        twin = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """The outcome, for which this waits as Qiskit's jobs do."""
        future = self._future
        error = future.exception()
        is_remote = self._was_remote if self._run is None else self._run.service is not None
        state = {"_job_id": self._job_id, "_job_ids": self.job_ids(), "_was_remote": is_remote}
        if error is None:
            return state | {"_result": future.result()}
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            error = TNNoiseError(f"{type(error).__name__}: {error}")
        return state | {"_error": error}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._job_id = state["_job_id"]
        self._job_ids: list[str] = state.get("_job_ids", [])
        self._was_remote: bool = state.get("_was_remote", False)
        self._run = None
        self._future = Future()
        if "_error" in state:
            self._future.set_exception(state["_error"])
        else:
            self._future.set_result(state["_result"])
