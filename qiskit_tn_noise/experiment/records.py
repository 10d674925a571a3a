"""Shots as the records of ``ExperimentData``: one for each swept PUB, or for each bound circuit."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import TNNoiseError, TNNoiseWarning
from ..execution.cost import Piece
from ..execution.folder import JobShots
from ..execution.task import Task
from ..tomography.data import TomographyData
from ..tomography.data_storage import decode_settings, encode_settings
from ..tomography.settings import FIELDS, Settings
from ..tomography.shots import Shots


def piece_records(
    pieces: Sequence[Piece], blocks: Sequence[Settings | None], shots: JobShots
) -> list[dict[str, Any]]:
    """The records of one job's shots. ``blocks`` has each PUB's settings, if it is tomography."""
    records = []
    for (pub, start, stop), packed, times in zip(pieces, shots.packed, shots.times, strict=True):
        if (block := blocks[pub]) is not None:
            settings = encode_settings(block.select(slice(start, stop)))
            metadata = {**settings, "started": shots.started, "times": times}
            records.append({"packed_shots": packed, "job_id": shots.job_id, "metadata": metadata})
    return records


def task_records(task: Task, blocks: Sequence[Settings | None]) -> list[dict[str, Any]]:
    """The records of a task; none if it gave no shots."""
    return [] if task.shots is None else piece_records(task.pieces, blocks, task.shots)


def read_records(
    records: Sequence[Mapping[str, Any]], metadata: Mapping[str, Any]
) -> TomographyData:
    """The data in some records, in the order in which their jobs and their chunks ran.

    Args:
        records: From swept PUBs, or the framework's own with counts.
        metadata: The experiment's.
    """
    if "layers" not in metadata:
        raise TNNoiseError("This data is not from a LayerTomography or NoiseCheck experiment.")
    if not records:
        raise TNNoiseError("No job gave any shots. See errors() of the experiment data.")
    records = sorted(
        records, key=lambda r: (r["metadata"].get("started", ""), r["metadata"].get("position", 0))
    )
    settings = Settings.concatenate([_settings(record, metadata["states"]) for record in records])
    shots = Shots.concatenate([_shots(record, settings.num_qubits) for record in records])
    if len(settings) < metadata["total_settings"]:
        warnings.warn(
            f"Only {len(settings):,} of {metadata['total_settings']:,} settings have shots, so "
            "error bars are wider. Run again with the same folder to get the rest.",
            TNNoiseWarning,
            stacklevel=2,
        )
    origin = dict(metadata["provenance"])
    origin["time"] = records[0]["metadata"].get("started", origin["time"])
    origin["job_ids"] = list(dict.fromkeys(r["job_id"] for r in records if r.get("job_id")))
    order = _by_time(records, settings)
    if (np.diff(order) < 0).any():  # large data is not copied without need
        settings = settings.select(order)
        shots = shots.select(order)
    return TomographyData.from_settings(
        metadata["layers"],
        settings,
        shots,
        physical_qubits=metadata["physical_qubits"],
        edges=metadata.get("edges"),
        metadata=origin,
    )


def _by_time(records: Sequence[Mapping[str, Any]], settings: Settings) -> np.ndarray:
    """The order of the settings by their job's start, and then by their chunk."""
    starts: list[str] = []
    times: list[float] = []
    for record in records:
        count = len(record["packed_shots"]) if "packed_shots" in record else 1
        starts += [record["metadata"].get("started", "")] * count
        times += list(record["metadata"].get("times", [0.0] * count))
    # Twins stay together, even if a chunk ended between them.
    leaders = np.arange(len(settings)) - settings.twins()
    return np.lexsort((np.array(times)[leaders], np.array(starts)[leaders]))


def _settings(record: Mapping[str, Any], states: str) -> Settings:
    fields = record["metadata"]
    if "packed_shots" not in record:  # a bound circuit names its one setting
        fields = {**fields, **{name: [fields[name]] for name in FIELDS}}
    return decode_settings(fields, states)


def _shots(record: Mapping[str, Any], num_qubits: int) -> Shots:
    if "packed_shots" in record:
        return Shots.from_packed(record["packed_shots"])
    counts = record["counts"]
    width = -(-num_qubits // 8)
    packed = b"".join(int(key.replace(" ", ""), 2).to_bytes(width, "little") for key in counts)
    return Shots(
        np.frombuffer(packed, np.uint8).reshape(-1, width),
        np.array([0, len(counts)], dtype=np.int64),
        np.array(list(counts.values()), dtype=np.int64),
    )
