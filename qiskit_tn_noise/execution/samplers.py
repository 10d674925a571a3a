"""What a backend or a sampler is, and whether a sampler leaves the circuits alone."""

from __future__ import annotations

import copy
import sys
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, TypeAlias

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from ..errors import TNNoiseError
from .outage import LOG, describe, persist

if TYPE_CHECKING:
    from qiskit_ibm_runtime import QiskitRuntimeService, Session

#: What users give as a backend. A ``Batch`` is a ``Session``.
Mode: TypeAlias = "BackendV2 | Session | QiskitRuntimeService | None"

_TWIRLED = "adds random gates, so the circuits that run are not those that were designed"
# An option, the values that are harmless, and what other values do.
_OPTIONS = (
    ("twirling.enable_gates", False, _TWIRLED),
    ("twirling.enable_measure", False, _TWIRLED),
    (
        "dynamical_decoupling.enable",
        False,
        "adds pulses that the profile cannot record (learn with dynamical_decoupling=True instead)",
    ),
    ("execution.init_qubits", True, "starts a shot in the last shot's state"),
    ("execution.meas_type", "classified", "returns no bits"),
)


def backend_of(mode: Mode) -> BackendV2 | None:
    """The backend of a Runtime ``Batch`` or ``Session``, and None for a service.

    Anything else is returned as it is. IBM's backends download their target on first use, which
    is done here, where an outage is waited through.
    """
    if is_runtime(mode, "QiskitRuntimeService"):
        return None
    backend = hook(mode, "_backend") if is_runtime(mode, "Session") else mode
    if backend is not None and is_ibm_device(backend):
        try:
            persist(lambda: backend.target)
        except Exception as error:
            raise TNNoiseError(
                f"Cannot read the properties of {backend.name}: {describe(error)}. Try again "
                "later. To fetch the jobs of a run folder, give the service as the backend."
            ) from error
    return backend


def open_session() -> Session | None:
    """The batch or session of an enclosing ``with``, which Runtime's primitives default to."""
    module = sys.modules.get("qiskit_ibm_runtime.utils.default_session")
    return None if module is None else module.get_cm_session()


def refreshed(backend: BackendV2 | None) -> BackendV2 | None:
    """The backend as the service reports it now. IBM's keep their first answer for good.

    The user's object is left as it is, and stands in if the service does not answer.
    """
    if backend is None or not is_ibm_device(backend):
        return backend
    current = copy.copy(backend)
    try:
        current.refresh()
    except Exception as error:
        LOG.warning("Cannot tell if %s was calibrated lately: %s.", backend.name, describe(error))
        return backend
    return current


def wrapped(sampler: BaseSamplerV2 | None, depth: int = 3) -> Iterator[BaseSamplerV2]:
    """A sampler and those that it holds, as users' wrappers do."""
    yield sampler
    for value in getattr(sampler, "__dict__", {}).values() if depth else ():
        if inherits(value, "qiskit", "BaseSamplerV2"):
            yield from wrapped(value, depth - 1)


def own_backends(sampler: BaseSamplerV2 | None) -> Iterator[BackendV2]:
    """The backends that a sampler says it runs on."""
    for part in wrapped(sampler):
        own = getattr(part, "backend", None) or getattr(part, "_backend", None)
        own = own() if callable(own) else own
        if isinstance(own, BackendV2):
            yield own


def option(sampler: BaseSamplerV2 | None, path: str) -> Any:
    """A nested option such as ``twirling.enable_gates``; None if the sampler lacks it."""
    value = getattr(sampler, "options", None)
    for name in path.split("."):
        value = value.get(name) if isinstance(value, Mapping) else getattr(value, name, None)
    return value


def options_of(sampler: BaseSamplerV2 | None, paths: Iterable[str]) -> dict[str, Any]:
    """Those of some options that a sampler has set, or one that it holds."""
    found = ((path, option(part, path)) for part in wrapped(sampler) for path in paths)
    return {path: value for path, value in found if isinstance(value, int | float | str)}


def check_options(sampler: BaseSamplerV2 | None) -> None:
    """Refuse a sampler that would not run the circuits as they are."""
    for part in wrapped(sampler):
        for path, harmless, effect in _OPTIONS:
            value = option(part, path)
            if isinstance(value, bool | str) and value != harmless:
                raise TNNoiseError(
                    f"The sampler's option {path}={value!r} {effect}. "
                    f"Set sampler.options.{path} = {harmless!r}."
                )


def hook(holder: object, name: str) -> Any:
    """A private attribute of one of Runtime's objects, which a later release may have dropped."""
    if not hasattr(holder, name):
        raise TNNoiseError(
            f"qiskit-ibm-runtime {version('qiskit-ibm-runtime')} has no "
            f"{type(holder).__name__}.{name}, without which a job could be lost or paid for twice. "
            "Nothing was submitted. Upgrade qiskit-tn-noise, or install qiskit-ibm-runtime 0.52."
        )
    return getattr(holder, name)


def is_ibm_device(backend: object) -> bool:
    return is_runtime(backend, "IBMBackend")


def is_runtime(value: object, name: str) -> bool:
    """Whether a value is of one of Runtime's classes."""
    return inherits(value, "qiskit_ibm_runtime", name)


def inherits(value: object, package: str, name: str) -> bool:
    """``isinstance``, without the seconds that importing Runtime takes."""
    return any(
        cls.__name__ == name and cls.__module__.startswith(package) for cls in type(value).__mro__
    )
