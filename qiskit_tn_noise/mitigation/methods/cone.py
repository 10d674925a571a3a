"""The few sites that an observable's map may involve, in a circuit of any width."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...numerics.bricks import Brick, merge
from ...numerics.pauli import keeps_identity
from ..observable.noisy_steps import Step, Steps

# The entries of a pair's matrix that have the identity on its second site, and on its first.
_ALONE = (slice(None, None, 4), slice(None, 4))


class Cone(NamedTuple):
    """Some sites, and the circuit on them alone, whose site k is ``sites[k]``."""

    sites: list[int]
    steps: Steps


def light_cone(steps: Steps, support: Iterable[int], widest: int) -> Cone | None:
    """The cone of an observable on ``support``, or None if it is wider than ``widest``.

    The observable spreads on its way back, and again on its way forward. The values of the terms
    that it then has depend on their own past in turn.
    """
    own = [step for step in steps if isinstance(step, Step)]
    if len(own) < len(steps) or not all(keeps_identity(step.noisy.T) for step in own):
        return None
    reached = set(support)
    for order in (-1, 1, -1):
        for step in own[::order]:
            if (side := _only_side(step, reached)) is not None and _spreads(step, side):
                reached.update(step.sites)
                if len(reached) > widest:
                    return None
    if len(reached) > widest:
        return None
    sites = sorted(reached)
    kept = []
    for step in own:
        if reached.issuperset(step.sites):
            kept.append(Step(tuple(map(sites.index, step.sites)), step.ptm))
        elif (side := _only_side(step, reached)) is not None and not _spreads(step, side):
            alone = _ALONE[side]
            kept.append(Step((sites.index(step.sites[side]),), step.ptm[:, alone, alone]))
    return Cone(sites, merge(kept))


def _only_side(step: Brick, reached: set[int]) -> int | None:
    """Which of a pair's sites is among those reached, if just one is."""
    inside = [site in reached for site in step.sites]
    return inside.index(True) if len(inside) == 2 and sum(inside) == 1 else None


def _spreads(step: Step, side: int) -> bool:
    """Whether a Pauli on one side alone comes from any that is not the identity on the other."""
    rows = step.ptm[:, _ALONE[side]].copy()
    rows[:, :, _ALONE[side]] = 0
    return bool(np.abs(rows).max() > 1e-10)
