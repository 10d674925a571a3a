"""``learn_noise``: from circuits to their noise in one call."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError, TNNoiseWarning
from ..execution import resolve
from ..execution.folder import DATA_FILE, Folder
from ..execution.samplers import Mode
from ..fitting.api import fit
from ..runs.gathering import data_of
from ..runs.run import interruptible
from ..tomography.data import TomographyData
from .layer_tomography import LayerTomography
from .saved import DrawnExperiment


def learn_noise(
    circuits: QuantumCircuit | Sequence[QuantumCircuit],
    backend: Mode,
    *,
    sampler: BaseSamplerV2 | None = None,
    shots: int | None = None,
    folder: str | os.PathLike | None = None,
    progress: bool = True,
    executor: Executor | None = None,
    **options: Any,
) -> NoiseProfile:
    """Learn the noise of the layers in some circuits, and wait for it.

    Whatever the analysis raises is raised here, with the :class:`TomographyData` as its
    attribute ``data`` and a note that says where the shots are on disk.

    Args:
        circuits: One transpiled circuit or several, on any coupling graph.
        backend: A backend, or a Runtime ``Batch`` or ``Session``.
        sampler: Any ``BaseSamplerV2``; by default one for the backend.
        shots: The shots of each setting; 250 by default.
        folder: Keeps the design, the job ids and the shots. Repeating the call with the same
            folder submits only what is missing.
        progress: Whether to show progress bars.
        executor: Runs the fit.
        options: Those of :meth:`LayerTomography.for_circuits`, of :class:`LayerTomography`, and
            of :func:`fit`. ``seed`` goes to both the experiment and the fit.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_tn_noise import simulation
        >>> truth = simulation.realistic_noise(simulation.brickwork_layers(2), seed=1)
        >>> backend = simulation.ProfileSimulator(truth, engine="numpy")
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> noise = learn_noise(bell, backend, num_settings=120, seed=1)
        >>> print(f"{noise.fidelities()[0].value:.2f}", noise.report.quality)
        0.99 good
    """
    designing, fitting = _split(options)
    if fitting.get("model") == "lpdo":
        designing.setdefault("depths", (0, 1))
    if backend is None:
        backend = resolve(None, sampler).backend
    planned = _experiment(circuits, backend, folder, designing)
    planned.analysis.set_options(fit_options=fitting, progress=progress, executor=executor)
    experiment, design, run = planned._start(None, sampler, "default", folder, {"shots": shots})
    with interruptible(run):
        run.wait(progress)
        try:
            run.raise_failures()
        except TNNoiseError as failure:
            if not run.job_shots:
                raise
            warnings.warn(str(failure), TNNoiseWarning, stacklevel=2)
        data = data_of(run, design)
    try:
        # On this thread, where an interrupt stops it and its exception is not swallowed.
        profile = experiment.analysis._fit(data)
    except BaseException as error:
        run.note(error)
        _rescue(data, error, run.folder)
        raise
    if run.folder and len(run.job_shots) == len(run.tasks):
        run.folder.clean_up()
    return profile


def _experiment(
    circuits: QuantumCircuit | Sequence[QuantumCircuit],
    backend: Mode,
    folder: str | os.PathLike | None,
    design: dict[str, Any],
) -> LayerTomography:
    """The circuits' experiment. One that a folder holds is found whatever became of the device."""
    try:
        return LayerTomography.for_circuits(circuits, backend, **design)
    except TNNoiseError:
        if (stored := DrawnExperiment.find(folder)) is None:
            raise
    design = {"physical_qubits": stored.design.layer_set.physical_qubits, **design}
    experiment = LayerTomography.for_circuits(circuits, None, **design)
    experiment._move_to(backend)
    return experiment


def _split(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of the experiment, and those of the fit."""

    def names(*functions: Callable) -> set[str]:
        parameters = (p for f in functions for p in inspect.signature(f).parameters.values())
        return {
            parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY
        }

    design = names(LayerTomography.__init__, LayerTomography.for_circuits)
    fitting = names(fit)
    if unknown := sorted(options.keys() - design - fitting):
        raise TNNoiseError(
            f"learn_noise has no option {unknown[0]!r}. Its further options are "
            f"{', '.join(sorted(design | fitting))}."
        )
    return (
        {name: value for name, value in options.items() if name in design},
        {name: value for name, value in options.items() if name not in design},
    )


def _rescue(data: TomographyData, error: BaseException, folder: Folder | None) -> None:
    """Hand over the shots with the exception that ended their analysis."""
    vars(error)["data"] = data
    error.add_note("The shots are in this exception's attribute 'data'; fit(data) tries again.")
    with suppress(OSError, TNNoiseError):
        path = (folder or Folder.temporary()).path / DATA_FILE
        data.save(path)
        error.add_note(f"They are also on disk: TomographyData.load({str(path)!r}).")
