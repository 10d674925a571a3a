"""Parameter values that are too many to hold as numbers."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

# Looking up so many gates at once takes 100 MB beside the result.
_GATES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class TabulatedAngles:
    """An array ``(settings, 3 * gates)`` in which each gate is one of a few variants.

    It takes a 24th of the memory. Slices stay tabulated, and ``np.asarray`` writes one out.

    Attributes:
        table: The three angles of each variant.
        starts: Shape ``(points, gates)``: the row of each gate's first variant.
        points: The point of each setting.
        variants: Bytes ``(settings, gates)``.
    """

    table: np.ndarray
    starts: np.ndarray
    points: np.ndarray
    variants: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), 3 * self.variants.shape[1]

    @property
    def size(self) -> int:
        return 3 * self.variants.size

    def __len__(self) -> int:
        return len(self.variants)

    def __getitem__(self, settings: slice) -> TabulatedAngles:
        return replace(self, points=self.points[settings], variants=self.variants[settings])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        angles = np.empty((*self.variants.shape, 3))
        step = max(_GATES_AT_ONCE // self.variants.shape[1], 1)
        for first in range(0, len(self), step):
            part = slice(first, first + step)
            angles[part] = self.table[self.starts[self.points[part]] + self.variants[part]]
        return angles.reshape(self.shape).astype(dtype, copy=False)


#: Shape ``(settings, parameters)``.
Angles = np.ndarray | TabulatedAngles
