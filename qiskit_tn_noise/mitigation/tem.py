"""Mitigation for those who run the Sampler themselves."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray
from qiskit.primitives.containers import ObservablesArrayLike
from qiskit.primitives.containers.sampler_pub import SamplerPub

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError
from ..execution.provenance import check_provenance, outdated_for_result, outdated_now
from ..execution.samplers import Mode, backend_of, refreshed
from ..runs.items import workload_of
from ..tomography.shots import Shots
from . import doubts, labels
from .choosing import evaluate_pub, plan_pub
from .compiled import CompiledCircuit
from .inputs import user_results
from .inputs.options import Options, check_arguments, require_noise
from .inputs.request import ParameterValues, Request, coerce_pub
from .measurement.plan import Plan
from .pipeline.compiling import CompiledPub, goal_of, refuse_dead_qubits
from .pipeline.planning import cost_of
from .pipeline.reach import has_many_values, least_costs, require_in_reach
from .planner import Goal
from .result import Cost, TEMResult
from .resuming.migration import version_1_cut
from .retired import restore_names

restore_names()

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
            ``"amplified"`` needs no map: the device runs with more noise, and the values are
            extrapolated to none. ``"auto"`` takes an exact map if one applies, then tries the
            others in turn, and amplifies where none settles and that pays.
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
        backend: Mode = None,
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
        device = backend_of(backend)
        outdated = None if device is None else check_provenance(noise, device)
        doubts.warn_of([doubts.of_given_fit(noise)])
        self._compiled = CompiledCircuit(circuit, noise, device, options, executor)
        self._compiled.conditions.check_sampler(None, device)
        self._rng = np.random.default_rng(seed)
        # The observables and the plan of each call of pubs(), for a sampler that drops metadata.
        self._planned: list[tuple[list[bytes], Plan]] = []
        self._warned = doubts.of_age(outdated)

    def __getstate__(self) -> dict[str, Any]:
        """The arguments, and not what was computed from them."""
        own = self._compiled
        arguments = own.circuit, own.noise, own.backend, own.options, own.executor
        return {"arguments": arguments, "_rng": self._rng, "_planned": self._planned}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (arguments := state.get("arguments")) is None:  # an earlier release kept everything
            maps = state["_maps"]
            arguments = state["_circuit"], maps.profile, state["_backend"], maps.options
        self._compiled = CompiledCircuit(*arguments)
        self._rng = state["_rng"]
        self._planned = state["_planned"]
        self._warned = {}

    def pubs(
        self,
        observables: ObservablesArrayLike,
        parameter_values: ParameterValues = None,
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
            TNNoiseError: If the run would pass ``max_overhead`` or ``max_shots``, or would read a
                qubit that the backend reports as dead.
        """
        compiled = self._compiled
        pub = self._pub(observables, parameter_values, goal_of(precision, shots))
        require_in_reach([pub], None)
        forecast = plan_pub(compiled, pub.request, pub.goal, compiled.conditions.rep_delay)
        if refusal := forecast.refusal(compiled.options):
            raise TNNoiseError(refusal)
        doubts.warn_of([pub.doubts | forecast.warnings], [self._warned])
        self._warned |= pub.doubts | forecast.warnings
        plan, angles = compiled.draw(pub.request, forecast.plan, self._rng)
        self._planned.append(([each.key for each in pub.request.observables], plan))
        circuit = compiled.template_for(plan).circuit.copy()
        circuit.metadata = labels.label(compiled, plan)
        return [SamplerPub.coerce((circuit, np.asarray(angles), plan.shots))]

    def dry_run(
        self,
        observables: ObservablesArrayLike,
        parameter_values: ParameterValues = None,
        *,
        precision: float | None = None,
        shots: int | None = None,
    ) -> Cost:
        """Predict the shots, device time, overhead and memory of :meth:`pubs`, and its warnings."""
        compiled = self._compiled
        pub = self._pub(observables, parameter_values, goal_of(precision, shots))
        if has_many_values([pub]) and (least := least_costs([pub], None)):
            return least[0]
        forecast = plan_pub(compiled, pub.request, pub.goal, compiled.conditions.rep_delay)
        doubts.warn_of([pub.doubts | forecast.warnings], [self._warned])
        item = compiled.blank_item(forecast.plan)
        price = workload_of([item], compiled.backend, compiled.conditions.rep_delay).price()
        return cost_of(forecast, compiled, price)

    def mitigate(
        self,
        result: user_results.SampledResult,
        observables: ObservablesArrayLike,
        parameter_values: ParameterValues = None,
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
        compiled = self._compiled
        registers, metadata = user_results.read_result(result, compiled.circuit)
        compiled.conditions.check_result(result, compiled.backend)
        outdated = doubts.of_age(outdated_for_result(compiled.noise, compiled.backend, result))
        plan = self._find_plan(registers, metadata, observables) if basis is None else None
        if plan is not None:
            request = self._request(observables, plan.values)
            if parameter_values is not None and not np.array_equal(
                self._request(observables, parameter_values).values, plan.values
            ):
                raise TNNoiseError("These shots ran with other parameter values. Leave them out.")
            shots = user_results.planned_shots(*registers.values())
            as_planned = self._as_planned(request, plan, metadata)
            return self._evaluate(as_planned, request, plan, shots, outdated)

        request = self._request(observables, parameter_values)
        found = next(iter(registers.values()))
        if labels.PLAN_KEY in metadata or found.size != len(request.points):
            raise TNNoiseError(
                f"The result has {found.size} settings for {len(request.points)} sets of parameter "
                "values. Pass the unchanged result of this TEM's pubs(), without basis=, or that "
                "of the circuit itself with the values it ran with."
            )
        compiled.check_gates(compiled.backend)
        circuit = compiled.circuit
        qubits = compiled.noise.physical_qubits
        shots, read = user_results.user_shots(registers, circuit, compiled.cut.measurements, qubits)
        fixed = user_results.parse_fixed_basis(basis, circuit.num_qubits, qubits) * read
        bases = [fixed[None]] * found.size
        repeats = [np.ones(1, dtype=int)] * found.size
        plan = Plan(request.values, bases, repeats, found.num_shots, bool(compiled.options.twirl))
        return self._evaluate(compiled, request, plan, shots, outdated, fixed)

    def _request(
        self, observables: ObservablesArrayLike, parameter_values: ParameterValues
    ) -> Request:
        pub = coerce_pub((self._compiled.circuit, observables, parameter_values))
        return Request.of(pub, self._compiled.noise.physical_qubits)

    def _doubts_of(self, request: Request) -> doubts.Doubts:
        compiled = self._compiled
        return doubts.of_measurements(compiled.circuit, request, compiled.noise.physical_qubits)

    def _pub(
        self, observables: ObservablesArrayLike, parameter_values: ParameterValues, goal: Goal
    ) -> CompiledPub:
        """With what would spoil its result, on the backend as it is reported now."""
        compiled = self._compiled
        request = self._request(observables, parameter_values)
        found = self._doubts_of(request) | doubts.of_upload(compiled)
        if (backend_now := refreshed(compiled.backend)) is not None:
            refuse_dead_qubits([request], compiled.noise, backend_now)
            found |= doubts.of_age(outdated_now(compiled.noise, backend_now))
        return CompiledPub(compiled, request, goal, found)

    def _evaluate(
        self,
        compiled: CompiledCircuit,
        request: Request,
        plan: Plan,
        shots: Shots,
        outdated: doubts.Doubts,
        basis: np.ndarray | None = None,
    ) -> TEMResult:
        result, found = evaluate_pub(compiled, request, plan, shots, basis)
        own = outdated | self._doubts_of(request)
        result.metadata["notes"] += own.values()
        result.metadata["circuit_metadata"] = compiled.circuit.metadata
        doubts.warn_of([own | found], [self._warned])
        # The profile's age is said once, and all else once for each run.
        self._warned = doubts.of_age((self._warned | outdated).get(doubts.OUTDATED))
        return result

    def _as_planned(self, request: Request, plan: Plan, metadata: Mapping) -> CompiledCircuit:
        """The circuit as it was cut for these shots, which may have been by version 1."""
        compiled = self._compiled
        if labels.PLAN_KEY not in metadata or labels.is_label_of(compiled, plan, metadata):
            return compiled
        _, cut = version_1_cut(compiled.circuit, compiled.noise, compiled.backend, request.points)
        earlier = compiled.with_noise(compiled.noise, cut)
        if labels.is_label_of(earlier, plan, metadata):
            return earlier
        raise TNNoiseError(OTHER_CIRCUIT)

    def _find_plan(
        self,
        registers: Mapping[str, BitArray],
        metadata: Mapping,
        observables: ObservablesArrayLike,
    ) -> Plan | None:
        """The plan that the result carries, or, where the sampler dropped it, one made here."""
        bits, *others = registers.values()

        def fits(plan: Plan) -> bool:
            shape = (bits.shape, bits.num_bits)
            return not others and shape == ((plan.num_settings,), self._compiled.noise.num_qubits)

        if labels.PLAN_KEY in metadata:
            plan = labels.plan_in(metadata)
            if not fits(plan) or plan.values.shape[-1] != self._compiled.circuit.num_parameters:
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
