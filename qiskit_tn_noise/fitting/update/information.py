"""What settings will tell about the parameters, before any of them has run."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...channels.parameters import Parameters
from ...layers import Layer
from ...numerics.graph import Graph
from ...tomography.data import TomographyData
from ...tomography.design import CALIBRATION_GROUP, Group, settings_by_count
from ...tomography.shots import Shots
from ..diagnostics.held_out import layer_data
from ..likelihood.detectors import DetectorLikelihood
from ..likelihood.window_likelihood import WindowLikelihood
from ..solver.sparse_matrix import Block

# Enough settings to stand for any larger number, with about the shots that each will get.
_PILOT_SETTINGS = 96
_PILOT_SHOTS = 100


def information_by_group(
    parameters: Parameters,
    layers: Sequence[Layer],
    graph: Graph,
    groups: Iterable[Group],
    *,
    of_lattice: bool = False,
) -> dict[Group, list[Block]]:
    """The Fisher matrix of one shot in each group, on a device with these parameters.

    The groups of one layer have their blocks on the same indices. ``WindowLikelihood`` explains
    ``of_lattice``.
    """
    rng = np.random.default_rng(0)
    found = {}
    for group in groups:
        settings = settings_by_count(layers, graph, {group: _PILOT_SETTINGS}, rng)
        count = len(settings)
        blank = np.zeros((count, -(-graph.num_sites // 8)), dtype=np.uint8)
        shots = Shots(blank, np.arange(count + 1), np.full(count, _PILOT_SHOTS))
        data = TomographyData.from_settings(layers, settings, shots, edges=graph.couplers)
        if group == CALIBRATION_GROUP:
            blocks = DetectorLikelihood(data).slope(parameters, True).blocks
        else:
            own = layer_data(data, group.layer)
            folds = np.zeros(len(own), dtype=int)
            windows = WindowLikelihood(own, group.layer, folds, of_lattice=of_lattice)
            blocks = _expected_blocks(parameters, windows)
        found[group] = [Block(indices, matrix / data.num_shots) for indices, matrix in blocks]
    return found


def _expected_blocks(parameters: Parameters, windows: WindowLikelihood) -> list[Block]:
    shots = windows.data.shots.per_setting()[:, None]
    predicted = windows.predict(windows.noise(parameters), parameters.spam())
    windows.counts = [shots * np.maximum(p, 0) for p in predicted]
    return windows.slope(parameters, True).blocks


def weighted_sum(parts: Iterable[tuple[float, Sequence[Block]]]) -> list[Block]:
    """The sum of matrices times numbers. Blocks on the same indices become one."""
    sums: dict[bytes, Block] = {}
    for weight, blocks in parts:
        for indices, matrix in blocks:
            if (key := indices.tobytes()) in sums:
                sums[key].matrix[:] += weight * matrix
            else:
                sums[key] = Block(indices, weight * matrix)
    return list(sums.values())


def quadratic_forms(blocks: Sequence[Block], rows: np.ndarray) -> np.ndarray:
    """``row @ matrix @ row`` for each row."""
    total = np.zeros(len(rows))
    for indices, matrix in blocks:
        own = rows[:, indices]
        total += np.sum((own @ matrix) * own, axis=1)
    return total
