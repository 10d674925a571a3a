"""The service that keeps jobs: its pace, its quota, and the instances where jobs are looked up."""

from __future__ import annotations

import copy
import threading
import time
import weakref
from collections import deque
from typing import TYPE_CHECKING, Any

from qiskit.primitives import BasePrimitiveJob, BaseSamplerV2
from qiskit.providers import BackendV2

from .outage import LOG, SILENT_SECONDS, describe
from .samplers import hook, is_ibm_device, is_runtime, own_backends, wrapped

if TYPE_CHECKING:
    from qiskit_ibm_runtime import QiskitRuntimeService

# IBM's limit for each user. The extra second allows for the two clocks.
JOBS_PER_MINUTE = 5
MINUTE = 61.0


class Pace:
    """The latest submissions through one service object, from any thread.

    Attributes:
        lock: Held while a job is submitted.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self._times: deque[float] = deque(maxlen=JOBS_PER_MINUTE)

    def wait(self) -> None:
        """Return once another job is within the limit."""
        if len(self._times) < JOBS_PER_MINUTE:
            return
        if (seconds := self._times[0] + MINUTE - time.monotonic()) > 0:
            if seconds > SILENT_SECONDS:
                LOG.warning("The service takes five jobs a minute. Waiting %.0f s.", seconds)
            time.sleep(seconds)

    def count(self) -> None:
        self._times.append(time.monotonic())


# By id, since Runtime's services cannot be hashed.
_PACES: dict[int, Pace] = {}


class Service:
    """A ``QiskitRuntimeService``, or anything with its ``job`` and ``jobs``.

    Attributes:
        instance: Where the backend's jobs go; None if that is not known.
    """

    def __init__(self, client: QiskitRuntimeService, instance: str | None) -> None:
        if is_runtime(client, "QiskitRuntimeService"):
            # They are needed only after a failure, when it would be too late to miss them.
            hook(client, "_api_clients")
            hook(client, "_get_or_create_cloud_client")
        self.client = client
        self.instance = instance
        first = Pace()
        self.pace = _PACES.setdefault(id(client), first)
        if self.pace is first:
            weakref.finalize(client, _PACES.pop, id(client), None)

    def job(self, job_id: str, instance: str | None) -> BasePrimitiveJob:
        """The job with an id. Runtime looks in the other instances too, if it has to."""
        return self._within(instance or self.instance).job(job_id)

    def jobs(self, instance: str | None, **filters: Any) -> list[BasePrimitiveJob]:
        """The jobs of an instance that pass some filters; with None, those of every instance."""
        instances = [instance]
        if instance is None:
            instances = list(getattr(self.client, "_api_clients", None) or instances)
        return [job for each in instances for job in self._within(each).jobs(**filters)]

    def seconds_left(self) -> float | None:
        """The device time that the instance may still use; None if it has no limit or won't say."""
        if not hasattr(self.client, "usage"):
            return None
        try:
            usage = self._within(self.instance).usage()
            return 0.0 if usage.get("usage_limit_reached") else usage.get("usage_remaining_seconds")
        except Exception as error:
            LOG.warning("Cannot tell how much device time is left: %s.", describe(error))
            return None

    def _within(self, instance: str | None) -> QiskitRuntimeService:
        """A service that searches this instance.

        Runtime searches its active instance, and also submits there. Switching that in the user's
        own object could send another thread's job to the wrong account.
        """
        if instance is None or not is_runtime(self.client, "QiskitRuntimeService"):
            return self.client
        switched = copy.copy(self.client)
        switched._get_or_create_cloud_client(instance)
        return switched


def service_of(backend: BackendV2 | None, sampler: BaseSamplerV2) -> Service | None:
    """The service that keeps the sampler's jobs, or None if they end with this process."""
    device = next(own_backends(sampler), backend)
    instance = hook(device, "_instance") if is_ibm_device(device) else None
    for part in wrapped(sampler):
        if (client := getattr(part, "_service", None)) is not None:
            return None if getattr(client, "is_local", False) else Service(client, instance)
    if type(sampler).__module__.startswith(("qiskit.", "qiskit_aer.", "qiskit_tn_noise.")):
        return None
    client = getattr(backend, "service", None)
    return None if client is None else Service(client, instance)
