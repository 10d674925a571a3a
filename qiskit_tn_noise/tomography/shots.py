"""Measured bit strings, packed eight to a byte."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import TNNoiseError
from .settings import integer_array, runs


@dataclass(frozen=True, eq=False)
class Shots:
    """The outcomes of a list of settings.

    Attributes:
        rows: Bytes with shape ``(rows, ceil(sites / 8))``. Site i is bit ``i % 8`` of byte
            ``i // 8``, so a row is a ``BitArray`` row with its bytes reversed.
        offsets: Setting s owns ``rows[offsets[s]:offsets[s + 1]]``. The type is int64.
        counts: How often each row occurred, as int64; None if every row is one shot.
    """

    rows: np.ndarray
    offsets: np.ndarray
    counts: np.ndarray | None = None

    @classmethod
    def from_bits(cls, outcomes: ArrayLike, num_qubits: int) -> Shots:
        """Pack an array ``(settings, shots, sites)`` of 0 and 1."""
        bits = integer_array("outcomes", outcomes, 2)
        if bits.ndim != 3 or bits.shape[2] != num_qubits or not bits.size:
            raise TNNoiseError(
                f"outcomes must have the shape (settings, shots, {num_qubits}), not {bits.shape}."
            )
        return cls.from_packed(
            np.packbits(bits.astype(np.uint8, copy=False), axis=2, bitorder="little")
        )

    @classmethod
    def from_packed(cls, packed: np.ndarray) -> Shots:
        """From bytes ``(settings, shots, bytes)`` in the order of :attr:`rows`."""
        settings, shots, width = packed.shape
        rows = np.ascontiguousarray(packed).reshape(-1, width)
        return cls(rows, np.arange(settings + 1, dtype=np.int64) * shots)

    @classmethod
    def concatenate(cls, parts: Sequence[Shots]) -> Shots:
        sizes = np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])
        counted = any(part.counts is not None for part in parts)
        return cls(
            np.concatenate([part.rows for part in parts]),
            np.cumsum(sizes),
            np.concatenate([part.weights() for part in parts]) if counted else None,
        )

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def weights(self) -> np.ndarray:
        """How often each row occurred."""
        return np.ones(len(self.rows), dtype=np.int64) if self.counts is None else self.counts

    def per_setting(self) -> np.ndarray:
        """The number of shots of each setting."""
        if self.counts is None:
            return np.diff(self.offsets)
        return np.diff(np.r_[0, np.cumsum(self.counts)][self.offsets])

    def select(self, which: np.ndarray | slice) -> Shots:
        """The shots of the settings picked by indices, a mask or a slice."""
        starts = self.offsets[:-1][which]
        sizes = np.diff(self.offsets)[which]
        offsets = np.r_[0, np.cumsum(sizes)].astype(np.int64)
        picked = runs(starts, sizes)
        return Shots(
            self.rows[picked], offsets, None if self.counts is None else self.counts[picked]
        )

    def pooled(self, joins_previous: np.ndarray) -> Shots:
        """The same shots, with those of the marked settings added to the setting before."""
        return Shots(self.rows, self.offsets[np.r_[~joins_previous, True]], self.counts)

    def histogram(self, sites: Sequence[int]) -> np.ndarray:
        """Counts ``(settings, 2^len(sites))`` on a few sites; the first is most significant."""
        codes: np.ndarray = np.zeros(
            len(self.rows), dtype=np.uint8 if len(sites) <= 8 else np.int64
        )
        for site in sites:
            codes = (codes << 1) | ((self.rows[:, site // 8] >> (site % 8)) & 1)
        size = 2 ** len(sites)
        cells = np.repeat(np.arange(len(self)) * size, np.diff(self.offsets)) + codes
        return np.bincount(cells, self.counts, len(self) * size).reshape(-1, size).astype(float)
