"""How much device time a run may take: the user's limits, and what the instance has left."""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

from ..execution import Destination
from ..execution.cost import WALL_CLOCK
from ..execution.samplers import options_of, wrapped
from ..execution.service import Service
from ..execution.splitting import Price
from ..execution.task import Task

# The whole of a month on IBM's free plan, and about a thousand dollars on others.
LONG_SECONDS = 600.0
_JOB_LIMITS = ("max_execution_time", "environment.max_execution_time")

#: The predicted seconds of this process's jobs. The service counts them only once they have run.
SUBMITTED: WeakKeyDictionary[Task, float] = WeakKeyDictionary()


class Limits(NamedTuple):
    """The limits on the jobs that are about to be submitted.

    Attributes:
        shorten: How the user would make the run shorter, as an imperative.
        own_limit: The name of the option by which the user would set a limit.
    """

    destination: Destination
    max_device_seconds: float | None = None
    shorten: str = "Take fewer shots or settings"
    own_limit: str = "max_execution_time on a sampler"

    @property
    def apply(self) -> bool:
        """Whether there is any reason to price the run."""
        return self.max_device_seconds is not None or self.destination.service is not None

    def refusal(self, price: Price, about: str = "about") -> str | None:
        """Why jobs of this price may not run, or None. A lower bound has ``about="at least"``."""
        needs = f"The call would take {about} {price.seconds:,.1f} s on the device"
        if self.max_device_seconds is not None and price.seconds > self.max_device_seconds:
            return (
                f"{needs}, above {self.own_limit}={self.max_device_seconds:g}. {self.shorten}, "
                f"or raise {self.own_limit}."
            )
        if (service := self.destination.service) is None:
            return None
        # A job that the service stops is paid for, and gives nothing.
        if (limit := self._job_limit) and price.longest_job > limit:
            return (
                f"A job would take {about} {price.longest_job:,.1f} s, and the sampler's "
                f"max_execution_time={limit} would stop it. {self.shorten}, or raise that limit."
            )
        if (limit := self._session_limit) and price.seconds > limit:
            return (
                f"{needs}, and its batch or session would close after max_time={limit} s. "
                f"{self.shorten}, or open one with more time."
            )
        if (left := service.seconds_left()) is None:
            return None
        queued = _queued_seconds(service)
        if price.seconds > left - queued:
            taken = f", of which your queued jobs will take {queued:,.0f}" * bool(queued)
            return (
                f"{needs}, but the instance has {left:,.0f} s left{taken}. It would wait in the "
                f"queue until there is more. {self.shorten}, or use another instance."
            )
        return None

    def warning(self, price: Price) -> str | None:
        """A sentence on a long run that the user has set no limit for, or None."""
        has_limit = self.max_device_seconds is not None or self._job_limit
        if has_limit or price.seconds <= LONG_SECONDS or self.destination.service is None:
            return None
        return (
            f"The call takes about {price.seconds:,.0f} s ({price.seconds / 60:,.1f} minutes) on "
            f"the device. {self.shorten} to pay less, or set {self.own_limit} to accept it. "
            f"{WALL_CLOCK}"
        )

    @property
    def _job_limit(self) -> float | None:
        given = options_of(self.destination.sampler, _JOB_LIMITS).values()
        return min(filter(None, given), default=None)

    @property
    def _session_limit(self) -> float | None:
        modes = (getattr(part, "_mode", None) for part in wrapped(self.destination.sampler))
        return min(filter(None, (getattr(mode, "_max_time", None) for mode in modes)), default=None)


def _queued_seconds(service: Service) -> float:
    return sum(
        seconds
        for task, seconds in list(SUBMITTED.items())
        if task.service is not None
        and task.service.client is service.client
        and task.service.instance == service.instance
        and task.outstanding
        and task.last_status in ("INITIALIZING", "QUEUED")
    )
