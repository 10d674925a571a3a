"""The circuits of a tomography experiment, as arrays."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..errors import TNNoiseError
from ..numerics.pauli import STATES
from .rotations import FRAME_UNITARIES

# No device keeps a signal this long, and each repeat's twirl is stored.
MAX_DEPTH = 4096
#: The arrays with a row for each setting, and those with a row for each of its sheets.
FIELDS = ("preparations", "bases", "frames", "depths", "layer_indices")
SHEET_FIELDS = ("twirls", "phases")


class Settings:
    """Settings in the order in which they run.

    A setting prepares its states, then ``depth`` times applies its frame and its layer, and then
    measures in its bases. Depth 0 calibrates the detectors and ignores the layer and the frame.

    It runs as ``depth + 1`` sheets of one-qubit gates, with the layer between them. ``twirls`` and
    ``phases`` have a row for each sheet of each setting in turn; see :meth:`by_sheet`.

    Attributes:
        states: The pool of preparations, ``"sic"`` or ``"pauli"``.
        preparations: Indices into the pool, with shape ``(settings, sites)``.
        bases: 0, 1 and 2 for X, Y and Z, with the same shape.
        frames: Indices of one-qubit Cliffords, with the same shape; 0 is the identity.
        depths: Shape ``(settings,)``.
        layer_indices: Shape ``(settings,)``.
        twirls: The Pauli (0 to 3) that acts ahead of a sheet's frame, or of the measurement in the
            last sheet. Together they leave the ideal circuit as it was. Only repeats are twirled.
        phases: 1 where a gate runs with its pulses reversed.
    """

    def __init__(
        self,
        preparations: ArrayLike,
        bases: ArrayLike,
        *,
        states: str = "sic",
        frames: ArrayLike = 0,
        depths: ArrayLike = 1,
        layer_indices: ArrayLike = 0,
        twirls: ArrayLike = 0,
        phases: ArrayLike = 0,
    ) -> None:
        self.states = check_states(states)
        chosen = integer_array("preparations", preparations, len(STATES[states]))
        if chosen.ndim != 2 or not chosen.size:
            raise TNNoiseError(
                f"preparations must have the shape (settings, qubits), not {chosen.shape}."
            )
        shape = chosen.shape
        self.preparations = chosen.astype(np.uint8)
        self.bases = _filled("bases", bases, 3, shape).astype(np.uint8)
        self.frames = _filled("frames", frames, len(FRAME_UNITARIES), shape).astype(np.uint8)
        self.depths = _filled("depths", depths, MAX_DEPTH + 1, shape[:1]).astype(np.int32)
        self.layer_indices = _filled("layer_indices", layer_indices, 2**31, shape[:1]).astype(
            np.int32
        )
        sheets = (int(self.depths.sum()) + shape[0], shape[1])
        self.twirls = _filled("twirls", twirls, 4, sheets).astype(np.uint8)
        self.phases = _filled("phases", phases, 2, sheets).astype(np.uint8)
        if self.twirls[np.repeat(self.depths <= 1, self.depths + 1)].any():
            raise TNNoiseError("Only settings that repeat their layer can have twirls.")

    @property
    def num_qubits(self) -> int:
        return int(self.preparations.shape[1])

    def __len__(self) -> int:
        return len(self.preparations)

    def arrays(self) -> dict[str, np.ndarray]:
        """All arrays, as the constructor takes them."""
        return {name: getattr(self, name) for name in (*FIELDS, *SHEET_FIELDS)}

    def by_sheet(self, rows: np.ndarray) -> np.ndarray:
        """``twirls`` or ``phases`` as ``(settings, depth + 1, sites)``, if all share one depth."""
        return rows.reshape(len(self), self.depths[0] + 1, self.num_qubits)

    def twins(self) -> np.ndarray:
        """Which settings repeat the one before them with the opposite phases."""
        table = np.column_stack([getattr(self, name) for name in FIELDS])
        starts = self._first_sheets()
        is_twin = np.zeros(len(self), dtype=bool)
        for index in 1 + np.flatnonzero((table[1:] == table[:-1]).all(axis=1)):
            own = slice(starts[index], starts[index] + self.depths[index] + 1)
            before = slice(starts[index - 1], starts[index])
            is_twin[index] = (
                not is_twin[index - 1]
                and (self.twirls[own] == self.twirls[before]).all()
                and (self.phases[own] != self.phases[before]).all()
            )
        return is_twin

    def _first_sheets(self) -> np.ndarray:
        sizes = self.depths.astype(np.int64) + 1
        return np.cumsum(sizes) - sizes

    def select(self, which: np.ndarray | slice) -> Settings:
        """The settings picked by indices, a mask or a slice."""
        sheets = runs(self._first_sheets()[which], self.depths[which] + 1)
        return Settings(
            states=self.states,
            **{name: getattr(self, name)[which] for name in FIELDS},
            **{name: getattr(self, name)[sheets] for name in SHEET_FIELDS},
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Settings]) -> Settings:
        if len({(part.states, part.num_qubits) for part in parts}) != 1:
            raise TNNoiseError("Settings can be joined only if they share states and width.")
        joined = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in (*FIELDS, *SHEET_FIELDS)
        }
        return cls(states=parts[0].states, **joined)


def runs(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The indices from each start on, as many as its size, one run after another."""
    ends = np.cumsum(sizes, dtype=np.int64)
    return np.repeat(starts - (ends - sizes), sizes) + np.arange(sizes.sum())


def check_states(states: str) -> str:
    if not isinstance(states, str) or states not in STATES:
        raise TNNoiseError(f'states must be "sic" or "pauli", not {states!r}.')
    return states


def integer_array(name: str, values: ArrayLike, stop: int) -> np.ndarray:
    """``values`` as an array, once they are known to be whole numbers in ``range(stop)``."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise TNNoiseError(f"{name} must be a rectangular array of integers.") from error
    kind = array.dtype.kind
    if kind not in "biuf" or (kind == "f" and not (array == np.floor(array)).all()):
        raise TNNoiseError(f"{name} must hold integers, but holds other values ({array.dtype}).")
    if array.size and not (array.min() >= 0 and array.max() < stop):
        where = tuple(np.argwhere((array < 0) | (array >= stop))[0].tolist())
        raise TNNoiseError(
            f"{name} must lie from 0 to {stop - 1}, "
            f"but {name}{list(where) or ''} is {array[where]}."
        )
    return array


def _filled(name: str, values: ArrayLike, stop: int, shape: tuple[int, ...]) -> np.ndarray:
    array = integer_array(name, values, stop)
    if array.shape not in ((), shape):
        raise TNNoiseError(f"{name} must have the shape {shape}, not {array.shape}.")
    return np.broadcast_to(array, shape)
