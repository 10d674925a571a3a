"""How many settings of each layer and depth a call needs."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ...channels.profile import NoiseProfile
from ...fitting.update.budget import needed_shots
from ...fitting.update.learning_record import LearningRecord
from ...fitting.update.region import Region
from ...tomography.design import CALIBRATION_GROUP, CALIBRATION_SET, Group
from ..maps import Maps
from ..measurement.plan import MAX_SHOTS, Plan
from ..planner import Sensitivity

# Tracking takes this part of what learning would. With rounding it stays below a third.
_TRACKING_SHARE = 0.3
# Circuits that need this many times the shots that their layers were learned with get them.
_WORTH_RELEARNING = 4.0
# The deepest settings are about as deep as the circuits, so that they meet the same slow effects.
# At depth 128, a quarter of the fits of simulated transmons are marked bad.
_DEPTHS = (1, 4, 8, 16, 32, 64)
_ALWAYS_AS_DEEP = 8
# 24 settings or more, which come as twins and can be tested. Tracking then has at least 6.
_FEWEST_AT_A_DEPTH = 2_400
_FEWEST_TO_CALIBRATE = 9_600
# Loading a binding costs a device about as much as this many shots.
_FEWEST_SHOTS = 64
# Beyond so many settings, each gets more shots: more would only slow the fit. So it does beyond
# so many angles in the call, which take time to draw and to load, while enough settings are left.
_MOST_SETTINGS_OF_A_LAYER = 900
_MOST_ANGLES = 3_000_000
_FEWEST_SETTINGS_IN_ALL = 400
# The share of all shots that may go into rounding the PUBs up to whole bindings. They are used.
_MOST_SURPLUS = 0.08
# The settings that a group keeps however many shots each has.
_FEWEST_TO_LEARN = 12
_FEWEST_TO_TRACK = 2
# A profile whose readout errors are all below this was imported without any.
_NO_ERROR = 1e-9


class PlannedValues(NamedTuple):
    """A PUB as it is planned for the forecast."""

    maps: Maps
    plan: Plan
    sensitivity: Sensitivity


class LearningBudget(NamedTuple):
    """The settings of each group, which may be none.

    Attributes:
        shots: Those of every setting.
        binding_shots: Those of every binding in the job, which divide ``shots``.
    """

    counts: dict[Group, int]
    shots: int = _FEWEST_SHOTS
    binding_shots: int = _FEWEST_SHOTS

    @property
    def total_shots(self) -> int:
        return sum(self.counts.values()) * self.shots


def budget_for(
    targets: Sequence[PlannedValues],
    noise: NoiseProfile,
    num_known: int,
    *,
    tracks: bool,
    relearns: bool,
) -> LearningBudget:
    """What to measure beside the PUBs.

    Args:
        targets: The call's PUBs.
        noise: The forecast, of which the first ``num_known`` layers have been learned before.
        tracks: Whether those get a few settings where the PUBs use them.
        relearns: Whether they may get many, if the PUBs need far more than they had.
    """
    new = set(range(num_known, len(noise.frozen_layers)))
    if not targets or not (new or tracks):
        return LearningBudget({})
    needed = _needed(targets, noise, sorted(new | _used_layers(targets)))
    old = {group: shots for group, shots in needed.items() if group.layer not in new}
    share = 1.0
    if num_known:
        learned = LearningRecord.of(noise).shots
        layers = {group.layer for group in old if group.depth} or range(num_known)
        had = sum(learned[layer] for layer in layers) / sum(old.values())
        if not (tracks and relearns and 0 < had < 1 / _WORTH_RELEARNING):
            share = _TRACKING_SHARE * min(had or 1, 1)
        if not had and noise.spam.readout_errors.max() < _NO_ERROR:
            del old[CALIBRATION_GROUP]
    wanted = {
        group: shots * (share if group in old else 1)
        for group, shots in needed.items()
        if tracks or group.layer in new or not group.depth
    }
    return _in_settings(wanted, () if share == 1 else old, targets)


def budgets_of_two_jobs(
    targets: Sequence[PlannedValues], noise: NoiseProfile, num_known: int, *, tracks: bool
) -> tuple[LearningBudget, LearningBudget]:
    """What a first job learns of new layers, and what the second tracks beside the PUBs."""
    new = set(range(num_known, len(noise.frozen_layers)))
    needed = _needed(targets, noise, sorted(new | _used_layers(targets)))
    first = second = LearningBudget({})
    if new:
        wanted = {g: shots for g, shots in needed.items() if g.layer in new or not g.depth}
        first = _in_settings(wanted, (), targets)
        first = first._replace(binding_shots=first.shots)
    if tracks:
        wanted = {group: _TRACKING_SHARE * shots for group, shots in needed.items()}
        second = _in_settings(wanted, wanted, targets)
    return first, second


def _in_settings(
    wanted: dict[Group, float], tracked: Collection[Group], targets: Sequence[PlannedValues]
) -> LearningBudget:
    """Each group's shots as whole settings, which can share a job with the PUBs."""
    best = _best_shots(wanted, targets)
    binding_shots = _binding_shots(best, sum(wanted.values()), targets)
    shots = binding_shots * max(round(best / binding_shots), 1)
    # The calibration comes in whole sets, and the layers make up for its rounding.
    sets = max(round(wanted[CALIBRATION_GROUP] / shots / CALIBRATION_SET), 1)
    left = sum(wanted.values()) / shots - sets * CALIBRATION_SET
    of_layers = {group: total for group, total in wanted.items() if group.depth}
    counts = {CALIBRATION_GROUP: sets * CALIBRATION_SET}
    for group, total in of_layers.items():
        fewest = _FEWEST_TO_TRACK if group in tracked else _FEWEST_TO_LEARN
        counts[group] = max(int(left * total / sum(of_layers.values())), fewest)
    return LearningBudget(counts, shots, binding_shots)


