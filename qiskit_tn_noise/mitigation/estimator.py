"""A V2 estimator whose values are mitigated."""

from __future__ import annotations

import copy
import math
import os
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2, PrimitiveJob
from qiskit.primitives.containers.estimator_pub import EstimatorPubLike
from qiskit.providers import BackendV2

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError, TNNoiseWarning
from ..execution import Destination, resolve
from ..execution.conditions import Conditions
from ..execution.destination import with_options
from ..execution.folder import Folder, folder_seed
from ..execution.provenance import check_backend, check_provenance
from ..execution.samplers import Mode, is_runtime, open_session
from . import pipeline
from .inputs.options import Options, check_arguments, require_flag, require_noise, require_positive
from .inputs.runtime_options import RuntimeChoices, as_options, is_options
from .job import EstimatorJob
from .learning.history import History
from .learning.learner import Learner
from .pipeline.compiling import DEFAULT_PRECISION, CallInput, goal_of, read_pubs
from .pipeline.last_plan import LastPlan
from .pipeline.reopening import Reopener
from .pipeline.setup import Setup
from .result import Cost, Costs
from .resuming.ledger import Ledger

if TYPE_CHECKING:
    from qiskit_ibm_runtime import EstimatorOptions, Session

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
            fetches the jobs of ``folder``. By default, the batch or session that is open.
        noise: The noise of the circuits' layers, as from :func:`learn_noise`. It is never changed.
        mode: Runtime's name for ``backend``.
        options: Runtime's ``EstimatorOptions``, or a dict of them; see :attr:`options`. As in
            Runtime, they may also come second, in the place of ``noise``.
        track_drift: Whether each job measures the known layers again with a few settings, which
            update the profile. By default it does, unless ``noise`` is given.
        max_device_seconds: A call that is predicted to take longer on the device is refused.
        sampler: Any ``BaseSamplerV2`` that does not twirl; by default one for the backend, with
            the ``rep_delay`` that the noise was learned with.
        seed: Seeds the twirls, and the default sampler on a simulator.
        default_precision: The precision where no PUB, :meth:`run` or ``options`` gives one.
        folder: Keeps job ids and shots. A new process that repeats the same calls with the same
            folder fetches what has run, and submits only the rest. On a service, a call without a
            folder gets a temporary one, which stays until its values have been read.
        executor: Computes independent maps side by side.
        **tem_options: ``twirl``, ``method``, ``max_bond``, ``max_memory``, ``tolerance``,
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
        backend: Mode = None,
        noise: NoiseProfile | None = None,
        *,
        mode: Mode = None,
        options: EstimatorOptions | Mapping[str, Any] | None = None,
        track_drift: bool | None = None,
        max_device_seconds: float | None = None,
        sampler: BaseSamplerV2 | None = None,
        seed: int | None = None,
        default_precision: float = DEFAULT_PRECISION,
        folder: str | os.PathLike | None = None,
        executor: Executor | None = None,
        **tem_options: Any,
    ) -> None:
        if backend is not None and mode is not None:
            raise TNNoiseError("mode is another name for backend. Give one of them.")
        if (backend := mode if backend is None else backend) is None and sampler is None:
            backend = open_session()
        if options is None and is_options(noise):
            noise, options = None, noise
        if noise is not None:
            require_noise(noise)
        check_arguments(seed, executor)
        require_flag("track_drift", track_drift)
        if max_device_seconds is not None:
            require_positive("max_device_seconds", max_device_seconds)
        names = [field.name for field in fields(Options)]
        if unknown := sorted(tem_options.keys() - set(names)):
            raise TNNoiseError(f"TEMEstimator has no option {unknown[0]!r}. It has {names}.")
        Options(**tem_options)  # refuses bad values now
        self._options = {**tem_options, "executor": executor}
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
        if self._learner and tem_options.get("twirl") is None:
            self._options["twirl"] = True
        self._max_device_seconds = max_device_seconds
        self._seed = folder_seed(folder, seed)
        self._is_seeded = seed is not None or folder is not None
        self._ledger = Ledger(None if folder is None else Folder(folder))
        self._on_service = Destination(self._backend, self._sampler).service is not None
        self._mode = backend if is_runtime(backend, "Session") else None
        self._start_afresh()
        if options is not None:
            self.options = options

    def _start_afresh(self) -> None:
        """Also what an estimator lacks that an earlier release pickled."""
        self._runtime_options: EstimatorOptions | None = None
        self._warned: set[str] = set()
        # Noise under another rep_delay or with other pulses is other noise, with its own history.
        self._other_learners: dict[tuple, Learner] = {}
        self._learner_in_use = self._learner
        self._last_plan = LastPlan()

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
        twin._mode = self._mode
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
        state = vars(self) | {"_options": self._options | {"executor": None}}
        del state["_last_plan"], state["_mode"]
        # Another thread may add to these while they are copied.
        return state | {name: state[name].copy() for name in ("_warned", "_other_learners")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._learner, self._mode = state["_learner"], None
        self._start_afresh()
        self.__dict__.update(state)
        if not self._is_seeded:  # or else every copy would draw the same twirls
            self._seed = folder_seed(None, None)

    @property
    def backend(self) -> BackendV2 | None:
        """The backend that runs the circuits."""
        return self._backend

    @property
    def mode(self) -> Session | None:
        """The batch or session that was given, or None."""
        return self._mode

    @property
    def options(self) -> EstimatorOptions:
        """Runtime's options, which each call reads anew. A dict may be assigned too.

        ``default_precision``, ``default_shots``, ``max_execution_time``, ``environment``,
        ``execution`` and ``dynamical_decoupling`` are followed. Those of Runtime's own mitigation
        are set aside, with one warning.
        """
        if self._runtime_options is None:  # not sooner, since importing Runtime takes seconds
            self._runtime_options = as_options({"default_precision": self._default_precision})
        return self._runtime_options

    @options.setter
    def options(self, options: EstimatorOptions | Mapping[str, Any]) -> None:
        self._runtime_options = as_options(options)

    @property
    def noise(self) -> NoiseProfile | None:
        """The newest profile: the one given, or the last that was learned or updated.

        It is None until a first call has learned one.
        """
        if self._learner_in_use is None:
            return self._given
        return next(reversed(self._learner_in_use.history.profiles()), None)

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> PrimitiveJob:
        """Plan the call, submit its circuits, and return a job for the mitigated values.

        The PUBs, and the settings that measure the noise, share one job of the sampler where its
        limits allow. Beside what Qiskit's jobs have, the job has ``job_ids()``, ``usage()`` and
        ``metrics()``.

        Raises:
            TNNoiseError: Before anything is submitted, if any PUB cannot be mitigated or would
                pass ``max_overhead`` or ``max_shots``. So too if the call would pass
                ``max_device_seconds``, the sampler's ``max_execution_time``, or the time that the
                instance has left.
        """
        asked, setup = self._call(pubs, precision)
        job = pipeline.run(asked, setup, self._ledger, self._last_plan)
        self._learner_in_use = setup.learner
        return job

    def dry_run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> list[Cost]:
        """Predict each PUB's shots, device time, overhead and memory, and submit nothing.

        Shots and times include those that measure the noise, so they add up to the whole call's.
        The list prints them with their total, which is also its attribute ``total``.

        It gives the warnings that :meth:`run` would give before submitting. If the next call is
        this one, and nothing has changed, it does not compute the maps again.
        """
        return Costs(pipeline.dry_run(*self._call(pubs, precision), self._last_plan))

    @staticmethod
    def jobs_from(
        folder: str | os.PathLike,
        backend: Mode = None,
        *,
        submit: bool = False,
        sampler: BaseSamplerV2 | None = None,
        executor: Executor | None = None,
    ) -> list[PrimitiveJob]:
        """The job of each call in a folder, in order. No circuit, profile or option is needed.

        Args:
            folder: That of an earlier estimator.
            backend: None if the folder has all the shots. A ``QiskitRuntimeService``, a backend, a
                batch or a session fetches those that it lacks.
            submit: Whether to pay for the jobs that a call still needs, such as the second of two.
                A call that gave no shots at all is never submitted again: its job has failed.
            sampler: For those jobs; by default one with the options that the call had.
            executor: Computes independent maps side by side.
        """
        check_arguments(None, executor)
        require_flag("submit", submit)
        is_path = isinstance(folder, str | os.PathLike)
        if not is_path or not any(Path(folder).expanduser().glob("call-*")):
            raise TNNoiseError(
                f"{folder} holds no call of an estimator. Give the folder= that TEMEstimator had."
            )
        ledger = Ledger(Folder(folder))
        return list(Reopener(ledger, backend, sampler, executor, submits=submit).jobs())

    def _call(
        self, pubs: Iterable[EstimatorPubLike], precision: float | None
    ) -> tuple[CallInput, Setup]:
        """A call's PUBs, and the estimator's arguments as they are at this moment."""
        runtime = RuntimeChoices.of(self._runtime_options, self._given)
        if runtime.set_aside and runtime.set_aside not in self._warned:
            warnings.warn(runtime.set_aside, TNNoiseWarning, stacklevel=3)
            self._warned.add(runtime.set_aside)
        if precision is None and runtime.shots is None:
            precision = runtime.precision or self._default_precision
        default = None if precision is None else goal_of(precision).precision
        options = dict(self._options)
        executor = options.pop("executor")
        destination = Destination(self._backend, self._sampler)
        setup = Setup(
            destination=with_options(destination, runtime.for_sampler),
            options=Options(**options),
            executor=executor,
            given=self._given,
            learner=self._learner_for(runtime, destination),
            max_device_seconds=self._max_device_seconds,
            seed=self._seed,
            runtime=runtime,
        )
        return read_pubs(pubs, default, runtime.shots), setup

    def _learner_for(self, runtime: RuntimeChoices, destination: Destination) -> Learner | None:
        """A given profile has one set of conditions, and a call under others is refused."""
        rep_delay = runtime.rep_delay
        if rep_delay is not None and (
            not self._on_service or math.isclose(rep_delay, destination.rep_delay or math.inf)
        ):
            rep_delay = None
        if self._given is not None or (rep_delay is None and not runtime.decouples):
            return self._learner
        assert self._learner is not None
        fresh = replace(self._learner, history=History())
        return self._other_learners.setdefault((rep_delay, runtime.decouples), fresh)
