"""Cut a circuit into layers of two-qubit gates, with sheets of one-qubit gates between them."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from qiskit import QuantumCircuit

from ..errors import TNNoiseWarning
from ..layers import Layer
from ..layers.cut import Cut, SheetGates
from ..layers.gates import OneQubitRun
from ..numerics.graph import Graph, Sites
from .commuting import can_reorder, in_rounds
from .equivalents import learned_gates, unified
from .events import BARRIER, GateCatalog, Timeline
from .finding import gate_graph, read_on_sites
from .native import Device, DeviceLike
from .patterns import Pattern, cover, known_patterns
from .reading import FlatCircuit
from .scheduling import EventQueues, Moment, schedule, split_tracks


def cut_circuit(
    circuit: QuantumCircuit,
    *,
    physical_qubits: Sequence[int] | None = None,
    known_layers: Sequence[Layer] = (),
    backend: DeviceLike = None,
) -> Cut:
    """Read a circuit, find its sites unless ``physical_qubits`` names them, and cut it."""
    device = Device.of(backend)
    (flat,), chain = read_on_sites([circuit], physical_qubits, device)
    return cut_flat(flat, chain, known_layers, device)


def cut_flat(
    flat: FlatCircuit,
    chain: tuple[int, ...],
    known_layers: Sequence[Layer],
    device: Device,
    *,
    keep_delays: bool = False,
    for_pinning: bool = False,
) -> Cut:
    """Cut a circuit into as few distinct layers as can be found, without crossing a barrier.

    Args:
        flat: The circuit, which keeps to the sites' qubits.
        chain: The qubit of each site.
        known_layers: Layers on those sites to cut into where possible.
        device: Known layers are also recognised in its own gates.
        keep_delays: Whether delays that the known layers lack make new layers, or are left out.
        for_pinning: Whether the cut only rewrites the circuit. Its layers may then have free
            parameters, and commuting gates are sorted on a chain too. Other cuts keep a chain's
            order, because stored experiments and the results of ``TEM.pubs`` are recognised by it.
    """
    learned = [layer.couplers for layer in known_layers if layer.num_qubits == len(chain)]
    graph = gate_graph([flat], chain, (pair for pairs in learned for pair in pairs))
    catalog = GateCatalog(graph, takes_unbound=for_pinning)
    known = known_patterns(known_layers, chain, catalog, device)
    if any(layer.stands_for_equivalents for layer in known_layers):
        flat = unified(flat, learned_gates(known_layers, chain))
    timeline = catalog.timeline(flat, chain, waits=True)
    patterns = _cut(timeline, known, catalog, len(known_layers))
    if (for_pinning or not graph.is_chain) and can_reorder(flat):
        other = reordered(flat, chain, learned or colour_classes(gate_graph([flat], chain)))
        other_timeline = catalog.timeline(other, chain, waits=True)
        other_patterns = _cut(other_timeline, known, catalog, len(known_layers))
        if _cost(other_patterns, len(known_layers)) < _cost(patterns, len(known_layers)):
            flat, timeline, patterns = other, other_timeline, other_patterns
    has_new = any(pattern.layer >= len(known_layers) for pattern in patterns)
    if known_layers and has_new and not keep_delays:
        bare = catalog.timeline(flat, chain, waits=False)
        if len(bare.events) < len(timeline.events):
            timeline = bare
            patterns = _cut(bare, known, catalog, len(known_layers))
            warnings.warn(
                "The circuit's delays are left out, because the learned layers do not hold them. "
                "The ideal result is the same. To keep them, give this circuit to learn_noise, "
                "with a max_layers that has room for its layers with their delays.",
                TNNoiseWarning,
                stacklevel=3,
            )
    used = {pattern.layer: pattern for pattern in patterns}
    indices = sorted(used)
    layers = tuple(
        known_layers[i] if i < len(known_layers) else catalog.layer(used[i].steps[0])
        for i in indices
    )
    in_layers = [(pattern.first, pattern.last) for pattern in patterns]
    return Cut(
        layers,
        known=tuple(i if i < len(known_layers) else None for i in indices),
        sequence=tuple(indices.index(pattern.layer) for pattern in patterns),
        source=SheetGates(_runs(timeline, patterns), flat.parameters, in_layers),
        physical_qubits=chain,
        measurements=flat.measurements,
    )


def colour_classes(graph: Graph) -> list[list[Sites]]:
    """The couplers of each colour."""
    colours = range(graph.num_colours)
    return [[pair for pair in graph.couplers if graph.colour(pair) == k] for k in colours]


def reordered(
    flat: FlatCircuit, qubits: Sequence[int], rounds: Sequence[Sequence[Sites]]
) -> FlatCircuit:
    """The circuit with its commuting gates sorted into rounds, which are pairs of sites."""
    return in_rounds(flat, [{frozenset((qubits[a], qubits[b])) for a, b in own} for own in rounds])


def _cost(patterns: Sequence[Pattern], num_known: int) -> tuple[int, int]:
    """The layers that are new, and then the depth."""
    return len({pattern.layer for pattern in patterns if pattern.layer >= num_known}), len(patterns)


def _cut(
    timeline: Timeline, known: Sequence[Pattern], catalog: GateCatalog, num_known: int
) -> list[Pattern]:
    """The pattern of each step. New layers are numbered from ``num_known``."""
    if any(len(pattern.steps) > 1 for pattern in known) and (
        whole := cover(EventQueues(timeline.events, catalog.graph), known)
    ):
        return whole  # a layer of several steps may have barriers inside
    by_step = {p.steps[0]: p for p in reversed(known) if len(p.steps) == 1}
    tracks = split_tracks(timeline)
    covers = [_cover_briefly(track, by_step) for track in tracks]
    rest = [track for track, steps in zip(tracks, covers, strict=True) if steps is None]
    if known:
        # Missing layers are assembled or refused, so their number matters less than the depth.
        planned = [
            min(track.parallel_schedules(), key=lambda s: (len(s), len(set(s) - by_step.keys())))
            for track in rest
        ]
    else:
        planned = schedule(rest)
    identity = np.tile(np.eye(2, dtype=complex), (catalog.num_sites, 1, 1))
    patterns = []
    for steps in covers:
        for step in planned.pop(0) if steps is None else steps:
            if step not in by_step:
                by_step[step] = Pattern(num_known, (step,), {}, identity, identity)
                num_known += 1
            patterns.append(by_step[step])
    return patterns


def _cover_briefly(track: EventQueues, layers: Mapping[Moment, Pattern]) -> list[Moment] | None:
    if not layers:
        return None
    options = [steps for steps in track.parallel_schedules() if set(steps) <= layers.keys()]
    if (found := track.cover(layers)) is not None:
        options.append(found)
    return min(options, key=len, default=None)


def _runs(timeline: Timeline, patterns: Sequence[Pattern]) -> list[list[OneQubitRun]]:
    """Put each one-qubit gate into the last sheet before the next event on its site."""
    width = len(timeline.after)
    track = EventQueues(timeline.events, timeline.graph)
    runs: list[list[OneQubitRun]] = [[[] for _ in range(width)] for _ in range(len(patterns) + 1)]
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
