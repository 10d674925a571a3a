"""The analysis that turns an experiment's shots into a noise profile."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

from qiskit.providers import Options
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    AnalysisResultData,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
    FigureData,
)
from uncertainties import ufloat

from ..channels.account import fidelities
from ..channels.profile import NoiseProfile
from ..channels.report import FitReport
from ..errors import TNNoiseError
from ..fitting.api import check_fit_options, fit, require_enough_to_train
from ..layers import Layer
from ..tomography.data import TomographyData
from ..tomography.settings import Settings
from .task_job import analysing

Outputs = tuple[list[AnalysisResultData | ArtifactData], list[FigureData]]


class LayerTomographyAnalysis(BaseAnalysis):
    """Calibrates the detectors and fits the channel of every layer.

    The artifact ``"noise"`` is the :class:`NoiseProfile`, and ``"data"`` is the
    :class:`TomographyData`, which is there even if the fit fails. The results are a
    ``layer_fidelity`` for each layer, a ``gate_fidelity`` for each of its gates, and
    ``goodness_of_fit``, the chi-squared per degree of freedom on held-out settings.

    The options ``model``, ``spam``, ``seed``, ``progress`` and ``executor`` go to :func:`fit`,
    and so does the dictionary ``fit_options``. ``plot=False`` leaves out the figures.
    """

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(
            model="auto", spam=None, seed=None, progress=True, executor=None, plot=True
        )
        options.update_options(fit_options={})
        return options

    def _fit_options(self) -> dict[str, Any]:
        names = ("model", "spam", "seed", "progress", "executor")
        return {name: self.options[name] for name in names} | self.options.fit_options

    def _check_options(self, layers: Sequence[Layer], settings: Settings) -> None:
        try:
            inspect.signature(fit).bind(None, **self._fit_options())
        except TypeError as error:
            raise TNNoiseError(f"fit_options must be options of fit, which {error}.") from error
        check_fit_options(layers, settings.depths, **self._fit_options())
        if self._fit_options()["model"] == "lpdo" and settings.depths.max() == 1:
            require_enough_to_train(int(settings.depths.sum()) // len(layers))

    def _fit(self, data: TomographyData) -> NoiseProfile:
        profile = fit(data, **self._fit_options())
        profile.metadata = data.metadata | profile.metadata
        return profile

    def _run_analysis(self, experiment_data: ExperimentData) -> Outputs:
        with analysing(experiment_data) as data:
            profile = self._fit(data)
        report = profile.report
        assert report is not None
        results = [
            ArtifactData(name="noise", data=profile),
            *_fidelity_results(profile, report),
            goodness_result(report),
        ]
        return results, _figures(profile) if self.options.plot else []


def _fidelity_results(profile: NoiseProfile, report: FitReport) -> list[AnalysisResultData]:
    return [
        AnalysisResultData(
            "layer_fidelity" if len(qubits) == profile.num_qubits else "gate_fidelity",
            ufloat(value, std or float("nan")),
            chisq=report.reduced_chi_squared,
            quality=report.quality,
            device_components=[Qubit(qubit) for qubit in qubits],
            extra={"layer": layer},
        )
        for layer, qubits, value, std in fidelities(profile)
    ]


def goodness_result(report: FitReport) -> AnalysisResultData:
    """The reduced chi-squared, with the spread that a right model would show."""
    chi = report.reduced_chi_squared
    dof = sum(check.dof for check in report.checks)
    return AnalysisResultData(
        "goodness_of_fit",
        ufloat(float("nan") if chi is None else chi, (2 / dof) ** 0.5 if dof else float("nan")),
        chisq=chi,
        quality=report.quality,
        extra={"model": report.model, "problems": " ".join(report.problems)},
    )


def _figures(profile: NoiseProfile) -> list[FigureData]:
    from ..plotting import profile_figures

    return [FigureData(figure, f"{name}.svg") for name, figure in profile_figures(profile).items()]
