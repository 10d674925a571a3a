"""Recognise given layers in a circuit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import TNNoiseError
from ..layers import Layer
from ..layers.definitions import same_unitary
from ..layers.gates import product
from .events import BARRIER, GateCatalog, Timeline
from .native import Device
from .reading import flatten
from .scheduling import EventQueues, Frontier, Moment


@dataclass(frozen=True, eq=False)
class Pattern:
    """A layer as events, and the one-qubit unitaries around and between them.

    Attributes:
        layer: The index of the layer that this is a form of.
        steps: Its events; most layers have one step.
        inner: By step and site, the unitary between two of its events.
        first: The unitaries ``(sites, 2, 2)`` before its events.
        last: Those after them, and on sites with no event.
    """

    layer: int
    steps: tuple[Moment, ...]
    inner: dict[tuple[int, int], np.ndarray]
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def from_timeline(cls, layer: int, timeline: Timeline, catalog: GateCatalog) -> Pattern:
        track = EventQueues(timeline.events, catalog.graph)
        identity = np.eye(2, dtype=complex)
        first = np.tile(identity, (catalog.num_sites, 1, 1))
        carried = first.copy()
        steps = track.greedy(lambda ready, _: ready) or []
        inner = {}
        begun = set()
        position, barriers = track.advance((0,) * catalog.num_sites, ())
        for time, step in enumerate([*steps, frozenset()]):
            ready = track.ready_kinds(position)
            indices = [ready[kind] for kind in step]
            for kind, sites, before in (track.events[index] for index in barriers + indices):
                for site, run in zip(sites, before, strict=True):
                    carried[site] = product(run) @ carried[site]
                    if kind == BARRIER:
                        continue
                    if site in begun:
                        inner[time, site] = carried[site].copy()
                    else:
                        first[site] = carried[site]
                    begun.add(site)
                    carried[site] = identity
            position, barriers = track.advance(position, indices)
        last = np.array([product(run) for run in timeline.after]) @ carried
        return cls(layer, tuple(steps), inner, first, last)

    @property
    def size(self) -> int:
        return sum(map(len, self.steps))

    def match(
        self, track: EventQueues, position: Frontier, ready: dict[int, int]
    ) -> Frontier | None:
        """Where the track stands after this layer, if the layer is what comes next."""
        latest: dict[int, int] = {}
        for time, step in enumerate(self.steps):
            ready = track.ready_kinds(position) if time else ready
            if not step <= ready.keys():
                return None
            for site in (site for kind in step for site in track.sites[kind]):
                if site in latest:
                    between = track.queues[site][latest[site] + 1 : position[site] + 1]
                    events = (track.events[index] for index in between)
                    run = [op for event in events for op in event.before[event.sites.index(site)]]
                    if any(op.is_parameterized() for op in run) or not same_unitary(
                        product(run), self.inner[time, site]
                    ):
                        return None
                latest[site] = position[site]
            position = track.advance(position, (ready[kind] for kind in step))[0]
        return position


def cover(track: EventQueues, patterns: Sequence[Pattern]) -> list[Pattern] | None:
    """The track as a sequence of the patterns, the largest first; None if none was found."""
    ordered = sorted((p for p in patterns if p.steps), key=lambda pattern: -pattern.size)
    if not track.sites.keys() <= set().union(*(step for p in ordered for step in p.steps)):
        return None

    def moves(position: Frontier) -> Iterator[tuple[Pattern, Frontier]]:
        ready = track.ready_kinds(position)
        for pattern in ordered:
            if (reached := pattern.match(track, position, ready)) is not None:
                yield pattern, reached

    return track.search(moves)


def known_patterns(
    layers: Sequence[Layer], chain: Sequence[int], catalog: GateCatalog, device: Device
) -> list[Pattern]:
    """Each layer as written and as the device runs it, with its delays and without."""
    exact, loose = [], []
    for index, layer in enumerate(layers):
        if layer.num_qubits != len(chain):
            raise TNNoiseError(
                f"Known layer {index} has {layer.num_qubits} qubits, but {list(chain)} are "
                f"{len(chain)}. Give the physical_qubits that it was learned on."
            )
        native = device.translate(layer, chain)
        for form in [layer] if native is layer else [layer, native]:
            flat = flatten(form.to_circuit())
            full, bare = (catalog.timeline(flat, range(len(chain)), waits=w) for w in (True, False))
            exact.append(Pattern.from_timeline(index, full, catalog))
            if len(bare.events) < len(full.events):
                loose.append(Pattern.from_timeline(index, bare, catalog))
    return exact + loose
