"""The fewest shots that teach a model enough for some values."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...channels.parameters import Parameters
from ...tomography.design import Group
from ..likelihood.window_likelihood import is_lattice
from ..solver.layout import families
from ..solver.priors import FixedPriors, confining_variances
from ..solver.sparse_matrix import Block, SparseMatrix
from .information import information_by_group, quadratic_forms, weighted_sum
from .region import Region

# The shots change by less than a tenth after so many steps, or else stay as they then are.
_MOST_STEPS = 12
_SETTLED = 0.1
_LARGEST_STEP = 8.0
_FIRST_SHOTS = 30_000
# Every depth gets this much of its layer's mean. The noise may be unlike the forecast, and the
# model can be tested only by depths that its values do not rest on.
_HEDGE = 0.25
# A fit finds most couplings and tilts absent, and then allows for about this much of them.
_UNSEEN_ANGLE = 0.005
# Where the prior gives a value more than this many times the variance that the shots give it, more
# shots would hardly help.
_MOST_FROM_PRIOR = 2.0


def needed_shots(device: Region, fewest: Mapping[Group, float]) -> dict[Group, float]:
    """The shots of each group, with which no value has a model error above 1.

    Only the values' light cones are looked at, so the work does not grow with the device.

    Args:
        device: The noise that is expected, and the values' gradients.
        fewest: The least shots of each group.
    """
    if not (sites := device.light_cone()):
        return dict(fewest)
    parameters, layers, graph, gradients = device.on_sites(sites)
    of_lattice = is_lattice(device.graph, device.layers)
    information = information_by_group(parameters, layers, graph, fewest, of_lattice=of_lattice)
    return _best_shares(parameters, information, gradients, fewest)


def _best_shares(
    parameters: Parameters,
    information: Mapping[Group, Sequence[Block]],
    gradients: np.ndarray,
    fewest: Mapping[Group, float],
) -> dict[Group, float]:
    """``information`` has the Fisher matrix of one shot in each group.

    A value's variance is ``g @ inv(fisher + prior) @ g``. At the best shares, one more shot lowers
    the largest variance equally in every group.
    """
    groups = list(information)
    size = len(parameters.values)
    variances = confining_variances(parameters, FixedPriors(np.zeros(size, dtype=bool)))
    variances[np.isin(families(parameters), ("coupling", "tilt"))] = _UNSEEN_ANGLE**2
    floors = np.array([fewest[group] for group in groups])
    same_layer = np.array([[a.layer == b.layer for a in groups] for b in groups])
    shots = np.maximum(floors, _FIRST_SHOTS)
    emphasis = np.ones(len(gradients))
    for _ in range(_MOST_STEPS):
        blocks = weighted_sum(zip(shots, information.values(), strict=True))
        posterior = SparseMatrix.from_blocks(blocks, size).plus_diagonal(1 / variances).inverse()
        responses = (posterior @ gradients.T).T
        # By how much one more shot in a group (rows) lowers a value's variance (columns).
        gains = np.array([quadratic_forms(own, responses) for own in information.values()])
        from_shots = shots @ gains
        errors = np.minimum(
            np.sum(responses * gradients, axis=1), (1 + _MOST_FROM_PRIOR) * from_shots
        )
        if not errors.max() > 0:
            return dict(fewest)
        emphasis *= errors / errors.max()
        emphasis /= emphasis.max()
        shares = shots * np.sqrt(np.maximum(gains @ emphasis, 0))
        growth = np.clip(errors.max(), 1 / _LARGEST_STEP, _LARGEST_STEP)
        wanted = growth * shots.sum() * shares / shares.sum()
        hedges = _HEDGE * (same_layer @ wanted) / same_layer.sum(axis=1)
        before, shots = shots, np.maximum.reduce([wanted, hedges, floors])
        if np.abs(shots - before).sum() < _SETTLED * shots.sum():
            break
    return dict(zip(groups, shots.tolist(), strict=True))
