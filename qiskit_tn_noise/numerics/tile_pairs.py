"""The outcomes of a repeated layer on any graph, for every tile and every two neighbouring tiles.

Two tiles are evolved exactly, while the rest acts on them as a mean field. A tile's outcomes are
then corrected by what each of its neighbours changes. Where the joints are Pauli noise, all of it
is exact. Coherent joints leave an error of second order in their angles. The cost is linear in the
number of couplers.

A lone site counts as a tile whose second site stays in 0, so every tile has four outcomes.

Index legend: s circuit; a, b outcomes of two tiles.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .graph import Tiling
from .lanes import LANES, as_rows, zero_rows
from .tile_kernels import Trail, Wiring, follow_pairs, follow_tiles


class Circuits(NamedTuple):
    """Circuits that differ in their one-qubit gates alone.

    Attributes:
        states: ``(circuits, sites, 4)``.
        sheets: The transfer matrices before each repeat, ``(circuits, sites, depth, 4, 4)``.
        effects: ``(circuits, sites, outcome, 4)``.
    """

    states: np.ndarray
    sheets: np.ndarray
    effects: np.ndarray


class Outcomes(NamedTuple):
    """Probabilities ``(tiles, s, a)``, and covariances ``(pairs, s, a, b)`` of neighbours."""

    tiles: np.ndarray
    covariances: np.ndarray


class TilePairs:
    """A noisy layer, given by one matrix for each of a tiling's places. A tile's has its gate.

    Attributes:
        pairs: The neighbouring tiles, as in ``tiling.tile_graph``.
        slots: The place of each site in arrays that have two for every tile.
    """

    def __init__(self, tiling: Tiling, matrices: Sequence[np.ndarray]) -> None:
        count = len(tiling.tiles)
        self.pairs = np.array(tiling.tile_graph.couplers, dtype=np.int64).reshape(-1, 2)
        self.slots = np.empty(tiling.graph.num_sites, dtype=np.int64)
        for tile, sites in enumerate(tiling.tiles):
            self.slots[list(sites)] = 2 * tile + np.arange(len(sites))
        tiles = np.array([as_pair(matrix) for matrix in matrices[:count]], dtype=np.float32)
        joints = np.array(matrices[count:], dtype=np.float32).reshape(-1, 4, 4, 4, 4)
        reactions = [joints[:, :, 0].transpose(0, 3, 1, 2), joints[:, 0].transpose(0, 2, 1, 3)]
        slot_of = self.slots[np.array(tiling.joints, dtype=np.int64).ravel()]
        ends_at = np.full((2 * count, np.bincount(slot_of, minlength=1).max()), -1)
        taken = np.zeros(2 * count, dtype=int)
        for end, slot in enumerate(slot_of):
            ends_at[slot, taken[slot]] = end
            taken[slot] += 1
        by_end = np.ascontiguousarray(np.stack(reactions, axis=1)).reshape(-1, 4, 16)
        self.wiring = Wiring(tiles, joints.reshape(-1, 16, 16), by_end, slot_of, ends_at)

    def trails(self, circuits: Circuits) -> Iterator[tuple[slice, Trail]]:
        """The tiles' way through the circuits, a few at a time. Each trail overwrites the last."""
        count, _, depth = circuits.sheets.shape[:3]
        tiles = len(self.wiring.tiles)
        sizes = [tiles * depth, tiles * depth, len(self.wiring.slot_of) * depth, tiles]
        room = [zero_rows(16 * size) for size in sizes]
        for start in range(0, count, LANES):
            part = slice(start, min(start + LANES, count))
            effects = np.pad(circuits.effects[part], [(0, 0), (0, 0), (0, 2), (0, 0)])
            trail = Trail(
                depth,
                self._by_slot(circuits.states[part], np.eye(4)[0]),
                self._by_slot(circuits.sheets[part], np.eye(4)),
                self._by_slot(effects, np.diag([1, 0, 0, 0])),
                *room,
            )
            follow_tiles(self.wiring, trail)
            yield part, trail

    def _by_slot(self, values: np.ndarray, absent: np.ndarray) -> np.ndarray:
        filled = np.empty((len(values), 2 * len(self.wiring.tiles), *values.shape[2:]), np.float32)
        filled[:] = absent
        filled[:, self.slots] = values
        return as_rows(filled)

    def outcomes(self, circuits: Circuits) -> Outcomes:
        count = len(circuits.states)
        alone = np.empty((len(self.wiring.tiles), count, 4))
        together = np.empty((len(self.pairs), count, 16))
        work = zero_rows(2 * 256 + 16)
        rows = zero_rows(16 * len(self.pairs))
        for part, trail in self.trails(circuits):
            used = part.stop - part.start
            follow_pairs(self.wiring, trail, self.pairs, work, rows)
            together[:, part] = rows.reshape(-1, 16, LANES)[..., :used].swapaxes(1, 2)
            alone[:, part] = _measured(trail)[:, :used]
        joint = together.reshape(-1, count, 4, 4)
        joint /= joint.sum(axis=(2, 3), keepdims=True)
        alone /= alone.sum(axis=2, keepdims=True)
        tiles = alone.copy()
        first, second = joint.sum(axis=3), joint.sum(axis=2)
        for which, marginals in zip(self.pairs.T, (first, second), strict=True):
            np.add.at(tiles, which, marginals - alone[which])
        return Outcomes(tiles, joint - first[..., None] * second[..., None, :])


def as_pair(matrices: np.ndarray) -> np.ndarray:
    """Matrices on a tile's sites, as matrices on two."""
    return matrices if matrices.shape[-1] == 16 else np.kron(matrices, np.eye(4))


def _measured(trail: Trail) -> np.ndarray:
    """The probabilities ``(tiles, lanes, 4)`` in the mean field."""
    effects = np.moveaxis(trail.effects.reshape(-1, 2, 4, 4, LANES)[:, :, :2], -1, 2)
    states = np.moveaxis(trail.finals.reshape(-1, 4, 4, LANES), -1, 1)
    return (effects[:, 0] @ states @ effects[:, 1].mT).reshape(-1, LANES, 4)
