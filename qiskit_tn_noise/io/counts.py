"""Counts from JSON and CSV files."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from qiskit import QuantumCircuit

from ..archive import StrPath
from ..errors import TNNoiseError
from ..layers import Layer, check_layers
from ..tomography.completeness import warn_if_incomplete
from ..tomography.data import TomographyData
from .count_records import CountRecord, lower_keys, named_records, parse_records
from .table import find_header, table_records
from .text import naming, parse_json, parse_qasm, read_text


def read_counts(
    path: StrPath,
    *,
    layer: QuantumCircuit | Sequence[QuantumCircuit] | StrPath | None = None,
    calibration: StrPath | None = None,
    physical_qubits: Sequence[int] | None = None,
) -> TomographyData:
    """Read the records of :meth:`TomographyData.from_counts` from JSON or CSV.

    JSON holds a list of records, or an object with ``records`` and optionally ``layer``
    (OpenQASM), ``calibration``, ``physical_qubits`` and ``edges``. CSV has the columns
    ``preparation`` and ``basis``, and then either ``outcome`` and ``count``, or one column for each
    outcome.

    Args:
        path: The file. Its contents, not its name, say which format it has.
        layer: A circuit, a list of them, or an OpenQASM file. It replaces the file's own.
        calibration: A second file, whose records had no layer applied.
        physical_qubits: The device's qubit for each site. They replace the file's own.
    """
    layers = None
    if isinstance(layer, str | os.PathLike):
        with naming(layer):
            layers = check_layers(parse_qasm(read_text(layer)))
    elif layer is not None:
        layers = check_layers(layer)
    with naming(path):
        text = read_text(path)
        fields = _json_fields(text)
        if fields is None:
            find_header(text)  # a file of neither format is not just missing its layer
        if layers is None:
            layers = _own_layers(fields)
        width = layers[0].num_qubits
        groups = [_records(text, fields, "records", width)]
        if fields and fields.get("calibration") is not None:
            groups.append(named_records("calibration", fields["calibration"]))
    if calibration is not None:
        with naming(calibration):
            text = read_text(calibration)
            records = _records(text, _json_fields(text), "calibration", width)
        groups.append([r._replace(name=f"{r.name} of {calibration}") for r in records])
    fields = fields or {}
    with naming(path):
        data = TomographyData.from_settings(
            layers,
            *parse_records(groups, width, len(layers)),
            physical_qubits=(
                fields.get("physical_qubits") if physical_qubits is None else physical_qubits
            ),
            edges=fields.get("edges"),
            metadata={
                key: fields[key]
                for key in ("source", "licence", "license", "backend", "time")
                if isinstance(fields.get(key), str)
            },
        )
    warn_if_incomplete(data.settings, data.physical_qubits)
    return data


def _json_fields(text: str) -> dict[str, Any] | None:
    """The top-level fields, or None if the text is not meant as JSON."""
    if not re.match(r"\s*(\{|\[\s*([\[{\]\"\d]|$))", text):
        return None
    value = parse_json(text)
    if not isinstance(value, Mapping):
        return {"records": value}
    fields = lower_keys(value)
    return {"records": [fields]} if "counts" in fields and "records" not in fields else fields


def _own_layers(fields: dict[str, Any] | None) -> tuple[Layer, ...]:
    if not fields or fields.get("layer") is None:
        raise TNNoiseError(
            "The file does not say which layer was measured. Give the layer (--layer FILE.qasm on "
            'the command line), or use JSON with "layer" and "records".'
        )
    texts = fields["layer"] if isinstance(fields["layer"], list) else [fields["layer"]]
    return check_layers([parse_qasm(text) for text in texts])


def _records(text: str, fields: dict[str, Any] | None, kind: str, width: int) -> list[CountRecord]:
    if fields is None:
        return table_records(text, width, is_calibration=kind == "calibration")
    listed = fields.get(kind, fields.get("records"))
    if listed is None:
        raise TNNoiseError('It has no "records". Give a list of preparation, basis and counts.')
    return named_records(kind, listed)
