"""Records ``{"preparation", "basis", "counts"}`` as settings and shots."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from ..errors import TNNoiseError, TNNoiseWarning
from ..numerics.pauli import parse_basis, parse_preparation
from ..tomography.rotations import FRAME_UNITARIES
from ..tomography.settings import MAX_DEPTH, Settings, integer_array
from ..tomography.shots import Shots

# Far beyond any device, and small enough that sums of counts stay exact.
MAX_COUNT = 10**12
# A spreadsheet keeps 15 digits of a number and turns the others into zeros.
SPREADSHEET_DIGITS = 15
_SEPARATORS = re.compile(r"[\s_]")


class CountRecord(NamedTuple):
    """A record's fields, under the name that messages give it."""

    name: str
    fields: Mapping[str, Any]
    counts: Iterable[tuple[object, object]]


def named_records(kind: str, records: Iterable[Mapping[str, Any]]) -> list[CountRecord]:
    """The records of a list, named by their index."""
    if isinstance(records, str | bytes | Mapping) or not isinstance(records, Iterable):
        raise TNNoiseError(f"{kind} must be a list of records, not a {type(records).__name__}.")
    named = []
    for index, record in enumerate(records):
        name = f"record {index}" if kind == "records" else f"{kind} record {index}"
        with _naming(name):
            fields = lower_keys(record) if isinstance(record, Mapping) else {}
            if missing := [key for key in ("preparation", "basis", "counts") if key not in fields]:
                raise TNNoiseError(f'It lacks "{missing[0]}". Give preparation, basis and counts.')
            if not isinstance(fields["counts"], Mapping):
                raise TNNoiseError("Its counts must map outcomes to numbers of shots.")
            if kind == "calibration" and _whole("depth", fields.setdefault("depth", 0), MAX_DEPTH):
                raise TNNoiseError("Calibration applies no layer, so its depth must be 0.")
        named.append(CountRecord(name, fields, list(fields["counts"].items())))
    return named


def lower_keys(mapping: Mapping) -> dict[str, Any]:
    lowered = {str(key).strip().lower(): value for key, value in mapping.items()}
    if len(lowered) < len(mapping):
        raise TNNoiseError("Two of its fields differ only in letter case. Remove one.")
    return lowered


def parse_records(
    groups: Iterable[list[CountRecord]], num_qubits: int, num_layers: int
) -> tuple[Settings, Shots]:
    """Settings in the order in which they first occur, with the counts of repeats added up.

    Within a group, all outcomes that are written as plain digits share one notation.
    """
    tallies: dict[tuple[bytes, bytes, bytes, int, int], Counter[int]] = {}
    pools: dict[str, str] = {}
    empty = []
    for records in groups:
        notation = _notation(records, num_qubits)
        known = {}
        for record in records:
            with _naming(record.name):
                states, setting = _setting(record.fields, num_qubits, num_layers)
                pools.setdefault(states, record.name)
                if len(pools) > 1:
                    raise TNNoiseError(
                        f"It prepares {states} states, unlike {next(iter(pools.values()))}. "
                        "Use the letters of one pool."
                    )
                tally: Counter[int] = Counter()
                for key, count in record.counts:
                    if not isinstance(key, str) or key not in known:
                        known[key] = _outcome(key, notation, num_qubits)
                    tally[known[key]] += _whole(f"count of {key!r}", count, MAX_COUNT)
            if tally := +tally:
                tallies.setdefault(setting, Counter()).update(tally)
            else:
                empty.append(record.name)
    if not tallies:
        raise TNNoiseError("There is no record with shots. Give at least one.")
    if empty:
        message = f"{len(empty)} record(s) have no shots and are left out; the first is {empty[0]}."
        warnings.warn(message, TNNoiseWarning, stacklevel=4)
    *by_site, depths, layers = zip(*tallies, strict=True)
    preparations, bases, frames = (_stacked(rows, num_qubits) for rows in by_site)
    settings = Settings(
        preparations, bases, states=states, frames=frames, depths=depths, layer_indices=layers
    )
    size = (num_qubits + 7) // 8
    pairs = [pair for tally in tallies.values() for pair in sorted(tally.items())]
    return settings, Shots(
        _stacked((outcome.to_bytes(size, "little") for outcome, _ in pairs), size),
        np.cumsum([0, *map(len, tallies.values())], dtype=np.int64),
        np.array([count for _, count in pairs], dtype=np.int64),
    )


def _stacked(rows: Iterable[bytes], width: int) -> np.ndarray:
    return np.frombuffer(bytearray().join(rows), dtype=np.uint8).reshape(-1, width)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except TNNoiseError as error:
        raise TNNoiseError(f"In {name}: {error}") from None


