"""Which failures of a service will pass, and how long to wait for that."""

import logging
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")
LOG = logging.getLogger("qiskit_tn_noise")

# Seconds of unbroken outage to sit through. Waiting for a job takes hours in any case, whereas
# someone who starts or resumes a run may be at the keyboard with no network.
WHILE_QUEUED = 3600.0
WHILE_STARTING = 300.0
FIRST_PAUSE = 1.0
GROWTH = 1.5
# The service counts requests by the minute.
LONGEST_PAUSE = 60.0
# A failure that looks lasting may be an expired token, or a reply that was cut short.
RETRIES_OF_ANY_FAILURE = 3
# Shorter outages are not worth a message.
SILENT_SECONDS = 10.0

TOO_MANY_REQUESTS = 429
REQUEST_TIMEOUT = 408


class Outage:
    """Failures in a row, with ever longer pauses between them.

    Args:
        patience: The seconds of pauses after which to give up.
    """

    def __init__(self, patience: float) -> None:
        self.patience = patience
        self.waited = 0.0
        self._pause = FIRST_PAUSE
        self._lasting_failures = 0

    def wait(self, failure: BaseException) -> bool:
        """Pause before the next try, or return False if there should be none."""
        if not will_pass(failure):
            self._lasting_failures += 1
        if self._lasting_failures > RETRIES_OF_ANY_FAILURE or self.waited >= self.patience:
            return False
        if self.waited < SILENT_SECONDS <= self.waited + self._pause:
            LOG.warning(
                "The service is busy or out of reach (%s). Trying again for up to %.0f minutes.",
                describe(failure),
                self.patience / 60,
            )
        time.sleep(self._pause)
        self.waited += self._pause
        self._pause = min(GROWTH * self._pause, LONGEST_PAUSE)
        return True


def persist(request: Callable[[], T]) -> T:
    """Repeat a request that changes nothing until it succeeds, or raise its last failure."""
    outage = Outage(WHILE_STARTING)
    while True:
        try:
            return request()
        except Exception as failure:
            if not outage.wait(failure):
                raise


def will_pass(failure: BaseException) -> bool:
    """Whether the network or the service is at fault, rather than the request."""
    if (status := http_status(failure)) is not None:
        return status >= 500 or status in (TOO_MANY_REQUESTS, REQUEST_TIMEOUT)
    return any(isinstance(cause, OSError) for cause in _causes(failure))


def http_status(failure: BaseException) -> int | None:
    """The status of the reply behind a failure; None if there was no reply."""
    for cause in _causes(failure):
        for holder in (cause, getattr(cause, "response", None)):
            status = getattr(holder, "status_code", None)
            if isinstance(status, int) and status > 0:
                return status
    return None


def describe(failure: BaseException) -> str:
    """A failure as a clause. Qiskit's exceptions would print their message in quotes."""
    text = str(getattr(failure, "message", failure)).strip().rstrip(".")
    return text or type(failure).__name__


def _causes(failure: BaseException | None) -> Iterator[BaseException]:
    """Runtime raises ``from None``, which hides a cause from tracebacks but still holds it."""
    seen = set()
    while failure is not None and id(failure) not in seen:
        seen.add(id(failure))
        yield failure
        failure = failure.__cause__ or failure.__context__
