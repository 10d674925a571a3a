"""Find the layers that a circuit on a lattice was written in, after a transpiler has mixed them.

Running every gate as soon as it can would let those at the lattice's edge run ahead, and make
each step another layer.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

from .events import BARRIER, Event

# Each trial passes over all events. This many events in all take a few seconds.
_MOST_EVENTS_PASSED = 4_000_000


def aligned_steps(events: Sequence[Event]) -> list[frozenset[int]]:
    """A schedule of the least depth, in which as many kinds as possible share all their times."""
    occurrences = defaultdict(list)
    for index, event in enumerate(events):
        if event.kind != BARRIER:
            occurrences[event.kind].append(index)
    pinned: dict[int, int] = {}
    earliest = _earliest(events, pinned)
    depth = 1 + max((earliest[own[-1]] for own in occurrences.values()), default=-1)
    latest = _latest(events, pinned, depth)
    # How many kinds run at each tuple of times.
    rhythms: Counter[tuple[int, ...]] = Counter()
    trials_left = _MOST_EVENTS_PASSED // max(1, len(events))

    def slack(own: list[int]) -> int:
        return sum(latest[index] - earliest[index] for index in own)

    def fitting(own: list[int]) -> list[tuple[int, ...]]:
        return [
            times
            for times, _ in rhythms.most_common()
            if len(times) == len(own)
            and all(earliest[i] <= time <= latest[i] for i, time in zip(own, times, strict=True))
        ]

    left = sorted(occurrences.values(), key=slack)
    while left:
        # A kind that has no choice goes before those that could take its place.
        own = next((each for each in left if not slack(each) or len(fitting(each)) == 1), left[0])
        left.remove(own)
        soonest = tuple(earliest[index] for index in own)
        chosen = soonest
        for times in fitting(own):
            if times == soonest or trials_left <= 0:
                break
            trials_left -= 1
            trial = pinned | dict(zip(own, times, strict=True))
            delayed = _earliest(events, trial)
            if all(delayed[index] == time for index, time in trial.items()):
                chosen, earliest = times, delayed
                break
        has_slack = any(latest[index] != time for index, time in zip(own, chosen, strict=True))
        pinned.update(zip(own, chosen, strict=True))
        rhythms[chosen] += 1
        if has_slack and trials_left > 0:
            trials_left -= 1
            latest = _latest(events, pinned, depth)
    steps = defaultdict(set)
    for index, time in pinned.items():
        steps[time].add(events[index].kind)
    return [frozenset(steps[time]) for time in sorted(steps)]


def colours_by_first_use(events: Sequence[Event]) -> dict[int, int]:
    """For each kind of gate, its step in a circuit of only the first gate of each kind."""
    first = {event.kind: event for event in events if len(event.sites) == 2}
    first.pop(BARRIER, None)
    return dict(zip(first, _earliest(list(first.values()), {}), strict=True))


def _earliest(events: Sequence[Event], pinned: dict[int, int]) -> list[int]:
    """Each event's step, if it runs as soon as it can but not before it is pinned."""
    free: dict[int, int] = defaultdict(int)
    times = []
    for index, (kind, sites, _) in enumerate(events):
        time = max(pinned.get(index, 0), *(free[site] for site in sites))
        times.append(time)
        for site in sites:
            free[site] = time + (kind != BARRIER)
    return times


def _latest(events: Sequence[Event], pinned: dict[int, int], depth: int) -> list[int]:
    mirrored = {len(events) - 1 - index: depth - 1 - time for index, time in pinned.items()}
    return [depth - 1 - time for time in reversed(_earliest(events[::-1], mirrored))]
