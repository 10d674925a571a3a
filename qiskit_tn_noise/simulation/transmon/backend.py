"""The transmon simulator as a Qiskit backend."""

from __future__ import annotations

import copy
import threading
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, JobV1
from qiskit_aer import AerSimulator

from ...errors import TNNoiseError, require_integer
from ..results import Binds, experiment_result
from .calibration import (
    CROSS_RESONANCE_GATES,
    EAGLE,
    HERON,
    Calibration,
    Coupling,
    draw_calibration,
    read_calibration,
)
from .drift import Drift
from .run_format import FinishedJob, bound_values, run_options_of
from .sweeps import Sweep, SweepJob
from .target import build_target
from .values import (
    EFFECTS,
    OFF_BY_DEFAULT,
    Values,
    draw_optional_values,
    draw_values,
    replace_values,
    scale_values,
)

# One lock for all clocks, since a device that held its own could not be pickled.
_CLOCK_LOCK = threading.Lock()
_OFF = dict.fromkeys(OFF_BY_DEFAULT, 0)


class TransmonSimulator(AerSimulator):
    """A backend of transmons whose gates take time, while noise acts on every qubit.

    It shares no model with the fit, so it tests learning and mitigation as a device would. Make
    one with :meth:`heron_like`, :meth:`eagle_like` or :meth:`from_backend`. They all take:

    - ``seed``, which draws the device. It gives the same values whatever the scales. The shots
      have their own seed: the option ``seed_simulator``, or that of ``learn_noise`` and the like.
    - A scale for each of :attr:`EFFECTS`, which multiplies its usual size. 0 switches it off.
      All are 1 by default, but for ``drift``, ``memory_phases``, ``memory_noise``,
      ``error_growth`` and ``t1_dips``, which are 0.

    It runs none of Aer's engines. It derives from ``AerSimulator`` because Aer's and Runtime's
    samplers would otherwise replace it by a noise model made from its reported errors.

    Example:
        >>> device = TransmonSimulator.heron_like(4, seed=1, leakage=0, pulse_errors=5)
        >>> worse = device.with_values(t1={2: device.values["t1"][2] / 3})
    """

    #: The names of the scales.
    EFFECTS: tuple[str, ...] = tuple(EFFECTS)

    def __init__(
        self, calibration: Calibration, rng: np.random.Generator, scales: Mapping[str, float]
    ) -> None:
        usual = draw_values(calibration, rng)
        seed = int(rng.integers(2**63))
        usual |= draw_optional_values(calibration, np.random.default_rng(seed))
        values = scale_values(usual, {**_OFF, **scales})
        super().__init__(target=build_target(calibration, values))
        self.name = calibration.name
        self._calibration = calibration
        self._values = values
        self._drift = Drift(seed, float(scales.get("drift", 0)))
        self._clock = 0.0

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "memory_z" not in self._values:  # an earlier release pickled it
            optional = draw_optional_values(self._calibration, np.random.default_rng(0))
            self._values = scale_values(self._values | optional, _OFF)

    @classmethod
    def heron_like(
        cls,
        coupling: Coupling,
        *,
        seed: int | None = None,
        fractional: bool = False,
        **scales: float,
    ) -> TransmonSimulator:
        """A device with tunable couplers: ``cz`` of 68 to 88 ns, and ZZ near 4 kHz.

        Args:
            coupling: A number of qubits in a line, a ``CouplingMap``, or pairs of qubits.
            seed: Draws the device.
            fractional: Whether it also has ``rzz`` and ``rx``, at any angle.
            **scales: Factors on the usual sizes of :attr:`EFFECTS`.
        """
        rng = _generator("seed", seed)
        gates = ("cz", "rzz", "rx") if fractional else ("cz",)
        return cls(draw_calibration("transmon_heron", HERON, coupling, gates, rng), rng, scales)

    @classmethod
    def eagle_like(
        cls, coupling: Coupling, *, seed: int | None = None, gate: str = "ecr", **scales: float
    ) -> TransmonSimulator:
        """A device with fixed couplers: echoed cross-resonance of 533 ns, and ZZ near 55 kHz.

        Args:
            coupling: As in :meth:`heron_like`. The gate runs only in the listed directions; in a
                line, the lower qubit is the control.
            seed: Draws the device.
            gate: ``"ecr"`` or ``"cx"``.
            **scales: Factors on the usual sizes of :attr:`EFFECTS`.
        """
        if gate not in CROSS_RESONANCE_GATES:
            raise TNNoiseError(f'gate must be "ecr" or "cx", not {gate!r}.')
        rng = _generator("seed", seed)
        return cls(draw_calibration("transmon_eagle", EAGLE, coupling, (gate,), rng), rng, scales)

    @classmethod
    def from_backend(
        cls, backend: BackendV2, *, seed: int | None = None, **scales: float
    ) -> TransmonSimulator:
        """A device with a backend's gates, durations, lifetimes, errors and ZZ.

        Args:
            backend: Of any size, since only the qubits that a circuit uses are simulated.
            seed: Draws what the backend does not report.
            **scales: Factors on the usual sizes of :attr:`EFFECTS`.
        """
        rng = _generator("seed", seed)
        return cls(read_calibration(backend, rng), rng, scales)

    @property
    def values(self) -> Values:
        """A copy of the true values before drift, as ``values[name][qubit or coupler]``.

        Units are seconds, hertz and radians. The page on simulation lists the names.
        """
        return copy.deepcopy(self._values)

    def with_values(self, **changes: Mapping[Any, float]) -> TransmonSimulator:
        """A copy with some of :attr:`values` replaced, such as ``zz={(0, 1): 30e3}``.

        It keeps the name, the time on the clock and the reported errors, like a device that has
        changed since its calibration.
        """
        return self._changed(replace_values(self._values, changes), self._drift)

    def scaled(self, **scales: float) -> TransmonSimulator:
        """Like :meth:`with_values`, but multiplies the present size of some :attr:`EFFECTS`."""
        values = scale_values(self._values, scales)
        drift = self._drift._replace(scale=self._drift.scale * scales.get("drift", 1))
        return self._changed(values, drift)

    def _changed(self, values: Values, drift: Drift) -> TransmonSimulator:
        device = copy.copy(self)
        device._options = copy.copy(self._options)
        device._values = values
        device._drift = drift
        return device

    @property
    def clock(self) -> float:
        """Seconds since the calibration. Each job adds its device time, and you may set it."""
        return self._clock

    @clock.setter
    def clock(self, seconds: float) -> None:
        if not isinstance(seconds, Real) or not np.isfinite(float(seconds)):
            raise TNNoiseError(f"clock must be a finite number of seconds, not {seconds!r}.")
        with _CLOCK_LOCK:
            self._clock = float(seconds)

    @property
    def default_rep_delay(self) -> float:
        """The wait between shots, in seconds."""
        return self._calibration.repetition_delay

    def run(
        self,
        circuits: QuantumCircuit | Sequence[QuantumCircuit],
        parameter_binds: Sequence[Binds] | None = None,
        **run_options: Any,
    ) -> JobV1:
        """Simulate circuits, and return their finished job.

        Args:
            circuits: In the device's gates, with measurements at the end.
            parameter_binds: As in Aer: for each circuit, the values that each parameter takes.
            **run_options: ``shots``, ``memory`` and ``seed_simulator``.
        """
        circuits = list(circuits) if isinstance(circuits, Sequence) else [circuits]
        binds = parameter_binds or [{}] * len(circuits)
        if len(binds) != len(circuits):
            raise TNNoiseError("parameter_binds needs one mapping for each circuit.")
        options = run_options_of(self.options, run_options)
        shots = require_integer("shots", options["shots"])
        rng = _generator("seed_simulator", options["seed_simulator"])
        sweeps = [
            Sweep(circuit, bound_values(circuit, values), shots)
            for circuit, values in zip(circuits, binds, strict=True)
        ]
        experiments = [
            experiment_result(circuit, rows, options["memory"])
            for circuit, packed in zip(
                circuits, queue_sweeps(self, sweeps).sample(rng), strict=True
            )
            for rows in packed
        ]
        return FinishedJob(self, experiments)

    def __repr__(self) -> str:
        return f"<TransmonSimulator {self.name!r} of {self.num_qubits} qubits>"


def queue_sweeps(device: TransmonSimulator, sweeps: Sequence[Sweep]) -> SweepJob:
    """Check a job, and give it the next stretch of the device's time."""
    if device.options.noise_model is not None:
        raise TNNoiseError("The transmon simulator takes no noise_model. Use its scales.")
    job = SweepJob(sweeps, device._calibration, device._values, device._drift)
    with _CLOCK_LOCK:
        job.start = device._clock
        device._clock += job.seconds
    return job


def _generator(name: str, seed: int | None) -> np.random.Generator:
    return np.random.default_rng(seed if seed is None else require_integer(name, seed, 0))
