"""A circuit as the events that layers are made of, with one-qubit gates in between.

An event is a two-qubit gate, a wait on one qubit, or a barrier. Equal gates or waits at the same
place are one *kind*, and a layer is a set of kinds on different sites.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction

from ..errors import TNNoiseError
from ..layers.definitions import is_standard, is_unbound, same_unitary
from ..layers.gates import OneQubitRun, Placed, generic_unitary, in_site_order, unitary_of
from ..layers.layer import Layer, check_delay
from ..layers.storage import STANDS_FOR_EQUIVALENTS, UNIFIED_NAME
from ..numerics.graph import Graph, Sites
from ..numerics.pauli import reverse_sites
from .padding import is_echo
from .reading import FlatCircuit

BARRIER = -1


class Event(NamedTuple):
    """A kind or ``BARRIER`` on some sites, and the one-qubit gates before it on each."""

    kind: int
    sites: tuple[int, ...]
    before: tuple[OneQubitRun, ...]


class Timeline(NamedTuple):
    """A circuit's events in time order, and the one-qubit gates after each site's last."""

    events: list[Event]
    after: list[OneQubitRun]
    graph: Graph


class Kind(NamedTuple):
    """One two-qubit gate, or the delays and pulses of a wait, on sites in the gate's order."""

    operations: tuple[Instruction, ...]
    sites: tuple[int, ...]


class GateCatalog:
    """Numbers the kinds on a graph, so that several circuits and layers can be compared.

    Args:
        graph: The sites and couplers.
        takes_unbound: Whether events may have free parameters. Their layers cannot be learned.
    """

    def __init__(self, graph: Graph, *, takes_unbound: bool = False) -> None:
        self._takes_unbound = takes_unbound
        self.graph = graph
        self.num_sites = graph.num_sites
        self.kinds: list[Kind] = []
        self._seen: dict[tuple, int] = {}
        self._gates: dict[tuple[str, Sites], list[tuple[np.ndarray, int]]] = {}

    def gate(self, operation: Instruction, sites: tuple[int, ...]) -> int:
        """The kind of a two-qubit gate. A symmetric gate is one kind in both directions."""
        if is_unbound(operation):
            return self._unbound_gate(operation, sites)
        unitary = unitary_of(operation)
        key = (operation.name, sites, unitary.tobytes())
        if key not in self._seen:
            unitary = in_site_order(unitary, sites)
            similar = self._gates.setdefault((operation.name, tuple(sorted(sites))), [])
            kind = next((k for other, k in similar if same_unitary(unitary, other)), None)
            if kind is None:
                kind = len(self.kinds)
                self.kinds.append(Kind((operation,), sites))
                similar.append((unitary, kind))
            self._seen[key] = kind
        return self._seen[key]

    def _unbound_gate(self, operation: Instruction, sites: tuple[int, ...]) -> int:
        if not self._takes_unbound:
            raise TNNoiseError(
                f"The two-qubit gate {operation.name!r} has an unbound parameter "
                f"({operation.params[0]}), and its noise depends on the value. Assign it first, "
                "or transpile to fixed gates such as cz, which moves it into one-qubit gates. "
                "transpile_to_chain does so for a backend that has no gate with an angle."
            )
        place = tuple(sorted(sites)) if _is_symmetric(operation) else sites
        return self._number((operation.name, place, *operation.params), Kind((operation,), sites))

    def wait(self, run: OneQubitRun, site: int) -> int:
        """The kind of delays, and of any pulses between them, on one site."""
        if not self._takes_unbound and any(map(is_unbound, run)):
            raise TNNoiseError(
                "A delay has an unbound duration, and its noise depends on it. Assign it first."
            )
        key = (site, *((op.name, str(op.params), getattr(op, "unit", "")) for op in run))
        return self._number(key, Kind(tuple(run), (site,)))

    def _number(self, key: tuple, kind: Kind) -> int:
        if key not in self._seen:
            self._seen[key] = len(self.kinds)
            self.kinds.append(kind)
        return self._seen[key]

    def layer(self, kinds: Iterable[int], *, stands_for_equivalents: bool = False) -> Layer:
        """The layer that a set of kinds makes."""
        layer = QuantumCircuit(self.num_sites, name="layer")
        if stands_for_equivalents:
            layer.name = UNIFIED_NAME
            layer.metadata[STANDS_FOR_EQUIVALENTS] = True
        for operations, sites in sorted((self.kinds[k] for k in kinds), key=lambda k: k.sites):
            for operation in operations:
                check_delay(operation)
                layer.append(operation, sites)
        return Layer(layer)

    def timeline(self, flat: FlatCircuit, chain: Sequence[int], *, waits: bool) -> Timeline:
        """The events of a circuit. Without ``waits``, or as padding, delays are left out."""
        site_of = {qubit: site for site, qubit in enumerate(chain)}
        needed = {site_of[qubit] for qubit in flat.active}
        stretches: list[list[Placed]] = [[]]
        for operation, qubits in flat.operations:
            sites = tuple(site_of[qubit] for qubit in qubits if qubit in site_of)
            if operation.name == "barrier" and needed <= set(sites):
                stretches[-1].append(Placed(operation, tuple(range(self.num_sites))))
                stretches.append([])
            elif sites:
                stretches[-1].append(Placed(operation, sites))
        events = []
        pending: list[OneQubitRun] = [[] for _ in chain]

        def add(kind: int, sites: tuple[int, ...]) -> None:
            events.append(Event(kind, sites, tuple(pending[site] for site in sites)))
            for site in sites:
                pending[site] = []

        for stretch in stretches:
            echoes = _echoes(stretch) if waits else {}
            for site, run in echoes.items():
                add(self.wait(run, site), (site,))
            for operation, sites in stretch:
                if operation.name == "barrier":
                    add(BARRIER, sites)
                elif len(sites) == 2:
                    add(self.gate(operation, sites), sites)
                elif sites[0] in echoes:
                    continue
                elif operation.name != "delay":
                    pending[sites[0]].append(operation)
                elif waits and not flat.scheduled and operation.params[0] != 0:
                    add(self.wait([operation], sites[0]), sites)
        return Timeline(events, pending, self.graph)


def _is_symmetric(gate: Instruction) -> bool:
    """Whether a two-qubit gate is known to be the same in both directions, at any angles."""
    if not is_standard(gate):
        return False
    unitary = generic_unitary(gate)
    return same_unitary(unitary, reverse_sites(unitary, 2))


def _echoes(stretch: Sequence[Placed]) -> dict[int, OneQubitRun]:
    """The decoupling sequences on the idle sites of a stretch that is one bare layer."""
    runs: dict[int, OneQubitRun] = {}
    busy: list[int] = []
    for operation, sites in stretch:
        if operation.name == "barrier":
            continue
        if len(sites) == 2:
            busy += sites
        else:
            runs.setdefault(sites[0], []).append(operation)
    pulsed = {site: run for site, run in runs.items() if any(op.name != "delay" for op in run)}
    if not busy or len(busy) > len(set(busy)) or pulsed.keys() & set(busy):
        return {}
    return {site: run for site, run in pulsed.items() if is_echo(run)}
