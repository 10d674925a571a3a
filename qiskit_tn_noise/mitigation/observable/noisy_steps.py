"""A noisy circuit as few steps, each of which pairs an ideal map with the real one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...channels.channel import Channel
from ...numerics.bricks import Brick, are_weak, merge, on_neighbours
from ...numerics.pauli import is_diagonal

# Many bad layers on one pair merge into a map that underflows. Values elsewhere must not mind.
_LEAST_FIDELITY = 1e-100


class Step(Brick):
    """A brick whose ``ptm`` stacks two matrices, so that merging bricks keeps them in step."""

    @property
    def ideal(self) -> np.ndarray:
        return self.ptm[0]

    @property
    def noisy(self) -> np.ndarray:
        return self.ptm[1]

    @property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.noisy + _LEAST_FIDELITY * self.ideal)

    @property
    def entangles(self) -> bool:
        """Whether the ideal map takes any Pauli on the second site off that site."""
        return self.width == 2 and np.sum(self.ideal[1:4, 1:4] ** 2) < 3 - 1e-12


class WideStep(NamedTuple):
    """Noise on the whole chain, as an MPO and that of its inverse."""

    noisy: list[np.ndarray]
    inverse: list[np.ndarray]


Steps = Sequence[Step | WideStep]


class SparseStep(NamedTuple):
    """For sparse Paulis: a layer's ideal gates, and then its noise. Each list is in time order."""

    gates: Sequence[Brick]
    noise: Sequence[Brick]
    inverse: Sequence[Brick]


def gate_step(brick: Brick) -> Step:
    return Step(brick.sites, np.array([brick.ptm, brick.ptm]))


def noise_step(brick: Brick) -> Step:
    return Step(brick.sites, np.array([np.eye(len(brick.ptm)), brick.ptm]))


def layer_steps(gates: Sequence[Brick], channel: Channel) -> list[Step | WideStep]:
    """An ideal layer and then its channel."""
    steps: list[Step | WideStep] = [gate_step(brick) for brick in gates]
    bricks = channel.bricks
    if bricks is None or (channel.is_chain and not are_weak(bricks)):
        return [*steps, WideStep(channel.to_arrays(), channel.inverse().to_arrays())]
    if all(is_diagonal(brick.ptm) for brick in bricks):
        # They commute, and those on the gates' couplers merge with the gates if they come first.
        graph = channel.graph
        places = {gate.sites for gate in gates}
        bricks = tuple(sorted(bricks, key=lambda b: (b.sites not in places, graph.colour(b.sites))))
    return merge([*steps, *map(noise_step, bricks)])


def into_sheets(steps: Steps) -> list[list[Step] | WideStep]:
    """The steps as sheets along the chain, whose steps share no site and are sorted by site."""
    sheets: list[list[Step] | WideStep] = []
    free: dict[int, int] = {}
    floor = 0
    for step in on_neighbours(steps):
        if isinstance(step, WideStep):
            sheets.append(step)
            floor = len(sheets)
            continue
        level = max(floor, *(free.get(site, 0) for site in step.sites))
        if level == len(sheets):
            sheets.append([])
        sheet = sheets[level]
        assert isinstance(sheet, list)
        sheet.append(step)
        free.update(dict.fromkeys(step.sites, level + 1))
    return [
        s if isinstance(s, WideStep) else sorted(s, key=lambda step: step.sites) for s in sheets
    ]
