"""Order a circuit's events into steps that use as few distinct layers as possible.

The exact problem is a hard covering problem. Several cheap schedules are tried and then pruned;
they are optimal for brickwork, for ladders, and for a lattice whose colours take turns.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations
from typing import TypeVar

import numpy as np

from ..numerics.graph import Graph
from .aligning import aligned_steps, colours_by_first_use
from .events import BARRIER, Event, Timeline

#: The kinds that run at once.
Moment = frozenset[int]
#: How many of its events each site has passed.
Frontier = tuple[int, ...]
Move = TypeVar("Move")

# Fewer layers are cheaper to learn, but every added step adds noise on idle qubits.
MAX_STRETCH = 2
# Bounds on search effort, in positions visited and in layers.
SPARE_POSITIONS = 2000
MAX_PRUNED_LAYERS = 24


class EventQueues:
    """Events as one queue a site."""

    def __init__(self, events: Sequence[Event], graph: Graph) -> None:
        self.events = events
        self.graph = graph
        self.queues: list[list[int]] = [[] for _ in range(graph.num_sites)]
        for index, event in enumerate(events):
            for site in event.sites:
                self.queues[site].append(index)
        self.sites = {event.kind: event.sites for event in events if event.kind != BARRIER}
        self.start = self.advance((0,) * graph.num_sites, ())[0]
        self.end = tuple(map(len, self.queues))

    def ready(self, position: Sequence[int]) -> list[int]:
        """The events that are next on all of their sites."""
        heads = Counter(
            queue[at] for queue, at in zip(self.queues, position, strict=True) if at < len(queue)
        )
        return [index for index, count in heads.items() if count == len(self.events[index].sites)]

    def ready_kinds(self, position: Frontier) -> dict[int, int]:
        """The event of each kind that could run now."""
        return {self.events[index].kind: index for index in self.ready(position)}

    def advance(self, position: Frontier, indices: Iterable[int]) -> tuple[Frontier, list[int]]:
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

    def greedy(self, choose: Callable[[Moment, int], Moment | None]) -> list[Moment] | None:
        """The steps that ``choose(ready kinds, time)`` picks; None if it gives up."""
        position = self.start
        steps = list[Moment]()
        while position != self.end:
            ready = self.ready_kinds(position)
            if not (step := choose(frozenset(ready), len(steps))):
                return None
            steps.append(step)
            position = self.advance(position, (ready[kind] for kind in step))[0]
        return steps

    def search(
        self, moves: Callable[[Frontier], Iterator[tuple[Move, Frontier]]]
    ) -> list[Move] | None:
        """Depth-first search for moves from start to end; None if none were found."""
        path: list[Move] = []
        stack = [moves(self.start)]
        seen = {self.start}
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

    def cover(self, palette: Iterable[Moment]) -> list[Moment] | None:
        """A schedule that uses only the given layers, the largest first."""
        ordered = sorted(palette, key=lambda step: (-len(step), sorted(step)))
        if not self.sites.keys() <= set().union(*ordered):
            return None

        def moves(position: Frontier) -> Iterator[tuple[Moment, Frontier]]:
            ready = self.ready_kinds(position)
            for step in ordered:
                if step <= ready.keys():
                    yield step, self.advance(position, (ready[kind] for kind in step))[0]

        return self.search(moves)

    def parallel_schedules(self) -> list[list[Moment]]:
        """As soon and as late as possible, freely and with the couplers' colours in turn."""
        colours = {
            kind: self.graph.colour(sites) for kind, sites in self.sites.items() if len(sites) == 2
        }
        count = self.graph.num_colours
        schedules = []
        for track, order in ((self, 1), (EventQueues(self.events[::-1], self.graph), -1)):
            choosers = [_by_colour(colours, first, count) for first in range(count)]
            for choose in (_all_ready, *choosers):
                schedules.append((track.greedy(choose) or [])[::order])
        if not self.graph.is_chain:
            # A lattice has many colourings, and the circuit may be written in any of them.
            own = colours_by_first_use(self.events)
            schedules.append(
                self.greedy(_by_colour(own, 0, 1 + max(own.values(), default=0))) or []
            )
            schedules.append(aligned_steps(self.events))
        return schedules


