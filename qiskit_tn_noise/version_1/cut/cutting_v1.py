"""Cut a circuit into layers of two-qubit gates, with sheets of one-qubit gates between them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, Parameter, ParameterExpression

from ...errors import TNNoiseError
from ...transpiler.native import Device
from .equivalents_v1 import UNIFIED, two_qubit_gates, unified
from .events_v1 import BARRIER, CatalogV1, EventV1, Run, TimelineV1, unitary_of
from .patterns_v1 import PatternV1, cover
from .reading_v1 import PlacedV1, flatten
from .tracks import Step, TrackV1


@dataclass(frozen=True, eq=False, repr=False)
class LayeredCircuitV1:
    """A circuit as ``sheet, layer, sheet, ..., layer, sheet``, up to a global phase.

    Attributes:
        physical_qubits: The circuit's qubit at each site of the chain.
        layers: The distinct layers. Qubit i of a layer is site i.
        known: For each layer, its index among the known layers, or None.
        sequence: The index of the layer at each step.
        parameters: The circuit's parameters, in the order that :meth:`sheets` takes them.
        measurements: The physical qubit that each classical bit read at the end.
        runs: The circuit's own one-qubit gates, by sheet and site.
        patterns: For each step, the one-qubit gates that its layer brings along.
    """

    physical_qubits: tuple[int, ...]
    layers: list[QuantumCircuit]
    known: list[int | None]
    sequence: list[int]
    parameters: tuple[Parameter, ...]
    measurements: dict[int, int]
    runs: list[list[Run]]
    patterns: list[PatternV1]

    def sheets(self, values: np.ndarray) -> np.ndarray:
        """The one-qubit unitaries before each layer and after the last.

        Args:
            values: Shape ``(..., len(parameters))``.

        Returns:
            Shape ``(..., len(sequence) + 1, sites, 2, 2)``.
        """
        batch = values.shape[:-1]
        rows = [
            dict(zip(self.parameters, values[at].tolist(), strict=True)) for at in np.ndindex(batch)
        ]
        sheets = np.empty((len(rows), len(self.runs), len(self.physical_qubits), 2, 2), complex)
        for time, site in np.ndindex(sheets.shape[1:3]):
            total = np.eye(2, dtype=complex)
            for gate in self.runs[time][site]:
                total = _matrices(gate, rows) @ total
            sheets[:, time, site] = total
        for time, pattern in enumerate(self.patterns):
            sheets[:, time] = pattern.first.conj().mT @ sheets[:, time]
            sheets[:, time + 1] = sheets[:, time + 1] @ pattern.last.conj().mT
        return sheets.reshape(*batch, *sheets.shape[1:])


def _matrices(gate: Instruction, rows: Sequence[dict[Parameter, float]]) -> np.ndarray:
    if not gate.is_parameterized():
        return unitary_of(gate)
    matrices = np.empty((len(rows), 2, 2), dtype=complex)
    for index, row in enumerate(rows):
        angles = (p.bind_all(row) if isinstance(p, ParameterExpression) else p for p in gate.params)
        matrices[index] = unitary_of(gate.base_class(*angles))
    return matrices


def cut_circuit(
    circuit: QuantumCircuit,
    chain: tuple[int, ...],
    known_layers: Sequence[QuantumCircuit],
    backend: Any,
) -> LayeredCircuitV1:
    """Cut a circuit into a profile's layers where possible, without crossing a barrier."""
    flat, device = flatten(circuit), Device.of(backend)
    if not flat.active <= set(chain):
        raise TNNoiseError(f"The circuit leaves the profile's qubits {list(chain)}.")
    catalog = CatalogV1(len(chain))
    known = known_patterns(known_layers, chain, catalog, device)
    if any(layer.name == UNIFIED for layer in known_layers):
        gates = (gate for layer in known_layers for gate in two_qubit_gates(flatten(layer)))
        flat = unified(flat, (PlacedV1(op, (chain[a], chain[b])) for op, (a, b) in gates))
    timeline = catalog.timeline(flat, chain, waits=True)
    patterns = _cut(timeline, known, catalog, len(known_layers))
    if any(pattern.layer >= len(known_layers) for pattern in patterns):
        bare = catalog.timeline(flat, chain, waits=False)
        if len(bare.events) < len(timeline.events):
            timeline, patterns = bare, _cut(bare, known, catalog, len(known_layers))
    used = {pattern.layer: pattern for pattern in patterns}
    indices = sorted(used)
    return LayeredCircuitV1(
        physical_qubits=chain,
        layers=[
            known_layers[i] if i < len(known_layers) else catalog.layer(used[i].steps[0])
            for i in indices
        ],
        known=[i if i < len(known_layers) else None for i in indices],
        sequence=[indices.index(pattern.layer) for pattern in patterns],
        parameters=tuple(circuit.parameters),
        measurements=flat.measurements,
        runs=_runs(timeline, patterns),
        patterns=patterns,
    )


