"""A V2 estimator whose values are mitigated."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import fields
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2, PrimitiveJob
from qiskit.primitives.containers.estimator_pub import EstimatorPubLike
from qiskit.providers import BackendV2

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError
from ..execution import Destination, resolve
from ..execution.conditions import Conditions
from ..execution.folder import Folder, folder_seed
from ..execution.provenance import check_backend, check_provenance
from ..execution.samplers import Mode, is_runtime
from . import pipeline
from .inputs.options import Options, check_arguments, require_flag, require_noise, require_positive
from .job import EstimatorJob
from .learning.learner import Learner
from .pipeline.compiling import DEFAULT_PRECISION, CallInput, goal_of, read_pubs
from .pipeline.setup import Setup
from .result import Cost
from .resuming.ledger import Ledger

# The name under which version 1 pickled its jobs.
_Job = EstimatorJob


class TEMEstimator(BaseEstimatorV2):
    """An estimator that cancels a device's noise by tensor-network error mitigation.

    With no profile it learns the noise in the same job as the circuits, and a later call learns
    only the layers that are new. :meth:`dry_run` gives the whole cost first.

    A result's ``data.stds`` is the whole error. ``precision`` sets the part that is due to shots;
    ``metadata["error_budget"]`` has all the parts. Its ``samples`` are the shots, which
    :meth:`TEM.mitigate` can use again.

    Threads may share an estimator, and copy or pickle it at any time. A pickle leaves out the
    executor. As with Runtime's own estimator, one on IBM's service can be copied but not pickled.

    Args:
        backend: A backend, or a Runtime ``Batch`` or ``Session``. A ``QiskitRuntimeService`` only
            fetches the jobs of ``folder``.
        noise: The noise of the circuits' layers, as from :func:`learn_noise`. It is never changed.
        track_drift: Whether each job measures the known layers again with a few settings, which
            update the profile. By default it does, unless ``noise`` is given.
        max_device_seconds: A call that is predicted to take longer on the device is refused.
        sampler: Any ``BaseSamplerV2`` that does not twirl; by default one for the backend, with
            the ``rep_delay`` that the noise was learned with.
        seed: Seeds the twirls, and the default sampler on a simulator.
        default_precision: The precision where neither a PUB nor :meth:`run` gives one.
        folder: Keeps job ids and shots. A new process that repeats the same calls with the same
            folder fetches what has run, and submits only the rest. On a service, a call without a
            folder gets a temporary one, which stays until its values have been read.
        executor: Computes independent maps side by side.
        **options: ``twirl``, ``method``, ``max_bond``, ``max_memory``, ``tolerance``,
            ``max_bases``, ``max_overhead``, ``max_shots`` and ``progress``, as in :class:`TEM`.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_tn_noise import simulation
        >>> noise = simulation.realistic_noise(simulation.brickwork_layers(2), seed=1)
        >>> backend = simulation.ProfileSimulator(noise, engine="numpy")
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> estimator = TEMEstimator(backend, seed=1)
        >>> data = estimator.run([(bell, "XX")], precision=0.01).result()[0].data
        >>> print(f"{data.evs:.1f}", data.stds < 0.015, estimator.noise.report.quality)
        1.0 True good
    """

    def __init__(
        self,
        backend: Mode,
        noise: NoiseProfile | None = None,
        *,
        track_drift: bool | None = None,
        max_device_seconds: float | None = None,
        sampler: BaseSamplerV2 | None = None,
        seed: int | None = None,
        default_precision: float = DEFAULT_PRECISION,
        folder: str | os.PathLike | None = None,
        executor: Executor | None = None,
        **options: Any,
    ) -> None:
        if noise is not None:
            require_noise(noise)
        check_arguments(seed, executor)
        require_flag("track_drift", track_drift)
        if max_device_seconds is not None:
            require_positive("max_device_seconds", max_device_seconds)
        names = [field.name for field in fields(Options)]
        if unknown := sorted(options.keys() - set(names)):
            raise TNNoiseError(f"TEMEstimator has no option {unknown[0]!r}. It has {names}.")
        Options(**options)  # refuses bad values now
        self._options = {**options, "executor": executor}
        self._default_precision = goal_of(default_precision).precision
        if isinstance(seed, np.random.Generator):
            seed = int(seed.integers(2**31))
        rep_delay = None if noise is None else Conditions(noise.metadata).rep_delay
        self._backend, self._sampler = resolve(backend, sampler, seed, rep_delay)
        self._given = noise
        self._learner = Learner.of(noise, track_drift)
        if noise is not None:
            (check_backend if self._learner else check_provenance)(noise, self._backend)
        # Coherent errors that are only forecast, or that drift, would add up without a twirl.
        if self._learner and options.get("twirl") is None:
            self._options["twirl"] = True
        self._max_device_seconds = max_device_seconds
        self._seed = folder_seed(folder, seed)
        self._is_seeded = seed is not None or folder is not None
        self._ledger = Ledger(None if folder is None else Folder(folder))
        self._on_service = Destination(self._backend, self._sampler).service is not None

    def __copy__(self) -> TEMEstimator:
        twin = type(self).__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict) -> TEMEstimator:
        if self._on_service:  # a connection, and the pace of its submissions, stay one
            memo.update({id(part): part for part in (self._backend, self._sampler)})
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self._state(), memo))
        twin._options["executor"] = self._options["executor"]
        return twin

    def __getstate__(self) -> dict[str, Any]:
        service = Destination(self._backend, self._sampler).service
        if service is not None and is_runtime(service.client, "QiskitRuntimeService"):
            raise TNNoiseError(
                "An estimator on IBM's service cannot be pickled, because its connection cannot. "
                "Save the noise, and make a new estimator in the other process."
            )
        return self._state()

    def _state(self) -> dict[str, Any]:
        return vars(self) | {"_options": self._options | {"executor": None}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if not self._is_seeded:  # or else every copy would draw the same twirls
            self._seed = folder_seed(None, None)

    @property
    def backend(self) -> BackendV2 | None:
        """The backend that runs the circuits."""
        return self._backend

    @property
    def noise(self) -> NoiseProfile | None:
        """The newest profile: the one given, or the last that was learned or updated.

        It is None until a first call has learned one.
        """
        if self._learner is None:
            return self._given
        return next(reversed(self._learner.history.profiles()), None)

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> PrimitiveJob:
        """Plan the call, submit its circuits, and return a job for the mitigated values.

        The PUBs, and the settings that measure the noise, share one job of the sampler where its
        limits allow.

        Raises:
            TNNoiseError: Before anything is submitted, if any PUB cannot be mitigated or would
                pass ``max_overhead`` or ``max_shots``. So too if the call would pass
                ``max_device_seconds``, the sampler's ``max_execution_time``, or the time that the
                instance has left.
        """
        return pipeline.run(self._read(pubs, precision), self._setup, self._ledger)

    def dry_run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> list[Cost]:
        """Predict each PUB's shots, device time, overhead and memory, and submit nothing.

        Shots and times include those that measure the noise, so they add up to the whole call's.
        It gives the warnings that :meth:`run` would give before submitting.
        """
        return pipeline.dry_run(self._read(pubs, precision), self._setup)

    def _read(self, pubs: Iterable[EstimatorPubLike], precision: float | None) -> CallInput:
        default = self._default_precision if precision is None else goal_of(precision).precision
        return read_pubs(pubs, default)

    @property
    def _setup(self) -> Setup:
        options = dict(self._options)
        executor = options.pop("executor")
        return Setup(
            destination=Destination(self._backend, self._sampler),
            options=Options(**options),
            executor=executor,
            given=self._given,
            learner=self._learner,
            max_device_seconds=self._max_device_seconds,
            seed=self._seed,
        )
