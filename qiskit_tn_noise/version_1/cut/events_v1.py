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
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from ...errors import TNNoiseError
from ...numerics.pauli import reverse_sites
from .reading_v1 import FlatCircuitV1, PlacedV1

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


class KindV1(NamedTuple):
    """One two-qubit gate, or the delays and pulses of a wait, on sites in the gate's order."""

    operations: tuple[Instruction, ...]
    sites: tuple[int, ...]


class CatalogV1:
    """Numbers the kinds on a chain, so that several circuits and layers can be compared."""

    def __init__(self, num_sites: int) -> None:
        self.num_sites = num_sites
        self.kinds: list[KindV1] = []
        self._seen: dict[tuple, int] = {}
        self._gates: dict[tuple[str, int], list[tuple[np.ndarray, int]]] = {}

    def gate(self, operation: Instruction, sites: tuple[int, ...]) -> int:
        """The kind of a two-qubit gate. A symmetric gate is one kind in both directions."""
        if operation.is_parameterized():
            raise TNNoiseError(
                f"The two-qubit gate {operation.name!r} has an unbound parameter "
                f"({operation.params[0]}), and its noise depends on the value. Assign it first, "
                "or transpile to fixed gates such as cz, which moves it into one-qubit gates."
            )
        unitary = unitary_of(operation)
        key = (operation.name, sites, unitary.tobytes())
        if key not in self._seen:
            unitary = reverse_sites(unitary, 2) if sites[0] < sites[1] else unitary
            similar = self._gates.setdefault((operation.name, min(sites)), [])
            kind = next((k for other, k in similar if same_unitary(unitary, other)), None)
            if kind is None:
                kind = len(self.kinds)
                self.kinds.append(KindV1((operation,), sites))
                similar.append((unitary, kind))
            self._seen[key] = kind
        return self._seen[key]

    def wait(self, run: Run, site: int) -> int:
        """The kind of delays, and of any pulses between them, on one site."""
        if any(operation.is_parameterized() for operation in run):
            raise TNNoiseError(
                "A delay has an unbound duration, and its noise depends on it. Assign it first."
            )
        key = (site, *((op.name, str(op.params), getattr(op, "unit", "")) for op in run))
        if key not in self._seen:
            self._seen[key] = len(self.kinds)
            self.kinds.append(KindV1(tuple(run), (site,)))
        return self._seen[key]

    def layer(self, kinds: Iterable[int]) -> QuantumCircuit:
        """The layer that a set of kinds makes."""
        layer = QuantumCircuit(self.num_sites, name="layer")
        for operations, sites in sorted((self.kinds[k] for k in kinds), key=lambda k: k.sites):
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
    return {site: run for site, run in pulsed.items() if is_echo(run)}


def is_echo(run: Run) -> bool:
    """Whether a run is delays with pulses between them that multiply to the identity."""
    delays = [operation.name == "delay" for operation in run]
    return (
        sum(delays) >= 2
        and not all(delays)
        and not any(operation.is_parameterized() for operation in run)
        and same_unitary(product(run), np.eye(2))
    )


def unitary_of(operation: Instruction) -> np.ndarray:
    """The matrix of a bound gate, in Qiskit order."""
    try:
        matrix = operation.to_matrix() if hasattr(operation, "__array__") else Operator(operation)
    except QiskitError as error:
        raise TNNoiseError(
            f"The gate {operation.name!r} has no matrix. Give it a definition."
        ) from error
    matrix = np.asarray(matrix, dtype=complex)
    if not np.isfinite(matrix).all():
        raise TNNoiseError(f"The gate {operation.name!r} has a parameter that is not finite.")
    return matrix


def product(run: Iterable[Instruction]) -> np.ndarray:
    """The unitary of bound one-qubit operations."""
    total = np.eye(2, dtype=complex)
    for operation in run:
        if operation.name != "delay":
            total = unitary_of(operation) @ total
    return total


def same_unitary(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two unitaries are equal but for a global phase."""
    return bool(np.abs(a * (np.vdot(a, b) / len(a)) - b).max() < 1e-9)
