"""Bricks: maps on one site or two, as real Pauli transfer matrices."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..errors import TNNoiseError
from .graph import Sites, are_along_chain
from .pauli import batch_kron, is_diagonal

# Beyond this, undoing a map multiplies the variance by more than 1e8.
SMALLEST_SINGULAR_VALUE = 1e-4
# A brick with an entry this large off its diagonal turns a Pauli more than half way into another.
_LARGEST_WEAK_ENTRY = 0.7
_IDENTITY = np.eye(4)


class SingularNoise(TNNoiseError):
    """Noise that cannot be undone. A caller who knows the qubits restates it in physical qubits."""

    sites: list[int]

    @classmethod
    def on(cls, sites: Iterable[int], smallest: float) -> "SingularNoise":
        """The refusal for some sites, on which ``smallest`` is the least singular value."""
        sites = list(sites)
        error = cls(
            f"The channel is too near to singular on qubits {sites} of the layer (smallest "
            f"singular value {smallest:.1e}), so it cannot be undone. Choose a layout that "
            "avoids them."
        )
        error.sites = sites
        return error


class Brick(NamedTuple):
    """A transfer matrix ``(out, in)`` on one site or two, or a stack of them."""

    sites: Sites
    ptm: np.ndarray

    @property
    def width(self) -> int:
        return len(self.sites)


class Wide(NamedTuple):
    """A map on a whole chain, as an MPO."""

    tensors: list[np.ndarray]


Map = TypeVar("Map")


def on_each_site(ptms: Iterable[np.ndarray]) -> list[Brick]:
    return [Brick((site,), ptm) for site, ptm in enumerate(ptms)]


def embed(bricks: Iterable[Brick], sites: Sites) -> np.ndarray:
    """The matrix on one or two sites of bricks that lie within them and do not overlap."""
    ptms = {brick.sites: brick.ptm for brick in bricks}
    if sites in ptms:
        return ptms[sites]
    return reduce(batch_kron, [ptms.get((site,), _IDENTITY) for site in sites])


def merge(maps: Iterable[Map]) -> list[Map]:
    """The same map, with each brick multiplied into a neighbour in time that covers it.

    Whatever is not a brick stays as it is, and no brick moves past it.
    """
    merged: dict[int, Any] = {}
    latest: dict[int, int] = {}
    for index, step in enumerate(maps):
        if not isinstance(step, Brick):
            merged[index] = step
            latest.clear()
            continue
        earlier = {latest[site] for site in step.sites if site in latest}
        host = merged[min(earlier)] if len(earlier) == 1 else None
        if host is not None and set(step.sites) <= set(host.sites):
            merged[min(earlier)] = host._replace(ptm=embed([step], host.sites) @ host.ptm)
            continue
        guests = [merged.pop(place) for place in earlier if merged[place].width == 1]
        merged[index] = step._replace(ptm=step.ptm @ embed(guests, step.sites)) if guests else step
        latest.update(dict.fromkeys(step.sites, index))
    return list(merged.values())


def invert(bricks: Sequence[Brick]) -> list[Brick]:
    """The bricks of the inverse map, in time order."""
    for brick in bricks:
        smallest = np.linalg.svd(brick.ptm, compute_uv=False)[-1]
        if smallest < SMALLEST_SINGULAR_VALUE:
            raise SingularNoise.on(brick.sites, smallest)
    return [Brick(brick.sites, np.linalg.inv(brick.ptm)) for brick in reversed(bricks)]


def made_invertible(brick: Brick) -> Brick:
    """The brick, with what it erases kept at the smallest size that can be undone."""
    left, values, right = np.linalg.svd(brick.ptm)
    if values[-1] >= SMALLEST_SINGULAR_VALUE:
        return brick
    floor = 2 * SMALLEST_SINGULAR_VALUE
    if is_diagonal(brick.ptm):
        diagonal = brick.ptm.diagonal()
        return Brick(brick.sites, np.diag(np.where(np.abs(diagonal) < floor, floor, diagonal)))
    return Brick(brick.sites, left * np.maximum(values, floor) @ right)


def are_weak(bricks: Iterable[Brick]) -> bool:
    """Whether each brick is weak noise, and so may be truncated or twirled by itself.

    Strong bricks come in pairs that cancel: around noise on three sites, or within a layer.
    """
    off_diagonals = (brick.ptm - np.diag(brick.ptm.diagonal()) for brick in bricks)
    return all(np.abs(entries).max() <= _LARGEST_WEAK_ENTRY for entries in off_diagonals)


def on_neighbours(maps: Iterable[Map], dimension: int = 4) -> Iterator[Map]:
    """The same maps for a chain: a brick's second site is swapped to behind its first, and back."""
    size = dimension**2
    swap = np.eye(size).reshape(dimension, dimension, size).swapaxes(0, 1).reshape(size, size)
    for step in maps:
        if not isinstance(step, Brick) or are_along_chain([step.sites]):
            yield step
            continue
        first, second = step.sites
        like_step = np.broadcast_to(swap, step.ptm.shape)
        swaps: list[Any] = [
            step._replace(sites=(site, site + 1), ptm=like_step)
            for site in range(second - 1, first, -1)
        ]
        yield from [*swaps, step._replace(sites=(first, first + 1)), *reversed(swaps)]
