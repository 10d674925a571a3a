"""Where circuits run: a backend, and a sampler that was checked or chosen for it."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2

from ..errors import TNNoiseError, TNNoiseWarning
from .conditions import REP_DELAY, sampler_options
from .local import LocalSampler
from .samplers import (
    Mode,
    backend_of,
    check_options,
    is_ibm_device,
    is_runtime,
    option,
    own_backends,
    wrapped,
)
from .service import Service, service_of

if TYPE_CHECKING:
    from qiskit_ibm_runtime import QiskitRuntimeService


class Destination(NamedTuple):
    """A sampler and its backend, which is None if only the sampler or a service was given."""

    backend: BackendV2 | None
    sampler: BaseSamplerV2 | None

    @property
    def service(self) -> Service | None:
        """What keeps the jobs, or None if they end with this process."""
        return service_of(self.backend, self.sampler)

    @property
    def rep_delay(self) -> float | None:
        """The seconds between shots, if the sampler has such an option."""
        return sampler_options(self.sampler, self.backend).get(REP_DELAY)


class FetchOnly:
    """Stands in for the sampler where a service is given in place of a backend that is gone."""

    REFUSAL = (
        "A service only fetches the jobs of a run folder. To submit anything, give a backend, "
        "such as service.backend(name)."
    )

    def __init__(self, service: QiskitRuntimeService | None, refusal: str = REFUSAL) -> None:
        self._service = service
        self.refusal = refusal


def resolve(
    backend: Mode,
    sampler: BaseSamplerV2 | None = None,
    seed: int | None = None,
    rep_delay: float | None = None,
) -> Destination:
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
        return Destination(None, FetchOnly(backend))
    mode = backend
    backend = backend_of(backend)
    if sampler is None:
        if backend is None:
            raise TNNoiseError("There is nothing to run on. Give a backend or a sampler.")
        if not isinstance(backend, BackendV2):
            raise TNNoiseError(f"backend must be a BackendV2, Batch or Session, not {backend!r}.")
        if not is_ibm_device(backend):
            return Destination(backend, LocalSampler(backend, seed))
        sampler = _runtime_sampler(mode, backend, rep_delay)
    if backend is None:
        backend = backend_of(next(own_backends(sampler), None))
    _check_sampler(sampler, backend)
    if type(sampler) is StatevectorSampler and isinstance(sampler.seed, int | np.integer):
        # An integer seed would give every setting the same random numbers.
        sampler = StatevectorSampler(seed=np.random.default_rng(sampler.seed))
    return Destination(backend, sampler)


def with_options(destination: Destination, options: Mapping[str, Any]) -> Destination:
    """With a copy of a Runtime sampler that has these options, which are given by their paths.

    The original stays as it is, for its owner and for calls that have yet to submit a job.
    A simulator has no use for tags, time limits or a wait between shots.
    """
    backend, sampler = destination
    if not options or destination.service is None or isinstance(sampler, FetchOnly):
        return destination
    if not any(is_runtime(sampler, name) for name in ("Sampler", "SamplerV2")):
        raise TNNoiseError(
            f"The options {', '.join(options)} cannot be passed to a {type(sampler).__name__}. "
            "Set them on the Runtime sampler that it holds."
        )
    lowest, highest = getattr(backend, "rep_delay_range", None) or (0, np.inf)
    if not lowest <= options.get(REP_DELAY, lowest) <= highest:
        raise TNNoiseError(
            f"options.{REP_DELAY} must be from {lowest:g} to {highest:g} seconds on this backend, "
            f"not {options[REP_DELAY]!r}."
        )
    twin = copy.copy(sampler)
    for name in vars(twin).keys() & {"options", "_options"}:
        vars(twin)[name] = copy.deepcopy(vars(twin)[name])
    for path, value in options.items():
        # The limit's place in the environment is deprecated.
        *groups, name = path.replace("environment.max_", "max_").split(".")
        try:
            setattr(reduce(getattr, ["options", *groups], twin), name, value)
        except (AttributeError, ValueError) as error:
            raise TNNoiseError(f"The sampler does not take {path}={value!r}: {error}") from error
    return Destination(backend, twin)


def _check_sampler(sampler: BaseSamplerV2, backend: BackendV2 | None) -> None:
    is_sampler = callable(getattr(sampler, "run", None)) and not isinstance(sampler, type)
    if not is_sampler or isinstance(sampler, BackendV2 | BaseEstimatorV2):
        raise TNNoiseError(f"sampler must be a BaseSamplerV2, not {sampler!r}.")
    check_options(sampler)
    meant = getattr(backend, "name", None)
    for own in filter(is_ibm_device, own_backends(sampler)):
        if meant not in (None, own.name):
            raise TNNoiseError(
                f"The sampler runs on {own.name}, but the backend is {meant}. "
                "Give the sampler's backend."
            )
    if any(isinstance(option(part, "simulator.seed_simulator"), int) for part in wrapped(sampler)):
        warnings.warn(
            "A seeded Runtime sampler gives every PUB the same random numbers, so error bars "
            "may be too small. Leave out the sampler and give seed= instead.",
            TNNoiseWarning,
            stacklevel=4,
        )


def _runtime_sampler(mode: Mode, backend: BackendV2, rep_delay: float | None) -> BaseSamplerV2:
    # The top-level ``SamplerV2`` is an older class before Runtime 0.52.
    from qiskit_ibm_runtime.executor_sampler import SamplerV2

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
