"""The modified observable from sparse Paulis, whose threshold falls until the result settles."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from ...numerics.bricks import Brick
from ...numerics.pauli_sums import Terms, seen_by, union
from ...numerics.sparse_kernels import WORD
from ...numerics.sparse_paulis import SparsePaulis, TooManyTerms, packed
from ...progress import progress_bar
from ..inputs.options import Options
from ..observable.modified import (
    MAX_TERMS,
    ModifiedObservable,
    Prediction,
    Truncation,
    extrapolated,
)
from ..observable.noisy_circuit import NoisyCircuit
from .backpropagation import SNAPSHOTS, Backpropagation, backward, sensitivity
from .interface import MOST_LOST_TO_SETTLE, Method

# The first threshold, relative to a typical term of the observable, and the step to the next. The
# terms grow three- to tenfold in a step, so the earlier ones cost little beside the last.
_FIRST_THRESHOLD = 1e-2
_STEP = 10**0.5
# The last thresholds that are compared: one change could be small by chance.
_LEVELS = 3
# An MPS of bond D takes about as long as this many times D^2 terms.
_TERMS_PER_SQUARED_BOND = 32
# Besides the stored ones, a step holds about this many copies of the longest list.
_WORKING_COPIES = 6
# For the terms' values, relative to their norm. They are needed to about 10%.
_VALUE_THRESHOLD = 1e-3


class _Level(NamedTuple):
    """The modified observable at one threshold: all of it, and its multiple of the observable."""

    terms: SparsePaulis
    factor: float
    ideal: float


@dataclass(frozen=True)
class SparseMethod(Method):
    """``share`` is the part that it may take of the longest list that the options allow."""

    name = "sparse"
    share: float = 1.0

    def applies(self, circuit: NoisyCircuit) -> bool:
        return circuit.noise.is_local

    def modify(
        self, circuit: NoisyCircuit, observable: Terms, basis: np.ndarray | None
    ) -> ModifiedObservable | None:
        most, limit = _most_terms(circuit.num_qubits, circuit.options)
        if not self.applies(circuit):
            return None
        best, levels, change = _refine(circuit, observable, int(self.share * most))
        if best is None:
            return None
        whole, factor, _ = levels[0]
        terms = _largest(whole, observable, basis)
        squared = whole.norm**2 + whole.lost - terms.coefficients @ terms.coefficients
        unlisted_norm = float(np.sqrt(max(0.0, squared)))
        try:
            unlisted_value = best.ideal - best.noisy_value(best.split(factor, terms))
        except TooManyTerms:
            unlisted_value = unlisted_norm
        means = listed_means(circuit, terms, np.arange(len(terms.paulis)) < len(observable.paulis))
        truncation = Truncation(
            tuple(level.terms.coefficients(packed(terms.paulis)) for level in levels[1:]),
            change,
            None if change <= circuit.options.tolerance else limit,
            best.lost,
            factor,
            ideals=tuple(level.ideal for level in levels),
        )
        prediction = Prediction(means, float(unlisted_value), ideal=best.ideal)
        return ModifiedObservable(
            observable, terms, unlisted_norm, SparseMethod(best.size), truncation, prediction
        )

    def value(
        self, circuit: NoisyCircuit, observable: Terms, terms: Terms, means: np.ndarray
    ) -> float:
        rough = RoughList(terms, circuit.options)
        for step in reversed(circuit.sparse_steps):
            rough.evolve(backward([*step.gates, *step.noise]))
        return rough.current.in_ground_state()

    def memory(self, terms: Terms) -> int:
        return terms.paulis.nbytes + self.size * _bytes_per_term(terms.paulis.shape[1])


class RoughList:
    """Terms that are evolved to about 10%. Their threshold rises as far as it must."""

    def __init__(self, terms: Terms, options: Options) -> None:
        self.current = SparsePaulis.of(terms)
        self._smallest = _VALUE_THRESHOLD * np.abs(terms.coefficients).max()
        self._most = _most_terms(terms.paulis.shape[1], options)[0] // 8

    def evolve(self, bricks: Sequence[Brick]) -> None:
        while True:
            try:
                self.current = self.current.evolved(bricks, self._smallest, self._most)
                return
            except TooManyTerms:
                self._smallest *= _STEP
                is_kept = np.abs(self.current.values) > self._smallest
                lost = self.current.lost + self.current.select(~is_kept).norm ** 2
                self.current = self.current.select(is_kept)._replace(lost=lost)


def rough_loss(circuit: NoisyCircuit, observable: Terms) -> float:
    """The share of an observable's squared norm that a rough list loses in the ideal circuit."""
    rough = RoughList(observable, circuit.options)
    for step in reversed(circuit.sparse_steps):
        rough.evolve(backward(step.gates))
    return rough.current.lost / observable.norm**2


