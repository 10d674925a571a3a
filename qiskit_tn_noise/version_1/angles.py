"""The angles that version 1 ran for a plan."""

from collections.abc import Sequence

import numpy as np

from ..numerics.pauli import PAULIS
from ..tomography.rotations import BASIS_UNITARIES
from .cut.cutting_v1 import LayeredCircuitV1
from .plan_v1 import PlanV1
from .twirl_v1 import BLOCK, TwirlV1


def draw_angles(
    cut: LayeredCircuitV1, sheets: np.ndarray, plan: PlanV1, rng: np.random.Generator
) -> np.ndarray:
    """The angles ``(settings, parameters)``, given the sheets of each set of parameter values."""
    twirls = []
    if plan.twirled:
        by_layer = [TwirlV1.of(layer) for layer in cut.layers]
        twirls = [by_layer[index] for index in cut.sequence]
    points = zip(sheets, plan.bases, plan.repeats, strict=True)
    dressed = np.concatenate([_dressed_sheets(*point, twirls, rng) for point in points])
    return _euler_angles(dressed).reshape(len(dressed), -1)


def _dressed_sheets(
    sheets: np.ndarray,
    bases: np.ndarray,
    repeats: np.ndarray,
    twirls: Sequence[TwirlV1],
    rng: np.random.Generator,
) -> np.ndarray:
    """The unitaries ``(settings, steps + 1, sites, 2, 2)`` with twirls and basis changes."""
    dressed = np.tile(sheets, (int(repeats.sum()), 1, 1, 1, 1))
    if len(dressed):
        # A balanced basis takes whole blocks. Any other takes one draw from each of its blocks.
        strides = np.repeat([1 if _is_balanced(count) else BLOCK for count in repeats], repeats)
        taken = np.cumsum(strides) - strides
        for time, twirl in enumerate(twirls):
            drawn = twirl.draw(int(strides.sum()) // BLOCK, rng)
            before, after = (PAULIS[p.reshape(-1, p.shape[-1])[taken]] for p in drawn)
            dressed[:, time] = before @ dressed[:, time]
            dressed[:, time + 1] = dressed[:, time + 1] @ after
    if len(dressed):
        dressed[:, -1] = BASIS_UNITARIES[np.repeat(bases, repeats, axis=0) - 1] @ dressed[:, -1]
    return dressed


def _is_balanced(repeats: int) -> bool:
    """Whether a basis's twirls are drawn in balanced blocks. An error bar needs two of them."""
    return repeats >= 2 * BLOCK and repeats % BLOCK == 0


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