def _setting(
    fields: Mapping[str, Any], num_qubits: int, num_layers: int
) -> tuple[str, tuple[bytes, bytes, bytes, int, int]]:
    states, preparation = parse_preparation(_label(fields["preparation"]), num_qubits)
    basis = parse_basis(_label(fields["basis"]), num_qubits)
    depth = _whole("depth", fields.get("depth", 1), MAX_DEPTH)
    if depth and num_layers > 1 and "layer" not in fields:
        raise TNNoiseError('There are several layers, so it needs "layer", the index of one.')
    layer = _whole("layer", fields.get("layer", 0), num_layers - 1)
    frames = integer_array("frames", fields.get("frames", [0] * num_qubits), len(FRAME_UNITARIES))
    if frames.shape != (num_qubits,):
        raise TNNoiseError(f"Its frames must be {num_qubits} integers, with site 0 first.")
    packed = frames.astype(np.uint8).tobytes()
    return states, (preparation.tobytes(), basis.tobytes(), packed, depth, layer)


def _label(value: Any) -> Any:
    # Word processors turn a hyphen into a minus sign or a dash.
    if isinstance(value, str):
        return re.sub("[\u2212\u2013]", "-", _SEPARATORS.sub("", value))
    return value


def _whole(name: str, value: object, largest: int) -> int:
    if type(value) is int and 0 <= value <= largest:
        return value
    number = value
    if isinstance(value, str):
        text = value.strip()
        if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}|[1-9]\d{0,2},000", text) and float(text[-3:]) == 0:
            raise TNNoiseError(
                f"The {name} is {value!r}, which may or may not be thousands. "
                "Write it without a separator."
            )
        if re.fullmatch(r"[1-9]\d{0,2}([,.'\u2019\s])\d{3}(\1\d{3})*", text):
            text = re.sub(r"\D", "", text)
        if re.fullmatch(r"\+?\d+([.,]\d*)?([eE][+-]?\d+)?", text):
            number = float(text.replace(",", "."))
    if (
        isinstance(number, bool)
        or not isinstance(number, Real)
        or not 0 <= number <= largest  # type: ignore[operator]
        or number % 1
    ):
        raise TNNoiseError(
            f"The {name} is {str(value)[:40]}, but must be a whole number from 0 to {largest:,}."
        )
    return int(float(number))


def _notation(records: list[CountRecord], num_qubits: int) -> str:
    """How plain digits are meant: as bits, as bits without leading zeros, or as a decimal."""
    texts = {key.strip() for r in records for key, _ in r.counts if isinstance(key, str)}
    keys = {_SEPARATORS.sub("", text) for text in texts}
    keys = {key for key in keys if key.isascii() and key.isdigit()}
    if any(len(key) > 1 and key[0] == "0" for key in keys) or any(" " in text for text in texts):
        return "bits"
    full = {key for key in keys if len(key) == num_qubits and not key.strip("01")}
    if full:
        return "bits" if full == keys else "stripped"
    return "decimal" if any(key.strip("01") for key in keys) else "unclear"


def _outcome(key: object, notation: str, num_qubits: int) -> int:
    """The outcome as an integer whose bit i is site i."""
    text = _SEPARATORS.sub("", key).lower() if isinstance(key, str) else ""
    shown = repr(key) if len(text) < 200 else repr(str(key)[:200] + "...")
    if isinstance(key, Integral) and not isinstance(key, bool):
        value = int(key)
    elif re.fullmatch(r"0x[0-9a-f]+|0b[01]+", text):
        value = int(text, 0)
    elif notation == "decimal" and re.fullmatch(r"[0-9]{1,1300}", text):
        value = int(text)
    elif re.fullmatch(r"[0-9]([.,][0-9]+)?e\+[0-9]+", text):
        raise TNNoiseError(
            f"The outcome {shown} was rounded by a spreadsheet. Import the column as text."
        )
    elif not text or text.strip("01"):
        raise TNNoiseError(
            f"The outcome {shown} is not {num_qubits} bits, a hexadecimal (0x...) or an integer."
        )
    elif len(text) == num_qubits or (len(text) < num_qubits and notation == "stripped"):
        if notation == "stripped" and len(text) > SPREADSHEET_DIGITS:
            raise TNNoiseError(
                f"Leading zeros were dropped, as by a spreadsheet, which also zeroes the digits of "
                f"{shown} past the 15th. Import the column as text."
            )
        value = int(text, 2)
    else:
        unclear = notation == "unclear" and len(text) < num_qubits
        raise TNNoiseError(
            f"The outcome {shown} has {len(text)} bits, but the layer has {num_qubits} qubits. "
            + "It may be a decimal, or bits without their leading zeros. " * unclear
            + "Write one bit for each qubit."
        )
    if not 0 <= value < 2**num_qubits:
        raise TNNoiseError(f"The outcome {shown} does not fit {num_qubits} qubits.")
    return value
