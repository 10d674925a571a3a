"""Compile: read the PUBs, choose the noise to plan for, and cut each circuit into its layers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real
from operator import is_not
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.providers import BackendV2

from ...channels.profile import NoiseProfile
from ...errors import TNNoiseError, require_integer
from ...execution import Destination
from ...execution.provenance import calibration_now, outdated_now
from ...execution.samplers import refreshed
from ...transpiler.dead_places import dead_places
from ...transpiler.native import Device
from ...transpiler.reading import flatten
from .. import doubts
from ..compiled import CompiledCircuit
from ..inputs.request import PubTypeError, PubValueError, Request, bind_layer_parameters, coerce_pub
from ..learning.learner import PriorNoise
from ..measurement.bases import allocate
from ..methods.rescaling import RescalingMethod
from ..observable.modified import ModifiedObservable
from ..planner import Goal
from ..resuming.stored_call import StoredCall
from .setup import Setup

# As in Qiskit's and Runtime's estimators.
DEFAULT_PRECISION = 1 / 64
# A plan counts its shots in 64 bits.
_MOST_SHOTS = 1e18


class CallInput(NamedTuple):
    """A call's checked PUBs.

    Attributes:
        tunes_layers: Whether their values set the angles of any two-qubit gates.
        shots_per_basis: What takes the place of a precision, in the PUBs that have none.
    """

    pubs: list[EstimatorPub]
    tunes_layers: bool
    shots_per_basis: int | None = None


class CompiledPub(NamedTuple):
    """One PUB on the sites of a profile. The PUBs of one circuit share it, and so their maps."""

    circuit: CompiledCircuit
    request: Request
    goal: Goal
    doubts: doubts.Doubts


class CompiledCall(NamedTuple):
    """A call's PUBs.

    Attributes:
        prior: None unless the estimator learns or tracks the noise.
        backend_now: The backend as the service reported it for this call.
    """

    pubs: list[CompiledPub]
    prior: PriorNoise | None = None
    backend_now: BackendV2 | None = None

    def check_conditions(self, destination: Destination) -> None:
        """Refuse to run the layers in another way than they ran when their noise was learned."""
        current = self.backend_now or refreshed(destination.backend)
        for pub in self.pubs[:1]:  # they share one profile
            pub.circuit.conditions.check_sampler(destination.sampler, destination.backend)
        for circuit in dict.fromkeys(pub.circuit for pub in self.pubs):
            circuit.check_gates(current)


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


def read_pubs(
    pubs: Iterable[EstimatorPubLike], precision: float | None, shots_per_basis: int | None = None
) -> CallInput:
    if isinstance(pubs, QuantumCircuit) or not isinstance(pubs, Iterable):
        raise PubValueError("Expected a list of PUBs, such as [(circuit, observable)].")
    coerced = [coerce_pub(given, precision) for given in pubs]
    for pub in coerced:
        goal_of(pub.precision)  # refuses what is no precision
    bound = list(map(bind_layer_parameters, coerced))
    return CallInput(bound, any(map(is_not, bound, coerced)), shots_per_basis)


def compile_call(asked: CallInput, setup: Setup) -> CompiledCall:
    if not asked.pubs:
        return CompiledCall([])
    backend = setup.destination.backend
    backend_now = refreshed(backend)
    circuits = {id(pub.circuit): pub.circuit for pub in asked.pubs}
    prior = cuts = None
    if setup.learner:
        clock = Device(backend).seconds
        flats = [flatten(circuit, clock) for circuit in circuits.values()]
        flats = [replace(flat, wants_decoupling=setup.runtime.decouples) for flat in flats]
        prior, cuts = setup.learner.prior(flats, backend, Device(backend_now), asked.tunes_layers)
    noise = _noise(prior, setup)
    requests = [Request.of(pub, noise.physical_qubits) for pub in asked.pubs]
    refuse_dead_qubits(requests, noise, backend_now)
    compiled = {
        key: setup.compiled(circuit, noise, cuts[index] if cuts else None)
        for index, (key, circuit) in enumerate(circuits.items())
    }
    common = _doubts_of_profile(setup)
    is_tracked = setup.learner is not None and setup.learner.tracks
    if not is_tracked:
        common |= doubts.of_age(outdated_now(noise, backend_now))
    pubs = [
        _compiled_pub(pub, compiled[id(pub.circuit)], request, common, asked.shots_per_basis)
        for pub, request in zip(asked.pubs, requests, strict=True)
    ]
    return CompiledCall(pubs, prior, backend_now)


def compile_stored(asked: CallInput, stored: StoredCall, setup: Setup) -> CompiledCall:
    """A call with the cuts that ran. It asks nothing of the backend, which may be gone."""
    if not asked.pubs:
        return CompiledCall([])
    prior, noise = stored_prior(stored, setup)
    common = _doubts_of_profile(setup)
    pubs = []
    for pub, drawn in zip(asked.pubs, (stored.later or stored).pubs, strict=True):
        circuit = setup.compiled(pub.circuit, noise, drawn.cut)
        request = Request.of(pub, noise.physical_qubits)
        pubs.append(_compiled_pub(pub, circuit, request, common, asked.shots_per_basis))
    return CompiledCall(pubs, prior)


def stored_prior(stored: StoredCall, setup: Setup) -> tuple[PriorNoise | None, NoiseProfile]:
    """The prior of a stored call, and the noise that its cuts point into."""
    prior = setup.learner.prior_of(stored.design) if setup.learner and stored.design else None
    return prior, _noise(prior, setup)


def _noise(prior: PriorNoise | None, setup: Setup) -> NoiseProfile:
    noise = setup.given if prior is None else prior.noise
    assert noise is not None
    return noise


def _doubts_of_profile(setup: Setup) -> doubts.Doubts:
    return doubts.of_given_fit(setup.given) if setup.given and not setup.learner else {}


def _compiled_pub(
    pub: EstimatorPub,
    circuit: CompiledCircuit,
    request: Request,
    common: doubts.Doubts,
    shots_per_basis: int | None,
) -> CompiledPub:
    own = doubts.of_measurements(pub.circuit, request, circuit.noise.physical_qubits)
    if pub.precision is not None or shots_per_basis is None:
        goal = goal_of(pub.precision)
    else:
        goal = goal_of(None, shots_per_basis * _num_bases(request, circuit))
    return CompiledPub(circuit, request, goal, common | own)


def _num_bases(request: Request, circuit: CompiledCircuit) -> int:
    """The most bases that the observables of one point need, without mitigation."""
    counts = [1]
    for wanted in set(map(tuple, request.by_point())):
        observables = (request.observables[k] for k in wanted)
        plain = [ModifiedObservable(own, own, 0.0, RescalingMethod()) for own in observables]
        counts.append(allocate(plain, circuit.maps.plain.readout, 0, precision=1.0).num_own)
    return max(counts)


def refuse_dead_qubits(
    requests: Sequence[Request], noise: NoiseProfile, backend: BackendV2 | None
) -> None:
    """Refuse to read qubits that are reported as dead, unless the profile has seen them since."""
    device = Device(backend)
    qubits = noise.physical_qubits
    if not (dead := dead_places((), qubits, device).qubits):
        return
    if noise.metadata.get("calibration") == calibration_now(backend, qubits):
        return
    sites = [qubits.index(qubit) for qubit in dead]
    if any(own.paulis[:, sites].any() for request in requests for own in request.observables):
        raise TNNoiseError(dead_places(noise.frozen_layers, qubits, device).message())
