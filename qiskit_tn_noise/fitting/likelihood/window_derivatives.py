"""Derivatives of a window's outcome probabilities.

Index legend: s setting, z outcome, k term.
"""

from functools import cache, reduce
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ...numerics.graph import Graph, Sites
from ...numerics.pauli import LETTERS, PAULIS, STATES, batch_kron
from .mean_field import SettingBatch, edge_entries
from .tile_windows import Window
from .window_kernels import Variations, differentiate


class WindowDerivatives(NamedTuple):
    """The result of one adjoint pass. Bricks are keyed by their index in ``SettingBatch.noise``.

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
    batch: SettingBatch,
    window: Window,
    brick_derivatives: list[np.ndarray],
    povm_derivatives: np.ndarray | None,
    weights: np.ndarray,
    try_far_rotations: bool,
) -> WindowDerivatives:
    """``brick_derivatives`` are ``(k, entries)`` for each brick, and ``weights`` ``(s, z)``."""
    sites = list(window.sites)
    steps = batch.steps(window)
    count, outcomes = weights.shape
    factors = np.zeros((count, len(steps), max(256, 4 * batch.depth)))
    counts = np.zeros(len(steps), dtype=int)
    entries, directions = {}, []
    for number, (_, _, owner, outside) in enumerate(steps):
        if owner is None:
            continue
        own: np.ndarray = np.arange(batch.noise[owner].size)
        if outside is not None:
            factor = batch.mean_field[owner][outside]
            own = edge_entries(own, outside).ravel()
        else:
            factor = batch.ideal_repeats[owner] if owner < len(batch.tiles) else np.eye(16)[None]
        factors[:, number, : factor[0].size] = factor.reshape(len(factor), -1)
        entries[number, owner] = own
        directions.append(brick_derivatives[owner][:, own].ravel())
        counts[number] = len(brick_derivatives[owner])

    states = np.repeat(batch.states[sites, :, None], 1 + len(sites), axis=2)
    for offset, site in enumerate(sites):
        ideal = STATES[batch.settings.states][batch.settings.preparations[:, site]]
        states[offset, :, 1 + offset] = ideal * [0, -2, -2, -2]
    rotations = far_paulis(batch.tiling.graph, window)[1][: None if try_far_rotations else 0]
    final, jacobian, by_entry, scores = differentiate(
        reduce(batch_kron, states[..., None])[..., 0].copy(),
        batch.kernel_inputs(window, steps),
        Variations(factors, np.concatenate(directions), counts, rotations),
        np.pad(weights, [(0, 0), (0, 16 - outcomes)]),
    )
    *by_step, by_preparation = np.split(jacobian[..., :outcomes], np.cumsum(counts), axis=1)
    by_terms, weighted = {}, {}
    for (number, owner), own in entries.items():
        by_terms[owner] = by_step[number]
        weighted[owner] = np.zeros((count, batch.noise[owner].size))
        weighted[owner][:, own] = by_entry[:, number, : len(own)]
    by_spam = np.empty((count, 0, outcomes))
    if povm_derivatives is not None:
        by_spam = _by_readout(batch, sites, final, povm_derivatives)
        by_spam[:, :: povm_derivatives.shape[1]] = by_preparation
    return WindowDerivatives(by_terms, by_spam, weighted, scores[..., :outcomes])


def _by_readout(
    batch: SettingBatch, sites: list[int], final: np.ndarray, povm_derivatives: np.ndarray
) -> np.ndarray:
    count = len(final)
    terms = povm_derivatives.shape[1]
    blocks = []
    for offset, site in enumerate(sites):
        # The effects of the sites before this one are in `final` already.
        rest = final = final.reshape(count, 2**offset, 4, -1)
        after = reduce(batch_kron, batch.effects[sites[offset + 1 :]], np.ones((count, 1, 1)))
        rest = (rest.reshape(count, 4 * 2**offset, -1) @ after.mT).reshape(count, 2**offset, 4, -1)
        effects = povm_derivatives[site].transpose(1, 0, 2, 3)[batch.settings.bases[:, site]]
        block = effects.reshape(count, -1, 4) @ rest.transpose(0, 2, 1, 3).reshape(count, 4, -1)
        block = block.reshape(count, terms, 2, 2**offset, -1).transpose(0, 1, 3, 2, 4)
        blocks.append(block.reshape(count, terms, -1))
        final = batch.effects[site, :, None] @ final
    return np.concatenate(blocks, axis=1)


def far_paulis(graph: Graph, window: Window) -> tuple[list[str], np.ndarray]:
    """The Paulis that reach past neighbours: on three connected sites, or two that are not coupled.

    Returns their labels in the window's order, and for each the pairs of entries (from, to) of a
    Pauli vector that its rotation turns into each other.
    """
    pairs = combinations(enumerate(window.sites), 2)
    couplers = frozenset((i, j) for (i, a), (j, b) in pairs if graph.holds((a, b)))
    return _far_paulis(len(window.sites), couplers)


@cache
def _far_paulis(width: int, couplers: frozenset[Sites]) -> tuple[list[str], np.ndarray]:
    results = PAULIS[np.arange(4)[:, None] ^ np.arange(4)]
    phases = np.einsum("aij,bjk,abki->ab", PAULIS, PAULIS, results) / 2
    labels, pairs = [], []
    for index, letters in enumerate(product(range(4), repeat=width)):
        label = "".join(LETTERS[letter] for letter in letters)
        support = np.flatnonzero(letters).tolist()
        coupled = len(couplers.intersection(combinations(support, 2)))
        if (len(support) == 2 and not coupled) or (len(support) == 3 and coupled >= 2):
            sources = np.flatnonzero(reduce(np.kron, phases[list(letters)]).imag > 0.5)
            labels.append(label)
            pairs.append(np.c_[sources, sources ^ index])
    return labels, np.array(pairs, dtype=np.uint8).reshape(-1, 4 ** (width - 1), 2)