def rough_means(circuit: NoisyCircuit, terms: Terms) -> np.ndarray:
    """Each term's rough value after the noisy circuit. Larger terms get better ones."""
    in_order = [brick for step in circuit.sparse_steps for brick in (*step.gates, *step.noise)]
    bricks = {id(brick): brick for brick in in_order}
    place = {key: index for index, key in enumerate(bricks)}
    order = [place[id(brick)] for brick in in_order]
    return sensitivity(list(bricks.values()), order, terms, _VALUE_THRESHOLD, circuit.options)[1]


def listed_means(circuit: NoisyCircuit, terms: Terms, is_own: np.ndarray) -> np.ndarray:
    """The same for a modified observable, whose small terms get a threshold of their own."""
    means = np.zeros(len(is_own))
    for part in (is_own, ~is_own):
        if terms.coefficients[part].any():
            means[part] = rough_means(circuit, terms.select(part))
    return means


def why_not(circuit: NoisyCircuit) -> str:
    """The refusal where sparse Paulis give no result, and no other method may."""
    if not circuit.noise.is_local:
        return (
            'method="sparse" needs noise on single qubits and pairs, and this is a tensor '
            'network. Use method="auto".'
        )
    most, limit = _most_terms(circuit.num_qubits, circuit.options)
    return (
        f"The observable spreads over more Paulis than lists of {most:,} can follow, even at the "
        f"coarsest threshold. Raise {limit}, or use a shallower circuit."
    )


def _most_terms(num_qubits: int, options: Options) -> tuple[int, str]:
    """The longest list that the options allow, and the option that sets it."""
    return min(
        (_TERMS_PER_SQUARED_BOND * options.max_bond**2, "max_bond"),
        (int(min(options.max_memory, 1e18) / _bytes_per_term(num_qubits)), "max_memory"),
    )


def _bytes_per_term(num_qubits: int) -> int:
    return (SNAPSHOTS + _WORKING_COPIES) * 8 * (1 + -(-num_qubits // WORD))


def _refine(
    circuit: NoisyCircuit, observable: Terms, most: int
) -> tuple[Backpropagation | None, list[_Level], float]:
    """Lower the threshold. Return the last pass, the last levels from the newest, their change."""
    levels: list[_Level] = []
    best, change = None, np.inf
    for rung in count():
        try:
            latest, level = _pass(circuit, observable, rung, most)
        except TooManyTerms:
            break
        # The next list would grow as this one did.
        foreseen = 0 if best is None else latest.stored**2 / best.stored
        best = latest
        levels = [level, *levels[: _LEVELS - 1]]
        change = _change(levels, observable, latest)
        if change <= circuit.options.tolerance or foreseen > SNAPSHOTS * most:
            break
    if best is not None:
        # Coarser levels are too rough to settle a map, but show its bar how the value moves.
        with suppress(TooManyTerms):
            for rung in range(1, 1 + _LEVELS - len(levels)):
                levels.append(_pass(circuit, observable, -rung, most)[1])
    return best, levels, change


def _pass(
    circuit: NoisyCircuit, observable: Terms, rung: int, most: int
) -> tuple[Backpropagation, _Level]:
    """Back and forth at a threshold that is ``rung`` steps below the first."""
    steps, own = circuit.sparse_steps, SparsePaulis.of(observable)
    threshold = _FIRST_THRESHOLD / _STEP**rung / np.sqrt(len(own.values))
    label = f"Map down to {threshold:.0e}"
    with progress_bar(label, circuit.options.progress, total=2 * len(steps), unit="layer") as bar:
        found = Backpropagation(steps, observable, threshold, most, bar.update)
        factor, remainder = found.modified()
    if not np.isfinite(factor):
        raise OverflowError
    return found, _Level(remainder.plus(own, factor), factor, found.ideal)


def _change(levels: Sequence[_Level], observable: Terms, latest: Backpropagation) -> float:
    """The truncation error of the value that the largest terms give, relative to their norm."""
    if len(levels) < _LEVELS:
        return np.inf
    newest = levels[0].terms
    words = newest.words[np.argsort(-np.abs(newest.values))[: len(observable.paulis) + 16]]
    coefficients = np.array([level.terms.coefficients(words) for level in levels])
    changes = np.linalg.norm(np.diff(coefficients, axis=0), axis=1) / newest.norm
    # An error in a coefficient shows only as far as its term has a value.
    signal = np.clip(abs(latest.ideal) / observable.norm + latest.lost, 0.25, 1)
    return max(signal * extrapolated(changes.tolist()), latest.lost - MOST_LOST_TO_SETTLE)


def _largest(modified: SparsePaulis, observable: Terms, basis: np.ndarray | None) -> Terms:
    """The observable's own Paulis and the largest others; with ``basis``, of those that it sees."""
    width = observable.paulis.shape[1]
    candidates = np.argsort(-np.abs(modified.values))[: MAX_TERMS * (1 if basis is None else 16)]
    paulis = modified.select(candidates).terms(width).paulis
    if basis is not None:
        paulis = paulis[seen_by(paulis, basis[None])[0]][:MAX_TERMS]
    paulis, _ = union(observable.paulis, paulis)
    return Terms(paulis, modified.coefficients(packed(paulis)))
