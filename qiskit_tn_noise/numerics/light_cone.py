"""What a circuit of bricks does to a few sites.

Bricks preserve trace, so only those in the sites' past light cone matter. They form a small
tensor network, which is contracted in the cheapest order found.
"""

import random
from collections import Counter
from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from functools import lru_cache
from math import prod

import numpy as np
import opt_einsum

from ..errors import TNNoiseError
from .bricks import Brick, merge
from .graph import Sites

# A contraction is refused whose largest tensor takes 8 MB for each setting.
_LARGEST_TENSOR = 2**20
# A megabyte, which stays in a core's cache.
_NUMBERS_IN_CACHE = 2**17
# A brick preserves trace if its first row is this near to that of the identity.
_TRACE_ROUNDING = 1e-12


def past_cone(
    places: Sequence[Sites], sites: Sequence[int], always: Container[int] = ()
) -> tuple[list[int], Sites]:
    """The indices of the bricks that can affect some sites, and the sites that they reach.

    Args:
        places: The sites of each brick, in time order.
        sites: The sites of interest.
        always: The indices of bricks that count wherever they are.
    """
    reached = set(sites)
    indices = []
    for index in reversed(range(len(places))):
        if index in always or not reached.isdisjoint(places[index]):
            reached.update(places[index])
            indices.append(index)
    return indices[::-1], tuple(sorted(reached))


class Marginals:
    """What bricks do to some sites while all others start fully mixed and are then ignored."""

    def __init__(self, bricks: Sequence[Brick]) -> None:
        self._bricks = bricks
        self._places = [brick.sites for brick in bricks]
        self._changing_trace = {
            index
            for index, (_, ptm) in enumerate(bricks)
            if np.abs(ptm[0] - np.eye(1, len(ptm))).max() > _TRACE_ROUNDING
        }

    def ptm(self, sites: Sites) -> np.ndarray:
        return self._contract(sites, traced=False).reshape(4 ** len(sites), -1)

    def process_fidelity(self, sites: Sites) -> float:
        return float(self._contract(sites, traced=True))

    def _contract(self, sites: Sites, traced: bool) -> np.ndarray:
        """A wire is named by its site and by the number of tensors that it has passed."""
        indices, _ = past_cone(self._places, sites, self._changing_trace)
        bricks = [Brick((site,), np.eye(4) / (4 if traced else 1)) for site in sites]
        bricks += [self._bricks[index] for index in indices]
        bricks = merge(bricks)
        total = Counter(site for brick in bricks for site in brick.sites)
        passed: Counter[int] = Counter()
        tensors, legs = [], []
        for brick in bricks:
            entering = [(site, passed[site]) for site in brick.sites]
            passed.update(brick.sites)
            wires = [*((site, passed[site]) for site in brick.sites), *entering]
            # The ends of the other sites' wires take the identity, which is index 0.
            is_cut = [site not in sites and k in (0, total[site]) for site, k in wires]
            tensor = brick.ptm.reshape((4,) * len(wires))
            tensors.append(tensor[tuple(0 if cut else slice(None) for cut in is_cut)])
            kept = [wire for wire, cut in zip(wires, is_cut, strict=True) if not cut]
            legs.append([(site, k % total[site] if traced else k) for site, k in kept])
        ends = [*((site, total[site]) for site in sites), *((site, 0) for site in sites)]
        equation = _equation(legs, [] if traced else ends)
        return _contraction(equation, tuple(np.shape(tensor) for tensor in tensors))(*tensors)


def _equation(legs: Sequence[Sequence[Hashable]], result: Sequence[Hashable]) -> str:
    """The subscripts of ``einsum``. Like networks get the same, wherever they lie."""
    names = dict.fromkeys(name for own in legs for name in own)
    symbols = {name: opt_einsum.get_symbol(k) for k, name in enumerate(names)}
    *words, last = ("".join(symbols[name] for name in own) for own in (*legs, result))
    return f"{','.join(words)}->{last}"


@lru_cache(maxsize=256)
def _contraction(equation: str, shapes: tuple[tuple[int, ...], ...]) -> Callable[..., np.ndarray]:
    return opt_einsum.contract_expression(equation, *shapes, optimize="greedy")


@lru_cache(maxsize=256)
def _cheapest_order(equation: str, shapes: tuple[tuple[int, ...], ...]) -> Sequence[Sequence[int]]:
    # The search seeds itself with each trial's number, so the order is reproducible.
    state = random.getstate()
    try:
        return opt_einsum.contract_path(equation, *shapes, shapes=True, optimize="random-greedy")[0]
    finally:
        random.setstate(state)


class LightCone:
    """The outcomes of a window for many settings at once, and their derivatives.

    Every array has the settings first, or one row for all of them.

    Args:
        places: The sites of each brick, in time order.
        window: The measured sites. The first is the most significant bit of an outcome.

    Attributes:
        bricks: The indices of the bricks that matter.
        sites: The sites whose states matter.
    """

    def __init__(self, places: Sequence[Sites], window: Sequence[int]) -> None:
        self.window = window
        self.bricks, self.sites = past_cone(places, window)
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

        self._shapes = [shape(own) for own in legs]
        path = _cheapest_order(_equation(legs, self.window), tuple(self._shapes))
        alive = list(range(len(legs)))
        self._joins = []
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
        count = len(by_outcome)
        top = len(self._shapes) - 1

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
        first = len(self.sites)
        second = len(self.sites) + len(self.bricks)
        return leaves[:first], leaves[first:second], leaves[second : second + len(self.window)]

    def probabilities(
        self, states: np.ndarray, ptms: Sequence[np.ndarray], effects: np.ndarray
    ) -> np.ndarray:
        parts = self.chunks(len(states))
        return np.concatenate([self.forward(states[p], ptms, effects[p])[0] for p in parts])


def brick_outcomes(
    bricks: Sequence[Brick], states: np.ndarray, effects: np.ndarray, runs: Sequence[Sequence[int]]
) -> list[np.ndarray]:
    """The probabilities ``(settings, outcomes)`` of each run of sites after any bricks."""
    count = len(bricks) + 1
    while len(bricks) < count:  # gates that meet their inverses would only widen the cone
        count = len(bricks)
        bricks = [b for b in merge(bricks) if np.abs(b.ptm - np.eye(len(b.ptm))).max() > 1e-12]
    places = [brick.sites for brick in bricks]
    ptms = [brick.ptm for brick in bricks]
    return [LightCone(places, run).probabilities(states, ptms, effects) for run in runs]
