"""From the PUBs of an estimator's call to its plan and cost. Nothing is drawn or stored here."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from operator import is_not
from typing import Any, NamedTuple, cast

from qiskit import QuantumCircuit
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from ..channels.profile import NoiseProfile
from ..execution import check_provenance
from ..execution.samplers import refreshed
from .call import Asked
from .inputs.options import Options
from .inputs.request import PubValueError, Request, bind_layer_parameters, coerce_pub
from .learning.learner import Learner, Prospect
from .learning.lesson import blank_pubs
from .learning.syllabus import Syllabus, Target
from .observable.fixed_cut import FixedCut
from .planner import Forecast, Goal, make_plan
from .pricing import Pricing
from .result import Cost
from .tem import TEM, goal_of


class Read(NamedTuple):
    """A call's PUBs, and whether they set the angles of any two-qubit gates."""

    pubs: list[EstimatorPub]
    tunes_layers: bool


class Draft(NamedTuple):
    """A call that is planned, but has no number and no random draws yet."""

    asked: list[Asked]
    tems: list[TEM]
    forecasts: list[Forecast]
    prospect: Prospect | None
    syllabus: Syllabus | None


def read_pubs(pubs: Iterable[Any], precision: float) -> Read:
    if isinstance(pubs, QuantumCircuit) or not isinstance(pubs, Iterable):
        raise PubValueError("Expected a list of PUBs, such as [(circuit, observable)].")
    coerced = [coerce_pub(given, precision) for given in pubs]
    for pub in coerced:
        goal_of(pub.precision)  # refuses what is no precision
    bound = list(map(bind_layer_parameters, coerced))
    return Read(bound, any(map(is_not, bound, coerced)))


def on_qubits(read: Read, physical_qubits: Sequence[int] | None) -> list[Asked]:
    """The PUBs on some qubits, or on all of their own."""
    return [
        Asked(
            pub.circuit,
            Request.of(pub, physical_qubits or range(pub.circuit.num_qubits)),
            float(pub.precision),
        )
        for pub in read.pubs
    ]


class Drafter(NamedTuple):
    """An estimator's arguments. It has a ``learner`` unless it keeps to the ``given`` profile."""

    backend: Any
    sampler: Any
    options: dict[str, Any]
    given: NoiseProfile | None
    learner: Learner | None
    max_device_seconds: float | None

    def tem(self, circuit: QuantumCircuit, noise: NoiseProfile, cut: FixedCut | None = None) -> TEM:
        return TEM._for_estimator(circuit, noise, self.backend, self.options, cut)

    def draft(self, read: Read, refuse: bool) -> Draft:
        """Plan a call. With ``refuse``, what could not run is raised, and doubts are said."""
        learner = self.learner
        circuits = {id(pub.circuit): pub.circuit for pub in read.pubs}
        if not circuits:
            return Draft([], [], [], None, None)
        prospect = None
        if learner:
            prospect = learner.prospect(list(circuits.values()), self.backend, read.tunes_layers)
        noise = prospect.noise if prospect else cast(NoiseProfile, self.given)
        if learner and not learner.tracks:
            check_provenance(noise, self.backend)
        asked = on_qubits(read, noise.physical_qubits)
        # The PUBs of one circuit share a TEM, and with it their maps.
        by_circuit = {key: self.tem(circuit, noise) for key, circuit in circuits.items()}
        tems = [by_circuit[id(pub.circuit)] for pub in asked]
        if refuse:
            self.check_conditions(tems)
        forecasts = []
        for tem, (_, request, precision) in zip(tems, asked, strict=True):
            forecasts.append(make_plan(tem._maps, request, Goal(precision)))
            if refuse:
                tem._accept(forecasts[-1])
        targets = [
            Target(tem._maps, pub.request, forecast.plan, pub.precision)
            for tem, pub, forecast in zip(tems, asked, forecasts, strict=True)
        ]
        syllabus = learner.syllabus(prospect, targets) if learner and prospect else None
        return Draft(asked, tems, forecasts, prospect, syllabus)

    @property
    def pricing(self) -> Pricing:
        max_shots = self.options.get("max_shots", Options.max_shots)
        return Pricing(self.backend, self.sampler, max_shots, self.max_device_seconds)

    def costs(self, draft: Draft) -> list[Cost]:
        _, tems, forecasts, prospect, syllabus = draft
        if prospect is None or syllabus is None or not syllabus.counts:
            return self.pricing.costs(tems, forecasts)
        learning = blank_pubs(prospect.outline, syllabus, self.backend)
        return self.pricing.costs(tems, forecasts, learning, syllabus.binding_shots)

    def check_conditions(self, tems: list[TEM]) -> None:
        """Refuse to run the layers in another way than they ran when their noise was learned."""
        if tems:  # they share one profile
            tems[0]._conditions.check_sampler(self.sampler, self.backend)
        current = refreshed(self.backend)
        for tem in dict.fromkeys(tems):
            tem._check_gates(current)
