"""The outcomes of a few neighbouring sites after a circuit of bricks, for many settings at once.

Bricks preserve trace, so only those in the window's past light cone matter. They form a small
tensor network, which is contracted in the cheapest order found, and differentiated backwards.
"""

import random
from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from math import prod

import numpy as np
import opt_einsum

from .bricks import Brick, merge
from ..errors import TNNoiseError

#: Chains up to this length are one window, so that their likelihood is exact.
WINDOW = 6
# Added to probabilities and frequencies alike, which bounds the weight of rare outcomes.
FLOOR = 1e-5

_LARGEST_TENSOR = 2**20
_NUMBERS_IN_CACHE = 2**17


def windows(num_qubits: int, width: int = WINDOW) -> list[range]:
    """Overlapping runs of sites that cover the chain, each two sites after the last."""
    starts = range(0, max(1, num_qubits - width + 2), 2)
    return [range(start, min(start + width, num_qubits)) for start in starts]


def given_overlap(sites: range, values: np.ndarray) -> np.ndarray:
    """For each outcome, the sum over all that agree on the sites shared with the last window."""
    groups = values.reshape(len(values), 2 ** (WINDOW - 2) if sites.start else 1, -1)
    return np.repeat(groups.sum(axis=2), groups.shape[2], axis=1)


