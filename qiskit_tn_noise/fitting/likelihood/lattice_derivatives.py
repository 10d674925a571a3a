"""Derivatives of a lattice's outcomes, about tiles that are not correlated.

Each tile is taken forward and back by itself, in the mean field. A change of a joint is a sum of
products of maps on its two sites, so its effect is a sum of products of the two tiles' responses.

Index legend: k term; a, b outcomes of two tiles, the lower tile first; s setting; t tile.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...numerics.lanes import LANES, as_rows, zero_rows
from ...numerics.pauli import COMMUTATION, LETTERS, STATES, pauli_basis
from ...numerics.tile_kernels import Trail, combine_responses, follow_back, respond, weigh_responses
from ...numerics.tile_pairs import Circuits, TilePairs, as_pair
from .mean_field import SettingBatch
from .tile_windows import Window
from .window_derivatives import far_paulis
from .window_scheme import Directions

# A derivative has entries near 1, and more that are as small as the noise. Those on the diagonal
# add up over twirled repeats, and are kept whatever their size. The others are kept above this.
_SMALLEST_ENTRY = 0.03
_SMALLEST_DIAGONAL_ENTRY = 1e-4
_UNITS = np.eye(16).reshape(16, 4, 4)
# Each entry of a matrix on a tile's first site, and then on its second.
_SITE_MAPS = np.concatenate([np.kron(_UNITS, np.eye(4)), np.kron(np.eye(4), _UNITS)])


class LatticeDerivatives(NamedTuple):
    """The last two are filled in only if the slopes of the loss are given.

    Attributes:
        by_tile: For each tile, ``(k, a, s)``.
        by_spam: ``(sites, k, a, s)``, of the site's tile.
        by_joint: For the index of each joint among the places, ``(k, a, b, s)``.
        weighted: For each place, each setting's gradient ``(s, entries)`` by its brick.
        far_rotations: For each pair of tiles, ``(k, a, b, s)`` by rotations about ``far_paulis``.
    """

    by_tile: list[np.ndarray]
    by_spam: np.ndarray
    by_joint: dict[int, np.ndarray]
    weighted: list[np.ndarray]
    far_rotations: list[np.ndarray]


class _Products:
    """Changes of a layer, as weighted sums of products of maps on two tiles."""

    def __init__(
        self, maps: np.ndarray, entries: Sequence[np.ndarray], sizes: Sequence[int]
    ) -> None:
        """``entries`` has rows: the change, ``tile * len(maps) + map`` twice, and the weight."""
        self.maps = maps.astype(np.float32)
        self.sizes = sizes
        table = np.concatenate([np.zeros((4, 0)), *entries], axis=1)
        targets, first, second = table[:3].astype(np.int64)
        distinct, rows = np.unique(first << 32 | second, return_inverse=True)
        self._products = np.stack([distinct >> 32, distinct & 0xFFFFFFFF], axis=1)
        shape = (len(distinct), sum(sizes))
        self._table = sparse.csr_array((table[3].astype(np.float32), (rows, targets)), shape)

    def responses(self, trail: Trail, pulled: np.ndarray) -> np.ndarray:
        rows = zero_rows(len(trail.finals) // 16 * len(self.maps) * trail.depth * 4)
        respond(trail, pulled, self.maps, rows)
        return rows

    def changes(self, responses: np.ndarray, depth: int) -> np.ndarray:
        """Shape ``(k, a, b, lanes)``."""
        table = self._table
        rows = zero_rows(16 * table.shape[1])
        indices = table.indptr.astype(np.int64), table.indices.astype(np.int64)
        combine_responses(
            responses, depth, self._products, *indices, table.data, zero_rows(16), rows
        )
        return rows.reshape(-1, 4, 4, LANES)

    def split(self, changes: np.ndarray) -> list[np.ndarray]:
        return np.split(changes, np.cumsum(self.sizes))[:-1]


def differentiate_lattice(
    batch: SettingBatch,
    layer: TilePairs,
    circuits: Circuits,
    directions: Directions,
    pairs: Sequence[Window],
    slopes: tuple[np.ndarray, np.ndarray] | None,
) -> LatticeDerivatives:
    """``slopes`` are those of the loss by the tiles' ``(t, s, a)`` and the pairs' probabilities."""
    count = len(batch.tiles)
    settings = len(batch.settings)
    joint_terms = _joint_terms(layer, directions.by_brick[count:])
    rotations = None if slopes is None else _far_rotations(batch, pairs)
    tile_terms = _tile_terms(batch, directions.by_brick)
    by_tile = np.empty((count, tile_terms.shape[1], 4, settings), dtype=np.float32)
    by_joint = np.empty((sum(joint_terms.sizes), 4, 4, settings), dtype=np.float32)
    far = np.empty((sum(rotations.sizes) if rotations else 0, 4, 4, settings), dtype=np.float32)
    by_start = np.empty((count, settings, 4, 4, 4))
    finals = np.empty((count, settings, 4, 4))
    weighted = np.empty((len(batch.noise) if slopes else 0, settings, 256), dtype=np.float32)
    pulled = zero_rows(64 * count * batch.depth)
    for part, trail in layer.trails(circuits):
        used = part.stop - part.start
        by_matrix, at_start = zero_rows(1024 * count), zero_rows(64 * count)
        follow_back(layer.wiring, trail, pulled, by_matrix, at_start, zero_rows(64))
        by_terms = tile_terms @ by_matrix.reshape(count, 256, -1)
        by_tile[..., part] = by_terms.reshape(count, -1, 4, LANES)[..., :used]
        by_start[:, part] = np.moveaxis(at_start.reshape(count, 4, 4, 4, LANES), -1, 1)[:, :used]
        finals[:, part] = np.moveaxis(trail.finals.reshape(count, 4, 4, LANES), -1, 1)[:, :used]
        responses = joint_terms.responses(trail, pulled)
        by_joint[..., part] = joint_terms.changes(responses, batch.depth)[..., :used]
        if slopes is not None and rotations is not None:
            by_entry = by_matrix.reshape(count, 256, 4, LANES)[..., :used]
            weighted[:count, part] = np.einsum("teas,tsa->tse", by_entry, slopes[0][:, part])
            weighted[count:, part] = _weigh_joints(
                layer, responses, batch.depth, slopes[1][:, part]
            )
            far[..., part] = rotations.changes(rotations.responses(trail, pulled), batch.depth)[
                ..., :used
            ]
    return LatticeDerivatives(
        [own[: len(terms)] for own, terms in zip(by_tile, directions.by_brick, strict=False)],
        _by_spam(batch, layer, circuits, directions.by_povm, by_start, finals),
        dict(enumerate(joint_terms.split(by_joint), count)),
        _by_noise(batch, weighted),
        rotations.split(far) if rotations else [],
    )


def _tile_terms(batch: SettingBatch, by_brick: Sequence[np.ndarray]) -> np.ndarray:
    """The flat changes ``(t, k, 256)`` of each tile's gate and noise, padded with zeros."""
    own = by_brick[: len(batch.tiles)]
    terms = np.zeros((len(own), max(map(len, own)), 256), dtype=np.float32)
    for result, changes, gate in zip(terms, own, batch.tiles, strict=True):
        matrices = changes.reshape(-1, *gate.ptm.shape) @ gate.ptm
        result[: len(changes)] = as_pair(matrices).reshape(-1, 256)
    return terms


