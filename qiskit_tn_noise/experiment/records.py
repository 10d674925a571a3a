"""Shots as the records of ``ExperimentData``: one for each swept PUB, or for each bound circuit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ..errors import TNNoiseError
from ..layers import check_layers, graph_of
from ..runs.design import LayerSet
from ..runs.gathering import MeasuredBlock, gather
from ..runs.items import Item
from ..tomography.data import TomographyData
from ..tomography.data_storage import decode_settings, encode_settings
from ..tomography.settings import FIELDS, SHEET_FIELDS
from ..tomography.shots import Shots


def bound_circuits(items: Iterable[Item]) -> list[QuantumCircuit]:
    """One circuit for each setting, which names its setting in its metadata."""
    circuits: list[QuantumCircuit] = []
    for _, template, angles, _, block in items:
        assert block is not None
        for index, row in enumerate(np.asarray(angles)):
            circuit = template.assign_parameters(row)
            circuit.metadata = {name: getattr(block, name)[index].tolist() for name in FIELDS}
            for name in SHEET_FIELDS:
                circuit.metadata[name] = block.by_sheet(getattr(block, name))[index].tolist()
            circuit.metadata["position"] = len(circuits)
            circuits.append(circuit)
    return circuits


def swept_record(block: MeasuredBlock) -> dict[str, Any]:
    settings, shots, times, _, started, calibration = block
    origin = {"started": started, "times": times, "calibration": calibration}
    packed = shots.rows.reshape(len(settings), -1, shots.rows.shape[1])
    return {"packed_shots": packed, "metadata": encode_settings(settings) | origin}


def read_records(
    records: Sequence[Mapping[str, Any]], metadata: Mapping[str, Any]
) -> TomographyData:
    """The data in some records.

    Args:
        records: From swept PUBs, or the framework's own with counts.
        metadata: The experiment's.
    """
    if "layers" not in metadata:
        raise TNNoiseError("This data is not from a LayerTomography or NoiseCheck experiment.")
    layers = check_layers(metadata["layers"])
    graph = graph_of(layers, metadata.get("edges"))
    layer_set = LayerSet(layers, tuple(metadata["physical_qubits"]), graph)
    records = sorted(records, key=lambda record: record["metadata"].get("position", 0))
    blocks = [_block(record, metadata["states"]) for record in records]
    return gather(blocks, layer_set, metadata["provenance"], metadata["total_settings"])


def _block(record: Mapping[str, Any], states: str) -> MeasuredBlock:
    fields = record["metadata"]
    if "packed_shots" in record:
        settings = decode_settings(fields, states)
        shots = Shots.from_packed(record["packed_shots"])
    else:  # a bound circuit names its one setting
        settings = decode_settings({**fields, **{name: [fields[name]] for name in FIELDS}}, states)
        shots = _from_counts(record["counts"], settings.num_qubits)
    times = np.asarray(fields.get("times", np.zeros(len(settings))))
    origin = record.get("job_id"), fields.get("started", ""), fields.get("calibration")
    return MeasuredBlock(settings, shots, times, *origin)


def _from_counts(counts: Mapping[str, int], num_qubits: int) -> Shots:
    width = -(-num_qubits // 8)
    packed = b"".join(int(key.replace(" ", ""), 2).to_bytes(width, "little") for key in counts)
    return Shots(
        np.frombuffer(packed, np.uint8).reshape(-1, width),
        np.array([0, len(counts)], dtype=np.int64),
        np.array(list(counts.values()), dtype=np.int64),
    )
