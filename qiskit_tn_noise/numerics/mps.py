"""Matrix product states over Paulis: a state, an observable, or an MPO with its legs fused.

Index legend: l, r, m, n are bonds; p, q are physical indices.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from .bricks import Brick, Wide, on_neighbours
from .graph import left_site
from .pauli_sums import Terms
from .truncation import split, split_exactly, squared_norm

# From this bond on, truncation outweighs the rounding of single precision, which is twice as fast.
SINGLE_PRECISION_BOND = 48
# Above the rounding of a few gates, and far below anything that shots resolve.
_STATE_CUTOFF = 1e-12


class MPS:
    """Tensors ``(left, physical, right)`` in canonical form around ``center``.

    The tensors have norm 1 and ``log_norm`` holds the scale, so long chains cannot overflow.
    ``losses`` sums the shares of the squared norm that the limit has cost at each bond.
    """

    def __init__(
        self, tensors: Sequence[np.ndarray], max_bond: int, dtype: type[np.floating] | None = None
    ) -> None:
        self.max_bond = max_bond
        self.dtype = dtype or (np.float32 if max_bond >= SINGLE_PRECISION_BOND else np.float64)
        self.tensors: list[np.ndarray] = [tensor.astype(self.dtype) for tensor in tensors]
        self.log_norm = 0.0
        self.losses = np.zeros(len(tensors))
        # The sketches are fixed, so that a map is the same on every run and every worker.
        self._rng = np.random.default_rng(0)
        self.center = len(self.tensors) - 1
        self._normalize()
        self.move(0)

    @classmethod
    def from_terms(cls, terms: Terms, max_bond: int) -> MPS:
        """The exact MPS of a sum of Paulis. The limit applies to later steps only."""
        rng = np.random.default_rng(0)
        tensors = []
        carried = terms.coefficients[None]
        suffixes = terms.paulis
        for _ in range(terms.paulis.shape[1]):
            # Terms that agree on all later sites share a column, which keeps the rank minimal.
            rest, column = np.unique(suffixes[:, 1:], axis=0, return_inverse=True)
            block = np.zeros((len(carried), 4, len(rest)))
            block[:, suffixes[:, 0], column.ravel()] = carried
            isometry, carried, _ = split(block.reshape(-1, len(rest)), len(rest), rng)
            tensors.append(isometry.reshape(len(block), 4, -1))
            suffixes = rest
        tensors[-1] = tensors[-1] @ carried
        return cls(tensors, max_bond)

    @property
    def lost(self) -> float:
        return float(self.losses.sum())

    @property
    def bond(self) -> int:
        return max(len(tensor) for tensor in self.tensors)

    def is_identity(self, site: int) -> bool:
        """Whether every term of an MPS has I on the site."""
        tensor = self.tensors[site]
        return tensor.shape == (1, 4, 1) and not tensor[0, 1:].any()

    def move(self, site: int) -> None:
        """Move the center."""
        while self.center != site:
            here = self.tensors[self.center]
            if self.center < site:
                isometry, rest, _ = split(here.reshape(-1, here.shape[2]), here.size, self._rng)
                self.tensors[self.center] = isometry.reshape(*here.shape[:2], -1)
                self.center += 1
                there = self.tensors[self.center]
                moved = rest @ there.reshape(len(there), -1)
                self.tensors[self.center] = moved.reshape(-1, *there.shape[1:])
            else:
                isometry, rest, _ = split(here.reshape(len(here), -1).T, here.size, self._rng)
                self.tensors[self.center] = isometry.T.reshape(-1, *here.shape[1:])
                self.center -= 1
                there = self.tensors[self.center]
                moved = there.reshape(-1, there.shape[2]) @ rest.T
                self.tensors[self.center] = moved.reshape(*there.shape[:2], -1)
            self._normalize()

    def apply_site(self, site: int, matrix: np.ndarray) -> None:
        self.move(site)
        self.tensors[site] = matrix.astype(self.dtype) @ self.tensors[site]
        self._normalize()

    def apply_pair(self, site: int, gate: np.ndarray, rightward: bool) -> None:
        """Apply ``gate`` ``(p, q, old p and q)`` and leave the center on the side of travel."""
        self.move(min(max(self.center, site), site + 1))
        first, second = self.tensors[site : site + 2]
        left = len(first)
        right = second.shape[2]
        p, q, _ = gate.shape
        pair = first.reshape(-1, len(second)) @ second.reshape(len(second), -1)
        pair = gate.reshape(p * q, -1).astype(self.dtype) @ pair.reshape(left, -1, right)
        pair = pair.reshape(left * p, q * right)
        isometry, rest, lost = split(pair if rightward else pair.T, self.max_bond, self._rng)
        first, second = (isometry, rest) if rightward else (rest.T, isometry.T)
        self.tensors[site] = np.ascontiguousarray(first).reshape(left, p, -1)
        self.tensors[site + 1] = np.ascontiguousarray(second).reshape(-1, q, right)
        self.center = site + rightward
        self.losses[site] += lost
        self._normalize()

    def apply_mpo(self, operators: Sequence[np.ndarray], slack: int = 2) -> None:
        """Apply tensors ``(left, new p, old p, right)``, then return to the bond limit.

        The sweep that multiplies cannot yet see what matters, so it keeps ``slack`` times more.
        """
        canonical = MPS([op.reshape(len(op), -1, op.shape[3]) for op in operators], 1)
        self.move(0)
        self.log_norm += canonical.log_norm
        carried = np.ones((1, 1, 1), dtype=self.dtype)
        for site, (shaped, flat) in enumerate(zip(operators, canonical.tensors, strict=True)):
            operator = flat.reshape(len(flat), *shaped.shape[1:3], -1).astype(self.dtype)
            block = np.tensordot(carried, self.tensors[site], 1)  # l m q r
            block = np.tensordot(block, operator, ((1, 2), (0, 2))).transpose(0, 2, 3, 1)  # l p n r
            left, p, n, r = block.shape
            isometry, rest, lost = split(
                block.reshape(left * p, n * r), slack * self.max_bond, self._rng
            )
            self.tensors[site] = isometry.reshape(left, p, -1)
            carried = self._unit(rest).reshape(-1, n, r)
            self.losses[site] += lost
        self.tensors[-1] = self.tensors[-1] @ carried[:, 0]
        for site in range(len(self.tensors) - 1, 0, -1):
            here = self.tensors[site]
            isometry, rest, lost = split(here.reshape(len(here), -1).T, self.max_bond, self._rng)
            self.tensors[site] = isometry.T.reshape(-1, *here.shape[1:])
            self.tensors[site - 1] = self.tensors[site - 1] @ rest.T
            self.losses[site - 1] += lost
        self._normalize()

    def evolve(self, maps: Iterable[Brick | Wide]) -> None:
        """Apply maps in time order, on any sites."""
        size = self.tensors[0].shape[1]
        for step in on_neighbours(maps, size):
            if isinstance(step, Wide):
                self.apply_mpo(step.tensors)
                continue
            site = left_site(step.sites)
            if step.width == 1:
                self.apply_site(site, step.ptm)
            else:
                gate = step.ptm.reshape(size, size, -1)
                self.apply_pair(site, gate, rightward=self.center <= site)

    def measured(self, effects: np.ndarray) -> list[np.ndarray]:
        """Tensors ``(outcome, left, right)`` of a state's probabilities, up to a factor."""
        pairs = zip(effects, self.tensors, strict=True)
        return [(effect @ tensor).transpose(1, 0, 2) for effect, tensor in pairs]

    def coefficients(self, paulis: np.ndarray) -> np.ndarray:
        """The entries of an MPS at the rows of ``paulis``."""
        vectors = np.ones((len(paulis), 1))
        for tensor, letters in zip(self.tensors, paulis.T, strict=True):
            following = np.empty((len(paulis), tensor.shape[2]))
            for letter in range(4):
                rows = letters == letter
                following[rows] = vectors[rows] @ tensor[:, letter]
            vectors = following
        return vectors[:, 0] * np.exp(self.log_norm)

    def largest(self, count: int, basis: np.ndarray | None = None) -> np.ndarray:
        """The Paulis of an MPS's largest terms, by a beam search; only those ``basis`` sees."""
        masked = self
        if basis is not None:
            masks = np.eye(4)[basis]
            masks[:, 0] = 1
            masked = MPS([t * m[:, None] for t, m in zip(self.tensors, masks, strict=True)], 1)
        masked.move(0)
        vectors = np.ones((1, 1), dtype=masked.dtype)
        paulis = np.zeros((1, 0), dtype=np.uint8)
        for tensor in masked.tensors:
            vectors = (vectors @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])
            weights = np.einsum("kr,kr->k", vectors, vectors)
            kept = np.argsort(-weights, kind="stable")[:count]
            kept = kept[weights[kept] > 1e-13]
            vectors = vectors[kept]
            paulis = np.column_stack([paulis[kept // 4], (kept % 4).astype(np.uint8)])
        return paulis

    def in_ground_state(self) -> float:
        """The expectation value of an MPS in the state with 0 on every site."""
        vector = np.ones(1)
        for tensor in self.tensors:
            vector = vector @ (tensor[:, 0] + tensor[:, 3])
        return float(vector[0] * np.exp(self.log_norm))

    def _normalize(self) -> None:
        self.tensors[self.center] = self._unit(self.tensors[self.center])

    def _unit(self, array: np.ndarray) -> np.ndarray:
        norm = squared_norm(array) ** 0.5 or 1.0
        self.log_norm += np.log(norm)
        return array / norm


def evolving_products(states: np.ndarray, bricks: Iterable[Brick]) -> Iterator[list[np.ndarray]]:
    """Product states ``(count, sites, 4)`` as exact tensors ``(count, left, 4, right)``.

    They are yielded before each brick and after the last, so that a caller can stop in time.
    """
    count = len(states)
    tensors = [state.reshape(count, 1, 4, 1) for state in states.transpose(1, 0, 2)]
    for brick in on_neighbours(bricks):
        yield tensors
        site = left_site(brick.sites)
        if brick.width == 1:
            tensors[site] = brick.ptm @ tensors[site]
            continue
        first, second = tensors[site : site + 2]
        _, left, _, middle = first.shape
        pair = first.reshape(count, -1, middle) @ second.reshape(count, middle, -1)
        pair = (brick.ptm @ pair.reshape(count, left, 16, -1)).reshape(count, 4 * left, -1)
        isometry, rest = split_exactly(pair, _STATE_CUTOFF)
        rank = isometry.shape[-1]
        if rank == 4 * left:  # the identity serves as well, and compiled kernels skip its zeros
            isometry = np.tile(np.eye(rank), (count, 1, 1))
            rest = pair
        tensors[site] = isometry.reshape(count, left, 4, rank)
        tensors[site + 1] = rest.reshape(count, rank, 4, -1)
    yield tensors
