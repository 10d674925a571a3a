"""Which sampler to use, and whether it leaves the circuits alone."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, StatevectorSampler
from qiskit.providers import BackendV2

from ..errors import TNNoiseError, TNNoiseWarning
from .local import LocalSampler
from .outage import LOG, describe, persist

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


class FetchOnly:
    """Stands in for the sampler where a service is given in place of a backend that is gone."""

    REFUSAL = (
        "A service only fetches the jobs of a run folder. To submit anything, give a backend, "
        "such as service.backend(name)."
    )

    def __init__(self, service: Any) -> None:
        self._service = service


def resolve(
    backend: Any, sampler: Any = None, seed: int | None = None, rep_delay: float | None = None
) -> tuple[Any, Any]:
    """The backend and a checked sampler for it.

    Args:
        backend: A backend, a Runtime ``Batch`` or ``Session``, or None with a sampler. A
            ``QiskitRuntimeService`` gives no backend, and a sampler that only fetches.
        sampler: Any ``BaseSamplerV2``. By default, Runtime's on IBM's devices, and otherwise one
            that calls the backend itself.
        seed: Seeds the default sampler on simulators.
        rep_delay: The seconds between shots for the default sampler on IBM's devices.
    """
    if is_runtime(backend, "QiskitRuntimeService") and sampler is None:
        return None, FetchOnly(backend)
    mode = backend
    backend = backend_of(backend)
    if sampler is None:
        if backend is None:
            raise TNNoiseError("There is nothing to run on. Give a backend or a sampler.")
        if not isinstance(backend, BackendV2):
            raise TNNoiseError(f"backend must be a BackendV2, Batch or Session, not {backend!r}.")
        if not is_ibm_device(backend):
            return backend, LocalSampler(backend, seed)
        sampler = _runtime_sampler(mode, backend, rep_delay)
    is_sampler = callable(getattr(sampler, "run", None)) and not isinstance(sampler, type)
    if not is_sampler or isinstance(sampler, BackendV2 | BaseEstimatorV2):
        raise TNNoiseError(f"sampler must be a BaseSamplerV2, not {sampler!r}.")
    check_options(sampler)
    for part in wrapped(sampler):
        own = getattr(part, "backend", None) or getattr(part, "_backend", None)
        own = own() if callable(own) else own
        if backend is None and isinstance(own, BackendV2):
            backend = backend_of(own)
        runs_on, meant = (getattr(device, "name", None) for device in (own, backend))
        if is_ibm_device(own) and meant not in (None, runs_on):
            raise TNNoiseError(
                f"The sampler runs on {runs_on}, but the backend is {meant}. "
                "Give the sampler's backend."
            )
        if isinstance(option(part, "simulator.seed_simulator"), int):
            warnings.warn(
                "A seeded Runtime sampler gives every PUB the same random numbers, so error bars "
                "may be too small. Leave out the sampler and give seed= instead.",
                TNNoiseWarning,
                stacklevel=3,
            )
    if type(sampler) is StatevectorSampler and isinstance(sampler.seed, int | np.integer):
        # An integer seed would give every setting the same random numbers.
        sampler = StatevectorSampler(seed=np.random.default_rng(sampler.seed))
    return backend, sampler


def _runtime_sampler(mode: Any, backend: Any, rep_delay: float | None) -> Any:
    from qiskit_ibm_runtime import SamplerV2

    try:
        sampler = SamplerV2(mode)
    except ValueError as error:
        raise TNNoiseError(
            f"A batch or session is open for another backend object than this {backend.name}. "
            "Give the batch or session in place of the backend."
        ) from error
    if rep_delay is not None and rep_delay != getattr(backend, "default_rep_delay", None):
        sampler.options.execution.rep_delay = rep_delay
    return sampler


def backend_of(mode: Any) -> Any:
    """The backend of a Runtime ``Batch`` or ``Session``, and None for a service.

    Anything else is returned as it is. IBM's backends download their target on first use, which
    is done here, where an outage is waited through.
    """
    if is_runtime(mode, "QiskitRuntimeService"):
        return None
    backend = mode._backend if is_runtime(mode, "Session") else mode
    if is_ibm_device(backend):
        try:
            persist(lambda: backend.target)
        except Exception as error:
            raise TNNoiseError(
                f"Cannot read the properties of {backend.name}: {describe(error)}. Try again "
                "later. To fetch the jobs of a run folder, give the service as the backend."
            ) from error
    return backend


def refreshed(backend: Any) -> Any:
    """The backend as the service reports it now. IBM's keep their first answer for good.

    The user's object is left as it is, and stands in if the service does not answer.
    """
    if not is_ibm_device(backend):
        return backend
    current = copy.copy(backend)
    try:
        current.refresh()
    except Exception as error:
        LOG.warning("Cannot tell if %s was calibrated lately: %s.", backend.name, describe(error))
        return backend
    return current


def wrapped(sampler: Any, depth: int = 3) -> Iterator[Any]:
    """A sampler and those that it holds, as users' wrappers do."""
    yield sampler
    for value in getattr(sampler, "__dict__", {}).values() if depth else ():
        if inherits(value, "qiskit", "BaseSamplerV2"):
            yield from wrapped(value, depth - 1)


def option(sampler: Any, path: str) -> Any:
    """A nested option such as ``twirling.enable_gates``; None if the sampler lacks it."""
    value = getattr(sampler, "options", None)
    for name in path.split("."):
        value = value.get(name) if isinstance(value, Mapping) else getattr(value, name, None)
    return value


def options_of(sampler: Any, paths: Iterable[str]) -> dict[str, Any]:
    """Those of some options that a sampler has set, or one that it holds."""
    found = ((path, option(part, path)) for part in wrapped(sampler) for path in paths)
    return {path: value for path, value in found if isinstance(value, int | float | str)}


def check_options(sampler: Any) -> None:
    """Refuse a sampler that would not run the circuits as they are."""
    for part in wrapped(sampler):
        for path, harmless, effect in _OPTIONS:
            value = option(part, path)
            if isinstance(value, bool | str) and value != harmless:
                raise TNNoiseError(
                    f"The sampler's option {path}={value!r} {effect}. "
                    f"Set sampler.options.{path} = {harmless!r}."
                )


def is_ibm_device(backend: Any) -> bool:
    return is_runtime(backend, "IBMBackend")


def is_runtime(value: Any, name: str) -> bool:
    """Whether a value is of one of Runtime's classes."""
    return inherits(value, "qiskit_ibm_runtime", name)


def inherits(value: Any, package: str, name: str) -> bool:
    """``isinstance``, without the seconds that importing Runtime takes."""
    return any(
        cls.__name__ == name and cls.__module__.startswith(package) for cls in type(value).__mro__
    )
