"""A noisy circuit as few steps, each of which pairs an ideal map with the real one."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..numerics.bricks import Brick, invert
from ..channels.channel import Channel
from ..numerics.pauli import batch_kron
from .clusters import is_diagonal

_EYE = np.eye(4)[None]


class Step(NamedTuple):
    """Transfer matrices ``(2, d, d)``, ideal then noisy, on ``site`` or on it and the next."""

    site: int
    maps: np.ndarray

    @property
    def sites(self) -> range:
        return range(self.site, self.site + (1 if self.maps.shape[1] == 4 else 2))

    @property
    def ideal(self) -> np.ndarray:
        return self.maps[0]

    @property
    def noisy(self) -> np.ndarray:
        return self.maps[1]


class Wide(NamedTuple):
    """Noise on the whole chain, as an MPO and that of its inverse."""

    noisy: list[np.ndarray]
    inverse: list[np.ndarray]


Steps = Sequence[Step | Wide]


def gate_step(brick: Brick) -> Step:
    return Step(brick.site, np.array([brick.ptm, brick.ptm]))


def noise_step(brick: Brick) -> Step:
    return Step(brick.site, np.array([np.eye(len(brick.ptm)), brick.ptm]))


def layer_steps(gates: Sequence[Brick], channel: Channel) -> list[Step | Wide]:
    """An ideal layer and then its channel. A channel that cannot be undone is refused."""
    steps: list[Step | Wide] = [gate_step(brick) for brick in gates]
    bricks = channel.bricks
    if bricks is None or has_cancelling_bricks(bricks):
        return [*steps, Wide(channel.to_arrays(), channel.inverse().to_arrays())]
    invert(bricks)
    if all(is_diagonal(brick.ptm) for brick in bricks):
        # They commute, and those on the gates' bonds merge with the gates if they come first.
        bonds = {gate.site for gate in gates if gate.width == 2}
        bricks = tuple(sorted(bricks, key=lambda b: (b.site not in bonds, b.site % 2)))
    return merge([*steps, *map(noise_step, bricks)])


def has_cancelling_bricks(bricks: Sequence[Brick]) -> bool:
    """Between large bricks that later cancel, a truncation would discard what matters."""
    return any(np.abs(brick.ptm - np.diag(np.diag(brick.ptm))).max() > 0.7 for brick in bricks)


def merge(steps: Iterable[Step | Wide]) -> list[Step | Wide]:
    """The same maps, with each step multiplied into a neighbour in time that covers it."""
    merged: dict[int, Step | Wide] = {}
    latest: dict[int, tuple[int, Step]] = {}
    for index, step in enumerate(steps):
        if isinstance(step, Wide):
            latest.clear()
        else:
            earlier = dict(latest[site] for site in step.sites if site in latest)
            for place, other in earlier.items():
                if len(other.sites) < len(step.sites):
                    step = Step(step.site, step.maps @ _widen(other, step))
                    del merged[place]
                elif len(earlier) == 1 and set(step.sites) <= set(other.sites):
                    step, index = Step(other.site, _widen(step, other) @ other.maps), place
            for site in step.sites:
                if site not in latest or latest[site][0] <= index:
                    latest[site] = index, step
        merged[index] = step
    return list(merged.values())


def _widen(guest: Step, host: Step) -> np.ndarray:
    if guest.sites == host.sites:
        return guest.maps
    return batch_kron(guest.maps, _EYE) if guest.site == host.site else batch_kron(_EYE, guest.maps)


def into_sheets(steps: Steps) -> list[list[Step] | Wide]:
    """The steps as sheets that share no site, each sorted by site."""
    sheets: list[list[Step] | Wide] = []
    free: dict[int, int] = {}
    floor = 0
    for step in steps:
        if isinstance(step, Wide):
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
    return [s if isinstance(s, Wide) else sorted(s, key=lambda step: step.site) for s in sheets]
