"""Cut a circuit into layers of two-qubit gates, with sheets of one-qubit gates between them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, Parameter, ParameterExpression
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from ...errors import TNNoiseError
from .equivalents_v1 import UNIFIED, unified
from .events_v1 import BARRIER, CatalogV1, EventV1, Run, TimelineV1
from .native_v1 import DeviceV1
from .patterns_v1 import PatternV1, Step, TrackV1, cover
from .reading_v1 import OTHER_CIRCUIT, PlacedV1, flatten, product


class LayeredCircuitV1(NamedTuple):
    """A circuit as ``sheet, layer, sheet, ..., layer, sheet``, up to a global phase."""

    device: DeviceV1
    layers: list[QuantumCircuit]  # the distinct ones; qubit i of a layer is site i
    known: list[int | None]  # for each layer, its index among the known layers
    sequence: list[int]  # the layer at each step
    parameters: tuple[Parameter, ...]
    runs: list[list[Run]]  # the circuit's own one-qubit gates, by sheet and site
    patterns: list[PatternV1]  # for each step, with the one-qubit gates that its layer brings

    def sheets(self, points: np.ndarray) -> np.ndarray:
        """The unitaries ``(points, steps + 1, sites, 2, 2)`` for ``(points, parameters)``."""
        sheets = np.empty((len(points), len(self.runs), len(self.device.chain), 2, 2), complex)
        for point, own in zip(points.tolist(), sheets, strict=True):
            values = dict(zip(self.parameters, point, strict=True))
            own[:] = [[product(_bound(g, values) for g in run) for run in row] for row in self.runs]
        for time, pattern in enumerate(self.patterns):
            sheets[:, time] = pattern.first.conj().mT @ sheets[:, time]
            sheets[:, time + 1] = sheets[:, time + 1] @ pattern.last.conj().mT
        return sheets


def _bound(gate: Instruction, values: dict[Parameter, float]) -> Instruction:
    if not gate.is_parameterized():
        return gate
    angles = (p.bind_all(values) if isinstance(p, ParameterExpression) else p for p in gate.params)
    return gate.base_class(*angles)


def cut_circuit(
    circuit: QuantumCircuit,
    chain: tuple[int, ...],
    known_layers: Sequence[QuantumCircuit],
    backend: BackendV2 | Target | None,
) -> LayeredCircuitV1:
    """Cut a circuit into a profile's layers where possible, without crossing a barrier."""
    flat, device = flatten(circuit), DeviceV1(backend, chain)
    if not flat.active <= set(chain):
        raise TNNoiseError(OTHER_CIRCUIT)
    catalog = CatalogV1(len(chain))
    known = _known_patterns(known_layers, catalog, device)
    if any(layer.name == UNIFIED for layer in known_layers):
        gates = (gate for layer in known_layers for gate in flatten(layer).operations)
        flat = unified(flat, (PlacedV1(op, tuple(chain[s] for s in sites)) for op, sites in gates))
    timeline = catalog.timeline(flat, chain, waits=True)
    patterns = _cut(timeline, known, catalog, len(known_layers))
    if any(pattern.layer >= len(known_layers) for pattern in patterns):
        bare = catalog.timeline(flat, chain, waits=False)
        if len(bare.events) < len(timeline.events):
            timeline, patterns = bare, _cut(bare, known, catalog, len(known_layers))
    new = {p.layer: catalog.layer(p.steps[0]) for p in patterns if p.layer >= len(known_layers)}
    indices = sorted({pattern.layer for pattern in patterns})
    return LayeredCircuitV1(
        device=device,
        layers=[new[index] if index in new else known_layers[index] for index in indices],
        known=[None if index in new else index for index in indices],
        sequence=[indices.index(pattern.layer) for pattern in patterns],
        parameters=tuple(circuit.parameters),
        runs=_runs(timeline, patterns),
        patterns=patterns,
    )


def _known_patterns(
    layers: Sequence[QuantumCircuit], catalog: CatalogV1, device: DeviceV1
) -> list[PatternV1]:
    """Each layer as written and as the device runs it, with its delays and without."""
    exact, loose = [], []
    for index, layer in enumerate(layers):
        native, sites = device.translate(layer), range(layer.num_qubits)
        for form in [layer] if native is layer else [layer, native]:
            full, bare = (catalog.timeline(flatten(form), sites, waits=w) for w in (True, False))
            exact.append(PatternV1.from_timeline(index, full))
            if len(bare.events) < len(full.events):
                loose.append(PatternV1.from_timeline(index, bare))
    return exact + loose


def _split_tracks(timeline: TimelineV1) -> list[TrackV1]:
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
    is_deep = any(len(pattern.steps) > 1 for pattern in known)
    if is_deep and (whole := cover(TrackV1(timeline.events, catalog.num_sites), known)):
        return whole  # a layer of several steps may have barriers inside
    by_step = {p.steps[0]: p for p in reversed(known) if len(p.steps) == 1}
    # Every stretch is planned before any new layer is known.
    steps = [step for track in _split_tracks(timeline) for step in _schedule(track, by_step)]
    identity = np.tile(np.eye(2, dtype=complex), (catalog.num_sites, 1, 1))
    for step in steps:
        if step not in by_step:
            by_step[step] = PatternV1(num_known, (step,), {}, identity, identity)
            num_known += 1
    return [by_step[step] for step in steps]


def _schedule(track: TrackV1, layers: Mapping[Step, PatternV1]) -> list[Step]:
    """The shortest schedule that was found in known layers, or else in any."""
    parallel = track.parallel_schedules()
    options = [steps for steps in parallel if set(steps) <= layers.keys()]
    if found := cover(track, [layers[step] for step in sorted(layers, key=sorted)]):
        options.append([pattern.steps[0] for pattern in found])
    # Missing layers are assembled or refused, so their number matters less than the depth.
    return min(options or parallel, key=lambda s: (len(s), len(set(s) - layers.keys())))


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
