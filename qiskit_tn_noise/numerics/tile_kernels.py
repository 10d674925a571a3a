"""Compiled evolution of tiles and of pairs of tiles, for 16 circuits at once.

Every array of lanes is flat rows, in the shape that its comment gives. A tile has two *slots*,
``2 * tile`` and ``2 * tile + 1``. A joint has two *ends*, numbered in the same way.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from .lanes import load, spread, store


class Wiring(NamedTuple):
    """A noisy layer.

    Attributes:
        tiles: ``(tiles, 16, 16)``: each tile's gate and then its noise.
        joints: ``(joints, 16, 16)``.
        reactions: ``(ends, 4, 16)``: the joint's map on this end, for each Pauli at the other.
        slot_of: The slot of each end.
        ends_at: ``(slots, most ends)``, padded with -1.
    """

    tiles: np.ndarray
    joints: np.ndarray
    reactions: np.ndarray
    slot_of: np.ndarray
    ends_at: np.ndarray


class Trail(NamedTuple):
    """The tiles' way through some circuits, with each joint acting as a mean field.

    Attributes:
        starts: ``(slots, 4)``, the prepared states.
        sheets: ``(slots, depth, 4, 4)``, the gates before each repeat.
        effects: ``(slots, 4, 4)``: a row for each outcome, and two rows of zeros.
        entering: ``(tiles, depth, 16)``, the states before the layer.
        leaving: ``(tiles, depth, 16)``, the states before the joints.
        edges: ``(ends, depth, 4, 4)``, the mean field's maps.
        finals: ``(tiles, 16)``, the states that are measured.
    """

    depth: int
    starts: np.ndarray
    sheets: np.ndarray
    effects: np.ndarray
    entering: np.ndarray
    leaving: np.ndarray
    edges: np.ndarray
    finals: np.ndarray


# One call a line reads better than one argument a line.
# fmt: off
# ruff: noqa: E501

_kernel = njit(nogil=True, cache=True)
_inlined = njit(nogil=True, cache=True, forceinline=True, _nrt=False)  # type: ignore[call-overload]


@_inlined
def _copy(out: np.ndarray, out_at: int, rows: np.ndarray, at: int, count: int) -> None:
    for k in range(count):
        store(out, out_at + k, load(rows, at + k))


@_inlined
def _apply_site(state: np.ndarray, start: int, size: int, stride: int, maps: np.ndarray, at: int, transposed: bool) -> None:
    """Apply each lane's own 4x4 matrix, in place, to the index that has the given stride."""
    down, across = (1, 4) if transposed else (4, 1)
    for block in range(start, start + size, 4 * stride):
        for base in range(block, block + stride):
            x0 = load(state, base)
            x1 = load(state, base + stride)
            x2 = load(state, base + 2 * stride)
            x3 = load(state, base + 3 * stride)
            for o in range(4):
                row = at + o * down
                total = load(maps, row) * x0 + load(maps, row + across) * x1
                total = total + load(maps, row + 2 * across) * x2
                store(state, base + o * stride, total + load(maps, row + 3 * across) * x3)


@_inlined
def _apply_pair(out: np.ndarray, out_at: int, state: np.ndarray, at: int, first: int, second: int, matrix: np.ndarray) -> None:
    """Apply a 16x16 matrix that all lanes share, to the indices with the two strides."""
    for o in range(4):
        y0 = y1 = y2 = y3 = spread(0.0)
        for i in range(4):
            for j in range(4):
                x = load(state, at + i * first + j * second)
                y0 = y0 + spread(matrix[4 * o, 4 * i + j]) * x
                y1 = y1 + spread(matrix[4 * o + 1, 4 * i + j]) * x
                y2 = y2 + spread(matrix[4 * o + 2, 4 * i + j]) * x
                y3 = y3 + spread(matrix[4 * o + 3, 4 * i + j]) * x
        store(out, out_at + o * first, y0)
        store(out, out_at + o * first + second, y1)
        store(out, out_at + o * first + 2 * second, y2)
        store(out, out_at + o * first + 3 * second, y3)


