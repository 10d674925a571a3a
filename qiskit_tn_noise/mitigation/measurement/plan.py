"""The settings to run: bases, how often each is repeated, and the twirls drawn for them.

A *draw* is one choice of twirls and pulse phases for a basis. It runs as two settings, twins with
opposite phases, so that the errors of the pulses cancel.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...layers.twirl import BLOCK, balanced_bits
from ...numerics.graph import Graph
from ...numerics.pauli import LETTERS, PAULIS
from ...tomography.pulses import twin_phases, with_phases
from ...tomography.rotations import BASIS_UNITARIES
from ...transpiler import Template
from ..observable.circuit_noise import CircuitNoise
from .amplification import Insertions
from .bases import Allocation

# The fewest shots that give a draw a variance, and the most that any sampler takes.
MIN_SHOTS, MAX_SHOTS = 8, 50_000
# For the shots of a point, the twirls to draw; between entries they are interpolated. The variance
# among twirls falls with their number, so they must grow with the shots to stay below shot noise.
# Each is a binding that the device loads, so there are no more than that takes: from 125 shots a
# twirl on short runs to 1,000 on long ones, and more only where the bindings would be too many.
_TWIRLS_BY_SHOTS = {6e3: 48, 16e3: 96, 32e3: 128, 128e3: 128, 512e3: 512, 1e8: 8192}
# Twins leave pulse errors of second order, which this many draws of the phases average well.
_UNTWIRLED_DRAWS = 8


@dataclass(frozen=True, eq=False)
class Plan:
    """The settings for each point, that is, each set of parameter values, in the order they run.

    Attributes:
        values: Shape ``(..., parameters)``. The points are its rows.
        bases: For each point, shape ``(bases, sites)`` with 1 to 3 for X, Y, Z and 0 for unread.
        repeats: For each point, how many consecutive settings each basis has.
        shots: The shots of every setting.
        twirled: Whether each draw has its own twirl.
        twins: Whether a draw runs as two settings. Otherwise it is one.
        flips: Patterns ``(patterns, sites)`` that a point's settings take in turn, with 1 where
            a site is flipped just before it is read. None if no site is.
        error_counts: If the noise is amplified, the errors that each level inserts into a setting.
            A point then has all its bases once for each level, and runs in :meth:`running_order`.
        insertions: Those errors, once they are drawn.
        reason: Why ``"auto"`` took this method, where it had to weigh two.
    """

    values: np.ndarray
    bases: list[np.ndarray]
    repeats: list[np.ndarray]
    shots: int
    twirled: bool
    twins: bool = False
    flips: np.ndarray | None = None
    error_counts: tuple[int, ...] = ()
    insertions: Insertions | None = None
    reason: str = ""

    @property
    def is_amplified(self) -> bool:
        return bool(self.error_counts)

    @property
    def num_settings(self) -> int:
        return int(sum(repeats.sum() for repeats in self.repeats))

    def errors_of_settings(self, point: int) -> np.ndarray:
        """How many errors each setting of a point gets, basis by basis."""
        by_level = self.repeats[point].reshape(len(self.error_counts), -1).sum(axis=1)
        return np.repeat(self.error_counts, by_level)

    def running_order(self, point: int) -> np.ndarray:
        """The levels take turns, so that they meet the same drift even across jobs."""
        progress = [(np.arange(count) + 0.5) / count for count in self.repeats[point]]
        return np.argsort(np.concatenate(progress), kind="stable")

    def to_dict(self) -> dict[str, Any]:
        """Plain values that survive as a circuit's metadata."""
        optional = {
            "error_counts": list(self.error_counts),
            "insertions": self.insertions and self.insertions.to_dict(),
            "reason": self.reason,
        }
        return {name: own for name, own in optional.items() if own} | {
            "shape": list(self.values.shape),
            "values": self.values.ravel().tolist(),
            "bases": [["".join(LETTERS[p] for p in row[::-1]) for row in b] for b in self.bases],
            "repeats": [repeats.tolist() for repeats in self.repeats],
            "shots": self.shots,
            "twirled": self.twirled,
            "twins": self.twins,
            "flips": [] if self.flips is None else ["".join(map(str, f[::-1])) for f in self.flips],
        }

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Plan:
        """Plans of format version 1 have neither twins nor flips."""
        flips = [[int(bit) for bit in label[::-1]] for label in fields.get("flips", ())]
        return cls(
            np.array(fields["values"], dtype=float).reshape(fields["shape"]),
            [
                np.array([[LETTERS.index(p) for p in label[::-1]] for label in labels], np.uint8)
                for labels in fields["bases"]
            ],
            [np.array(repeats, dtype=int) for repeats in fields["repeats"]],
            int(fields["shots"]),
            bool(fields["twirled"]),
            bool(fields.get("twins")),
            np.array(flips, dtype=np.uint8) if flips else None,
            tuple(map(int, fields.get("error_counts", ()))),
            Insertions.from_dict(fields["insertions"]) if "insertions" in fields else None,
            str(fields.get("reason", "")),
        )


