"""The container of every saved file: a JSON header and NumPy arrays in an uncompressed zip.

The zip's comment, which ends the file, is the SHA-256 of all the bytes before it.
"""

import base64
import hashlib
import io
import json
import math
import os
import stat
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

import numpy as np
from qiskit.exceptions import QiskitError

from .errors import TNNoiseError, TNNoiseWarning

FORMAT = "qiskit-tn-noise"
VERSION = 3
MAX_FILE_BYTES = 2**34
MAX_HEADER_BYTES = 2**28
MAX_QUBITS = 4096

StrPath = str | os.PathLike[str]
Contents = tuple[dict[str, Any], dict[str, np.ndarray]]

_HEADER = "header.json"
_DIGEST_BYTES = 64


def write_archive(
    path: StrPath, kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write plain values and numeric arrays. The file is either whole or as it was before."""
    with atomic_writer(path) as stream:
        _write(stream, kind, header, arrays)


def read_archive(path: StrPath, kind: str) -> Contents:
    """The header and arrays of a file of the given kind, once its checksum holds."""
    with opened(path, MAX_FILE_BYTES) as stream:
        return _read(stream, str(path), kind)


def archive_kind(path: StrPath) -> str | None:
    """What a saved file holds, or None if it is not a zip at all."""
    with opened(path, MAX_FILE_BYTES) as stream:
        if stream.read(4) != b"PK\3\4":
            return None
        with refusing_damage(path), zipfile.ZipFile(stream) as archive:
            return str(_header(archive, str(path))["kind"])


def to_text(kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> str:
    """The file in base 64, for JSON."""
    stream = io.BytesIO()
    _write(stream, kind, header, arrays)
    return base64.b64encode(stream.getbuffer()).decode()


def from_text(text: str, kind: str) -> Contents:
    with refusing_damage("The JSON value"):
        return _read(io.BytesIO(base64.b64decode(text)), "The JSON value", kind)


@contextmanager
def atomic_writer(path: StrPath) -> Iterator[IO[bytes]]:
    """A stream whose contents replace ``path`` only once they are all on disk."""
    target = Path(os.path.realpath(_as_path(path)))
    if os.path.exists(target) and not os.path.isfile(target):
        raise TNNoiseError(f"Cannot write {path}: it is a folder or a device. Give a file's name.")
    partial = target.with_name(f".{uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("x+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            partial.chmod(stat.S_IMODE(target.stat().st_mode))
        partial.replace(target)
    except OSError as error:
        raise TNNoiseError(
            f"Cannot write {path}: {error.strerror or error}. Choose another place."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def check_writable(path: StrPath) -> None:
    """Refuse now a place that would be refused after long work."""
    target = Path(os.path.realpath(_as_path(path)))
    folder = next(parent for parent in (*target.parents, target) if os.path.exists(parent))
    is_other = os.path.exists(target) and not os.path.isfile(target)
    if is_other or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise TNNoiseError(f"Cannot write {path}. Name a file in a folder that you may write to.")


@contextmanager
def opened(path: StrPath, limit: int) -> Iterator[IO[bytes]]:
    """A regular file of at most ``limit`` bytes, open for reading."""
    try:
        status = _as_path(path).stat()
        if not stat.S_ISREG(status.st_mode):
            raise TNNoiseError(f"Cannot read {path}: it is not a file. Give a file's name.")
        if status.st_size > limit:
            raise TNNoiseError(
                f"{path} has {status.st_size / 2**20:,.0f} MiB, past the limit of "
                f"{limit / 2**20:,.0f} MiB for such a file. Split it."
            )
        with _as_path(path).open("rb") as stream:
            yield stream
    except OSError as error:
        raise TNNoiseError(
            f"Cannot read {path}: {error.strerror or error}. Check the path."
        ) from error


@contextmanager
def refusing_damage(name: StrPath) -> Iterator[None]:
    """Turn the errors that malformed contents cause into one refusal that names the file."""
    try:
        yield
    except (
        *(ArithmeticError, AttributeError, EOFError, LookupError, OSError, RuntimeError),
        *(TypeError, ValueError, QiskitError, zipfile.BadZipFile),
    ) as error:
        if isinstance(error, TNNoiseError) and str(error).startswith(str(name)):
            raise
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise TNNoiseError(
            f"{name} is damaged, or was not saved by {FORMAT} ({cause[:300]}). "
            "Restore it from a copy."
        ) from error


def check_width(num_qubits: object) -> int:
    """A file's number of qubits, before anything is allocated for it."""
    if type(num_qubits) is not int or not 1 <= num_qubits <= MAX_QUBITS:
        raise TNNoiseError(f"A file may hold from 1 to {MAX_QUBITS} qubits, not {num_qubits!r}.")
    return num_qubits


def _as_path(path: StrPath) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise TNNoiseError(f"Expected the path of a file, not {path!r}.")
    return Path(os.path.expanduser(path))


def _write(
    stream: IO[bytes], kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    envelope = {"format": FORMAT, "version": VERSION, "kind": kind, "contents": _plain(header)}
    with zipfile.ZipFile(stream, "w") as archive:
        archive.comment = bytes(_DIGEST_BYTES)
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(envelope))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), (1, 0), allow_pickle=False)
    stream.write(_digest(stream))


def _read(stream: IO[bytes], name: str, kind: str) -> Contents:
    with refusing_damage(name), zipfile.ZipFile(stream) as archive:
        envelope = _header(archive, name)
        if _digest(stream) != stream.read():
            raise ValueError("its checksum does not match")
        if envelope["kind"] != kind:
            raise TNNoiseError(
                f"{name} holds {envelope['kind']!r}, not {kind!r}. Load it as what it is."
            )
        members = [info for info in archive.infolist() if info.filename != _HEADER]
        if sum(info.file_size for info in members) > stream.tell():
            raise ValueError("its arrays are larger than the file")
        arrays = {info.filename.removesuffix(".npy"): _array(archive, info) for info in members}
        return dict(envelope["contents"]), arrays


def _header(archive: zipfile.ZipFile, name: str) -> dict[str, Any]:
    info = archive.getinfo(_HEADER)
    if info.file_size > MAX_HEADER_BYTES or info.compress_type != zipfile.ZIP_STORED:
        raise ValueError("its header is compressed or too large")
    envelope = json.loads(archive.read(info))
    if envelope["format"] != FORMAT or envelope["version"] < 1:
        raise ValueError("its header names another format")
    if envelope["version"] > VERSION:
        raise TNNoiseError(
            f"{name} has format version {envelope['version']}, which is newer than the version "
            f"{VERSION} that this release reads. Upgrade {FORMAT}."
        )
    return envelope


def _array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    if info.compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{info.filename} is compressed")
    with archive.open(info) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in "biufc" or math.prod(shape) * dtype.itemsize > info.file_size:
            raise ValueError(f"{info.filename} is not a whole array of numbers")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _digest(stream: IO[bytes]) -> bytes:
    """The checksum of all but the stream's last bytes, at whose start the stream is left."""
    remaining = stream.seek(0, os.SEEK_END) - _DIGEST_BYTES
    stream.seek(0)
    digest = hashlib.sha256()
    while remaining > 0 and (chunk := stream.read(min(remaining, 2**20))):
        digest.update(chunk)
        remaining -= len(chunk)
    return digest.hexdigest().encode()


def _plain(value: Any) -> Any:
    """JSON's values. Anything else becomes text, because a refusal could cost the user shots."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    warnings.warn(f"A {type(value).__name__} is saved as its text.", TNNoiseWarning, stacklevel=2)
    return str(value)
