"""Where each qubit is drawn. IBM numbers its lattices row by row, so the numbers tell the place."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..numerics.graph import Graph
from .free_layout import free_positions

# The columns that hold a qubit, from the top row down. Rows of bridges join the long rows.
_HERON_156 = [range(16), range(3, 16, 4), range(16), range(1, 16, 4)] * 3
_HERON_156 += [range(16), range(3, 16, 4), range(16)]
_HERON_133 = [range(15), range(0, 15, 4), range(15), range(2, 15, 4)] * 3
_HERON_133 += [range(15), range(0, 15, 4)]
# Eagle lacks Heron's last bridges and two of its corners.
_EAGLE_127 = [range(14), *_HERON_133[1:-2], range(1, 15)]
# One empty row or column is enough to show that two patches do not touch.
_WIDEST_GAP = 2


def positions(graph: Graph, qubits: Sequence[int]) -> np.ndarray:
    """Each site's ``(x, y)``, from 0, with y downward and neighbours about one step apart."""
    first, second = np.array(graph.couplers, dtype=int).reshape(-1, 2).T
    for numbers in (np.array(qubits), np.arange(graph.num_sites)):
        spans = np.abs(numbers[first] - numbers[second])
        for spots in _lattices(numbers, spans):
            steps = np.abs(spots[first] - spots[second]).sum(axis=1)
            if (steps == 1).all():
                return np.column_stack([_without_gaps(axis) for axis in spots.T])
    return free_positions(graph)


def _lattices(numbers: np.ndarray, spans: np.ndarray) -> Iterator[np.ndarray]:
    """The spots of these qubits on each lattice that they might be from."""
    for rows in (_HERON_156, _EAGLE_127, _HERON_133):
        spots = np.array([(x, y) for y, columns in enumerate(rows) for x in columns])
        if numbers.max() < len(spots):
            yield spots[numbers]
    # On a square lattice such as Nighthawk, a vertical coupler skips one row of numbers.
    row_length = spans.max(initial=0)
    if row_length > 1:
        yield np.column_stack([numbers % row_length, numbers // row_length])


def _without_gaps(coordinates: np.ndarray) -> np.ndarray:
    used, index = np.unique(coordinates, return_inverse=True)
    gaps = np.minimum(np.diff(used), _WIDEST_GAP)
    return np.r_[0.0, np.cumsum(gaps)][index]
