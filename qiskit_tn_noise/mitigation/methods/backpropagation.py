"""The mitigation map on sparse Paulis, for any graph.

The observable O is taken back through the ideal circuit, and kept as O(t) after every layer. What
goes forward through the inverse noise, or back through the noise, stays near a multiple of O(t).
So it is held as that multiple and a remainder. Only the remainder is truncated again, and it is as
small as the differences between the Paulis' decay rates. The terms that O(t) has lost are thereby
taken to decay as the kept ones do on average.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.bricks import Brick
from ...numerics.pauli_sums import Terms
from ...numerics.sparse_paulis import SparsePaulis, TooManyTerms
from ..inputs.options import Options
from ..observable.noisy_steps import SparseStep

# The remainder's threshold, as a multiple of O's, each relative to its own norm. Its errors are
# smaller than those of O by the ratio of the norms, so it can be much coarser.
_COARSER_REMAINDER = 3.0
# A remainder this far below O is not resolved any further.
_SMALLEST_REMAINDER = 0.01
# The terms that a taped pass may touch, at nine bytes each. It takes about half a second.
_TAPE_RECORDS = 20_000_000
#: All O(t) together hold up to this many times the most terms of one.
SNAPSHOTS = 3


class ScaledRemainder(NamedTuple):
    """``factor * O(t) + remainder``."""

    factor: float
    remainder: SparsePaulis


class Backpropagation:
    """One observable's way through a circuit, at one threshold.

    Args:
        threshold: The smallest coefficient that is kept, relative to the observable's norm.
        most: The most terms at any one time.
        tick: Is called after each step, on the way back and in :meth:`modified`.

    Attributes:
        ideal: The ideal value.
        lost: The share of the observable's squared norm that was dropped on the way back.
        size: The largest number of terms that O(t) had.
        stored: Their number at all times together.

    Raises:
        TooManyTerms: From any method too.
    """

    def __init__(
        self,
        steps: Sequence[SparseStep],
        observable: Terms,
        threshold: float,
        most: int,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self._steps, self._threshold, self._most, self._tick = steps, threshold, most, tick
        self._observable = SparsePaulis.of(observable)
        self._norm = self._observable.norm
        self._snapshots = []
        current = self._observable
        self.stored = 0
        for step in reversed(steps):
            self._snapshots.append(current)
            self.stored += len(current.values)
            room = min(most, SNAPSHOTS * most - self.stored)
            current = current.evolved(backward(step.gates), threshold * self._norm, room)
            tick()
        self._snapshots.reverse()
        self.ideal = current.in_ground_state()
        self.lost = current.lost / self._norm**2
        self.size = max(len(each.values) for each in self._snapshots)

    def split(self, factor: float, terms: Terms) -> ScaledRemainder:
        """An observable that is measured after the circuit, and is about ``factor * O``."""
        return ScaledRemainder(factor, SparsePaulis.of(terms).plus(self._observable, -factor))

    def modified(self) -> ScaledRemainder:
        """The modified observable."""
        held = ScaledRemainder(1.0, self._observable.select(np.zeros(0, dtype=int)))
        for step, snapshot in zip(self._steps, self._snapshots, strict=True):
            # The transpose of an ideal gate's inverse is the gate.
            held = self._through_gates(held, step.gates)
            self._tick()
            held = self._through_noise(held, backward(step.inverse), snapshot)
        return held

    def noisy_value(self, held: ScaledRemainder) -> float:
        """The value of an observable after the noisy circuit."""
        for step, snapshot in zip(self._steps[::-1], self._snapshots[::-1], strict=True):
            held = self._through_noise(held, backward(step.noise), snapshot)
            held = self._through_gates(held, backward(step.gates))
        return held.factor * self.ideal + held.remainder.in_ground_state()

    def _smallest(self, held: ScaledRemainder) -> float:
        scale = max(held.remainder.norm, _SMALLEST_REMAINDER * abs(held.factor) * self._norm)
        return _COARSER_REMAINDER * self._threshold * scale

    def _through_gates(self, held: ScaledRemainder, gates: Sequence[Brick]) -> ScaledRemainder:
        return ScaledRemainder(
            held.factor, held.remainder.evolved(gates, self._smallest(held), self._most)
        )

    def _through_noise(
        self, held: ScaledRemainder, noise: Sequence[Brick], snapshot: SparsePaulis
    ) -> ScaledRemainder:
        if not noise:
            return held
        smallest = self._smallest(held)
        remainder = held.remainder.evolved(noise, smallest, self._most)
        if not len(snapshot.values):
            return ScaledRemainder(held.factor, remainder)
        changed = snapshot.evolved(noise, smallest / abs(held.factor), self._most)
        mean = changed.overlap(snapshot) / snapshot.norm**2
        source = changed.plus(snapshot, -mean)
        return ScaledRemainder(held.factor * mean, remainder.plus(source, held.factor, smallest))


def backward(bricks: Sequence[Brick]) -> list[Brick]:
    """What takes an observable back through bricks."""
    return [Brick(sites, ptm.T) for sites, ptm in reversed(bricks)]


def sensitivity(
    bricks: Sequence[Brick], order: Sequence[int], terms: Terms, threshold: float, options: Options
) -> tuple[float, np.ndarray, list[np.ndarray]]:
    """The value of terms after a circuit, each term's own, and the gradient by each brick.

    ``order`` lists the bricks' indices in time order. The threshold is raised if need be.
    """
    start = SparsePaulis.of(terms)
    records = int(np.clip(options.max_memory / 32, 1024, _TAPE_RECORDS))
    transposed = [Brick(sites, ptm.T) for sites, ptm in bricks]
    while True:
        try:
            found = start.sensitivity(transposed, order[::-1], threshold * start.norm, records)
        except TooManyTerms:
            # The terms that are asked for must fit even if none of them branches.
            threshold, records = (
                (2 * threshold, records) if threshold < 1 else (threshold, 2 * records)
            )
        else:
            return found.value, found.by_term, [gradient.T for gradient in found.by_brick]
