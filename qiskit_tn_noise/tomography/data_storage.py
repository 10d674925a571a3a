"""Settings and shots as the arrays of a file."""

from collections.abc import Mapping

import numpy as np

from .settings import FIELDS, SHEET_FIELDS, Settings
from .shots import Shots


def encode_settings(settings: Settings) -> dict[str, np.ndarray]:
    return settings.arrays()


def decode_settings(arrays: Mapping[str, np.ndarray], states: str) -> Settings:
    """Settings of format version 1 have neither twirls nor phases."""
    names = [*FIELDS, *(name for name in SHEET_FIELDS if name in arrays)]
    return Settings(states=states, **{name: arrays[name] for name in names})


def encode_shots(shots: Shots) -> dict[str, np.ndarray]:
    counts = {} if shots.counts is None else {"counts": shots.counts}
    return {"rows": shots.rows, "offsets": shots.offsets, **counts}


def decode_shots(arrays: Mapping[str, np.ndarray], num_qubits: int) -> Shots:
    """The shots, once they are known to be safe for kernels that check no index."""
    rows = arrays["rows"]
    offsets = arrays["offsets"].astype(np.int64, casting="safe")
    if rows.dtype != np.uint8 or rows.shape[1:] != ((num_qubits + 7) // 8,):
        raise ValueError("its shots do not have the width of its layers")
    if num_qubits % 8 and rows[:, -1].max(initial=0) >> (num_qubits % 8):
        raise ValueError("its shots have bits beyond the last qubit")
    if offsets.ndim != 1 or offsets[0] or offsets[-1] != len(rows) or (np.diff(offsets) < 0).any():
        raise ValueError("its offsets do not divide its shots")
    counts = arrays["counts"].astype(np.int64, casting="safe") if "counts" in arrays else None
    if counts is not None and (counts.shape != (len(rows),) or counts.min(initial=0) < 0):
        raise ValueError("its counts do not fit its shots")
    return Shots(np.ascontiguousarray(rows), offsets, counts)
