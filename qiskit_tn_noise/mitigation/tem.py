"""Mitigation for those who run the Sampler themselves."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import cached_property
from numbers import Real
from typing import Any, cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray
from qiskit.primitives.containers.sampler_pub import SamplerPub

from ..archive import refusing_damage
from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError, TNNoiseWarning, require_executor, require_integer
from ..execution import check_provenance, device_seconds
from ..execution.conditions import Conditions
from ..execution.cost import Pub
from ..execution.samplers import backend_of
from ..numerics.unitaries import transfer_matrices
from ..tomography.shots import Shots
from ..transpiler import LayeredCircuit, Template
from ..version_1.cut.cutting_v1 import cut_circuit as cut_as_version_1
from .analysis import evaluation
from .inputs import user_results
from .inputs.options import Options
from .inputs.request import PubTypeError, PubValueError, Request, coerce_pub
from .measurement.plan import Plan, angles_to_run
from .observable.circuit_noise import CircuitNoise
from .observable.fixed_cut import FixedCut
from .observable.maps import Maps
from .planner import Forecast, Goal, make_plan
from .result import Cost, TEMResult

# As in Qiskit's and Runtime's estimators.
DEFAULT_PRECISION = 1 / 64
# A plan counts its shots in 64 bits.
_MOST_SHOTS = 1e18
PLAN_KEY = "qiskit_tn_noise_plan"
# Far above rounding, and far below what another gate changes.
CHECKSUM_TOLERANCE = 1e-6
OTHER_CIRCUIT = (
    "The result is from the pubs() of another circuit, or of one cut into other layers. "
    "Build TEM with the circuit and layers that it was planned for."
)


class TEM:
    """Tensor-network error mitigation of one circuit.

    Args:
        circuit: A circuit on the profile's qubits. Final measurements are ignored.
        noise: The noise of its layers.
        backend: The device. The PUBs use its gates. A profile from elsewhere is refused, and so is
            one whose layers ran with other gates.
        twirl: Whether to Pauli-twirl the layers; by default the cheaper way is predicted.
        method: ``"sparse"`` for a list of Paulis on any graph. Along a chain also ``"mps"`` for
            evolving the observable back and forth, and ``"mpo"`` for the middle-out MPO.
            ``"auto"`` takes an exact method if one applies, and else tries these in turn.
        max_bond: The largest bond of a tensor network. A list may have 32 times its square.
        max_memory: The bytes that one network or list may take, which can lower that limit.
        tolerance: The relative truncation error at which a network or list stops growing.
        max_bases: The most bases to measure beyond the observables' own.
        max_overhead: The largest factor by which mitigation may raise a variance.
        max_shots: The most shots that one PUB may take.
        seed: Seeds the twirls.
        executor: Computes independent maps side by side.
        progress: Whether long work shows a progress bar.

    Raises:
        TNNoiseError: If the circuit is not unitary, leaves the profile's qubits, or has a layer
            that the profile lacks and cannot assemble.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_tn_noise import simulation
        >>> noise = simulation.realistic_noise(simulation.brickwork_layers(2), seed=1)
        >>> backend = simulation.ProfileSimulator(noise, engine="numpy")
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> from qiskit.primitives import BackendSamplerV2
        >>> tem = TEM(bell, noise, backend=backend, seed=1)
        >>> shots = BackendSamplerV2(backend=backend).run(tem.pubs("ZZ", precision=0.01)).result()
        >>> tem.mitigate(shots, ["ZZ", "ZI"]).data.evs.round(1) + 0
        array([1., 0.])
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        noise: NoiseProfile,
        *,
        backend: Any = None,
        twirl: bool | None = None,
        method: str = Options.method,
        max_bond: int = Options.max_bond,
        max_memory: float = Options.max_memory,
        tolerance: float = Options.tolerance,
        max_bases: int = Options.max_bases,
        max_overhead: float = Options.max_overhead,
        max_shots: float = Options.max_shots,
        seed: int | np.random.Generator | None = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> None:
        options = Options(
            twirl=twirl,
            method=method,
            max_bond=max_bond,
            max_memory=max_memory,
            tolerance=tolerance,
            max_bases=max_bases,
            max_overhead=max_overhead,
            max_shots=max_shots,
            progress=progress,
        )
        require_noise(noise)
        check_arguments(seed, executor)
        backend = backend_of(backend)
        check_noise(noise, backend)
        self._set_up(circuit, Maps(circuit, noise, options, backend, executor), backend, seed)

    @classmethod
    def _for_estimator(
        cls,
        circuit: QuantumCircuit,
        noise: NoiseProfile,
        backend: Any,
        options: Mapping[str, Any],
        cut: FixedCut | None = None,
    ) -> TEM:
        """From arguments that the estimator has checked, and perhaps with a cut that it stored."""
        rest = dict(options)
        executor = rest.pop("executor")
        if cut is None:
            maps = Maps(circuit, noise, Options(**rest), backend, executor)
        else:
            maps = _maps_of_cut(cut, noise, Options(**rest), executor)
        tem = cls.__new__(cls)
        tem._set_up(circuit, maps, backend, None)
        return tem

    def _set_up(self, circuit: QuantumCircuit, maps: Maps, backend: Any, seed: Any) -> None:
        self._circuit = circuit.copy()
        self._maps = maps
        self._options = maps.options
        self._backend, self._chain = backend, maps.profile.physical_qubits
        self._conditions = Conditions(maps.profile.metadata)
        self._rng = np.random.default_rng(seed)
        self._planned: list[tuple[list[bytes], Plan]] = []
        self._warned: set[str] = set()

    def pubs(
        self,
        observables: Any,
        parameter_values: Any = None,
        *,
        precision: float | None = None,
        shots: int | None = None,
    ) -> list[SamplerPub]:
        """The PUBs to run: one swept circuit, with its shots. The sampler must not twirl.

        Args:
            observables: One observable or an array, as wide as the circuit.
            parameter_values: Values that broadcast against them, as in an estimator PUB.
            precision: The standard error from shots to aim for; 1/64 by default.
            shots: In place of ``precision``, about how many shots each set of values gets.

        Raises:
            TNNoiseError: If the run would pass ``max_overhead`` or ``max_shots``.
        """
        request = self._request(observables, parameter_values)
        plan = self._accept(make_plan(self._maps, request, goal_of(precision, shots)))
        self._planned.append(([each.key for each in request.observables], plan))
        circuit = self._template.circuit.copy()
        circuit.metadata = self._label(plan)
        return [SamplerPub.coerce((circuit, self._angles(plan, self._rng), plan.shots))]

    def dry_run(
        self,
        observables: Any,
        parameter_values: Any = None,
        *,
        precision: float | None = None,
        shots: int | None = None,
    ) -> Cost:
        """Predict the shots, device time, overhead and memory of :meth:`pubs`."""
        request = self._request(observables, parameter_values)
        forecast = make_plan(self._maps, request, goal_of(precision, shots))
        pub = self._blank_pub(forecast.plan)
        seconds = device_seconds([pub], self._backend, self._conditions.rep_delay)
        return self._cost(forecast, forecast.plan.shots, seconds)

    def mitigate(
        self,
        result: Any,
        observables: Any,
        parameter_values: Any = None,
        *,
        basis: str | None = None,
    ) -> TEMResult:
        """Mitigated values and their errors. Any observable may be asked of the same shots.

        Args:
            result: The sampler's result of :meth:`pubs`. Or that of the circuit itself, measured
                in one basis, as a sampler's result, a ``BitArray`` or counts. Such shots count as
                not twirled, unless ``twirl=True``.
            observables: One observable or an array, as wide as the circuit.
            parameter_values: For the circuit itself, the values that it ran with.
            basis: For the circuit itself, the basis of each qubit, with qubit 0 rightmost; all Z
                by default. The rotations into that basis must not be part of TEM's circuit.

        Returns:
            A ``PubResult`` with ``data.evs`` and ``data.stds``, and the error budget as metadata.
        """
        registers, metadata = user_results.read_result(result, self._circuit)
        self._conditions.check_result(result, self._backend)
        plan = self._find_plan(registers, metadata, observables) if basis is None else None
        if plan is not None:
            request = self._request(observables, plan.values)
            if parameter_values is not None and not np.array_equal(
                self._request(observables, parameter_values).values, plan.values
            ):
                raise TNNoiseError("These shots ran with other parameter values. Leave them out.")
            tem = self._as_planned(request, plan, metadata)
            return tem._evaluate(request, plan, user_results.planned_shots(*registers.values()))
        request = self._request(observables, parameter_values)
        found = next(iter(registers.values()))
        if PLAN_KEY in metadata or found.size != len(request.points):
            raise TNNoiseError(
                f"The result has {found.size} settings for {len(request.points)} sets of parameter "
                "values. Pass the unchanged result of this TEM's pubs(), without basis=, or that "
                "of the circuit itself with the values it ran with."
            )
        self._check_gates(self._backend)
        measurements = self._maps.layered.measurements
        shots, read = user_results.user_shots(registers, self._circuit, measurements, self._chain)
        fixed = user_results.parse_fixed_basis(basis, self._circuit.num_qubits, self._chain) * read
        bases = [fixed[None]] * found.size
        repeats = [np.ones(1, dtype=int)] * found.size
        plan = Plan(request.values, bases, repeats, found.num_shots, bool(self._options.twirl))
        return self._evaluate(request, plan, shots, fixed)

    def _request(self, observables: Any, parameter_values: Any) -> Request:
        return Request.of(coerce_pub((self._circuit, observables, parameter_values)), self._chain)

    @cached_property
    def _template(self) -> Template:
        self._check_gates(self._backend)
        layered = self._maps.layered
        layers = layered.layers
        if self._backend is None:
            layers = [self._conditions.as_run(layer) for layer in layers]
        return Template([layers[i] for i in layered.sequence], self._chain, self._backend)

    def _check_gates(self, backend: Any) -> None:
        """Refuse a backend that would not run the layers whose noise is used as they once ran."""
        layers = self._maps.profile.layers
        known = self._maps.layered.known
        if None not in known:  # an assembled layer may draw on any of them
            layers = [layers[cast(int, index)] for index in known]
        self._conditions.check_gates(layers, self._chain, backend)

    def _accept(self, forecast: Forecast) -> Plan:
        """A plan within the limits. What will spoil its result is said before shots are spent."""
        if refusal := forecast.refusal(self._options):
            raise TNNoiseError(refusal)
        self._warn(evaluation.assembled(self._maps))
        if not forecast.settled:
            self._warn({"truncation": evaluation.unsettled(self._options)})
        if forecast.bias > 2 * forecast.precision:
            self._warn({"unmeasured": evaluation.unmeasured(forecast.bias)})
        return forecast.plan

    def _angles(self, plan: Plan, rng: np.random.Generator) -> np.ndarray:
        """The template's parameter values for every setting of a plan."""
        sheets = self._maps.layered.sheets(plan.values)
        noise = self._maps.noise(plan.twirled)
        points = zip(sheets.reshape(-1, *sheets.shape[-4:]), plan.bases, plan.repeats, strict=True)
        return np.concatenate(
            [angles_to_run(self._template, *point, noise, rng) for point in points]
        )

    def _blank_pub(self, plan: Plan) -> Pub:
        """A plan's PUB without its angles, which have no bearing on its cost."""
        return self._template.circuit, np.empty((plan.num_settings, 0)), plan.shots

    def _cost(self, forecast: Forecast, setting_shots: int, seconds: float) -> Cost:
        plan = forecast.plan
        return Cost(
            plan.num_settings * setting_shots,
            plan.num_settings,
            seconds,
            forecast.overhead,
            forecast.memory_bytes,
            plan.twirled,
            forecast.bias,
            forecast.refusal(self._options),
        )

    def _evaluate(
        self, request: Request, plan: Plan, shots: Shots, basis: np.ndarray | None = None
    ) -> TEMResult:
        result, doubts = evaluation.evaluate(self._maps, request, plan, shots, basis)
        self._warn(doubts)
        self._warned.clear()
        result.metadata["circuit_metadata"] = self._circuit.metadata
        return result

    def _warn(self, doubts: Mapping[str, str]) -> None:
        for kind in doubts.keys() - self._warned:
            self._warned.add(kind)
            warnings.warn(doubts[kind], TNNoiseWarning, stacklevel=4)

    def _label(self, plan: Plan) -> dict[str, Any]:
        return {PLAN_KEY: {**plan.to_dict(), "checksum": self._checksum(plan)}}

    def _checksum(self, plan: Plan) -> float:
        """A number that tells this circuit from another, and is safe against rounding."""
        noise = self._maps.plain
        gates = [sites[0] + ptm for layer in noise.sequence for sites, ptm in noise.gates[layer]]
        entries = [
            transfer_matrices(self._maps.layered.sheets(plan.values)),
            np.array(self._chain),
            *gates,
        ]
        flat = np.concatenate([np.ravel(part) for part in entries])
        return float(flat @ np.cos(np.arange(len(flat)) ** 1.5))

    def _as_planned(self, request: Request, plan: Plan, metadata: Mapping) -> TEM:
        """This TEM, or one with the cut of version 1 if the shots ran with that cut."""
        if PLAN_KEY not in metadata:
            return self
        with refusing_damage("The plan in the result's metadata"):
            checksum = float(metadata[PLAN_KEY]["checksum"])
        if abs(self._checksum(plan) - checksum) <= CHECKSUM_TOLERANCE:
            return self
        noise = self._maps.profile
        earlier = copy.copy(self)
        cut = cut_as_version_1(self._circuit, self._chain, noise.layers, self._backend)
        fixed = FixedCut.of(cut, request.points)
        earlier._maps = _maps_of_cut(fixed, noise, self._options, self._maps.executor)
        if abs(earlier._checksum(plan) - checksum) <= CHECKSUM_TOLERANCE:
            return earlier
        raise TNNoiseError(OTHER_CIRCUIT)

    def _find_plan(
        self, registers: Mapping[str, BitArray], metadata: Mapping, observables: Any
    ) -> Plan | None:
        """The plan that the result carries, or, where the sampler dropped it, one made here."""
        bits, *others = registers.values()

        def fits(plan: Plan) -> bool:
            shape = (bits.shape, bits.num_bits)
            return not others and shape == ((plan.num_settings,), len(self._chain))

        if PLAN_KEY in metadata:
            with refusing_damage("The plan in the result's metadata"):
                plan = Plan.from_dict(metadata[PLAN_KEY])
            if not fits(plan) or plan.values.shape[-1] != self._circuit.num_parameters:
                raise TNNoiseError(OTHER_CIRCUIT)
            return plan
        fitting = [(keys, plan) for keys, plan in self._planned if fits(plan)]
        asked = [
            plan
            for keys, plan in fitting
            if keys == [each.key for each in self._request(observables, fitting[-1][1].values)[0]]
        ]
        plans = asked or [plan for _, plan in fitting]
        if any({**p.to_dict(), "shots": 0} != {**plans[-1].to_dict(), "shots": 0} for p in plans):
            raise TNNoiseError(
                "The sampler dropped the circuit's metadata, and several calls of pubs() fit this "
                "result. Use a new TEM for each call."
            )
        return plans[-1] if plans else None