def _all_ready(ready: Moment, time: int) -> Moment:
    return ready


def _by_colour(colours: dict[int, int], colour: int, count: int) -> Callable[[Moment, int], Moment]:
    """A chooser that stays with a colour while it has gates ready, and then takes the next."""

    def choose(ready: Moment, time: int) -> Moment:
        nonlocal colour
        waiting = {colours[kind] for kind in ready if kind in colours}
        for _ in range(count):
            if colour in waiting:
                break
            colour = (colour + 1) % count
        return frozenset(kind for kind in ready if colours.get(kind, colour) == colour)

    return choose


def schedule(tracks: Sequence[EventQueues]) -> list[list[Moment]]:
    """Steps for each track, with the fewest layers, and then the fewest steps."""
    options = [track.parallel_schedules() for track in tracks]
    shortest = [min(choices, key=len) for choices in options]
    # What already is one layer between barriers stays one.
    fixed = {steps[0] for steps in shortest if len(steps) == 1}

    def new_layers(plan: Sequence[list[Moment]]) -> set[Moment]:
        return set().union(*plan) - fixed

    def covered(palette: set[Moment]) -> list[list[Moment]] | None:
        plan = []
        for track, short in zip(tracks, shortest, strict=True):
            steps = short if len(short) <= 1 else track.cover(palette | fixed)
            if steps is None or len(steps) > MAX_STRETCH * len(short):
                return None
            plan.append(steps)
        return plan

    def pruned(plan: list[list[Moment]]) -> list[list[Moment]]:
        uses = Counter(step for steps in plan for step in steps if step not in fixed)
        if len(uses) <= MAX_PRUNED_LAYERS:
            for step in sorted(uses, key=uses.__getitem__):
                if step in new_layers(plan):
                    plan = covered(new_layers(plan) - {step}) or plan
        return plan

    def cost(plan: Sequence[list[Moment]]) -> tuple[int, int]:
        return len(new_layers(plan)), sum(map(len, plan))

    plans = [shortest]
    for strategy in zip(*options, strict=True):
        plans.append([s if len(s) <= 1 else t for s, t in zip(shortest, strategy, strict=True)])
    free = [track for track, short in zip(tracks, shortest, strict=True) if len(short) > 1]
    if len(new_layers(min(plans, key=cost))) > 2 and (plan := covered(_partition(free))):
        plans.append(plan)
    return min(map(pruned, sorted(plans, key=cost)[:2]), key=cost)


def _partition(tracks: Sequence[EventQueues]) -> set[Moment]:
    """Layers in which each kind occurs once: join kinds that can always run together."""
    sites = {kind: where for track in tracks for kind, where in track.sites.items()}
    counts = [Counter(event.kind for event in track.events) for track in tracks]
    layer_of = {kind: frozenset([kind]) for kind in sites}
    if len(sites) > MAX_PRUNED_LAYERS * MAX_STRETCH:
        return set(layer_of.values())

    def distance(pair: tuple[int, int]) -> tuple[bool, float]:
        """Near kinds come first, and before all others those that lie as in one brickwork layer."""
        gap = tracks[0].graph.distances[min(sites[pair[0]]), min(sites[pair[1]])]
        return np.isfinite(gap) and gap % 2 == 1, gap

    def runs_with(track: EventQueues, layers: dict[int, Moment]) -> bool:
        def choose(ready: Moment, _: int) -> Moment:
            return frozenset(kind for kind in ready if layers[kind] <= ready)

        return track.greedy(choose) is not None

    for a, b in sorted(combinations(sites, 2), key=distance):
        if b not in layer_of[a] and all(count[a] == count[b] for count in counts):
            joined = layer_of[a] | layer_of[b]
            trial = layer_of | dict.fromkeys(joined, joined)
            if all(runs_with(track, trial) for track in tracks):
                layer_of = trial
    return set(layer_of.values())


def split_tracks(timeline: Timeline) -> list[EventQueues]:
    """The stretches between barriers across all sites."""
    width = len(timeline.after)
    stretches: list[list[Event]] = [[]]
    for event in timeline.events:
        if event.kind == BARRIER and len(event.sites) == width:
            stretches.append([])
        else:
            stretches[-1].append(event)
    return [EventQueues(events, timeline.graph) for events in stretches if events]
