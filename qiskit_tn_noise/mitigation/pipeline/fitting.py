"""Fit: the profile that a call's values are mitigated with."""

from __future__ import annotations

import os
import shutil
from contextlib import suppress
from pathlib import Path

from ...channels.profile import NoiseProfile
from ...errors import TNNoiseError
from ...execution.folder import NOISE_FILE
from ...fitting.diagnostics.shot_order import BESIDE_CIRCUITS
from ...runs.gathering import data_of
from ...tomography.data import TomographyData
from .running import DrawnCall
from .setup import Setup


def learning_data(call: DrawnCall) -> TomographyData | None:
    """What the call has measured of the noise."""
    design = call.stored.design
    if design is None or design.settings is None:
        return None
    return data_of(call.run, design, **{BESIDE_CIRCUITS: True})


def fit_noise(call: DrawnCall, data: TomographyData | None, setup: Setup) -> NoiseProfile | None:
    """The call's profile, or None if it keeps to the given one.

    A folder keeps it, so that a resumed loop gets the very same values. The file goes whenever one
    of the call's jobs is submitted again.
    """
    design, update = call.stored.design, call.update
    if design is None or update is None:
        return None
    path = None if call.run.folder is None else call.run.folder.path / NOISE_FILE
    if update.profile is None:
        noise = None if data is None else _stored_fit(path, data)
        source = path
        if noise is None:
            parent = None if update.parent is None else update.parent.fitted(wait=True)
            base = None if parent is None else parent.profile
            noise = design.learn(base, data, setup.options.progress, setup.executor)
            if data is None and parent is not None:
                source = parent.path
            elif path is not None:
                with suppress(TNNoiseError):  # the shots are safe, and give it again
                    noise.save(path)
        update.succeed(noise, source)
    if data is None and path is not None:
        return _as_first_used(path, update.path) or update.profile
    return update.profile


def _stored_fit(path: Path | None, data: TomographyData) -> NoiseProfile | None:
    """The stored profile, if it is whole and came from these very jobs."""
    noise = _loaded(path)
    if noise is None or noise.metadata.get("job_ids") != data.metadata["job_ids"]:
        return None
    return noise


def _as_first_used(path: Path, source: Path | None) -> NoiseProfile | None:
    """For a call that measured no noise: the profile that its shots met, if it is no longer newest.

    The call that learned it may have run again since, on a device that has changed. So this call
    keeps a link to the file, which costs no disk, and which outlives that file's replacement.
    """
    with suppress(OSError):
        if path.exists():
            is_same = source is not None and source.exists() and path.samefile(source)
            return None if is_same else _loaded(path)
        if source is not None:
            try:
                os.link(source, path)
            except OSError:
                shutil.copyfile(source, path)
    return None


def _loaded(path: Path | None) -> NoiseProfile | None:
    if path is not None and path.exists():
        with suppress(TNNoiseError):  # a damaged file is only fitted again
            return NoiseProfile.load(path)
    return None
