"""Predicted outcomes of repeated layers, on windows of neighbouring tiles.

A tile is a gate pair or idle sites. Only noise joins tiles, so a window of a few tiles is evolved
exactly while the rest of the chain acts on its edges as a mean field. The outcomes of two tiles B
and C come from the cluster sum ``ABC + BCD - BC``, which is exact to first order in the
correlations that the mean field misses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ...channels.spam import SPAM
from ...numerics.bricks import Brick
from ...numerics.pauli import STATES, batch_kron, commutation, pauli_places
from ...tomography.rotations import FRAME_PTMS
from ...tomography.settings import Settings
from .window_kernels import outcomes


def pair_windows(num_tiles: int) -> list[range]:
    """The tiles of each window whose outcomes are fitted."""
    return [range(first, min(first + 2, num_tiles)) for first in range(max(1, num_tiles - 1))]


def window_sites(tiles: list[Brick], window: range) -> range:
    return range(tiles[window[0]].sites[0], tiles[window[-1]].sites[-1] + 1)


@dataclass(frozen=True)
class KernelInputs:
    """The inputs of the compiled kernels for one window.

    Attributes:
        effects: Shape ``(settings, sites, outcome, 4)``.
        twirls: The index of the window's Pauli in each sheet, ``(settings, depth + 1)``.
        owners: For each step, the index of its noise brick: tiles first, then joints.
        outside: For each step on an edge, the state ``(settings, depth, 4)`` beyond it.
    """

    effects: np.ndarray
    matrices: np.ndarray
    steps: np.ndarray
    twirls: np.ndarray
    owners: list[int]
    outside: dict[int, np.ndarray]


@dataclass(frozen=True)
class Batch:
    """Settings of one depth, under given noise.

    Attributes:
        tiles: The ideal layer.
        noise: One matrix for each tile, and then one for each joint between tiles.
    """

    settings: Settings
    tiles: list[Brick]
    noise: list[np.ndarray]
    spam: SPAM

    @property
    def depth(self) -> int:
        return int(self.settings.depths[0])

    @cached_property
    def states(self) -> np.ndarray:
        """The prepared states, ``(sites, settings, 4)``."""
        sites = np.arange(self.spam.num_qubits)[:, None]
        return self.spam.prepared_states(self.settings.states)[sites, self.settings.preparations.T]

    @cached_property
    def effects(self) -> np.ndarray:
        """The measured effects, ``(sites, settings, outcome, 4)``."""
        return self.spam.povms[np.arange(self.spam.num_qubits)[:, None], self.settings.bases.T]

    @cached_property
    def ideal_repeats(self) -> list[np.ndarray]:
        """For each tile, its frame and then its gate, ``(settings, out, in)``."""
        frames = FRAME_PTMS[self.settings.frames.T]
        return [tile.ptm @ reduce(batch_kron, frames[list(tile.sites)]) for tile in self.tiles]

    @cached_property
    def repeats(self) -> list[np.ndarray]:
        """The same, followed by the tile's noise."""
        return [noise @ ideal for noise, ideal in zip(self.noise, self.ideal_repeats, strict=False)]

    def twirl(self, sites: Sequence[int]) -> np.ndarray:
        """The index among the sites' Paulis of each sheet's twirl, ``(settings, depth + 1)``."""
        paulis = self.settings.by_sheet(self.settings.twirls)[:, :, sites]
        return pauli_places(paulis)

    def twirl_signs(self, tile: Brick) -> np.ndarray:
        """What the twirls do to the tile's Pauli vector, ``(depth + 1, settings, entries, 1)``."""
        return commutation(tile.width)[self.twirl(tile.sites).T, :, None]

    def product_state(self, sites: Sequence[int]) -> np.ndarray:
        # From the right, so that numpy's inner loop is the long one.
        factors = self.states[sites, :, None][::-1]
        return reduce(lambda right, left: batch_kron(left, right), factors)[:, 0]

    def ideal_outcomes(self, tile: int) -> np.ndarray:
        """The tile's probabilities with no noise at all, where the twirls cancel."""
        sites = list(self.tiles[tile].sites)
        vectors = STATES[self.settings.states][self.settings.preparations.T[sites]]
        state = reduce(batch_kron, vectors[..., None])
        effects = reduce(batch_kron, SPAM.ideal(1).povms[0, self.settings.bases.T[sites]])
        return (effects @ np.linalg.matrix_power(self.ideal_repeats[tile], self.depth) @ state)[
            ..., 0
        ]

    def _edge(self, joint: int, outside: np.ndarray, outside_is_left: bool) -> np.ndarray:
        """The joint's map on one of its sites, given the other site's state ``(..., 4)``."""
        brick = self.noise[len(self.tiles) + joint].reshape(4, 4, 4, 4)
        maps = brick[0].transpose(1, 0, 2) if outside_is_left else brick[:, 0].transpose(2, 0, 1)
        return (outside @ maps.reshape(4, 16)).reshape(*outside.shape, 4)

    @cached_property
    def _mean_field(self) -> np.ndarray:
        """Both sites' states before each joint's brick: ``(joints, 2, settings, depth, 4)``."""
        count = len(self.settings)
        field = np.empty((len(self.tiles) - 1, 2, count, self.depth, 4))
        # A tile's state is a matrix over its sites; a lone site's is a column.
        states = [self.product_state(tile.sites)[..., None] for tile in self.tiles]
        signs = [self.twirl_signs(tile) for tile in self.tiles]
        for repeat in range(self.depth if len(self.tiles) > 2 else 0):
            states = [
                (matrix @ (own[repeat] * state.reshape(count, -1, 1))).reshape(count, 4, -1)
                for matrix, own, state in zip(self.repeats, signs, states, strict=True)
            ]
            for joint, (left, right) in enumerate(field[:, :, :, repeat]):
                lone = self.tiles[joint].width == 1
                left[:] = states[joint][:, :, 0] if lone else states[joint][:, 0]
                right[:] = states[joint + 1][:, :, 0]
                # Neighbours multiply each other's traces, so rounding would grow exponentially.
                left[:, 0] = right[:, 0] = 1
                on_left = self._edge(joint, right, False)
                states[joint] = on_left @ states[joint] if lone else states[joint] @ on_left.mT
                states[joint + 1] = self._edge(joint, left, True) @ states[joint + 1]
        return field

    def program(self, window: range) -> KernelInputs:
        sites, count = window_sites(self.tiles, window), len(self.settings)
        owners, outside = list(window), {}
        bricks = [(self.tiles[tile].sites[0], self.repeats[tile]) for tile in window]
        for joint in range(max(0, window.start - 1), min(window.stop, len(self.tiles) - 1)):
            site, is_left = self.tiles[joint].sites[-1], joint < window.start
            if is_left or joint == window[-1]:
                outside[len(bricks)] = state = self._mean_field[joint, 1 - is_left]
                bricks.append((site + is_left, self._edge(joint, state, is_left)))
            else:
                matrix = self.noise[len(self.tiles) + joint]
                bricks.append((site, np.broadcast_to(matrix, (count, 16, 16))))
            owners.append(len(self.tiles) + joint)
        starts = np.cumsum([0, *(matrix[0].size for _, matrix in bricks)])
        steps = [
            (4 ** (site - sites.start), matrix.shape[-1], starts[k], 16 * (k in outside))
            for k, (site, matrix) in enumerate(bricks)
        ]
        matrices = np.concatenate([matrix.reshape(count, -1) for _, matrix in bricks], axis=1)
        effects = self.effects[sites].transpose(1, 0, 2, 3).copy()
        matrices = np.ascontiguousarray(matrices)
        return KernelInputs(effects, matrices, np.array(steps), self.twirl(sites), owners, outside)

    def outcomes(self, window: range) -> np.ndarray:
        """Probabilities ``(settings, 2^sites)`` in the mean field; site order."""
        program = self.program(window)
        states = np.ascontiguousarray(self.product_state(window_sites(self.tiles, window)))
        return outcomes(states, program.effects, program.matrices, program.steps, program.twirls)

    def triple_outcomes(self) -> list[np.ndarray]:
        """The outcomes of every three neighbouring tiles."""
        return [self.outcomes(range(first, first + 3)) for first in range(len(self.tiles) - 2)]

    def pair_outcomes(self, triples: list[np.ndarray] | None = None) -> list[np.ndarray]:
        """The best prediction for each of ``pair_windows``."""
        windows, count = pair_windows(len(self.tiles)), len(self.settings)
        # In a single repeat, tiles have had no time to become correlated.
        if self.depth <= 1 or len(windows) == 1:
            return [self.outcomes(window) for window in windows]
        triples = self.triple_outcomes() if triples is None else triples
        results = []
        for first, window in enumerate(windows):
            size, terms = 2 ** len(window_sites(self.tiles, window)), []
            if first:
                terms.append(triples[first - 1].reshape(count, -1, size).sum(axis=1))
            if first < len(triples):
                terms.append(triples[first].reshape(count, size, -1).sum(axis=2))
            results.append(terms[0] if len(terms) == 1 else sum(terms) - self.outcomes(window))
        return results
