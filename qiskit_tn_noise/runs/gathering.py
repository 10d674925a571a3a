"""From the shots of a design's jobs to ``TomographyData``."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import TNNoiseError, TNNoiseWarning
from ..execution.folder import JobShots
from ..execution.provenance import joined_calibrations
from ..execution.splitting import Piece
from ..tomography.data import TomographyData
from ..tomography.settings import Settings
from ..tomography.shots import Shots
from .design import LayerSet, LearningDesign
from .items import Role
from .run import Run


class MeasuredBlock(NamedTuple):
    """Some settings of one job, with their shots.

    Attributes:
        times: The seconds into the job at which each setting's chunk ran.
        started: When the job began to run; empty if that is not known.
        calibration: As in :class:`JobShots`.
    """

    settings: Settings
    shots: Shots
    times: np.ndarray
    job_id: str | None
    started: str
    calibration: str | None


def measured_blocks(
    pieces: Sequence[Piece], blocks: Sequence[Settings | None], job: JobShots | None
) -> list[MeasuredBlock]:
    """Those of one job. ``blocks`` has the settings of each of the run's items that has any."""
    if job is None:
        return []
    origin = job.job_id, job.started, job.calibration
    return [
        MeasuredBlock(block.select(slice(start, stop)), Shots.from_packed(packed), times, *origin)
        for (pub, start, stop), packed, times in zip(pieces, job.packed, job.times, strict=True)
        if (block := blocks[pub]) is not None
    ]


def data_of(run: Run, design: LearningDesign, **metadata: Any) -> TomographyData:
    """What a run has measured of its design so far."""
    assert design.settings is not None
    blocks = [item.settings for item in run.items]
    found = [own for task in run.tasks for own in measured_blocks(task.pieces, blocks, task.shots)]
    # Circuits that have a share of every job meet the same mean noise as the settings.
    is_alone = all(item.role is not Role.CIRCUIT for item in run.items)
    provenance = design.provenance | metadata
    return gather(found, design.layer_set, provenance, len(design.settings), is_alone=is_alone)


def gather(
    blocks: Sequence[MeasuredBlock],
    layer_set: LayerSet,
    provenance: Mapping[str, Any],
    num_designed: int,
    *,
    is_alone: bool = True,
) -> TomographyData:
    """The blocks as data, in the order in which their jobs and their chunks ran.

    Args:
        blocks: What was measured.
        layer_set: The layers that the settings name.
        provenance: That of the design. The time and the calibration become the jobs' own.
        num_designed: How many settings the design has.
        is_alone: Whether the data is for circuits that did not run in its jobs.
    """
    if not blocks:
        raise TNNoiseError("No job gave any shots. See errors() of the experiment data.")
    blocks = sorted(blocks, key=lambda block: block.started)
    settings = Settings.concatenate([block.settings for block in blocks])
    shots = Shots.concatenate([block.shots for block in blocks])
    if len(settings) < num_designed:
        warnings.warn(
            f"Only {len(settings):,} of {num_designed:,} settings have shots, so "
            "error bars are wider. Run again with the same folder to get the rest.",
            TNNoiseWarning,
            stacklevel=2,
        )
    calibrations = {block.calibration for block in blocks} - {None}
    if len(calibrations) > 1 and is_alone:
        warnings.warn(
            "The backend was calibrated between this run's jobs, so their data mixes the noise "
            "before and after. Use its profile with track_drift=True, or run again in a Batch.",
            TNNoiseWarning,
            stacklevel=2,
        )
    metadata = dict(provenance)
    metadata["time"] = blocks[0].started or provenance["time"]
    metadata["job_ids"] = list(dict.fromkeys(block.job_id for block in blocks if block.job_id))
    if calibrations:
        metadata["calibration"] = joined_calibrations(calibrations)
    order = _by_time(blocks, settings)
    if (np.diff(order) < 0).any():  # large data is not copied without need
        settings = settings.select(order)
        shots = shots.select(order)
    return TomographyData.from_settings(
        layer_set.layers,
        settings,
        shots,
        physical_qubits=layer_set.physical_qubits,
        edges=layer_set.graph.couplers,
        metadata=metadata,
    )


def _by_time(blocks: Sequence[MeasuredBlock], settings: Settings) -> np.ndarray:
    """The order of the settings by their job's start, and then by their chunk."""
    times = np.concatenate([block.times for block in blocks])
    starts = np.repeat([block.started for block in blocks], [len(block.times) for block in blocks])
    # Twins stay together, even if a chunk ended between them.
    leaders = np.arange(len(settings)) - settings.twins()
    return np.lexsort((times[leaders], starts[leaders]))
