"""The package's one exception and one warning, and checks of plain arguments."""

from math import inf
from numbers import Integral

from qiskit.exceptions import QiskitError


class TNNoiseError(QiskitError):
    """A refusal. The message names the cause and the remedy."""

    def __str__(self) -> str:
        return str(self.message)


class TNNoiseWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""


def require_integer(name: str, value: object, minimum: int = 1, maximum: float = inf) -> int:
    """Return ``value`` as an int, or refuse it by name."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise TNNoiseError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    if int(value) > maximum:
        raise TNNoiseError(f"{name} must be at most {maximum:.0e}, not {value!r}.")
    return int(value)


def require_executor(executor: object) -> None:
    """Refuse what is neither None nor an executor."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TNNoiseError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