def _maps_of_cut(
    cut: FixedCut, noise: NoiseProfile, options: Options, executor: Executor | None
) -> Maps:
    maps = Maps(QuantumCircuit(max(noise.physical_qubits) + 1), noise, options, None, executor)
    maps.layered = cast(LayeredCircuit, cut)
    maps.plain = CircuitNoise.of(maps.layered, noise)
    return maps


def check_noise(noise: NoiseProfile, backend: Any) -> None:
    """Refuse a profile that is not the backend's, and warn of one that is old or fits badly."""
    if backend is not None:
        check_provenance(noise, backend)
    if noise.report is not None and noise.report.quality == "bad":
        warnings.warn(evaluation.BAD_FIT, TNNoiseWarning, stacklevel=3)


def goal_of(precision: float | None, shots: int | None = None) -> Goal:
    if shots is not None:
        if precision is not None:
            raise TNNoiseError("Give precision or shots, not both.")
        return Goal(None, require_integer("shots", shots, maximum=_MOST_SHOTS))
    if precision is None:
        return Goal(DEFAULT_PRECISION)
    if isinstance(precision, bool) or not isinstance(precision, Real):
        raise PubTypeError(f"precision must be a positive number, not {precision!r}.")
    if not 1e-9 < float(precision) < np.inf:
        raise PubValueError(f"precision must be a positive number above 1e-9, not {precision!r}.")
    return Goal(float(precision))


def require_noise(noise: Any) -> None:
    if not isinstance(noise, NoiseProfile):
        raise TNNoiseError(
            f"noise must be a NoiseProfile, not {type(noise).__name__}. "
            "Get one from learn_noise() or NoiseProfile.load()."
        )


def check_arguments(seed: Any, executor: Any) -> None:
    if seed is not None and not isinstance(seed, np.random.Generator):
        require_integer("seed", seed, 0)
    require_executor(executor)