@_inlined
def _multiply(out: np.ndarray, out_at: int, starts: np.ndarray, tile: int) -> None:
    """The product of a tile's two prepared states."""
    for i in range(16):
        store(out, out_at + i, load(starts, 8 * tile + i // 4) * load(starts, 8 * tile + 4 + i % 4))


@_kernel
def follow_tiles(wiring: Wiring, trail: Trail) -> None:
    """Fill in the trail from its starts and sheets."""
    tiles, _, reactions, slot_of, ends_at = wiring
    depth, starts, sheets, _, entering, leaving, edges, states = trail
    for tile in range(len(tiles)):
        _multiply(states, 16 * tile, starts, tile)
    for t in range(depth):
        for tile in range(len(tiles)):
            at = 16 * (tile * depth + t)
            for k in range(2):
                _apply_site(states, 16 * tile, 16, 4 - 3 * k, sheets, 16 * ((2 * tile + k) * depth + t), False)
            _copy(entering, at, states, 16 * tile, 16)
            _apply_pair(leaving, at, entering, at, 4, 1, tiles[tile])
            _copy(states, 16 * tile, leaving, at, 16)
        for end in range(len(slot_of)):
            other = slot_of[end ^ 1]
            at = 16 * (other // 2 * depth + t)
            for entry in range(16):
                # Neighbours multiply each other's traces, so rounding in those would grow.
                total = spread(reactions[end, 0, entry])
                for pauli in range(1, 4):
                    total = total + spread(reactions[end, pauli, entry]) * load(leaving, at + pauli * (4 - 3 * (other % 2)))
                store(edges, 16 * (end * depth + t) + entry, total)
        for slot in range(len(ends_at)):
            for end in ends_at[slot]:
                if end >= 0:
                    _apply_site(states, 16 * (slot // 2), 16, 4 - 3 * (slot % 2), edges, 16 * (end * depth + t), False)


@_kernel
def follow_pairs(wiring: Wiring, trail: Trail, pairs: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """The outcomes ``(pairs, 16)`` of pairs of tiles, whose own joints act exactly.

    ``work`` has room for two states of 256 entries, and one matrix of 16.
    """
    tiles, joints, _, slot_of, ends_at = wiring
    depth, starts, sheets, effects, _, _, edges, _ = trail
    site_map = 512
    for number in range(len(pairs)):
        a, b = pairs[number]
        now, spare = 0, 256
        _multiply(work, spare, starts, a)
        _multiply(work, spare + 16, starts, b)
        for i in range(256):
            store(work, i, load(work, spare + i // 16) * load(work, spare + 16 + i % 16))
        for t in range(depth + 1):
            for position in range(4):
                # The last repeat's mean field and the next gate, or the detector, as one map.
                slot = 2 * pairs[number, position // 2] + position % 2
                if t < depth:
                    _copy(work, site_map, sheets, 16 * (slot * depth + t), 16)
                else:
                    _copy(work, site_map, effects, 16 * slot, 16)
                for k in range(ends_at.shape[1] - 1 if t else -1, -1, -1):
                    end = ends_at[slot, k]
                    if end >= 0 and slot_of[end ^ 1] // 2 != a and slot_of[end ^ 1] // 2 != b:
                        _apply_site(work, site_map, 16, 1, edges, 16 * (end * depth + t - 1), True)
                _apply_site(work, now, 256, 64 >> 2 * position, work, site_map, False)
            if t == depth:
                break
            first, second = tiles[a], tiles[b]
            for rest in range(16):
                _apply_pair(work, spare + rest, work, now + rest, 64, 16, first)
            for rest in range(0, 256, 16):
                _apply_pair(work, now + rest, work, spare + rest, 4, 1, second)
            for slot in range(2 * a, 2 * a + 2):
                for end in ends_at[slot]:
                    if end < 0 or slot_of[end ^ 1] // 2 != b:
                        continue
                    own, own_rest = (16, 64) if slot % 2 else (64, 16)
                    other, other_rest = (1, 4) if slot_of[end ^ 1] % 2 else (4, 1)
                    high, low = (other, own) if end % 2 else (own, other)
                    joint = joints[end // 2]
                    for rest in range(16):
                        base = rest // 4 * own_rest + rest % 4 * other_rest
                        _apply_pair(work, spare + base, work, now + base, high, low, joint)
                    now, spare = spare, now
        for z in range(16):
            entry = 64 * (z >> 3) + 16 * (z >> 2 & 1) + 4 * (z >> 1 & 1) + (z & 1)
            store(out, 16 * number + z, load(work, now + entry))


@_kernel
def follow_back(wiring: Wiring, trail: Trail, pulled: np.ndarray, by_tile: np.ndarray, by_start: np.ndarray, work: np.ndarray) -> None:
    """Take each tile's four effects back along the trail.

    Args:
        pulled: Gets the effects after each repeat's joints, ``(tiles, depth, 4, 16)``.
        by_tile: Gains the outcomes' derivatives by the tile's matrix, ``(tiles, 16, 16, 4)``.
        by_start: Gets their derivatives by the prepared state, ``(tiles, 4, 16)``.
        work: Has room for four effects.
    """
    depth, _, sheets, effects, entering, _, edges, _ = trail
    for tile in range(len(wiring.tiles)):
        backward = wiring.tiles[tile].T.copy()
        own = 64 * tile
        for z in range(4):
            for i in range(16):
                first = load(effects, 32 * tile + 4 * (z // 2) + i // 4)
                store(by_start, own + 16 * z + i, first * load(effects, 32 * tile + 16 + 4 * (z % 2) + i % 4))
        for t in range(depth - 1, -1, -1):
            _copy(pulled, 64 * (tile * depth + t), by_start, own, 64)
            _copy(work, 0, by_start, own, 64)
            for k in range(2):
                for end in wiring.ends_at[2 * tile + k][::-1]:
                    if end >= 0:
                        _apply_site(work, 0, 64, 4 - 3 * k, edges, 16 * (end * depth + t), True)
            for z in range(4):
                for o in range(16):
                    effect = load(work, 16 * z + o)
                    for i in range(16):
                        at = 1024 * tile + 64 * o + 4 * i + z
                        store(by_tile, at, load(by_tile, at) + effect * load(entering, 16 * (tile * depth + t) + i))
                _apply_pair(by_start, own + 16 * z, work, 16 * z, 4, 1, backward)
            for k in range(2):
                _apply_site(by_start, own, 64, 4 - 3 * k, sheets, 16 * ((2 * tile + k) * depth + t), True)


@_kernel
def respond(trail: Trail, pulled: np.ndarray, maps: np.ndarray, out: np.ndarray) -> None:
    """Each tile's outcomes if one of some 16x16 maps took the place of one repeat's joints.

    ``out`` gains them, as ``(tiles, maps, depth, 4)``.
    """
    depth = trail.depth
    entries = np.argwhere(maps)
    for tile in range(len(trail.finals) // 16):
        for entry in range(len(entries)):
            number, o, i = entries[entry]
            weight = spread(maps[number, o, i])
            for t in range(depth):
                state = weight * load(trail.leaving, 16 * (tile * depth + t) + i)
                for z in range(4):
                    at = 4 * ((tile * len(maps) + number) * depth + t) + z
                    store(out, at, load(out, at) + state * load(pulled, 64 * (tile * depth + t) + 16 * z + o))


@_kernel
def combine_responses(responses: np.ndarray, depth: int, products: np.ndarray, offsets: np.ndarray, targets: np.ndarray, weights: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """The first-order change of two tiles' 16 outcomes, by sums of products of their maps.

    Args:
        responses: From :func:`respond`.
        products: Pairs of indices ``tile * maps + map``.
        offsets: Product p enters the ``targets`` from ``offsets[p]`` on, with their ``weights``.
        work: Has room for 16 outcomes.
        out: Gains the changes, ``(targets, 16)``.
    """
    for p in range(len(products)):
        first = 4 * depth * products[p, 0]
        second = 4 * depth * products[p, 1]
        for z in range(4):
            y0 = y1 = y2 = y3 = spread(0.0)
            for at in range(0, 4 * depth, 4):
                x = load(responses, first + at + z)
                y0 = y0 + x * load(responses, second + at)
                y1 = y1 + x * load(responses, second + at + 1)
                y2 = y2 + x * load(responses, second + at + 2)
                y3 = y3 + x * load(responses, second + at + 3)
            store(work, 4 * z, y0)
            store(work, 4 * z + 1, y1)
            store(work, 4 * z + 2, y2)
            store(work, 4 * z + 3, y3)
        for k in range(offsets[p], offsets[p + 1]):
            weight = spread(weights[k])
            for z in range(16):
                store(out, 16 * targets[k] + z, load(out, 16 * targets[k] + z) + weight * load(work, z))


@_kernel
def weigh_responses(responses: np.ndarray, depth: int, blocks: np.ndarray, slopes: np.ndarray, out: np.ndarray) -> None:
    """Two tiles' outcomes summed with ``slopes`` ``(blocks, 16)``, for every two of 16 maps each.

    ``blocks`` are pairs of the first indices ``tile * maps + map``. ``out`` gains
    ``(blocks, 16, 16)``.
    """
    for block in range(len(blocks)):
        for a in range(16):
            for t in range(depth):
                y0 = y1 = y2 = y3 = spread(0.0)
                for z in range(4):
                    x = load(responses, 4 * (depth * (blocks[block, 0] + a) + t) + z)
                    y0 = y0 + x * load(slopes, 16 * block + 4 * z)
                    y1 = y1 + x * load(slopes, 16 * block + 4 * z + 1)
                    y2 = y2 + x * load(slopes, 16 * block + 4 * z + 2)
                    y3 = y3 + x * load(slopes, 16 * block + 4 * z + 3)
                for b in range(16):
                    at = 4 * (depth * (blocks[block, 1] + b) + t)
                    total = load(out, 256 * block + 16 * a + b) + y0 * load(responses, at) + y1 * load(responses, at + 1)
                    store(out, 256 * block + 16 * a + b, total + y2 * load(responses, at + 2) + y3 * load(responses, at + 3))