def _by_noise(batch: SettingBatch, by_matrix: np.ndarray) -> list[np.ndarray]:
    """Gradients by the matrices of ``TilePairs`` as gradients by the noise bricks."""
    results = list(by_matrix)
    for tile, gate in enumerate(batch.tiles if results else ()):
        own = by_matrix[tile].reshape(-1, 16, 16)
        if gate.width == 1:
            own = own[:, ::4, ::4]
        results[tile] = (own @ gate.ptm.T).reshape(len(own), -1)
    return results


def _joint_terms(layer: TilePairs, by_brick: Sequence[np.ndarray]) -> _Products:
    sizes = [len(changes) for changes in by_brick]
    changes = np.concatenate([np.zeros((0, 256)), *by_brick])
    smallest = np.where(np.eye(16), _SMALLEST_DIAGONAL_ENTRY, _SMALLEST_ENTRY).ravel()
    terms, entries = np.nonzero(np.abs(changes) > smallest)
    first_out, second_out, first_in, second_in = np.unravel_index(entries, (4,) * 4)
    slots = layer.wiring.slot_of.reshape(-1, 2)[np.repeat(np.arange(len(sizes)), sizes)[terms]]
    maps = 16 * slots.T + [4 * first_out + first_in, 4 * second_out + second_in]
    table = np.array([terms, *np.sort(maps, axis=0), changes[terms, entries]])
    return _Products(_SITE_MAPS, [table], sizes)


