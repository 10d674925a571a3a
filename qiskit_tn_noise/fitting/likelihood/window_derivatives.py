"""Derivatives of a window's outcome probabilities.

Index legend: s setting, z outcome, k term.
"""

from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from ...numerics.pauli import LETTERS, PAULIS, STATES, batch_kron
from .tile_windows import Batch, window_sites
from .window_kernels import differentiate


class WindowDerivatives(NamedTuple):
    """The result of one adjoint pass. Bricks are keyed by their index in ``Batch.noise``.

    Attributes:
        by_terms: Derivatives ``(s, k, z)`` by the terms of each brick that touches the window.
        by_spam: Derivatives ``(s, sites * SPAM_TERMS, z)``, with no rows if SPAM is fixed.
        weighted: Derivatives ``(s, entries)`` of the weighted outcomes by each brick's matrix.
        far_rotations: Derivatives ``(s, k, z)`` by rotations about :func:`far_paulis`.
    """

    by_terms: dict[int, np.ndarray]
    by_spam: np.ndarray
    weighted: dict[int, np.ndarray]
    far_rotations: np.ndarray


def differentiate_window(
    batch: Batch,
    window: range,
    brick_derivatives: list[np.ndarray],
    povm_derivatives: np.ndarray | None,
    weights: np.ndarray,
    try_far_rotations: bool,
) -> WindowDerivatives:
    """``brick_derivatives`` are ``(k, entries)`` for each brick, and ``weights`` ``(s, z)``."""
    sites, program = window_sites(batch.tiles, window), batch.program(window)
    count, outcomes = weights.shape
    factors = np.zeros((count, len(program.steps), max(256, 4 * batch.depth)))
    entries = []
    for step, owner in enumerate(program.owners):
        own: np.ndarray = np.arange(batch.noise[owner].size)
        if step in program.outside:
            factor, own = program.outside[step], own.reshape(4, 4, 4, 4)
            is_left = owner - len(batch.tiles) < window.start
            own = own[0].transpose(1, 0, 2) if is_left else own[:, 0].transpose(2, 0, 1)
        else:
            factor = batch.ideal_repeats[owner] if owner < len(batch.tiles) else np.eye(16)[None]
        factors[:, step, : factor[0].size] = factor.reshape(len(factor), -1)
        entries.append(own.ravel())
    directions = [brick_derivatives[o][:, e] for o, e in zip(program.owners, entries, strict=True)]
    counts = np.array([len(direction) for direction in directions])

    states = np.repeat(batch.states[sites, :, None], 1 + len(sites), axis=2)
    for offset, site in enumerate(sites):
        ideal = STATES[batch.settings.states][batch.settings.preparations[:, site]]
        states[offset, :, 1 + offset] = ideal * [0, -2, -2, -2]
    rotations = far_paulis(len(sites))[1]
    final, jacobian, by_entry, scores = differentiate(
        reduce(batch_kron, states[..., None])[..., 0].copy(),
        *(program.effects, program.matrices, program.steps, program.twirls, factors),
        np.concatenate([direction.ravel() for direction in directions]),
        counts,
        np.pad(weights, [(0, 0), (0, 16 - outcomes)]),
        rotations if try_far_rotations else rotations[:0],
    )
    *by_terms, by_preparation = np.split(jacobian[..., :outcomes], np.cumsum(counts), axis=1)
    weighted = {owner: np.zeros((count, batch.noise[owner].size)) for owner in program.owners}
    for step, owner in enumerate(program.owners):
        weighted[owner][:, entries[step]] = by_entry[:, step, : len(entries[step])]
    by_spam = np.empty((count, 0, outcomes))
    if povm_derivatives is not None:
        by_spam = _by_readout(batch, sites, final, povm_derivatives)
        by_spam[:, :: povm_derivatives.shape[1]] = by_preparation
    return WindowDerivatives(
        dict(zip(program.owners, by_terms, strict=True)), by_spam, weighted, scores[..., :outcomes]
    )


def _by_readout(
    batch: Batch, sites: range, final: np.ndarray, povm_derivatives: np.ndarray
) -> np.ndarray:
    count, terms, blocks = len(final), povm_derivatives.shape[1], []
    for offset, site in enumerate(sites):
        # The effects of the sites before this one are in `final` already.
        rest = final = final.reshape(count, 2**offset, 4, -1)
        after = reduce(batch_kron, batch.effects[site + 1 : sites.stop], np.ones((count, 1, 1)))
        rest = (rest.reshape(count, 4 * 2**offset, -1) @ after.mT).reshape(count, 2**offset, 4, -1)
        effects = povm_derivatives[site].transpose(1, 0, 2, 3)[batch.settings.bases[:, site]]
        block = effects.reshape(count, -1, 4) @ rest.transpose(0, 2, 1, 3).reshape(count, 4, -1)
        block = block.reshape(count, terms, 2, 2**offset, -1).transpose(0, 1, 3, 2, 4)
        blocks.append(block.reshape(count, terms, -1))
        final = batch.effects[site, :, None] @ final
    return np.concatenate(blocks, axis=1)


@cache
def far_paulis(width: int) -> tuple[list[str], np.ndarray]:
    """The Paulis that reach past neighbours: those of three sites, and pairs further apart.

    Returns their labels in site order, and for each the pairs of entries (from, to) of a Pauli
    vector that its rotation turns into each other.
    """
    results = PAULIS[np.arange(4)[:, None] ^ np.arange(4)]
    phases = np.einsum("aij,bjk,abki->ab", PAULIS, PAULIS, results) / 2
    labels, pairs = [], []
    for index, letters in enumerate(product(range(4), repeat=width)):
        label = "".join(LETTERS[letter] for letter in letters)
        span = len(label.strip("I"))
        if span == 3 or (span > 3 and np.count_nonzero(letters) == 2):
            sources = np.flatnonzero(reduce(np.kron, phases[list(letters)]).imag > 0.5)
            labels.append(label)
            pairs.append(np.c_[sources, sources ^ index])
    return labels, np.array(pairs, dtype=np.uint8).reshape(-1, 4 ** (width - 1), 2)
