"""The commands. Each returns whether its result is good."""

import os
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import archive
from ..channels import profile as profiles
from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError, require_integer
from ..io import read_counts
from ..tables import Table
from ..tomography.data import TomographyData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fit(options: Namespace) -> bool:
    from ..fitting.api import fit

    data = _load(options)
    if isinstance(data, NoiseProfile):
        raise TNNoiseError(f"{options.file} is a profile already. Use 'show', or give its data.")
    output = options.output or f"{Path(options.file).stem}.noise.npz"
    inputs = filter(None, (options.file, options.layer, options.calibration))
    if os.path.exists(output) and any(os.path.samefile(output, path) for path in inputs):
        raise TNNoiseError(f"The profile would overwrite its input {output}. Choose another -o.")
    archive.check_writable(output)
    print(_data_table(data), end="\n\n", flush=True)
    profile = fit(
        data,
        model=options.model,
        bond_dim=options.bond_dim,
        kraus_dim=options.kraus_dim,
        seed=options.seed,
        progress=not options.quiet,
    )
    profile.save(output)
    _describe(profile, options.figures)
    print(f"\nSaved the profile to {output}")
    return not (options.strict and profile.report and profile.report.quality == "bad")


def show(options: Namespace) -> bool:
    contents = _load(options)
    if isinstance(contents, NoiseProfile):
        _describe(contents, options.figures)
    elif options.figures:
        raise TNNoiseError(f"--figures needs a profile, and {options.file} is data. Use 'fit'.")
    else:
        print(_data_table(contents))
    return True


def demo(options: Namespace) -> bool:
    from .demonstration import run

    archive.check_writable(options.output)
    figure = run(require_integer("--seed", options.seed, 0), progress=not options.quiet)
    _save_figure(figure, options.output)
    print(f"\nSaved the picture to {options.output}")
    return True


def _load(options: Namespace) -> TomographyData | NoiseProfile:
    kind = archive.archive_kind(options.file)
    if kind is None:
        return read_counts(
            options.file,
            layer=options.layer,
            calibration=options.calibration,
            physical_qubits=options.qubits,
        )
    if options.layer or options.calibration or options.qubits:
        raise TNNoiseError(
            f"{options.file} holds its own layers, calibration and qubits. Leave those options out."
        )
    return (NoiseProfile if kind == profiles.FILE_KIND else TomographyData).load(options.file)


def _describe(profile: NoiseProfile, folder: str | None) -> None:
    print(*filter(None, (profile, profile.errors(), profile.report)), sep="\n\n")
    if folder:
        from ..plotting import profile_figures

        for name, figure in profile_figures(profile).items():
            _save_figure(figure, Path(folder) / f"{name}.png")
        print(f"\nSaved the figures in {folder}")


def _save_figure(figure: "Figure", path: archive.StrPath) -> None:
    kind = Path(path).suffix[1:].lower()
    with archive.atomic_writer(path) as stream:
        figure.savefig(stream, format=kind if kind in ("pdf", "svg", "jpg") else "png", dpi=130)


def _data_table(data: TomographyData) -> Table:
    shots = data.shots.per_setting()
    rows = []
    layers = np.where(data.depths > 0, data.settings.layer_indices, -1)
    for layer in np.unique(layers).tolist():
        own = layers == layer
        depths = ", ".join(map(str, np.unique(data.depths[own])))
        name = "calibration" if layer < 0 else f"layer {layer}"
        rows.append((name, depths, f"{own.sum():,}", f"{shots[own].sum():,}"))
    qubits = ", ".join(map(str, data.physical_qubits))
    notes = [f"{key}: {value}" for key, value in data.metadata.items() if isinstance(value, str)]
    title = f"Tomography data of {data.num_qubits} qubits ({qubits}), {data.states} states"
    return Table(title, ("part", "depths", "settings", "shots"), rows, notes)
