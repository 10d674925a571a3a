"""Which layers to learn for some circuits."""

import warnings
from collections.abc import Sequence

from ..errors import TNNoiseError, TNNoiseWarning, require_integer
from ..layers import Layer
from ..numerics.graph import Sites
from .commuting import can_reorder
from .cutting import colour_classes, cut_flat, reordered
from .equivalents import representatives, two_qubit_gates, unified
from .events import GateCatalog
from .finding import gate_graph
from .native import Device
from .reading import FlatCircuit
from .scheduling import Moment, schedule, split_tracks

DEFAULT_MAX_LAYERS = 6


def layers_to_learn(
    flats: Sequence[FlatCircuit], chain: tuple[int, ...], max_layers: int = DEFAULT_MAX_LAYERS
) -> list[Layer]:
    """Few layers that all the circuits can be cut into. They keep to the qubits of ``chain``.

    Beyond ``max_layers``, the layers are full ones that hold every gate, and the idle layer.
    Mitigation assembles the others from their bricks.
    """
    max_layers = require_integer("max_layers", max_layers)
    as_written = flats
    waits = True
    is_unified = False
    catalog, steps = _palette(flats, chain, waits)
    names = {gate.operation.name for flat in flats for gate in two_qubit_gates(flat)}
    if len(steps) > max_layers or (len(steps) > 2 and len(names) > 1):
        wanted = representatives(flats)
        merged = [unified(flat, wanted) for flat in flats]
        fewer = _palette(merged, chain, waits)
        simpler = len(fewer[0].kinds) < len(catalog.kinds)
        if simpler and (len(fewer[1]) < len(steps) or len(steps) > max_layers):
            flats = merged
            catalog, steps = fewer
            is_unified = True
    if len(steps) > max_layers and any(len(kind.sites) == 1 for kind in catalog.kinds):
        waits = False
        catalog, steps = _palette(flats, chain, waits)
    exact = len(steps) <= max_layers
    if not exact and len(covering := _covering_steps(catalog)) > max_layers:
        needed = min(len(covering), len(steps))
        raise TNNoiseError(
            f"The circuits need at least {needed} layers to be learned, but the limit is "
            f"{max_layers}. Transpile to fewer kinds of two-qubit gate: each angle counts as one. "
            f"Or learn the noise with learn_noise(circuits, backend, max_layers={needed}), and "
            "mitigate with that profile."
        )
    chosen = steps if exact else covering
    layers = [catalog.layer(step, stands_for_equivalents=is_unified) for step in chosen]
    # Mitigation cuts each circuit on its own, and must not meet a new layer then.
    for flat in as_written if exact else ():
        with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):
            cut = cut_flat(flat, chain, layers, Device(None))
        layers += [new for new, index in zip(cut.layers, cut.known, strict=True) if index is None]
    return layers


def _palette(
    circuits: Sequence[FlatCircuit], chain: Sequence[int], waits: bool
) -> tuple[GateCatalog, list[Moment]]:
    """The distinct layers in order of first use; the idle layer if there is none."""
    graph = gate_graph(circuits, chain)
    catalog = GateCatalog(graph)

    def distinct_steps(flats: Sequence[FlatCircuit]) -> list[Moment]:
        timelines = [catalog.timeline(flat, chain, waits=waits) for flat in flats]
        plan = schedule([track for timeline in timelines for track in split_tracks(timeline)])
        return list(dict.fromkeys(step for steps in plan for step in steps)) or [frozenset()]

    options = [distinct_steps(circuits)]
    if not graph.is_chain and any(map(can_reorder, circuits)):
        rounds = colour_classes(graph)
        options.append(distinct_steps([reordered(flat, chain, rounds) for flat in circuits]))
    return catalog, min(options, key=len)


def _covering_steps(catalog: GateCatalog) -> list[Moment]:
    """For each colour of coupler, full layers that hold every kind; and the idle layer."""
    steps = []
    for colour in range(catalog.graph.num_colours):
        couplers: dict[Sites, list[int]] = {}
        for index, kind in enumerate(catalog.kinds):
            if catalog.graph.colour(kind.sites) == colour:
                couplers.setdefault(tuple(sorted(kind.sites)), []).append(index)
        for turn in range(max(map(len, couplers.values()), default=0)):
            steps.append(frozenset(kinds[turn % len(kinds)] for kinds in couplers.values()))
    return [*steps, frozenset()]
