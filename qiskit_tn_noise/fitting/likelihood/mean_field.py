"""Predicted outcomes of repeated layers, on windows of neighbouring tiles.

A window of a few tiles is evolved exactly, while the rest of the graph acts on its edges as a mean
field. The outcomes of two tiles are then corrected by what each further neighbour changes. On a
chain that is the cluster sum ``ABC + BCD - BC``. It is exact to first order in the correlations
that the mean field misses.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...channels.spam import SPAM
from ...numerics.bricks import Brick
from ...numerics.graph import Tiling
from ...numerics.pauli import STATES, batch_kron, commutation, pauli_places
from ...tomography.rotations import FRAME_PTMS
from ...tomography.settings import Settings
from .tile_windows import Window
from .window_kernels import KernelInputs, outcomes

_SWAP = np.eye(16).reshape(4, 4, 16).swapaxes(0, 1).reshape(16, 16)


class WindowStep(NamedTuple):
    """One brick of a repeat, within a window.

    Attributes:
        position: The place of its first site among the window's.
        matrices: For each setting; on the window's edge, for each setting and repeat.
        owner: The index of its noise in ``SettingBatch.noise``. A swap has none.
        outside: On the window's edge, which of the joint's two sites lies beyond it.
    """

    position: int
    matrices: np.ndarray
    owner: int | None = None
    outside: int | None = None


def edge_entries(joint: np.ndarray, outside: int) -> np.ndarray:
    """The entries ``(outside, out, in)`` of a joint's matrix that reach one of its sites."""
    entries = joint.reshape(4, 4, 4, 4)
    return entries[0].transpose(1, 0, 2) if outside == 0 else entries[:, 0].transpose(2, 0, 1)


@dataclass(frozen=True)
class SettingBatch:
    """Settings of one depth, under given noise.

    Attributes:
        tiles: The ideal layer, as a brick on each tile.
        noise: One matrix for each of the tiling's places.
    """

    settings: Settings
    tiling: Tiling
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
        paulis = self.settings.by_sheet(self.settings.twirls)[:, :, list(sites)]
        return pauli_places(paulis)

    def twirl_signs(self, tile: Brick) -> np.ndarray:
        """What the twirls do to the tile's Pauli vector, ``(depth + 1, settings, entries, 1)``."""
        return commutation(tile.width)[self.twirl(tile.sites).T, :, None]

    def product_state(self, sites: Sequence[int]) -> np.ndarray:
        # From the right, so that numpy's inner loop is the long one.
        factors = self.states[list(sites), :, None][::-1]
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

    def _edge(self, joint: int, beyond: np.ndarray, outside: int) -> np.ndarray:
        """The joint's map on one of its sites, given the other site's state ``(..., 4)``."""
        maps = edge_entries(self.noise[joint], outside).reshape(4, 16)
        return (beyond @ maps).reshape(*beyond.shape, 4)

    @cached_property
    def mean_field(self) -> dict[int, np.ndarray]:
        """For each joint, both sites' states before its brick: ``(2, settings, depth, 4)``."""
        tiling = self.tiling
        count = len(self.settings)
        joints = range(len(tiling.tiles), len(tiling.places))
        field = {joint: np.empty((2, count, self.depth, 4)) for joint in joints}
        # A tile's state is a matrix over its sites; a lone site's is a column.
        states = [self.product_state(tile.sites)[..., None] for tile in self.tiles]
        signs = [self.twirl_signs(tile) for tile in self.tiles]

        def by_rows(site: int) -> np.ndarray:
            """A view of the state of the site's tile, with the site as its rows."""
            tile = tiling.tile_of[site]
            return states[tile] if site == tiling.tiles[tile][0] else states[tile].mT

        for repeat in range(self.depth):
            states = [
                (matrix @ (own[repeat] * state.reshape(count, -1, 1))).reshape(count, 4, -1)
                for matrix, own, state in zip(self.repeats, signs, states, strict=True)
            ]
            for joint in joints:
                first, second = map(by_rows, tiling.places[joint])
                now = field[joint][:, :, repeat]
                now[:] = first[:, :, 0], second[:, :, 0]
                # Neighbours multiply each other's traces, so rounding would grow exponentially.
                now[:, :, 0] = 1
                first[:] = self._edge(joint, now[1], outside=1) @ first
                second[:] = self._edge(joint, now[0], outside=0) @ second
        return field

    def steps(self, window: Window) -> list[WindowStep]:
        """One repeat within a window: its tiles, and then the joints that touch them."""
        steps = [
            WindowStep(window.sites.index(self.tiles[tile].sites[0]), self.repeats[tile], tile)
            for tile in window.tiles
        ]
        for joint in sorted(set().union(*(self.tiling.joints_at[tile] for tile in window.tiles))):
            sites = self.tiling.places[joint]
            positions = [window.sites.index(site) for site in sites if site in window.sites]
            if len(positions) == 2:
                steps += self._inner_steps(joint, *positions)
            else:
                outside = int(sites[0] in window.sites)
                matrices = self._edge(joint, self.mean_field[joint][outside], outside)
                steps.append(WindowStep(positions[0], matrices, joint, outside))
        return steps

    def _inner_steps(self, joint: int, first: int, second: int) -> list[WindowStep]:
        """The kernels take consecutive sites, so the second is swapped to behind the first."""
        shape = (len(self.settings), 16, 16)
        path = range(second - 1, first, -1) if first < second else range(second, first)
        swaps = [WindowStep(position, np.broadcast_to(_SWAP, shape)) for position in path]
        position = first if first < second else first - 1
        brick = WindowStep(position, np.broadcast_to(self.noise[joint], shape), joint)
        return [*swaps, brick, *reversed(swaps)]

    def kernel_inputs(self, window: Window, steps: Sequence[WindowStep]) -> KernelInputs:
        rows = [step.matrices.reshape(len(self.settings), -1) for step in steps]
        starts = np.cumsum([0, *(row.shape[1] for row in rows)])
        layout = [
            (4**step.position, step.matrices.shape[-1], start, 16 * (step.outside is not None))
            for step, start in zip(steps, starts, strict=False)
        ]
        return KernelInputs(
            effects=self.effects[list(window.sites)].transpose(1, 0, 2, 3).copy(),
            matrices=np.ascontiguousarray(np.concatenate(rows, axis=1)),
            steps=np.array(layout),
            twirls=np.ascontiguousarray(self.twirl(window.sites)),
        )

    def outcomes(self, window: Window) -> np.ndarray:
        """Probabilities ``(settings, 2^sites)`` in the mean field."""
        states = np.ascontiguousarray(self.product_state(window.sites))
        return outcomes(states, self.kernel_inputs(window, self.steps(window)))

    def triple_outcomes(self, triples: Sequence[Window]) -> dict[Window, np.ndarray]:
        # In a single repeat, tiles have had no time to become correlated.
        return {triple: self.outcomes(triple) for triple in triples if self.depth > 1}

    def pair_outcomes(
        self, pairs: Sequence[Window], triples: Mapping[Window, np.ndarray]
    ) -> list[np.ndarray]:
        """The best prediction for each pair of tiles, given ``triple_outcomes``."""
        holders = defaultdict(list)
        for triple in triples:
            for pair in combinations(triple.tiles, 2):
                holders[frozenset(pair)].append(triple)
        results = []
        for window in pairs:
            own = holders[frozenset(window.tiles)]
            total = sum(triple.marginal(triples[triple], window.sites) for triple in own)
            if len(own) != 1:
                total = total - (len(own) - 1) * self.outcomes(window)
            results.append(np.asarray(total))
        return results
