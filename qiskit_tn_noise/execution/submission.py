"""Hand a job to a service exactly once, even if replies are lost."""

from __future__ import annotations

import re
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, Protocol

from qiskit.primitives import BasePrimitiveJob, BaseSamplerV2

from ..errors import TNNoiseError
from .cost import Pub
from .outage import (
    TOO_MANY_REQUESTS,
    WHILE_STARTING,
    Outage,
    describe,
    http_status,
    persist,
    will_pass,
)
from .provenance import now
from .samplers import option, wrapped
from .service import Service

# IBM's limit on the tags of one job.
MAX_TAGS = 8
OWN_TAG = re.compile(r"tn-noise-[0-9a-f]{32}")
# Where the tag rides in the first circuit's metadata, if the user's tags leave no room for it.
TAG_KEY = "qiskit_tn_noise_tag"
# How far this machine's clock may be ahead of the service's.
CLOCK_SKEW = timedelta(minutes=15)
# The seconds that a job whose reply was lost is given to appear in the service's list.
LISTING_DELAY = 30.0


class UncertainSubmission(TNNoiseError):
    """The service may have the job, so it must not be submitted again before that is known."""


class _Environment(Protocol):
    """The options of a sampler that hold its job tags."""

    job_tags: list[str] | None


@dataclass
class Receipt:
    """What finds a job again. It is on disk before the job is submitted.

    Attributes:
        remote: Whether the job outlives the process.
        submitted: When it was submitted.
        id: The job's id, once that is known.
        tag: A unique tag; None if the sampler takes no tags.
        instance: The service's instance that has the job.
        user_tags: The user's tags if they left no room, so that ``tag`` is inside the job.
        earlier: In that case, the recent jobs that already had those tags.
        guessed: Whether the job was found by those tags alone, so that its result must prove it.
    """

    remote: bool
    submitted: str = field(default_factory=now)
    id: str | None = None
    tag: str | None = None
    instance: str | None = None
    user_tags: list[str] = field(default_factory=list)
    earlier: list[str] = field(default_factory=list)
    guessed: bool = False


def submit(
    sampler: BaseSamplerV2,
    pubs: Sequence[Pub],
    service: Service,
    receipt: Receipt,
    keep_receipt: Callable[[], None],
) -> BasePrimitiveJob:
    """Start a job, within the service's pace and through its outages.

    Args:
        sampler: What submits the job.
        pubs: The job's PUBs, with equal shots.
        service: The sampler's service.
        receipt: It is filled in.
        keep_receipt: Called before the service hears of the job.

    Raises:
        UncertainSubmission: If the job may exist. With any other exception it does not.
    """
    with service.pace.lock:
        service.pace.wait()
        environment = _environment(sampler)
        receipt.submitted = now()
        receipt.instance = service.instance
        if environment is not None:
            pubs = _mark(pubs, environment, service, receipt)
        keep_receipt()
        outage = Outage(WHILE_STARTING)
        job = None
        while job is None:
            try:
                with _tagged(environment, receipt):
                    job = sampler.run(pubs, shots=pubs[0][2])
            except Exception as failure:
                job = _arrived(failure, service, receipt)
                if job is None and not (will_pass(failure) and outage.wait(failure)):
                    raise
        service.pace.count()
        return job


def find(service: Service, receipt: Receipt) -> BasePrimitiveJob | None:
    """The job of a receipt, or None if the service never got it."""
    if receipt.id:
        return service.job(receipt.id, receipt.instance)
    if not receipt.user_tags:
        return next(iter(service.jobs(receipt.instance, job_tags=[receipt.tag])), None)
    unreadable = []
    for job in _with_user_tags(service, receipt):
        if job.job_id() in receipt.earlier:
            continue
        if not (inputs := job.inputs):
            unreadable.append(job)
        elif str(receipt.tag) in _circuit_metadata(inputs):
            return job
    # Reading the result of a private job would delete it, and it may be someone else's.
    if len(unreadable) > 1 or any(job.private for job in unreadable):
        ids = [job.job_id() for job in unreadable]
        raise TNNoiseError(f"it may be one of {ids}, which have the same {MAX_TAGS} tags")
    receipt.guessed = bool(unreadable)
    return next(iter(unreadable), None)


def _circuit_metadata(inputs: dict[str, Any]) -> str:
    """Text that holds the metadata of a job's circuits, whether or not Runtime decoded them."""
    return str(getattr(inputs.get("quantum_program"), "passthrough_data", inputs))


def _arrived(failure: Exception, service: Service, receipt: Receipt) -> BasePrimitiveJob | None:
    """The job that a failed submission made all the same, or None.

    Even a refusal is checked: Runtime's client repeats a request by itself, and only the repeat
    may have been refused.
    """
    reply_was_lost = will_pass(failure) and http_status(failure) != TOO_MANY_REQUESTS
    if receipt.tag is None:
        if reply_was_lost:
            raise UncertainSubmission(
                f"{describe(failure)}. The service may have the job, and this sampler takes no "
                "tag to find it by. Look for it on the service before you resume"
            ) from failure
        return None
    try:
        job = persist(lambda: find(service, receipt))
        if job is None and reply_was_lost:
            time.sleep(LISTING_DELAY)
            job = persist(lambda: find(service, receipt))
    except Exception as unanswered:
        if not will_pass(failure):
            return None
        raise UncertainSubmission(
            f"{describe(failure)}. The service may have the job {receipt.tag}, but looking for "
            f"it failed too: {describe(unanswered)}"
        ) from failure
    return job


def _environment(sampler: BaseSamplerV2) -> _Environment | None:
    places = (option(part, "environment") for part in wrapped(sampler))
    return next((place for place in places if hasattr(place, "job_tags")), None)


def _user_tags(environment: _Environment) -> list[str]:
    """A sampler that was copied during a submission still has that job's tag."""
    return [tag for tag in environment.job_tags or () if not OWN_TAG.fullmatch(tag)]


def _mark(
    pubs: Sequence[Pub], environment: _Environment, service: Service, receipt: Receipt
) -> Sequence[Pub]:
    """Draw the job's tag. With no room beside the user's tags, it goes into the PUBs."""
    receipt.tag = f"tn-noise-{uuid.uuid4().hex}"
    if len(tags := _user_tags(environment)) < MAX_TAGS:
        return pubs
    receipt.user_tags = tags
    receipt.earlier = [job.job_id() for job in persist(lambda: _with_user_tags(service, receipt))]
    circuit, values, shots = pubs[0]
    marked = circuit.copy()
    marked.metadata = {**circuit.metadata, TAG_KEY: receipt.tag}
    return [(marked, values, shots), *pubs[1:]]


def _with_user_tags(service: Service, receipt: Receipt) -> list[BasePrimitiveJob]:
    since = datetime.fromisoformat(receipt.submitted) - CLOCK_SKEW
    return service.jobs(
        receipt.instance, job_tags=receipt.user_tags, created_after=since, limit=None
    )


@contextmanager
def _tagged(environment: _Environment | None, receipt: Receipt) -> Iterator[None]:
    """Give the sampler's next job the receipt's tag."""
    if environment is None:
        yield
        return
    before = environment.job_tags
    environment.job_tags = receipt.user_tags or [*_user_tags(environment), str(receipt.tag)]
    try:
        yield
    finally:
        environment.job_tags = before
