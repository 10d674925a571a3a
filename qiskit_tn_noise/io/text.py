"""The one place where text files are decoded, and JSON and OpenQASM are parsed."""

import codecs
import io
import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any

from qiskit import QuantumCircuit, qasm2, qasm3

from ..archive import MAX_QUBITS, StrPath, opened
from ..errors import TNNoiseError
from ..layers.definitions import MAX_LAYER_EXPANSION, MAX_NESTING, too_nested

MAX_TEXT_BYTES = 2**28
MAX_QASM_CHARACTERS = 2**18

# UTF-32's mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def naming(path: StrPath) -> Iterator[None]:
    """Put the file's name before a refusal that lacks it."""
    try:
        yield
    except TNNoiseError as error:
        if str(path) in str(error):
            raise
        raise TNNoiseError(f"{path}: {error}") from error.__cause__


def read_text(path: StrPath) -> str:
    """The text of a file in any Unicode encoding or Western code page, with plain line ends."""
    with opened(path, MAX_TEXT_BYTES) as stream:
        head = stream.read(4096)
        encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "utf-8")
        if encoding == "utf-8" and head.count(0) > len(head) / 4:
            encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
        if "\0" in head.decode(encoding, "ignore") or head.startswith((b"PK\3\4", b"\x1f\x8b")):
            raise TNNoiseError(
                f"{path} is not text. Unpack it if it is compressed, or save a workbook as CSV."
            )
        raw = head + stream.read()
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise TNNoiseError(f"{path} is damaged {encoding} text. Save it again.") from error
        # All that is read is ASCII, so a wrong code page can only garble a title.
        text = raw.decode("cp1252", "replace")
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\xa0", " ")
    if "```" in text:  # copied from Markdown
        text = re.sub(r"(?m)^```\w*$", "", text)
    if not text.strip():
        raise TNNoiseError(f"{path} is empty.")
    return text.rstrip("\x1a")


def parse_json(text: str) -> Any:
    """One JSON value, or the list of the values in JSON Lines."""
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    values = []
    position = 0
    content = re.compile(r"\S")
    try:
        while start := content.search(text, position):
            value, position = decoder.raw_decode(text, start.start())
            values.append(value)
    except (ValueError, RecursionError) as error:
        raise TNNoiseError(f"It is not valid JSON ({error}). Mend it or save it again.") from error
    return values[0] if len(values) == 1 else values


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"an object has the key {repeated[:200]!r} twice")
    return fields


def parse_qasm(text: object) -> QuantumCircuit:
    """A layer from OpenQASM 2 or 3."""
    if not isinstance(text, str) or len(text) > MAX_QASM_CHARACTERS:
        raise TNNoiseError(
            f"A layer must be OpenQASM text of at most {MAX_QASM_CHARACTERS:,} characters."
        )
    code = re.sub(r'"[^"\n]*"|//.*|/\*(?s:.*?)\*/', " ", text)  # without strings and comments
    _check_size(code)
    _check_definitions(code)
    try:
        # The parser of OpenQASM 3 prints its complaints, and raises errors of many types.
        with redirect_stderr(complaints := io.StringIO()):
            if re.search(r"OPENQASM\s+2", text):
                legacy = qasm2.LEGACY_CUSTOM_INSTRUCTIONS
                return qasm2.loads(text, include_path=(), custom_instructions=legacy)
            return qasm3.loads(text)
    except Exception as error:
        cause = (str(error) or complaints.getvalue() or type(error).__name__).strip()[:300]
        raise TNNoiseError(f"The layer is not valid OpenQASM ({cause}). Mend it.") from error


def _check_size(code: str) -> None:
    """Refuse registers that the parser would allocate before any other check could run."""
    sizes = re.findall(r"(?:bit|[qc]reg\s+\w+)\s*\[([^\]]*)\]", code)
    widths = [int(size) if re.fullmatch(r"\s*\d{1,9}\s*", size) else math.inf for size in sizes]
    if sum(widths) > MAX_QUBITS or re.search(r"\$\d{5}", code):
        raise TNNoiseError(
            f"The layer's registers must have plain sizes within the limit of {MAX_QUBITS} bits."
        )


def _check_definitions(code: str) -> None:
    """Refuse gates that expand too far, before the parser of OpenQASM 3 builds each one."""
    sizes: dict[str, int] = {}
    depths: dict[str, int] = {}
    for name, body in re.findall(r"\bgate\s+(\w+)[^{}]*(?:\{([^}]*)|\}|$)", code):
        words = re.findall(r"\w+", body)
        sizes[name] = body.count(";") + sum(sizes.get(word, 0) for word in words)
        depths[name] = 1 + max((depths.get(word, 0) for word in words), default=0)
        if sizes[name] > MAX_LAYER_EXPANSION or depths[name] > MAX_NESTING:
            raise too_nested(MAX_LAYER_EXPANSION)
    # Definitions that are never used get built too.
    if sum(sizes.values()) > 2 * MAX_LAYER_EXPANSION:
        raise too_nested(MAX_LAYER_EXPANSION)
