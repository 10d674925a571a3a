"""The angles that version 1 ran for a plan, with its twirls."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from qiskit import QuantumCircuit

from .algebra import PAULIS, PREPARATIONS, merged_gates, ptm_of
from .cut.cutting_v1 import LayeredCircuitV1
from .plan_v1 import BLOCK, PlanV1

#: The unitaries before a Z measurement that measure X, Y and Z.
BASIS_UNITARIES = PREPARATIONS[::2].conj().mT
#: +1 where two Paulis commute, else -1.
COMMUTATION = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
CLIFFORD_TOLERANCE = 1e-12


def draw_angles(
    cut: LayeredCircuitV1, sheets: np.ndarray, plan: PlanV1, rng: np.random.Generator
) -> np.ndarray:
    """The angles ``(settings, parameters)``, given the sheets of each set of parameter values."""
    groups = [_twirl_group(layer) for layer in cut.layers]
    twirls = [groups[index] for index in cut.sequence] if plan.twirled else []
    points = zip(sheets, plan.bases, plan.repeats, strict=True)
    dressed = np.concatenate([_dressed_sheets(*point, twirls, rng) for point in points])
    return _euler_angles(dressed).reshape(len(dressed), -1)


def _dressed_sheets(
    sheets: np.ndarray,
    bases: np.ndarray,
    repeats: np.ndarray,
    twirls: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """The unitaries ``(settings, steps + 1, sites, 2, 2)`` with twirls and basis changes."""
    dressed = np.tile(sheets, (int(repeats.sum()), 1, 1, 1, 1))
    if not len(dressed):
        return dressed
    # A basis with two whole blocks or more takes them. Any other takes one draw from each block.
    is_balanced = (repeats >= 2 * BLOCK) & (repeats % BLOCK == 0)
    strides = np.repeat(np.where(is_balanced, 1, BLOCK), repeats)
    taken = np.cumsum(strides) - strides
    for time, group in enumerate(twirls):
        drawn = _draw_twirls(group, int(strides.sum()) // BLOCK, rng)[taken]
        after, before = np.split(PAULIS[drawn], 2, axis=1)
        dressed[:, time] = before @ dressed[:, time]
        dressed[:, time + 1] = dressed[:, time + 1] @ after
    dressed[:, -1] = BASIS_UNITARIES[np.repeat(bases, repeats, axis=0) - 1] @ dressed[:, -1]
    return dressed


def _twirl_group(layer: QuantumCircuit) -> np.ndarray:
    """Generators of the Paulis that a layer maps to Paulis: all of them, if it is Clifford.

    A row has the Pauli after the layer, and then the one before it. XOR multiplies them.
    """
    generators = np.kron(np.eye(layer.num_qubits, dtype=int), [[1], [2]])
    rows = np.hstack([generators, generators])
    for sites, unitary in merged_gates(layer):
        span, sizes = list(sites), np.abs(ptm_of(unitary))
        digits = 4 ** np.arange(len(sites))[::-1]
        signs = reduce(np.kron, [COMMUTATION] * len(sites))
        passes = sizes.max(axis=0) > 1 - CLIFFORD_TOLERANCE
        # A Pauli is in the subgroup that passes if it commutes with that subgroup's commutant.
        for check in signs[(signs[:, passes] > 0).all(axis=1)]:
            failing = np.flatnonzero(check[rows[:, span] @ digits] < 0)
            if len(failing):
                rows[failing[1:]] ^= rows[failing[0]]
                rows = np.delete(rows, failing[0], axis=0)
        images = sizes.argmax(axis=0)[rows[:, span] @ digits]
        rows[:, span] = images[:, None] // digits % 4
    return _echelon(rows, layer.num_qubits)


def _echelon(rows: np.ndarray, width: int) -> np.ndarray:
    """Reduce over GF(2) on the first ``width`` sites, so that generators are short and sorted."""
    done = 0
    for site, bit in np.ndindex(width, 2):
        has = (rows[:, site] >> bit) & 1 == 1
        if has[done:].any():
            pivot = done + int(has[done:].argmax())
            has[pivot] = False
            rows[has] ^= rows[pivot]
            rows[[done, pivot]] = rows[[pivot, done]]
            done += 1
    return rows


def _draw_twirls(group: np.ndarray, blocks: int, rng: np.random.Generator) -> np.ndarray:
    """Rows of the group. In a block, any four consecutive generators take all 16 combinations."""
    order = rng.permuted(np.tile(np.arange(BLOCK), (blocks, 1)), axis=1)
    chosen = (order[:, :, None] >> (np.arange(len(group)) % 4)) & 1
    chosen = (chosen ^ rng.integers(2, size=(blocks, 1, len(group)))).astype(np.float32)
    low, high = (chosen @ ((group >> bit) & 1) % 2 for bit in (0, 1))
    return (low + 2 * high).astype(np.uint8).reshape(blocks * BLOCK, -1)


def _euler_angles(unitaries: np.ndarray) -> np.ndarray:
    """The angles ``(..., 3)`` of ``rz sx rz sx rz``, in time order, for ``(..., 2, 2)``."""
    (a, b), (c, d) = np.moveaxis(unitaries, (-2, -1), (0, 1))
    phase = np.angle(a * d - b * c) / 2
    total, difference = np.angle(d) - phase, np.angle(c) - phase
    # A vanishing entry has no phase. This choice keeps a Clifford's angles multiples of pi/2.
    total = np.where(np.abs(d) < 1e-12, difference, total)
    difference = np.where(np.abs(c) < 1e-12, total, difference)
    polar = 2 * np.arctan2(np.abs(c), np.abs(d))
    angles = np.stack([total - difference, polar + np.pi, total + difference + np.pi], axis=-1)
    return (angles + np.pi) % (2 * np.pi) - np.pi
