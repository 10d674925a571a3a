"""The modified observable from sparse Paulis, whose threshold falls until the result settles."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from ...errors import TNNoiseError
from ...numerics.pauli_sums import Terms, seen_by, union
from ...numerics.sparse_kernels import WORD
from ...numerics.sparse_paulis import SparsePaulis, TooManyTerms, packed
from ...progress import progress_bar
from ..inputs.options import Options
from .modified import MAX_TERMS, Modified, correlation, extrapolated
from .propagation import SNAPSHOTS, TAPE_RECORDS, Echo, Stage, backward, sensitivity

# The first threshold, relative to a typical term of the observable, and the step to the next. The
# terms grow three- to tenfold in a step, so the earlier ones cost little beside the last.
_FIRST_THRESHOLD = 1e-2
_STEP = 10**0.5
# An MPS of bond D takes about as long as this many times D^2 terms.
_TERMS_PER_SQUARED_BOND = 32
# Besides the stored ones, a step holds about this many copies of the longest list.
_WORKING_COPIES = 6
# While this share of the norm is lost, two thresholds may agree by chance.
_MOST_LOST_TO_SETTLE = 0.1
# The lost terms are heavier than the kept ones, and decay faster. The share of the noise's effect
# that is wrong is about the lost norm times this multiple of it, and at most the lost norm.
_HEAVIER = 4.0
# For the terms' values, relative to their norm. They are needed to about 10%.
_VALUE_THRESHOLD = 1e-3


class _Level(NamedTuple):
    """The modified observable at one threshold: all of it, and its multiple of the observable."""

    terms: SparsePaulis
    factor: float


def most_terms(num_qubits: int, options: Options) -> int:
    """The longest list that the options allow."""
    by_memory = options.max_memory / peak_bytes(num_qubits, 1)
    return int(min(by_memory, _TERMS_PER_SQUARED_BOND * options.max_bond**2))


def peak_bytes(num_qubits: int, terms: int) -> int:
    """About the most memory that lists of so many terms need."""
    return terms * (SNAPSHOTS + _WORKING_COPIES) * 8 * (1 + -(-num_qubits // WORD))


def expected_values(
    stages: Sequence[Stage], terms: Terms, is_own: np.ndarray, options: Options
) -> np.ndarray:
    """Each term's rough value after the noisy circuit."""
    bricks = {id(b): b for stage in stages for b in (*stage.gates, *stage.noise)}
    place = {key: index for index, key in enumerate(bricks)}
    order = [place[id(b)] for stage in stages for b in (*stage.gates, *stage.noise)]
    expected = np.zeros(len(is_own))
    for part in (is_own, ~is_own):  # apart, so that each has a threshold of its own size
        if terms.coefficients[part].any():
            arguments = terms.select(part), _VALUE_THRESHOLD, tape_records(options)
            _, expected[part], _ = sensitivity(list(bricks.values()), order, *arguments)
    return expected


def rough_value(stages: Sequence[Stage], terms: Terms, options: Options) -> float:
    """The value of terms after the noisy circuit, to about 10%."""
    current = SparsePaulis.of(terms)
    smallest = _VALUE_THRESHOLD * np.abs(current.values).max()
    most = most_terms(terms.paulis.shape[1], options)
    for stage in reversed(stages):
        while True:
            try:
                current = current.evolved(
                    backward([*stage.gates, *stage.noise]), smallest, most // 8
                )
                break
            except TooManyTerms:
                smallest *= _STEP
                current = current.select(np.abs(current.values) > smallest)
    return current.in_ground_state()


def tape_records(options: Options) -> int:
    return int(np.clip(options.max_memory / 32, 1024, TAPE_RECORDS))


def propagate(
    stages: Sequence[Stage],
    observable: Terms,
    basis: np.ndarray | None,
    options: Options,
    most: int,
) -> tuple[Modified, float]:
    """The result with at most so many terms, and its relative change with the last thresholds."""
    own = SparsePaulis.of(observable)
    levels: list[_Level] = []
    stored: list[int] = []
    best = None
    for rung in count():
        threshold = _FIRST_THRESHOLD / _STEP**rung / np.sqrt(len(own.values))
        try:
            label = f"Map down to {threshold:.0e}"
            with progress_bar(label, options.progress, total=2 * len(stages), unit="layer") as bar:
                echo = Echo(stages, observable, threshold, most, bar.update)
                factor, remainder = echo.modified()
        except TooManyTerms:
            break
        levels = [_Level(remainder.plus(own, factor), factor), *levels[:2]]
        stored.append(echo.stored)
        best = echo
        change = _change(levels, own, echo)
        # The next list would grow as this one did.
        foreseen = stored[-1] ** 2 / stored[-2] if rung else 0
        if change <= options.tolerance or foreseen > SNAPSHOTS * most:
            break
    if best is None:
        raise TNNoiseError(
            f"The observable spreads over more than {most:,} Paulis even at the coarsest threshold."
            " Raise max_bond and max_memory, or use a shallower circuit."
        )
    terms = _largest(levels[0].terms, observable, basis)
    coarser = [level.terms.coefficients(packed(terms.paulis)) for level in levels[1:]]
    is_own = np.arange(len(terms.paulis)) < len(observable.paulis)
    expected = expected_values(stages, terms, is_own, options)
    factor = levels[0].factor
    wrong = min(best.lost, _HEAVIER * best.lost**2) * abs(factor - 1) * own.norm
    unlisted = max(
        0.0,
        levels[0].terms.norm ** 2 + levels[0].terms.lost - terms.coefficients @ terms.coefficients,
    )
    try:
        rest = best.ideal - best.noisy_value(best.near(factor, terms))
    except TooManyTerms:
        rest = np.sqrt(unlisted)
    found = Modified(
        observable,
        terms,
        float(np.sqrt(unlisted)),
        "sparse",
        best.size,
        tuple(coarser),
        settled=change <= options.tolerance,
        expected=expected,
        unlisted_value=float(rest),
        ideal=best.ideal,
        known_error=wrong if len(levels) > 1 else abs(factor - 1) * own.norm,
        correlation=correlation(terms, expected, lambda t: rough_value(stages, t, options)),
    )
    return found, change


def _change(levels: Sequence[_Level], own: SparsePaulis, echo: Echo) -> float:
    """The truncation error of the value that the largest terms give, relative to their norm."""
    if len(levels) < 3:
        return np.inf
    newest = levels[0].terms
    words = newest.words[np.argsort(-np.abs(newest.values))[: len(own.values) + 16]]
    coefficients = np.array([level.terms.coefficients(words) for level in levels])
    changes = np.linalg.norm(np.diff(coefficients, axis=0), axis=1) / newest.norm
    # An error in a coefficient shows only as far as its term has a value.
    signal = np.clip(abs(echo.ideal) / own.norm + echo.lost, 0.25, 1)
    return max(signal * extrapolated(changes.tolist()), echo.lost - _MOST_LOST_TO_SETTLE)


def _largest(modified: SparsePaulis, observable: Terms, basis: np.ndarray | None) -> Terms:
    """The observable's own Paulis and the largest others; with ``basis``, of those that it sees."""
    width = observable.paulis.shape[1]
    candidates = np.argsort(-np.abs(modified.values))[: MAX_TERMS * (1 if basis is None else 16)]
    paulis = modified.select(candidates).terms(width).paulis
    if basis is not None:
        paulis = paulis[seen_by(paulis, basis[None])[0]][:MAX_TERMS]
    paulis, _ = union(observable.paulis, paulis)
    return Terms(paulis, modified.coefficients(packed(paulis)))
