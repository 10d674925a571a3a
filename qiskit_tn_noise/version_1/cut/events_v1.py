"""A circuit as the events that layers are made of, with one-qubit gates in between.

An event is a two-qubit gate, a wait on one qubit, or a barrier. Equal gates or waits at the same
place are one *kind*, and a layer is a set of kinds on different sites.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction

from ...errors import TNNoiseError
from .reading_v1 import OTHER_CIRCUIT, FlatCircuitV1, PlacedV1, product, same_unitary, unitary_of

BARRIER = -1

#: One-qubit operations on one site, in time order.
Run = list[Instruction]


class EventV1(NamedTuple):
    """A kind or ``BARRIER`` on some sites, and the one-qubit gates before it on each."""

    kind: int
    sites: tuple[int, ...]
    before: tuple[Run, ...]


class TimelineV1(NamedTuple):
    """A circuit's events in time order, and the one-qubit gates after each site's last."""

    events: list[EventV1]
    after: list[Run]


class CatalogV1:
    """Numbers the kinds on a chain, so that several circuits and layers can be compared."""

    def __init__(self, num_sites: int) -> None:
        self.num_sites = num_sites
        # Each kind's operations, and its sites in the gate's order.
        self._kinds: list[tuple[Run, tuple[int, ...]]] = []
        self._waits: dict[tuple, int] = {}
        self._gates: dict[tuple[str, int], list[tuple[np.ndarray, int]]] = {}

    def gate(self, operation: Instruction, sites: tuple[int, ...]) -> int:
        """The kind of a two-qubit gate. A symmetric gate is one kind in both directions."""
        if abs(sites[0] - sites[1]) != 1:
            raise TNNoiseError(OTHER_CIRCUIT)
        unitary = unitary_of(operation, swapped=sites[0] < sites[1])
        similar = self._gates.setdefault((operation.name, min(sites)), [])
        for other, kind in similar:
            if same_unitary(unitary, other):
                return kind
        similar.append((unitary, len(self._kinds)))
        self._kinds.append(([operation], sites))
        return len(self._kinds) - 1

    def wait(self, run: Run, site: int) -> int:
        """The kind of delays, and of any pulses between them, on one site."""
        key = (site, *((op.name, str(op.params), getattr(op, "unit", "")) for op in run))
        if key not in self._waits:
            self._waits[key] = len(self._kinds)
            self._kinds.append((run, (site,)))
        return self._waits[key]

    def layer(self, kinds: Iterable[int]) -> QuantumCircuit:
        """The layer that a set of kinds makes."""
        layer = QuantumCircuit(self.num_sites, name="layer")
        for operations, sites in sorted((self._kinds[k] for k in kinds), key=lambda k: k[1]):
            for operation in operations:
                layer.append(operation, sites)
        return layer

    def timeline(self, flat: FlatCircuitV1, chain: Sequence[int], *, waits: bool) -> TimelineV1:
        """The events of a circuit. Without ``waits``, or as padding, delays are left out."""
        site_of = {qubit: site for site, qubit in enumerate(chain)}
        needed = {site_of[qubit] for qubit in flat.active}
        stretches: list[list[PlacedV1]] = [[]]
        for operation, qubits in flat.operations:
            sites = tuple(site_of[qubit] for qubit in qubits if qubit in site_of)
            if operation.name == "barrier" and needed <= set(sites):
                stretches[-1].append(PlacedV1(operation, tuple(range(self.num_sites))))
                stretches.append([])
            elif sites:
                stretches[-1].append(PlacedV1(operation, sites))
        events = []
        pending: list[Run] = [[] for _ in chain]

        def add(kind: int, sites: tuple[int, ...]) -> None:
            events.append(EventV1(kind, sites, tuple(pending[site] for site in sites)))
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
        return TimelineV1(events, pending)


def _echoes(stretch: Sequence[PlacedV1]) -> dict[int, Run]:
    """The decoupling sequences on the idle sites of a stretch that is one bare layer."""
    runs: dict[int, Run] = {}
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
    return {site: run for site, run in pulsed.items() if _is_echo(run)}


def _is_echo(run: Run) -> bool:
    """Whether a run with pulses has them between delays, and they multiply to the identity."""
    return (
        sum(operation.name == "delay" for operation in run) >= 2
        and not any(operation.is_parameterized() for operation in run)
        and same_unitary(product(run), np.eye(2))
    )