def _used_layers(targets: Sequence[PlannedValues]) -> set[int]:
    """Those whose noise the PUBs meet. A layer that is assembled may draw on any."""
    used: set[int] = set()
    for maps, *_ in targets:
        for index in maps.cut.known:
            used.update(range(len(maps.profile.frozen_layers)) if index is None else [index])
    return used


def _needed(
    targets: Sequence[PlannedValues], noise: NoiseProfile, layers: Sequence[int]
) -> dict[Group, float]:
    """The shots with which these layers would be learned from nothing."""
    assert noise.parameters is not None
    steps = max(len(target.maps.cut.sequence) for target in targets)
    depths = [depth for depth in _DEPTHS if depth <= max(_ALWAYS_AS_DEEP, np.sqrt(2) * steps)]
    fewest = {
        Group(layer, depth): float(_FEWEST_AT_A_DEPTH)
        for layer in layers
        for depth in (depths if steps else depths[:1])
    } | {CALIBRATION_GROUP: float(_FEWEST_TO_CALIBRATE)}
    gradients = np.array([row / aim for *_, (aim, rows) in targets for row in rows()])
    with threadpool_limits(1):
        device = Region(noise.parameters, noise.frozen_layers, noise.graph, gradients)
        return needed_shots(device, fewest)


def _best_shots(wanted: dict[Group, float], targets: Sequence[PlannedValues]) -> float:
    """The shots that a setting would get if the PUBs could have any number."""
    by_layer = np.bincount([group.layer + 1 for group in wanted], list(wanted.values()))
    sheets = sum(shots * (group.depth + 1) for group, shots in wanted.items())
    for maps, plan, _ in targets:
        sheets += plan.num_settings * plan.shots * (len(maps.cut.sequence) + 1)
    angles = 3 * targets[0].maps.profile.num_qubits * sheets
    for_angles = min(angles / _MOST_ANGLES, by_layer.sum() / _FEWEST_SETTINGS_IN_ALL)
    return max(_FEWEST_SHOTS, by_layer.max() / _MOST_SETTINGS_OF_A_LAYER, for_angles)


def _binding_shots(best: float, learning_shots: float, targets: Sequence[PlannedValues]) -> int:
    """A job has equal shots in all bindings. This is the most, up to near ``best``, that suits."""
    settings = np.array([target.plan.num_settings for target in targets])
    asked = np.array([target.plan.shots for target in targets])
    candidates = np.arange(int(min(np.sqrt(2) * best, MAX_SHOTS)), 0, -1)[:, None]
    totals = settings * candidates * -(-asked // candidates)
    surplus = totals.sum(axis=1) - settings @ asked
    is_cheap = surplus <= _MOST_SURPLUS * (settings @ asked + learning_shots)
    is_allowed = totals <= np.maximum(targets[0].maps.options.max_shots, settings * asked)
    return int(candidates[np.argmax(is_cheap & is_allowed.all(axis=1)), 0])
