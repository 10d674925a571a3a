"""The orders in which a circuit's events can run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from .events_v1 import BARRIER, EventV1

#: The kinds that run at once.
Step = frozenset[int]
#: How many of its events each site has passed.
Position = tuple[int, ...]
Move = TypeVar("Move")

# A bound on the search, in positions visited.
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

    def greedy(self, choose: Callable[[Step, int], Step | None]) -> list[Step] | None:
        """The steps that ``choose(ready kinds, time)`` picks; None if it gives up."""
        position, steps = self.start, list[Step]()
        while position != self.end:
            ready = self.ready_kinds(position)
            if not (step := choose(frozenset(ready), len(steps))):
                return None
            steps.append(step)
            position = self.advance(position, (ready[kind] for kind in step))[0]
        return steps

    def search(
        self, moves: Callable[[Position], Iterator[tuple[Move, Position]]]
    ) -> list[Move] | None:
        """Depth-first search for moves from start to end; None if none were found."""
        path: list[Move] = []
        stack, seen = [moves(self.start)], {self.start}
        while self.end not in seen:
            found = next((option for option in stack[-1] if option[1] not in seen), None)
            if found is not None:
                seen.add(found[1])
                path.append(found[0])
                stack.append(moves(found[1]))
            elif not path or len(seen) > len(self.events) + SPARE_POSITIONS:
                return None
            else:
                path.pop()
                stack.pop()
        return path

    def cover(self, palette: Iterable[Step]) -> list[Step] | None:
        """A schedule that uses only the given layers, the largest first."""
        ordered = sorted(palette, key=lambda step: (-len(step), sorted(step)))
        if not self.sites.keys() <= set().union(*ordered):
            return None

        def moves(position: Position) -> Iterator[tuple[Step, Position]]:
            ready = self.ready_kinds(position)
            for step in ordered:
                if step <= ready.keys():
                    yield step, self.advance(position, (ready[kind] for kind in step))[0]

        return self.search(moves)

    def parallel_schedules(self) -> list[list[Step]]:
        """As soon and as late as possible, freely and with even and odd bonds in turn."""

        def alternate(first: int) -> Callable[[Step, int], Step]:
            parity = first

            def choose(ready: Step, _: int) -> Step:
                nonlocal parity
                gates = {kind for kind in ready if len(self.sites[kind]) == 2}
                if not any(min(self.sites[kind]) % 2 == parity for kind in gates):
                    parity ^= 1
                return ready - {kind for kind in gates if min(self.sites[kind]) % 2 != parity}

            return choose

        schedules = []
        for track, order in ((self, 1), (TrackV1(self.events[::-1], len(self.queues)), -1)):
            for choose in (lambda ready, _: ready, alternate(0), alternate(1)):
                schedules.append((track.greedy(choose) or [])[::order])
        return schedules
