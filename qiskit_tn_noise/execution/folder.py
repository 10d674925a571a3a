"""A run folder: what a later process needs to take up a run."""

from __future__ import annotations

import os
import secrets
import shutil
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..archive import read_archive, refusing_damage, write_archive
from ..errors import TNNoiseError, TNNoiseWarning, require_integer
from .splitting import Piece, Split
from .submission import Receipt

#: What is computed from a run's shots and kept beside them. It goes when a job runs again.
NOISE_FILE = "noise.npz"
DATA_FILE = "data.npz"

# The folders that each thread has locked. A file lock would wait for its own holder.
_LOCKED: set[tuple[int, int, Path]] = set()


class JobShots(NamedTuple):
    """What a job gave.

    Attributes:
        started: When it began to run, or else when it was submitted.
        packed: For each piece, bytes ``(settings, shots, bytes)`` in the order of ``Shots``.
        times: For each piece, the seconds into the job at which each setting's chunk ran.
        calibration: A digest of the errors that the backend reported then, if that is known.
    """

    job_id: str
    started: str
    packed: list[np.ndarray]
    times: list[np.ndarray]
    calibration: str | None = None


class SavedPlan(NamedTuple):
    """A run's split into jobs, the digest of its PUBs, and the name of its backend."""

    split: Split
    digest: str
    backend: str | None


#: What a folder that holds no run reads as.
NO_PLAN = SavedPlan(Split([]), "", None)


class Folder:
    """The files of one run. Each is written whole or not at all."""

    # The temporary folder that this one is, or lies in.
    _scratch: Path | None = None

    def __init__(self, path: str | os.PathLike) -> None:
        try:
            if not os.fspath(path):
                raise ValueError("the path is empty")
            self.path = Path(path).expanduser().absolute()
            self.path.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            raise TNNoiseError(
                f"Cannot use {path!r} as a run folder: {error}. Give the path of a folder that "
                "you may write to."
            ) from error

    @classmethod
    def temporary(cls) -> Folder:
        """A new folder that stays until :meth:`clean_up`, even after this process."""
        try:
            folder = cls(tempfile.mkdtemp(prefix="qiskit-tn-noise-"))
        except OSError as error:
            raise TNNoiseError(f"Cannot make a temporary folder: {error}. Give folder=.") from error
        folder._scratch = folder.path
        return folder

    def child(self, name: str) -> Folder:
        folder = Folder(self.path / name)
        folder._scratch = self._scratch
        return folder

    def clean_up(self) -> None:
        """Remove a temporary folder, once it holds nothing that the user lacks."""
        if self._scratch is not None:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def forget_derived(self) -> None:
        """Delete what was computed from shots, before other shots take their place."""
        self._delete(NOISE_FILE, DATA_FILE)

    def forget_run(self) -> None:
        """Make room for another run, in the place of one that gave no shots."""
        self._delete("job-[0-9]*.zip", "plan.zip", "design.zip")

    def _delete(self, *patterns: str) -> None:
        for path in [path for pattern in patterns for path in self.path.glob(pattern)]:
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                raise TNNoiseError(f"Cannot delete {path}: {error}. Give a new folder.") from error

    def write(
        self, name: str, fields: dict[str, Any], arrays: dict[str, np.ndarray] | None = None
    ) -> None:
        write_archive(self.file(name), "run", fields, arrays or {})

    def read(self, name: str) -> tuple[dict[str, Any], dict[str, np.ndarray]] | None:
        return read_archive(self.file(name), "run") if self.file(name).exists() else None

    def file(self, name: str) -> Path:
        return self.path / f"{name}.zip"

    def write_plan(self, plan: SavedPlan) -> None:
        self.write("plan", {**plan.split._asdict(), "digest": plan.digest, "backend": plan.backend})

    def read_plan(self) -> SavedPlan:
        if (saved := self.read("plan")) is None:
            return NO_PLAN
        fields = saved[0]
        with refusing_damage(self.file("plan")):
            jobs = [[Piece(*piece) for piece in job] for job in fields["jobs"]]
        # Version 1 stored neither of these.
        split = Split(jobs, fields.get("binding_shots"), fields.get("rep_delay"))
        return SavedPlan(split, fields.get("digest", ""), fields.get("backend"))

    def job_path(self, index: int) -> Path:
        return self.file(f"job-{index:04}")

    def read_job(self, index: int) -> Receipt | None:
        if (saved := self.read(f"job-{index:04}")) is None:
            return None
        with refusing_damage(self.job_path(index)):
            return Receipt(**saved[0])

    def write_job(self, index: int, receipt: Receipt) -> None:
        self.write(f"job-{index:04}", asdict(receipt))

    def has_shots(self) -> bool:
        return any(self.path.glob("shots-*.zip"))

    def read_shots(self, index: int) -> JobShots | None:
        """None if the shots are missing or damaged."""
        name = f"shots-{index:04}"
        try:
            if (saved := self.read(name)) is None:
                return None
            fields, arrays = saved
            with refusing_damage(self.file(name)):
                count = sum(name.startswith("piece") for name in arrays)
                packed = [arrays[f"piece{k}"] for k in range(count)]
                # Version 1 stored no times.
                times = [
                    arrays.get(f"times{k}", np.zeros(len(own))).reshape(len(own))
                    for k, own in enumerate(packed)
                ]
                calibration = fields.get("calibration")
                return JobShots(fields["id"], fields["started"], packed, times, calibration)
        except TNNoiseError as error:
            warnings.warn(f"{error} These shots count as missing.", TNNoiseWarning, stacklevel=2)
            return None

    def write_shots(self, index: int, shots: JobShots) -> None:
        arrays = {f"piece{k}": array for k, array in enumerate(shots.packed)}
        arrays |= {f"times{k}": array for k, array in enumerate(shots.times)}
        fields = {"id": shots.job_id, "started": shots.started, "calibration": shots.calibration}
        self.write(f"shots-{index:04}", fields, arrays)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep two processes from submitting the same job. A dead process holds no lock."""
        holder = (os.getpid(), threading.get_ident(), self.path)
        if holder in _LOCKED:
            yield
            return
        with ExitStack() as files:
            _LOCKED.add(holder)
            files.callback(_LOCKED.discard, holder)
            # A folder that is only read needs no lock, and some network file systems have none.
            with suppress(OSError):
                handle = files.enter_context(open(self.path / "lock", "w"))
                if sys.platform != "win32":
                    import fcntl

                    fcntl.flock(handle, fcntl.LOCK_EX)
            yield


def folder_seed(folder: str | os.PathLike | None, seed: int | None) -> int:
    """The seed kept in a folder, so that a new process draws the same settings.

    A new folder keeps ``seed``, or a random one if that is None.
    """
    chosen = secrets.randbits(31) if seed is None else require_integer("seed", seed, 0)
    if folder is None:
        return chosen
    files = Folder(folder)
    with files.locked():
        if (saved := files.read("seed")) is None:
            files.write("seed", {"seed": chosen})
            return chosen
    with refusing_damage(files.file("seed")):
        kept = saved[0]["seed"]
    if seed not in (None, kept):
        raise TNNoiseError(
            f"The run in {files.path} has seed={kept}, not {seed}. Leave the seed out to resume "
            "it, or give a new folder."
        )
    return kept