def _weigh_joints(
    layer: TilePairs, responses: np.ndarray, depth: int, slopes: np.ndarray
) -> np.ndarray:
    """The gradient ``(joints, s, 256)`` by each joint, from slopes ``(pairs, s, a, b)``."""
    slots = layer.wiring.slot_of.reshape(-1, 2)
    number = {tuple(pair): index for index, pair in enumerate(layer.pairs.tolist())}
    own = slopes[[number[tuple(sorted(tiles))] for tiles in (slots // 2).tolist()]]
    is_reversed = slots[:, 0] > slots[:, 1]
    own[is_reversed] = own[is_reversed].mT
    rows = zero_rows(256 * len(slots))
    weigh_responses(responses, depth, 16 * slots, as_rows(own.swapaxes(0, 1)), rows)
    by_entry = rows.reshape(-1, 4, 4, 4, 4, LANES).transpose(0, 5, 1, 3, 2, 4)
    return by_entry.reshape(-1, LANES, 256)[:, : slopes.shape[1]]


def _far_rotations(batch: SettingBatch, pairs: Sequence[Window]) -> _Products:
    """A rotation about ``P Q`` turns one tile about P by the other's Q, and the other way round."""
    maps = _turns_and_fields()
    entries = []
    sizes: list[int] = []
    for window in pairs:
        labels, _ = far_paulis(batch.tiling.graph, window)
        first, second = window.tiles
        paulis = (
            _on_each_tile(tuple(labels), batch.tiles[first].width)
            + len(maps) * np.c_[[first, second]]
        )
        targets = sum(sizes) + np.arange(len(labels))
        for shift in ([[0], [16]], [[16], [0]]):
            entries.append(np.array([targets, *(paulis + shift), np.ones(len(labels))]))
        sizes.append(len(labels))
    return _Products(maps, entries, sizes)


@cache
def _on_each_tile(labels: tuple[str, ...], first_width: int) -> np.ndarray:
    """The indices ``(2, labels)`` among two-site Paulis of the labels' parts on two tiles."""
    parts = [(label[:first_width] + "I", label[first_width:] + "I") for label in labels]
    indices = [[4 * LETTERS.index(p[0]) + LETTERS.index(p[1]) for p in both] for both in parts]
    return np.array(indices, dtype=int).reshape(-1, 2).T


@cache
def _turns_and_fields() -> np.ndarray:
    """For each two-site Pauli P the map ``-i [P, .] / 2``, and then for each ``{P, .} / 2``."""
    basis = pauli_basis(2)
    from_left = np.einsum("oab,pbc,ica->poi", basis, basis, basis) / 4
    return np.concatenate([from_left.imag, from_left.real])


def _by_spam(
    batch: SettingBatch,
    layer: TilePairs,
    circuits: Circuits,
    by_povm: np.ndarray | None,
    by_start: np.ndarray,
    finals: np.ndarray,
) -> np.ndarray:
    """From the derivatives ``(t, s, a, 4, 4)`` by the tiles' states, and the measured states."""
    settings = batch.settings
    sites = np.arange(settings.num_qubits)
    if by_povm is None:
        return np.empty((len(sites), 0, 4, len(settings)))
    tiles, is_second = layer.slots // 2, (layer.slots % 2).astype(bool)

    def of_partner(values: np.ndarray, absent: np.ndarray) -> np.ndarray:
        by_slot = np.tile(absent, (2 * len(finals), len(settings)) + (1,) * absent.ndim)
        by_slot[layer.slots] = values.swapaxes(0, 1)
        return by_slot[layer.slots ^ 1]

    def own_site_first(values: np.ndarray) -> np.ndarray:
        values[is_second] = values[is_second].mT
        return values

    last_twirl = COMMUTATION[settings.by_sheet(settings.twirls)[:, -1].T, :, None]
    partner_effects = of_partner(circuits.effects, np.eye(2, 4) * [[1], [0]])
    seen = last_twirl * (own_site_first(finals[tiles]) @ partner_effects.mT)
    changes = by_povm.swapaxes(1, 2)[sites[:, None], settings.bases.T]
    by_readout = changes.reshape(*seen.shape[:2], -1, 4) @ seen
    result = own_site_first(by_readout.reshape(*changes.shape[:3], 2, 2))
    result = result.reshape(*changes.shape[:3], 4)
    shrinking = STATES[settings.states][settings.preparations.T] * [0, -2, -2, -2]
    partner_states = of_partner(circuits.states, np.eye(4)[0])
    change = own_site_first(shrinking[..., None] * partner_states[:, :, None])
    result[:, :, 0] = np.einsum("qsaij,qsij->qsa", by_start[tiles], change)
    return result.transpose(0, 2, 3, 1)