def known_patterns(
    layers: Sequence[QuantumCircuit], chain: Sequence[int], catalog: CatalogV1, device: Device
) -> list[PatternV1]:
    """Each layer as written and as the device runs it, with its delays and without."""
    exact, loose = [], []
    for index, layer in enumerate(layers):
        if layer.num_qubits != len(chain):
            raise TNNoiseError(
                f"Known layer {index} has {layer.num_qubits} qubits, but the chain {list(chain)} "
                f"has {len(chain)}. Give the physical_qubits that it was learned on."
            )
        native = device.translate(layer, chain)
        for form in [layer] if native is layer else [layer, native]:
            flat = flatten(form)
            full, bare = (catalog.timeline(flat, range(len(chain)), waits=w) for w in (True, False))
            exact.append(PatternV1.from_timeline(index, full, catalog))
            if len(bare.events) < len(full.events):
                loose.append(PatternV1.from_timeline(index, bare, catalog))
    return exact + loose


def split_tracks(timeline: TimelineV1) -> list[TrackV1]:
    """The stretches between barriers across the whole chain."""
    width = len(timeline.after)
    stretches: list[list[EventV1]] = [[]]
    for event in timeline.events:
        if event.kind == BARRIER and len(event.sites) == width:
            stretches.append([])
        else:
            stretches[-1].append(event)
    return [TrackV1(events, width) for events in stretches if events]


def _cut(
    timeline: TimelineV1, known: Sequence[PatternV1], catalog: CatalogV1, num_known: int
) -> list[PatternV1]:
    """The pattern of each step. New layers are numbered from ``num_known``."""
    if any(len(pattern.steps) > 1 for pattern in known) and (
        whole := cover(TrackV1(timeline.events, catalog.num_sites), known)
    ):
        return whole  # a layer of several steps may have barriers inside
    by_step = {p.steps[0]: p for p in reversed(known) if len(p.steps) == 1}
    tracks = split_tracks(timeline)
    covers = [_cover_briefly(track, by_step) for track in tracks]
    rest = [track for track, steps in zip(tracks, covers, strict=True) if steps is None]
    # Missing layers are assembled or refused, so their number matters less than the depth.
    planned = [
        min(track.parallel_schedules(), key=lambda s: (len(s), len(set(s) - by_step.keys())))
        for track in rest
    ]
    identity = np.tile(np.eye(2, dtype=complex), (catalog.num_sites, 1, 1))
    patterns = []
    for steps in covers:
        for step in planned.pop(0) if steps is None else steps:
            if step not in by_step:
                by_step[step] = PatternV1(num_known, (step,), {}, identity, identity)
                num_known += 1
            patterns.append(by_step[step])
    return patterns


def _cover_briefly(track: TrackV1, layers: Mapping[Step, PatternV1]) -> list[Step] | None:
    if not layers:
        return None
    options = [steps for steps in track.parallel_schedules() if set(steps) <= layers.keys()]
    if (found := track.cover(layers)) is not None:
        options.append(found)
    return min(options, key=len, default=None)


def _runs(timeline: TimelineV1, patterns: Sequence[PatternV1]) -> list[list[Run]]:
    """Put each one-qubit gate into the last sheet before the next event on its site."""
    width = len(timeline.after)
    track = TrackV1(timeline.events, width)
    runs: list[list[Run]] = [[[] for _ in range(width)] for _ in range(len(patterns) + 1)]
    position, barriers = track.advance((0,) * width, ())
    for _, sites, before in (track.events[index] for index in barriers):
        for site, run in zip(sites, before, strict=True):
            runs[0][site] += run
    for time, pattern in enumerate(patterns):
        passed = []
        for step in pattern.steps:
            ready = track.ready_kinds(position)
            indices = [ready[kind] for kind in step]
            position, barriers = track.advance(position, indices)
            passed += indices + barriers
        remaining = Counter(site for step in pattern.steps for k in step for site in track.sites[k])
        begun: set[int] = set()
        for kind, sites, before in (track.events[index] for index in passed):
            for site, run in zip(sites, before, strict=True):
                if not remaining[site]:
                    runs[time + 1][site] += run
                elif site not in begun:  # gates between the layer's events are the layer's own
                    runs[time][site] += run
                if kind != BARRIER:
                    begun.add(site)
                    remaining[site] -= 1
    for site, run in enumerate(timeline.after):
        runs[-1][site] += run
    return runs
