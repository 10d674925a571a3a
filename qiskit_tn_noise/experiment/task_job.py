"""The jobs of a run, as ``ExperimentData`` takes them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from qiskit.providers import JobStatus
from qiskit.result import Result
from qiskit.result.models import ExperimentResult, ExperimentResultData
from qiskit_experiments.framework import ArtifactData, ExperimentData

from ..execution.outage import LOG
from ..execution.task import Task, wait_for
from ..runs.gathering import measured_blocks
from ..runs.run import Run, failure_of
from ..tomography.data import TomographyData
from .records import read_records, swept_record


class TaskJob:
    """A task as the kind of job that ``ExperimentData`` reads, which rejects swept PUBs.

    A failed job gives an empty result, so that the other jobs' shots are still analysed.
    """

    def __init__(self, run: Run, task: Task) -> None:
        self.run = run
        self._task = task

    def job_id(self) -> str:
        return self._task.job_id

    def status(self) -> JobStatus:
        status = self._task.status()
        if status == "DONE" and self._task.pending:
            return JobStatus.RUNNING
        return JobStatus.__members__.get(status, JobStatus.RUNNING)

    def error_message(self) -> str:
        return f"{failure_of(self._task)}. {self.run.whereabouts()}"

    def cancel(self) -> None:
        self._task.cancel()

    def result(self) -> Result:
        wait_for([self._task])
        if self._task.error is not None and self._task.last_status != "ERROR":
            # The framework lists only failed jobs in its errors(), not queued or cancelled ones.
            LOG.warning("No longer waiting: %s", self.error_message())
        blocks = [item.settings for item in self.run.items]
        records = map(swept_record, measured_blocks(self._task.pieces, blocks, self._task.shots))
        results = [
            ExperimentResult(
                shots=record["packed_shots"].shape[1],
                success=True,
                data=ExperimentResultData(packed_shots=record["packed_shots"]),
                header={"metadata": record["metadata"]},
            )
            for record in records
        ]
        return Result(job_id=self.job_id(), success=True, results=results)


@contextmanager
def analysing(results: ExperimentData) -> Iterator[TomographyData]:
    """The data, which also becomes an artifact. An exception is told where the shots are."""
    try:
        data = read_records(results.data(), results.metadata)
        results.add_artifacts(ArtifactData(name="data", data=data))
        yield data
    except Exception as error:
        for job in results.jobs():
            if isinstance(job, TaskJob):
                job.run.note(error)
        raise
