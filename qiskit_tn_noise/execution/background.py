"""Threads that wait for a service without keeping the process alive."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from numbers import Real
from typing import Any

from ..errors import TNNoiseError

THREAD_NAME = "qiskit-tn-noise"


def wait_limit(timeout: object) -> float | None:
    """A user's ``timeout`` as seconds that a thread can wait; None for no limit."""
    if timeout is None:
        return None
    if not isinstance(timeout, Real) or not float(timeout) >= 0:
        raise TNNoiseError(f"timeout must be a number of seconds, not {timeout!r}.")
    return float(timeout) if float(timeout) < threading.TIMEOUT_MAX else None


class Background(Executor):
    """Runs each call on its own thread.

    Args:
        daemon: Whether the process may end meanwhile. It joins a ``ThreadPoolExecutor``'s threads
            first, however long a queue takes.
    """

    def __init__(self, daemon: bool) -> None:
        self.daemon = daemon

    def submit(self, function: Callable, /, *args: Any, **kwargs: Any) -> Future:
        future: Future = Future()
        future.set_running_or_notify_cancel()

        def work() -> None:
            try:
                future.set_result(function(*args, **kwargs))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=work, name=THREAD_NAME, daemon=self.daemon).start()
        return future
