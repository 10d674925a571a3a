"""An operator as a list of its largest Pauli terms, which bricks on any sites act on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from . import sparse_kernels as kernels
from .bricks import Brick, merge
from .pauli import is_diagonal, keeps_identity
from .pauli_sums import Terms
from .sparse_kernels import WORD, Program, Tape
from .threads import thread_map

# A part of this many terms stays in a core's cache, with its hash table.
_TERMS_IN_CACHE = 8192
# Dealing the terms into parts costs as much as a step or two, so it serves this many steps.
_STEPS_A_DEAL = 8
# Far below what `Channel.ptm_element` is asked to resolve, and still a short list.
_NEGLIGIBLE_ELEMENT = 1e-9
_SHIFTS = 2 * np.arange(WORD, dtype=np.uint64)
_LOW_BITS = np.uint64(0x5555555555555555)
_NO_TAPE = Tape(*(np.zeros(0, dtype) for dtype in (np.int32, np.uint8, np.float32, np.int64)))


class TooManyTerms(Exception):
    """The terms have outgrown their room. The caller tries a larger threshold, or gives up."""


class Sensitivity(NamedTuple):
    """A value in the ground state, and its derivatives by each term and by each brick."""

    value: float
    by_term: np.ndarray
    by_brick: list[np.ndarray]


class SparsePaulis(NamedTuple):
    """Distinct Paulis in the form of ``sparse_kernels``, and their coefficients.

    ``lost`` is the squared norm that has been dropped so far.
    """

    words: np.ndarray
    values: np.ndarray
    lost: float = 0.0

    @classmethod
    def of(cls, terms: Terms) -> SparsePaulis:
        return cls(packed(terms.paulis), terms.coefficients.astype(float))

    def terms(self, num_sites: int) -> Terms:
        letters = (self.words[:, :, None] >> _SHIFTS & np.uint64(3)).astype(np.uint8)
        return Terms(
            letters.reshape(len(letters), letters.shape[1] * WORD)[:, :num_sites], self.values
        )

    @property
    def norm(self) -> float:
        return float(np.linalg.norm(self.values))

    def select(self, which: np.ndarray) -> SparsePaulis:
        return SparsePaulis(self.words[which], self.values[which], self.lost)

    def coefficients(self, words: np.ndarray) -> np.ndarray:
        return np.append(self.values, 0.0)[kernels.find(self.words, words)]

    def plus(self, other: SparsePaulis, factor: float, smallest: float = 0.0) -> SparsePaulis:
        """``self + factor * other``, without the terms up to ``smallest``."""
        if np.array_equal(self.words, other.words):  # as after Pauli noise
            words, values = self.words, self.values + factor * other.values
        else:
            rows = kernels.find(self.words, other.words)
            values = np.append(self.values, 0.0)
            values[rows] += factor * other.values
            is_new = (rows < 0) & (np.abs(factor * other.values) > smallest)
            words = np.concatenate([self.words, other.words[is_new]])
            values = np.concatenate([values[:-1], factor * other.values[is_new]])
        is_kept = np.abs(values) > smallest
        total = SparsePaulis(words, values, self.lost)
        return total if is_kept.all() else total.select(is_kept)

    def overlap(self, other: SparsePaulis) -> float:
        if np.array_equal(self.words, other.words):
            return float(self.values @ other.values)
        return float(self.coefficients(other.words) @ other.values)

    def in_ground_state(self) -> float:
        return float(self.values @ _are_diagonal(self.words))

    def evolved(self, bricks: Sequence[Brick], smallest: float, most: int) -> SparsePaulis:
        """After the bricks act in turn on the coefficients. Each drops those up to ``smallest``.

        Raises:
            TooManyTerms: If there are more than ``most`` at some time.
        """
        bricks = _within_reach(bricks, self.words)
        if all(is_diagonal(brick.ptm) for brick in bricks):
            return self._scaled(bricks)
        words, values, lost = self.words.copy(), self.values.copy(), self.lost
        for own in _runs(bricks, words):
            bits = (len(values) // _TERMS_IN_CACHE).bit_length()
            starts = np.array([0, len(values)])
            if bits:
                # Terms that differ on a site which these bricks leave alone never meet.
                touched = np.zeros((1, words.shape[1] * WORD), dtype=np.uint8)
                touched[0, [site for brick in own for site in brick.sites]] = 3
                words, values, starts = kernels.deal(words, values, ~packed(touched)[0], bits)
            # A few tasks for each thread, as one for each part would wait for the interpreter.
            tasks = np.array_split(np.c_[starts[:-1], starts[1:]], min(2**bits, 16))
            work = partial(_run_parts, words, values, _program(own), smallest, most)
            parts = []
            for done in thread_map(work, tasks) if bits else map(work, tasks):
                parts += done
                if sum(len(part.values) for part in parts) > most:
                    raise TooManyTerms
            words = np.concatenate([part.words for part in parts])
            values = np.concatenate([part.values for part in parts])
            lost += sum(part.lost for part in parts)
        return SparsePaulis(words, values, lost)

    def _scaled(self, bricks: Sequence[Brick]) -> SparsePaulis:
        """After Pauli noise, which leaves every term in its row."""
        sites, _, matrices = _program(bricks)
        diagonals = matrices.diagonal(axis1=1, axis2=2).copy()
        values = self.values.copy()

        def scale(start: int) -> None:
            rows = slice(start, start + _TERMS_IN_CACHE)
            kernels.scale(self.words[rows], values[rows], sites, diagonals)

        starts = range(0, len(values), _TERMS_IN_CACHE)
        list(thread_map(scale, starts) if len(starts) > 1 else map(scale, starts))
        return self._replace(values=values)

    def sensitivity(
        self, bricks: Sequence[Brick], order: Sequence[int], smallest: float, records: int
    ) -> Sensitivity:
        """Evolve by the bricks with the indices ``order``, and differentiate the value.

        Raises:
            TooManyTerms: If the steps touch more than ``records`` terms in all.
        """
        every = _program(bricks)
        which = np.array(order, dtype=np.int64)
        program = Program(every.sites[which], which, every.matrices)
        rows, letters, read = (np.empty(records, own.dtype) for own in _NO_TAPE[:3])
        tape = Tape(rows, letters, read, np.zeros_like(which))
        words, values, _, done = kernels.run(
            self.words.copy(), self.values.copy(), program, smallest, records // 16, tape
        )
        if done < len(which):
            raise TooManyTerms
        adjoint = _are_diagonal(words) * (values != 0) * 1.0
        value = float(values @ adjoint)
        gradients = kernels.run_back(program, tape, adjoint)
        by_brick = [g[: len(b.ptm), : len(b.ptm)] for g, b in zip(gradients, bricks, strict=True)]
        return Sensitivity(value, adjoint[: len(self.values)], by_brick)


def packed(paulis: np.ndarray) -> np.ndarray:
    """Rows of letters as rows of words."""
    padded = np.pad(paulis, [(0, 0), (0, -paulis.shape[1] % WORD)]).astype(np.uint64)
    return np.bitwise_or.reduce(
        padded.reshape(len(padded), padded.shape[1] // WORD, WORD) << _SHIFTS, axis=2
    )


def matrix_element(bricks: Sequence[Brick], out: np.ndarray, in_: np.ndarray) -> float:
    """One entry of the transfer matrix of bricks, from the Pauli index on each site."""
    start = SparsePaulis.of(Terms(in_[None], np.ones(1)))
    smallest = _NEGLIGIBLE_ELEMENT
    while True:
        try:
            return float(
                start.evolved(merge(bricks), smallest, 10**6).coefficients(packed(out[None]))[0]
            )
        except TooManyTerms:
            smallest *= 10


def _are_diagonal(words: np.ndarray) -> np.ndarray:
    """Whether each Pauli has only I and Z, whose two bits are equal."""
    return np.asarray(~((words ^ words >> np.uint64(1)) & _LOW_BITS).any(axis=1))


def _support(words: np.ndarray) -> set[int]:
    union = np.array([[np.bitwise_or.reduce(column) for column in words.T]], dtype=np.uint64)
    letters = SparsePaulis(union, np.ones(1)).terms(union.size * WORD).paulis[0]
    return set(np.flatnonzero(letters).tolist())


def _within_reach(bricks: Sequence[Brick], words: np.ndarray) -> list[Brick]:
    """The bricks that can meet anything but the identity, or that change it."""
    reached = _support(words)
    kept = []
    for brick in bricks:
        if not reached.isdisjoint(brick.sites) or not keeps_identity(brick.ptm):
            reached.update(brick.sites)
            kept.append(brick)
    return kept


def _runs(bricks: Sequence[Brick], words: np.ndarray) -> Iterator[Sequence[Brick]]:
    """A few bricks at a time, which leave most of the terms' sites alone."""
    size = int(np.clip(len(_support(words)) // 4, 2, _STEPS_A_DEAL))
    return (bricks[start : start + size] for start in range(0, len(bricks), size))


def _program(bricks: Sequence[Brick]) -> Program:
    matrices = np.zeros((len(bricks), 16, 16))
    for matrix, brick in zip(matrices, bricks, strict=True):
        matrix[: len(brick.ptm), : len(brick.ptm)] = brick.ptm
    sites = np.array([(brick.sites[0], brick.sites[-1]) for brick in bricks], dtype=np.int64)
    return Program(sites.reshape(-1, 2), np.arange(len(bricks)), matrices)


def _run_parts(
    words: np.ndarray,
    values: np.ndarray,
    program: Program,
    smallest: float,
    most: int,
    spans: np.ndarray,
) -> list[SparsePaulis]:
    parts = []
    for start, stop in spans:
        own_words, own_values, lost, done = kernels.run(
            words[start:stop], values[start:stop], program, smallest, most, _NO_TAPE
        )
        most -= len(own_values)
        if done < len(program.which):
            raise TooManyTerms
        # The kernel's arrays have room to spare, which a view would keep.
        parts.append(SparsePaulis(own_words.copy(), own_values.copy(), lost))
    return parts
