"""The settings to run: bases, how often each is repeated, and the twirls drawn for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..channels.pauli import LETTERS, PAULIS
from ..tomography.rotations import BASIS_UNITARIES
from ..transpiler import Template
from .bases import Allocation
from .noise import CircuitNoise
from .twirl import BLOCK

# The fewest shots that give a setting a variance, and the most that any sampler takes.
MIN_SHOTS, MAX_SHOTS = 8, 50_000


@dataclass(frozen=True, eq=False)
class Plan:
    """The settings for each point, that is, each set of parameter values, in the order they run.

    Attributes:
        values: Shape ``(..., parameters)``. The points are its rows.
        bases: For each point, shape ``(bases, sites)`` with 1 to 3 for X, Y, Z and 0 for unread.
        repeats: For each point, how many consecutive settings each basis has.
        shots: The shots of every setting.
        twirled: Whether each setting has its own twirl.
    """

    values: np.ndarray
    bases: list[np.ndarray]
    repeats: list[np.ndarray]
    shots: int
    twirled: bool

    @property
    def num_settings(self) -> int:
        return int(sum(repeats.sum() for repeats in self.repeats))

    def to_dict(self) -> dict[str, Any]:
        """Plain values that survive as a circuit's metadata."""
        return {
            "shape": list(self.values.shape),
            "values": self.values.ravel().tolist(),
            "bases": [["".join(LETTERS[p] for p in row[::-1]) for row in b] for b in self.bases],
            "repeats": [repeats.tolist() for repeats in self.repeats],
            "shots": self.shots,
            "twirled": self.twirled,
        }

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Plan:
        return cls(
            np.array(fields["values"], dtype=float).reshape(fields["shape"]),
            [
                np.array([[LETTERS.index(p) for p in label[::-1]] for label in labels], np.uint8)
                for labels in fields["bases"]
            ],
            [np.array(repeats, dtype=int) for repeats in fields["repeats"]],
            int(fields["shots"]),
            bool(fields["twirled"]),
        )


def is_balanced(repeats: int) -> bool:
    """Whether a basis's twirls are drawn in balanced blocks. An error bar needs two of them."""
    return repeats >= 2 * BLOCK and repeats % BLOCK == 0


def schedule(
    allocations: Sequence[Allocation], totals: Sequence[float], twirled: bool, *, capped: bool
) -> tuple[list[np.ndarray], int]:
    """Whole settings of equal shots: the repeats of each point's bases, and the shots.

    Args:
        allocations: The bases of each point.
        totals: The shots that each point would take if they could be shared freely.
        twirled: Whether settings are twirls too, of which there must be enough.
        capped: Whether the totals are a budget. If not, shots make up for the rounding.
    """
    alone = [_repeats(*pair, twirled, capped) for pair in zip(allocations, totals, strict=True)]
    shots = max(int(needed) for _, needed in alone)
    return [
        _whole(repeats * needed / shots, allocation, twirled, np.ceil)
        for (repeats, needed), allocation in zip(alone, allocations, strict=True)
    ], shots


def _repeats(
    allocation: Allocation, total: float, twirled: bool, capped: bool
) -> tuple[np.ndarray, int]:
    if not allocation.num_own:
        return np.zeros(0, dtype=int), MIN_SHOTS
    # Enough draws that their scatter stays below the shot noise, and no more than need be.
    twirls = np.interp(total, [16e3, 32e3, 128e3, 512e3, 1e8], [96, 128, 128, 512, 8192]) * twirled
    count = max(twirls, total / MAX_SHOTS) + len(allocation.bases) - 1
    for _ in range(4):
        repeats = _whole(allocation.shares * count, allocation, twirled, np.round)
        waste = allocation.variances(repeats / repeats.sum()).max() / allocation.variance
        if waste < 1.2:
            break
        count *= 1.5
    shots = total // repeats.sum() if capped else np.ceil(total * waste / repeats.sum())
    return repeats, max(int(shots), MIN_SHOTS)


def _whole(wanted: np.ndarray, allocation: Allocation, twirled: bool, rounding: Any) -> np.ndarray:
    repeats = np.maximum(rounding(wanted), 1)
    if twirled:
        repeats[: allocation.num_own] = np.maximum(repeats[: allocation.num_own], 2)
        large = repeats >= 1.5 * BLOCK
        repeats[large] = BLOCK * rounding(repeats[large] / BLOCK)
    return repeats.astype(int)


def angles_to_run(
    template: Template,
    sheets: np.ndarray,
    bases: np.ndarray,
    repeats: np.ndarray,
    noise: CircuitNoise,
    rng: np.random.Generator,
) -> np.ndarray:
    """The template's parameter values ``(settings, parameters)`` for one point."""
    return template.bind(dressed_sheets(sheets, bases, repeats, noise, rng))


def dressed_sheets(
    sheets: np.ndarray,
    bases: np.ndarray,
    repeats: np.ndarray,
    noise: CircuitNoise,
    rng: np.random.Generator,
) -> np.ndarray:
    """The unitaries ``(settings, steps + 1, sites, 2, 2)`` with twirls and basis changes."""
    dressed = np.tile(sheets, (int(repeats.sum()), 1, 1, 1, 1))
    if noise.twirls is not None and len(dressed):
        # A balanced basis takes whole blocks. Any other takes one draw from each of its blocks.
        strides = np.repeat([1 if is_balanced(count) else BLOCK for count in repeats], repeats)
        taken = np.cumsum(strides) - strides
        for time, layer in enumerate(noise.sequence):
            drawn = noise.twirls[layer].draw(int(strides.sum()) // BLOCK, rng)
            before, after = (PAULIS[p.reshape(-1, p.shape[-1])[taken]] for p in drawn)
            dressed[:, time] = before @ dressed[:, time]
            dressed[:, time + 1] = dressed[:, time + 1] @ after
    if len(dressed):
        dressed[:, -1] = BASIS_UNITARIES[np.repeat(bases, repeats, axis=0) - 1] @ dressed[:, -1]
    return dressed
