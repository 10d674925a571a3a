"""Shots inside ``ExperimentData``: a record for each swept PUB, or for each bound circuit."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from qiskit.providers import JobStatus
from qiskit.result import Result
from qiskit.result.models import ExperimentResult, ExperimentResultData
from qiskit_experiments.framework import ExperimentData

from ..errors import TNNoiseError, TNNoiseWarning
from ..execution.cost import Piece
from ..execution.outage import LOG
from ..execution.run import Run, failure_of
from ..execution.task import Task, wait_for
from ..tomography.data import TomographyData
from ..tomography.data_storage import decode_settings, encode_settings
from ..tomography.settings import FIELDS, Settings
from ..tomography.shots import Shots


def piece_records(
    pieces: Sequence[Piece],
    blocks: Sequence[Settings],
    job_id: str,
    started: str,
    packed: Sequence[np.ndarray],
) -> list[dict[str, Any]]:
    """The records of one job's shots."""
    records = []
    for (pub, start, stop), shots in zip(pieces, packed, strict=True):
        settings = encode_settings(blocks[pub].select(slice(start, stop)))
        metadata = {**settings, "started": started}
        records.append({"packed_shots": shots, "job_id": job_id, "metadata": metadata})
    return records


def task_records(task: Task, blocks: Sequence[Settings]) -> list[dict[str, Any]]:
    """The records of a task; none if it gave no shots."""
    if task.packed is None:
        return []
    return piece_records(task.pieces, blocks, task.job_id, task.started, task.packed)


class TaskJob:
    """A task as the kind of job that ``ExperimentData`` reads, which rejects swept PUBs.

    A failed job gives an empty result, so that the other jobs' shots are still analysed.
    """

    def __init__(self, run: Run, task: Task, blocks: Sequence[Settings]) -> None:
        self.run = run
        self._task = task
        self._blocks = blocks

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
        if self._task.error is not None and self._task.outstanding:
            # The framework lists only failed jobs in its errors(), and this one may be queued.
            LOG.warning("No longer waiting: %s", self.error_message())
        results = [
            ExperimentResult(
                shots=record["packed_shots"].shape[1],
                success=True,
                data=ExperimentResultData(packed_shots=record["packed_shots"]),
                header={"metadata": record["metadata"]},
            )
            for record in task_records(self._task, self._blocks)
        ]
        return Result(job_id=self.job_id(), success=True, results=results)


@contextmanager
def saying_where(results: ExperimentData) -> Iterator[None]:
    """Add to an exception of the analysis where the jobs and their shots are."""
    try:
        yield
    except Exception as error:
        for job in results.jobs():
            if isinstance(job, TaskJob):
                job.run.note(error)
        raise


def read_records(
    records: Sequence[Mapping[str, Any]], metadata: Mapping[str, Any]
) -> TomographyData:
    """The data in some records, in the order in which their jobs ran.

    Args:
        records: From swept PUBs, or the framework's own with counts.
        metadata: The experiment's.
    """
    if "layers" not in metadata:
        raise TNNoiseError("This data is not from a LayerTomography or NoiseCheck experiment.")
    if not records:
        raise TNNoiseError("No job gave any shots. See errors() of the experiment data.")
    records = sorted(
        records, key=lambda r: (r["metadata"].get("started", ""), r["metadata"].get("position", 0))
    )
    settings = Settings.concatenate([_settings(record, metadata["states"]) for record in records])
    shots = Shots.concatenate([_shots(record, settings.num_qubits) for record in records])
    if len(settings) < metadata["total_settings"]:
        warnings.warn(
            f"Only {len(settings):,} of {metadata['total_settings']:,} settings have shots, so "
            "error bars are wider. Run again with the same folder to get the rest.",
            TNNoiseWarning,
            stacklevel=2,
        )
    origin = dict(metadata["provenance"])
    origin["time"] = records[0]["metadata"].get("started", origin["time"])
    origin["job_ids"] = list(dict.fromkeys(r["job_id"] for r in records if r.get("job_id")))
    return TomographyData.from_settings(
        metadata["layers"],
        settings,
        shots,
        physical_qubits=metadata["physical_qubits"],
        edges=metadata.get("edges"),
        metadata=origin,
    )


def _settings(record: Mapping[str, Any], states: str) -> Settings:
    fields = record["metadata"]
    if "packed_shots" not in record:  # a bound circuit names its one setting
        fields = {**fields, **{name: [fields[name]] for name in FIELDS}}
    return decode_settings(fields, states)


def _shots(record: Mapping[str, Any], num_qubits: int) -> Shots:
    if "packed_shots" in record:
        return Shots.from_packed(record["packed_shots"])
    counts = record["counts"]
    width = -(-num_qubits // 8)
    packed = b"".join(int(key.replace(" ", ""), 2).to_bytes(width, "little") for key in counts)
    return Shots(
        np.frombuffer(packed, np.uint8).reshape(-1, width),
        np.array([0, len(counts)], dtype=np.int64),
        np.array(list(counts.values()), dtype=np.int64),
    )