def window_losses(sites: range, counts: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Each setting's loss on a window's new sites, given the others. It is 0 for a perfect match.

    Outcomes along the chain are nearly a Markov chain, so the windows' losses add up.
    """
    counts = counts + FLOOR * counts.sum(axis=1, keepdims=True)
    predicted = np.maximum(predicted, 0) + FLOOR
    ratios = counts / predicted * given_overlap(sites, predicted) / given_overlap(sites, counts)
    return np.sum(counts * np.log(ratios), axis=1)


@lru_cache(maxsize=256)
def _cheapest_order(equation: str, shapes: tuple[tuple[int, ...], ...]) -> Sequence[Sequence[int]]:
    # The search seeds itself with each trial's number, so the order is reproducible.
    state = random.getstate()
    try:
        return opt_einsum.contract_path(equation, *shapes, shapes=True, optimize="random-greedy")[0]
    finally:
        random.setstate(state)


class LightCone:
    """The network of one window. Every array has the settings first, or one row for all of them.

    Args:
        places: The sites of each brick, in time order.
        window: The measured sites. The first is the most significant bit of an outcome.

    Attributes:
        bricks: The indices of the bricks that matter.
        sites: The sites whose states matter.
    """

    def __init__(self, places: Sequence[range], window: range) -> None:
        self.window, reached = window, set(window)
        self.bricks: list[int] = []
        for index in reversed(range(len(places))):
            if reached.intersection(places[index]):
                reached.update(places[index])
                self.bricks.insert(0, index)
        self.sites = range(min(reached), max(reached) + 1)
        wire = {site: (site, -1) for site in self.sites}
        legs: list[list[Hashable]] = [[wire[site]] for site in self.sites]
        for index in self.bricks:
            entering = [wire[site] for site in places[index]]
            wire.update({site: (site, index) for site in places[index]})
            legs.append([*(wire[site] for site in places[index]), *entering])
        legs += [[site, wire[site]] for site in window]
        legs += [[wire[site]] for site in self.sites if site not in window]
        self._plan(legs)

    def _plan(self, legs: list[list[Hashable]]) -> None:
        def shape(names: Sequence[Hashable]) -> tuple[int, ...]:
            return tuple(2 if isinstance(name, int) else 4 for name in names)

        names = dict.fromkeys(name for own in legs for name in own)
        symbols = {name: opt_einsum.get_symbol(k) for k, name in enumerate(names)}
        words = ["".join(symbols[name] for name in own) for own in (*legs, self.window)]
        self._shapes = [shape(own) for own in legs]
        equation = f"{','.join(words[:-1])}->{words[-1]}"
        path = _cheapest_order(equation, tuple(self._shapes))
        alive, self._joins = list(range(len(legs))), []
        for pair in path:
            a, b = (alive.pop(position) for position in sorted(pair, reverse=True))
            shared = [name for name in legs[a] if name in legs[b]]
            only_a, only_b = ([name for name in legs[k] if name not in shared] for k in (a, b))
            order_a = [0, *(1 + legs[a].index(name) for name in only_a + shared)]
            order_b = [0, *(1 + legs[b].index(name) for name in shared + only_b)]
            self._joins.append((a, order_a, b, order_b, prod(shape(shared))))
            alive.append(len(legs))
            legs.append(only_a + only_b)
            self._shapes.append(shape(legs[-1]))
        self._outcome_order = [0, *(1 + legs[-1].index(site) for site in self.window)]
        self._largest = max(map(prod, self._shapes))
        if self._largest > _LARGEST_TENSOR:
            raise TNNoiseError(
                f"The layer is too deep to fit: qubits {list(self.window)} depend on "
                f"{len(self.bricks)} gates and noise terms. Cut it into shallower layers."
            )

    def chunks(self, count: int) -> Iterator[slice]:
        """The settings in pieces whose tensors stay in cache."""
        size = max(1, min(256, _NUMBERS_IN_CACHE // self._largest))
        return (slice(start, start + size) for start in range(0, count, size))

    def forward(
        self, states: np.ndarray, ptms: Sequence[np.ndarray], effects: np.ndarray
    ) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        """Probabilities ``(settings, outcomes)``, and the tape that :meth:`backward` needs.

        Args:
            states: Shape ``(settings, sites, 4)``, for the whole chain.
            ptms: The matrix of every brick.
            effects: Shape ``(settings, sites, 2, 4)``, for the whole chain.
        """
        tensors = [states[:, site] for site in self.sites]
        tensors += [ptms[index][None] for index in self.bricks]
        tensors += [effects[:, site] for site in self.window]
        tensors += [np.eye(4)[:1]] * (len(self.sites) - len(self.window))
        tape = []
        for a, order_a, b, order_b, inner in self._joins:
            x = tensors[a].reshape(-1, *self._shapes[a]).transpose(order_a)
            y = tensors[b].reshape(-1, *self._shapes[b]).transpose(order_b)
            tape.append((x.reshape(len(x), -1, inner), y.reshape(len(y), inner, -1)))
            tensors.append(tape[-1][0] @ tape[-1][1])
        result = tensors[-1].reshape(-1, *self._shapes[-1]).transpose(self._outcome_order)
        return result.reshape(len(result), -1), tape

    def backward(
        self, tape: list[tuple[np.ndarray, np.ndarray]], by_outcome: np.ndarray
    ) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
        """Each setting's flat gradient by the states, bricks and effects within the cone."""
        count, top = len(by_outcome), len(self._shapes) - 1

        def restore(gradient: np.ndarray, node: int, order: list[int]) -> np.ndarray:
            moved = [self._shapes[node][axis - 1] for axis in order[1:]]
            return gradient.reshape(count, *moved).transpose(np.argsort(order)).reshape(count, -1)

        by = {top: restore(by_outcome, top, self._outcome_order)}
        for step, (a, order_a, b, order_b, _) in enumerate(reversed(self._joins)):
            x, y = tape[-1 - step]
            gradient = by.pop(top - step).reshape(count, x.shape[1], y.shape[2])
            by[a] = restore(gradient @ y.swapaxes(1, 2), a, order_a)
            by[b] = restore(x.swapaxes(1, 2) @ gradient, b, order_b)
        leaves = [by[node] for node in range(len(by))]
        first, second = len(self.sites), len(self.sites) + len(self.bricks)
        return leaves[:first], leaves[first:second], leaves[second : second + len(self.window)]

    def probabilities(
        self, states: np.ndarray, ptms: Sequence[np.ndarray], effects: np.ndarray
    ) -> np.ndarray:
        parts = self.chunks(len(states))
        return np.concatenate([self.forward(states[p], ptms, effects[p])[0] for p in parts])


def brick_outcomes(
    bricks: Sequence[Brick], states: np.ndarray, effects: np.ndarray, runs: Sequence[range]
) -> list[np.ndarray]:
    """The probabilities ``(settings, outcomes)`` of each run of sites after any bricks."""
    count = len(bricks) + 1
    while len(bricks) < count:  # gates that meet their inverses would only widen the cone
        count = len(bricks)
        bricks = [b for b in merge(bricks) if np.abs(b.ptm - np.eye(len(b.ptm))).max() > 1e-12]
    places, ptms = [brick.sites for brick in bricks], [brick.ptm for brick in bricks]
    return [LightCone(places, run).probabilities(states, ptms, effects) for run in runs]
