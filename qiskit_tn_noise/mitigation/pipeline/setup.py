"""What an estimator was given, and every step of a call may need."""

import math
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from qiskit import QuantumCircuit

from ...channels.profile import NoiseProfile
from ...execution import Destination
from ...layers import Cut
from ...runs import Limits
from ..compiled import CompiledCircuit
from ..inputs.options import Options
from ..inputs.runtime_options import RuntimeChoices
from ..learning.learner import Learner


@dataclass(frozen=True, kw_only=True)
class Setup:
    """An estimator's arguments. It has a ``learner`` unless it keeps to the ``given`` profile."""

    destination: Destination
    options: Options
    executor: Executor | None
    given: NoiseProfile | None
    learner: Learner | None
    max_device_seconds: float | None
    seed: int
    runtime: RuntimeChoices

    @property
    def limits(self) -> Limits:
        shorten = "Ask for a coarser precision or fewer values"
        seconds, name = self.max_device_seconds, "max_device_seconds"
        # Runtime's estimator has one job for a call, so its limit on a job is one on the call.
        if self.runtime.max_seconds and self.runtime.max_seconds < (seconds or math.inf):
            seconds, name = self.runtime.max_seconds, "max_execution_time"
        return Limits(self.destination, seconds, shorten, name)

    def compiled(
        self, circuit: QuantumCircuit, noise: NoiseProfile, cut: Cut | None
    ) -> CompiledCircuit:
        backend = self.destination.backend
        return CompiledCircuit(circuit, noise, backend, self.options, self.executor, cut)

    def one_call_at_a_time(self) -> AbstractContextManager:
        """While calls are planned, so that two threads do not both learn one layer."""
        return self.learner.history.lock if self.learner else nullcontext()
