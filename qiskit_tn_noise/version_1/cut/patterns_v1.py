"""The orders in which a circuit's events can run, and those among them that are given layers."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .events_v1 import BARRIER, EventV1, TimelineV1
from .reading_v1 import product, same_unitary

#: The kinds that run at once.
Step = frozenset[int]
#: How many of its events each site has passed.
Position = tuple[int, ...]
# A bound on the search for a cover, in positions visited.
SPARE_POSITIONS = 2000


class TrackV1:
    """Events as one queue a site."""

    def __init__(self, events: Sequence[EventV1], num_sites: int) -> None:
        self.events = events
        self.queues: list[list[int]] = [[] for _ in range(num_sites)]
        for index, event in enumerate(events):
            for site in event.sites:
                self.queues[site].append(index)
        self.sites = {event.kind: event.sites for event in events if event.kind != BARRIER}
        self.start = self.advance((0,) * num_sites, ())[0]
        self.end = tuple(map(len, self.queues))

    def ready(self, position: Sequence[int]) -> list[int]:
        """The events that are next on all of their sites."""
        heads = Counter(
            queue[at] for queue, at in zip(self.queues, position, strict=True) if at < len(queue)
        )
        return [index for index, count in heads.items() if count == len(self.events[index].sites)]

    def ready_kinds(self, position: Position) -> dict[int, int]:
        """The event of each kind that could run now."""
        return {self.events[index].kind: index for index in self.ready(position)}

    def advance(self, position: Position, indices: Iterable[int]) -> tuple[Position, list[int]]:
        """Pass some ready events, and then every barrier that can be. Also gives the barriers."""
        moved = list(position)
        barriers: list[int] = []
        while True:
            for index in indices:
                for site in self.events[index].sites:
                    moved[site] += 1
            indices = [i for i in self.ready(moved) if self.events[i].kind == BARRIER]
            if not indices:
                return tuple(moved), barriers
            barriers += indices

    def greedy(self, choose: Callable[[Step], Step]) -> list[Step]:
        """The steps that ``choose`` picks from the kinds that are ready, to the end."""
        position, steps = self.start, list[Step]()
        while position != self.end:
            ready = self.ready_kinds(position)
            steps.append(choose(frozenset(ready)))
            position = self.advance(position, (ready[kind] for kind in steps[-1]))[0]
        return steps

    def parallel_schedules(self) -> list[list[Step]]:
        """As soon and as late as possible, freely and with even and odd bonds in turn."""

        def alternate(first: int) -> Callable[[Step], Step]:
            parity = first

            def choose(ready: Step) -> Step:
                nonlocal parity
                gates = {kind for kind in ready if len(self.sites[kind]) == 2}
                if not any(min(self.sites[kind]) % 2 == parity for kind in gates):
                    parity ^= 1
                return ready - {kind for kind in gates if min(self.sites[kind]) % 2 != parity}

            return choose

        schedules = []
        for track, order in ((self, 1), (TrackV1(self.events[::-1], len(self.queues)), -1)):
            for choose in (lambda ready: ready, alternate(0), alternate(1)):
                schedules.append(track.greedy(choose)[::order])
        return schedules


class PatternV1(NamedTuple):
    """A layer as events, and the one-qubit unitaries around and between them."""

    layer: int  # the index of the layer that this is a form of
    steps: tuple[Step, ...]  # most layers have one
    inner: dict[tuple[int, int], np.ndarray]  # by step and site, between two of its events
    first: np.ndarray  # (sites, 2, 2), before its events
    last: np.ndarray  # after them, and on sites with no event

    @classmethod
    def from_timeline(cls, layer: int, timeline: TimelineV1) -> "PatternV1":
        width = len(timeline.after)
        track = TrackV1(timeline.events, width)
        identity = np.eye(2, dtype=complex)
        first = np.tile(identity, (width, 1, 1))
        carried = first.copy()
        steps = track.greedy(lambda ready: ready)
        inner, begun = {}, set()
        position, barriers = track.advance((0,) * width, ())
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

    def match(self, track: TrackV1, position: Position, ready: dict[int, int]) -> Position | None:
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
                    is_bound = not any(op.is_parameterized() for op in run)
                    if not (is_bound and same_unitary(product(run), self.inner[time, site])):
                        return None
                latest[site] = position[site]
            position = track.advance(position, (ready[kind] for kind in step))[0]
        return position


def cover(track: TrackV1, patterns: Sequence[PatternV1]) -> list[PatternV1] | None:
    """The track as a sequence of the patterns, by a depth-first search; None if it fails."""
    ordered = sorted((p for p in patterns if p.steps), key=lambda p: -sum(map(len, p.steps)))
    if not track.sites.keys() <= set().union(*(step for p in ordered for step in p.steps)):
        return None

    def moves(position: Position) -> Iterator[tuple[PatternV1, Position]]:
        ready = track.ready_kinds(position)
        for pattern in ordered:
            if (reached := pattern.match(track, position, ready)) is not None:
                yield pattern, reached

    path: list[PatternV1] = []
    stack, seen = [moves(track.start)], {track.start}
    while track.end not in seen:
        found = next((option for option in stack[-1] if option[1] not in seen), None)
        if found is not None:
            seen.add(found[1])
            path.append(found[0])
            stack.append(moves(found[1]))
        elif not path or len(seen) > len(track.events) + SPARE_POSITIONS:
            return None
        else:
            path.pop()
            stack.pop()
    return path