def is_balanced(draws: int) -> bool:
    """Whether a basis's twirls are drawn in balanced blocks. An error bar needs two of them."""
    return draws >= 2 * BLOCK and draws % BLOCK == 0


def readout_flips(graph: Graph) -> np.ndarray:
    """The flips of a twirled plan, which twirl the readout as the Paulis twirl the layers.

    Twins are flipped oppositely, which cancels any leaning toward one outcome, such as that of a
    leaked qubit. Neighbours take all their combinations, which cancels readout crosstalk.
    The price is that twins differ in their last sheet, whose pulse errors cancel only on average.
    """
    patterns = balanced_bits(graph.num_sites, graph.couplers).astype(np.uint8)
    return np.stack([patterns, 1 - patterns], axis=1).reshape(-1, graph.num_sites)


def schedule(
    allocations: Sequence[Allocation], totals: Sequence[float], twirled: bool, *, capped: bool
) -> tuple[list[np.ndarray], int]:
    """Whole twins of equal shots: the repeats of each point's bases, and a setting's shots.

    Args:
        allocations: The bases of each point.
        totals: The shots that each point would take if they could be shared freely.
        twirled: Whether settings are twirls too, of which there must be enough.
        capped: Whether the totals are a budget. If not, shots make up for the rounding.
    """
    alone = [_draws(*pair, twirled, capped) for pair in zip(allocations, totals, strict=True)]
    shots = max(needed for _, needed in alone)
    repeats = [
        2 * _whole(draws * needed / shots, allocation, twirled, np.ceil)
        for (draws, needed), allocation in zip(alone, allocations, strict=True)
    ]
    return repeats, shots // 2 if capped else (shots + 1) // 2


def _draws(
    allocation: Allocation, total: float, twirled: bool, capped: bool
) -> tuple[np.ndarray, int]:
    """The draws of each basis of one point, and the shots of a draw."""
    if not allocation.num_own:
        return np.zeros(0, dtype=int), MIN_SHOTS
    twirls = np.interp(total, list(_TWIRLS_BY_SHOTS), list(_TWIRLS_BY_SHOTS.values()))
    count = max(twirls if twirled else _UNTWIRLED_DRAWS, total / MAX_SHOTS)
    count += len(allocation.bases) - 1
    for _ in range(4):
        draws = _whole(allocation.shares * count, allocation, twirled, np.round)
        waste = allocation.variances(draws / draws.sum()).max() / allocation.variance
        if waste < 1.2:
            break
        count *= 1.5
    shots = total // draws.sum() if capped else np.ceil(total * waste / draws.sum())
    return draws, max(int(shots), MIN_SHOTS)


def _whole(
    wanted: np.ndarray, allocation: Allocation, twirled: bool, rounding: Callable
) -> np.ndarray:
    draws = np.maximum(rounding(wanted), 1)
    if twirled:
        draws[: allocation.num_own] = np.maximum(draws[: allocation.num_own], 2)
        large = draws >= 1.5 * BLOCK
        draws[large] = BLOCK * rounding(draws[large] / BLOCK)
    return draws.astype(int)


def angles_to_run(
    template: Template,
    sheets: np.ndarray,
    bases: np.ndarray,
    repeats: np.ndarray,
    noise: CircuitNoise,
    rng: np.random.Generator,
) -> np.ndarray:
    """The template's parameter values ``(settings, parameters)`` for one point."""
    twins = np.repeat(_dressed_sheets(sheets, bases, repeats // 2, noise, rng), 2, axis=0)
    if noise.twirls is not None:
        flips = readout_flips(noise.graph)
        twins[:, -1] = PAULIS[flips[np.arange(len(twins)) % len(flips)]] @ twins[:, -1]
    return with_phases(template.bind(twins), twin_phases(twins.shape[:3], rng))


def _dressed_sheets(
    sheets: np.ndarray,
    bases: np.ndarray,
    draws: np.ndarray,
    noise: CircuitNoise,
    rng: np.random.Generator,
) -> np.ndarray:
    """The unitaries ``(draws, steps + 1, sites, 2, 2)`` with twirls and basis changes."""
    dressed = np.tile(sheets, (int(draws.sum()), 1, 1, 1, 1))
    if noise.twirls is not None and len(dressed):
        # A balanced basis takes whole blocks. Any other takes one draw from each of its blocks.
        strides = np.repeat([1 if is_balanced(count) else BLOCK for count in draws], draws)
        taken = np.cumsum(strides) - strides
        for time, layer in enumerate(noise.sequence):
            drawn = noise.twirls[layer].draw(int(strides.sum()) // BLOCK, rng)
            before, after = (PAULIS[p.reshape(-1, p.shape[-1])[taken]] for p in drawn)
            dressed[:, time] = before @ dressed[:, time]
            dressed[:, time + 1] = dressed[:, time + 1] @ after
    if len(dressed):
        dressed[:, -1] = BASIS_UNITARIES[np.repeat(bases, draws, axis=0) - 1] @ dressed[:, -1]
    return dressed
