"""What a service says that some jobs have used."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any

from qiskit.primitives import BasePrimitiveJob

from ..errors import TNNoiseError
from .outage import describe
from .task import Task

# Of each kind of timestamp, the one that stands for several jobs.
_FIRST_OR_LAST = {"created": min, "running": min, "finished": max}


def total_usage(tasks: Sequence[Task], options: Mapping[str, bool]) -> float:
    """The sum of what Runtime's ``usage`` gives for each job."""
    return float(sum(_ask(tasks, lambda job: job.usage(**options) or 0).values()))


def joined_metrics(tasks: Sequence[Task]) -> dict[str, Any]:
    """The jobs' metrics as if they were one job's. It has finished once they all have."""
    jobs = _ask(tasks, lambda job: job.metrics())
    timestamps = {}
    for kind, choose in _FIRST_OR_LAST.items():
        times = [(own.get("timestamps") or {}).get(kind) for own in jobs.values()]
        is_known = all(times) if kind == "finished" else True
        known = filter(None, times if is_known else ())
        timestamps[kind] = choose(known, key=datetime.fromisoformat, default=None)
    usage: dict[str, Any] = {}
    for own in jobs.values():
        for name, value in (own.get("usage") or {}).items():
            if isinstance(value, int | float):
                usage[name] = (usage.get(name) or 0) + value
            elif usage.get(name) is None or value == "pending":
                usage[name] = value
    return {"timestamps": timestamps, "usage": usage, "jobs": jobs}


def _ask(tasks: Sequence[Task], question: Callable[[BasePrimitiveJob], Any]) -> dict[str, Any]:
    """By id, the answer of each job that a service has. Those of a simulator cost nothing."""
    answers = {}
    for task in (task for task in tasks if task.exists):
        receipt = task.folder.read_job(task.index) if task.folder and task.job is None else None
        if task.service is None:
            if receipt is not None and receipt.remote:
                raise TNNoiseError(f"Only the service knows what job {task.job_id} used. Give it.")
            continue
        try:
            # Shots that came from a folder were not asked of the service.
            job = task.job or task.service.job(task.job_id, receipt.instance if receipt else None)
            answers[task.job_id] = question(job)
        except Exception as error:
            raise TNNoiseError(
                f"Cannot tell what job {task.job_id} used: {describe(error)}. Try again later."
            ) from error
    return answers
