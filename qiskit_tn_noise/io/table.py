"""Records from CSV, as spreadsheets and scripts save it."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

from ..errors import TNNoiseError, TNNoiseWarning
from .count_records import CountRecord

DELIMITERS = ",;\t| "
MAX_TITLE_LINES = 50

_NAMES = {
    "preparation": ("preparation", "preparations", "prep", "state", "input"),
    "basis": ("basis", "bases", "measurement"),
    "outcome": ("outcome", "outcomes", "bitstring", "bits", "result"),
    "count": ("count", "counts"),
    "depth": ("depth",),
    "layer": ("layer",),
    "frames": ("frames",),
    "kind": ("kind", "type", "set", "section"),
    "calibration": ("calibration",),
}
_COLUMNS = {alias: name for name, aliases in _NAMES.items() for alias in aliases}
_TOTALS = ("total", "sum", "shots")
_OUTCOME = re.compile(r"0x[0-9a-f]+|(0b)?[0-9][0-9 _]*", re.IGNORECASE)
_IS_CALIBRATION = {
    "kind": {"calibration": True, "record": False, "records": False, "data": False, "": False},
    "calibration": {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
    | {"": False},
}


def table_records(text: str, num_qubits: int, *, is_calibration: bool) -> list[CountRecord]:
    """One record for each row, named by its line."""
    delimiter, skipped = find_header(text)
    rows = _rows(text, delimiter, skipped)
    _, header = next(rows)
    columns, outcomes = _columns(header)
    width = max(index for index, cell in enumerate(header) if cell) + 1
    records = []
    for line, cells in rows:
        if cells == header or cells[0].lower() in _TOTALS:
            continue  # files that were joined end to end, or a spreadsheet's sum
        if any(cell and not title for cell, title in zip(cells[1:], header[1:], strict=False)):
            raise TNNoiseError(f"In line {line}: a value has no column name. Name it or remove it.")
        if any(cells[width:]) or len(cells) <= max([*columns.values(), *outcomes.values()]):
            raise TNNoiseError(
                f"In line {line}: it has {len(cells)} cells, but the header has {width}. Complete "
                "or remove it, and quote any cell that holds the delimiter."
            )
        fields: dict[str, Any] = {name: cells[k] for name, k in columns.items() if cells[k]}
        fields = {"preparation": "", "basis": "", **fields}
        if "frames" in fields:
            fields["frames"] = [int(x) if x.isdecimal() else -1 for x in fields["frames"].split()]
        if _calibrates(fields, line) or is_calibration:
            if not re.fullmatch(r"0([.,]0*)?", fields.setdefault("depth", "0")):
                raise TNNoiseError(f"In line {line}: calibration must have the depth 0.")
        elif "depth" in columns:
            fields.setdefault("depth", "empty")
        if outcomes:
            counts = [(key, cells[k]) for key, k in outcomes.items() if cells[k]]
        else:
            counts = [(fields.get("outcome", ""), fields.get("count", "empty"))]
        records.append(CountRecord(f"line {line}", fields, counts))
    _restore_zeros(records, num_qubits)
    return records


def _name(cell: str) -> str | None:
    return _COLUMNS.get(re.sub(r"[\W_]", "", cell.lower()))


def find_header(text: str) -> tuple[str, int]:
    """The delimiter, and the number of lines above the header."""
    for number, line in enumerate(islice(io.StringIO(text), MAX_TITLE_LINES)):
        for delimiter in DELIMITERS:
            cells = [cell.strip(" \n\"'=") for cell in line.split(delimiter)]
            names = set(map(_name, cells))
            has_counts = {"outcome", "count"} <= names or any(map(_OUTCOME.fullmatch, cells))
            if {"preparation", "basis"} <= names and has_counts:
                return delimiter, number
    raise TNNoiseError(
        "It is not JSON, and has no CSV header with preparation, basis, and then either outcome "
        "and count or one column for each outcome. Add that header."
    )


def _rows(text: str, delimiter: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    lines = islice(io.StringIO(text), skipped, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    first = True
    try:
        for row in reader:
            # Spreadsheets keep a cell as text behind an apostrophe, or as the formula ="...".
            cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip()).strip("'") for cell in row]
            if any(cells) and (first or not cells[0].startswith("#")):
                yield skipped + reader.line_num, cells
            first = False
    except csv.Error as error:
        raise TNNoiseError(f"In line {skipped + reader.line_num}: {error}. Mend it.") from error


def _columns(header: list[str]) -> tuple[dict[str, int], dict[str, int]]:
    """The index of each named column, and of each outcome's if there is no outcome column."""
    names = list(map(_name, header))
    if "preparation" not in names or "basis" not in names:
        raise TNNoiseError("The header's quotes are unbalanced. Mend them.")
    is_long = "outcome" in names and "count" in names
    columns: dict[str, int] = {}
    outcomes: dict[str, int] = {}
    for index, (cell, name) in enumerate(zip(header, names, strict=True)):
        if name or (not is_long and cell[:1].isdigit()):
            found = columns if name else outcomes
            if found.setdefault(name or cell, index) != index:
                raise TNNoiseError(f"The header has two columns for {name or cell!r}. Remove one.")
        elif cell and cell.lower() not in _TOTALS:
            # To skip a garbled outcome's column would silently change the distribution.
            if not is_long and index > max(names.index("preparation"), names.index("basis")):
                raise TNNoiseError(
                    f"The column {cell[:40]!r} is not an outcome. Mend or remove it."
                )
            warnings.warn(f"The column {cell[:40]!r} is ignored.", TNNoiseWarning, stacklevel=5)
    return columns, outcomes


def _calibrates(fields: dict[str, Any], line: int) -> bool:
    marks = []
    for name, meanings in _IS_CALIBRATION.items():
        if (value := fields.get(name, "").lower()) not in meanings:
            raise TNNoiseError(
                f"In line {line}: the {name} {value[:40]!r} is unknown. "
                f"Use one of {', '.join(filter(None, meanings))}."
            )
        marks.append(meanings[value])
    return any(marks)


def _restore_zeros(records: list[CountRecord], num_qubits: int) -> None:
    """Pad the preparations that a spreadsheet took for numbers, if that can be undone."""
    labels = {record.fields["preparation"] for record in records}
    short = {
        label for label in labels if re.fullmatch("-?[01]+", label) and len(label) < num_qubits
    }
    if not short or any(re.fullmatch("0[01]+", label) for label in labels):
        return  # with zeros intact elsewhere, a short label is simply wrong
    signed = any(label[:1] in ("+", "-") for label in labels)
    signs_survived = any(re.fullmatch(r"\+[01]+", label) for label in labels)
    for record in records:
        if (label := record.fields["preparation"]) in short:
            if (signed and not signs_survived) or label[0] == "-" or num_qubits > 15:
                raise TNNoiseError(
                    f"In {record.name}: the preparation {label!r} was taken for a number, which "
                    "lost its leading zeros and any + or -, so the state is ambiguous. Import the "
                    "column into the spreadsheet as text."
                )
            record.fields["preparation"] = label.zfill(num_qubits)  # type: ignore[index]
