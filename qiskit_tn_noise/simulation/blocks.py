"""Repeats of a one-sheet layer on a long chain, as a Pauli-basis matrix product state.

Each tensor holds a whole gate pair, so the ideal gates never touch a bond: the bonds carry only
the weak noise between pairs, and stay small at any depth. The whole chain evolves together, and
the only approximation is the truncation, whose lost weight is measured.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import sgeqrf, sorgqr

from ..numerics.bricks import Brick, embed
from ..numerics.graph import Sites, left_site
from ..numerics.pauli import COMMUTATION, batch_kron

# Single precision halves the time, and its rounding is far below the truncation.
REAL = np.float32


class BlockStage(NamedTuple):
    """Matrices on blocks, and then disjoint bricks between each block and the next."""

    on_blocks: dict[int, np.ndarray]
    on_bonds: dict[int, np.ndarray]


class BlockChain:
    """Applies bricks in time order to product states, for given runs of one or two sites."""

    def __init__(self, blocks: Sequence[Sites], bricks: Sequence[Brick], max_bond: int) -> None:
        self.blocks = [list(block) for block in blocks]
        self._stages = _stages(blocks, bricks)
        self._max_bond = max_bond
        sketch = np.random.default_rng(0).standard_normal((max_bond, 16 * max_bond))
        self._sketch = sketch.astype(REAL)

    def distribution(
        self, states: np.ndarray, frames: np.ndarray, twirls: np.ndarray, effects: np.ndarray
    ) -> tuple[list[np.ndarray], float]:
        """Tensors ``(outcome, left, right)`` of one setting, and the most weight lost at a bond.

        Args:
            states: Shape ``(sites, 4)``.
            frames: Shape ``(sites, 4, 4)``, applied before each repeat.
            twirls: The Paulis ``(depth + 1, sites)`` before each frame and the measurement.
            effects: Shape ``(sites, 2, 4)``.
        """
        tensors, first, signs = [], {}, []
        for index, block in enumerate(self.blocks):
            state = reduce(batch_kron, states[block, :, None])
            tensors.append((state / np.linalg.norm(state)).astype(REAL)[None])
            frame = reduce(batch_kron, frames[block]).astype(REAL)
            first[index] = self._stages[0].on_blocks[index] @ frame
            by_site = COMMUTATION[twirls.T[block], :, None]
            signs.append(reduce(batch_kron, by_site).astype(REAL))
        stages = [BlockStage(first, self._stages[0].on_bonds), *self._stages[1:]]
        losses = np.zeros(len(tensors))
        forward = True
        for repeat in range(len(twirls)):
            tensors = [own[repeat] * tensor for own, tensor in zip(signs, tensors, strict=True)]
            for on_blocks, on_bonds in stages if repeat < len(twirls) - 1 else ():
                for index, matrix in on_blocks.items():
                    tensors[index] = matrix @ tensors[index]
                if on_bonds:
                    for bond in range(len(tensors) - 1)[:: 1 if forward else -1]:
                        losses[bond] += self._update(tensors, bond, on_bonds.get(bond), forward)
                    forward = not forward
        measured = []
        for block, tensor in zip(self.blocks, tensors, strict=True):
            effect = reduce(batch_kron, effects[block])
            if len(block) == 2:
                effect = effect[[0, 2, 1, 3]]  # the lowest site is the least significant bit
            measured.append((effect @ tensor).transpose(1, 0, 2))
        return measured, float(losses.max())

    def _update(
        self, tensors: list[np.ndarray], bond: int, brick: np.ndarray | None, forward: bool
    ) -> float:
        """Apply a brick, move the orthogonality centre past it, and return the lost weight."""
        a, b = tensors[bond : bond + 2]
        left = a.reshape(-1, len(b))
        right = b.reshape(len(b), -1)
        pair = left @ right
        if brick is not None:
            pair = (brick @ pair.reshape(len(left) // 4, 16, -1)).reshape(pair.shape)
        if not forward:
            pair, right = pair.T, left.T
        # The brick is near the identity, so one step of subspace iteration from the old bond's
        # basis truncates about as well as a singular value decomposition, and far faster.
        size = len(b) if brick is None else min(self._max_bond, *pair.shape)
        if size > len(right):
            right = np.r_[right, self._sketch[: size - len(right), : pair.shape[1]]]
        basis = _orthonormal(pair @ right.T)
        centre = basis.T @ pair
        kept = np.vdot(centre, centre)
        lost = (basis @ centre - pair).ravel() if forward else (centre.T @ basis.T - pair.T).ravel()
        centre /= np.sqrt(kept)
        left, right = (basis, centre) if forward else (centre.T, basis.T)
        tensors[bond] = left.reshape(*a.shape[:2], -1)
        tensors[bond + 1] = right.reshape(-1, *b.shape[1:])
        return float(lost @ lost / kept)


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """The Q of a QR decomposition, without the overhead of NumPy's."""
    reflectors, scales, *_ = sgeqrf(columns)
    return sorgqr(reflectors[:, : len(scales)], scales, overwrite_a=True)[0]


def _stages(blocks: Sequence[Sites], bricks: Sequence[Brick]) -> list[BlockStage]:
    """Put each brick in the earliest stage that keeps the time order."""
    block_of = [index for index, block in enumerate(blocks) for _ in block]
    stages = [
        BlockStage({k: np.eye(4 ** len(block), dtype=REAL) for k, block in enumerate(blocks)}, {})
    ]
    earliest = [0] * len(block_of)
    for brick in bricks:
        index = block_of[left_site(brick.sites)]
        block = blocks[index]
        level = max(earliest[site] for site in brick.sites)
        if level == len(stages):
            stages.append(BlockStage({}, {}))
        on_blocks, on_bonds = stages[level]
        if brick.sites[-1] in block:
            matrix = embed([brick], block).astype(REAL)
            on_blocks[index] = matrix @ on_blocks[index] if index in on_blocks else matrix
        else:
            on_bonds[index] = brick.ptm.astype(REAL)
            level += 1
        for site in brick.sites:
            earliest[site] = level
    return stages
