"""A cheap test of whether a profile still describes a device."""

from __future__ import annotations

from typing import Any

from qiskit.providers import Options
from qiskit_experiments.framework import ArtifactData, BaseAnalysis, ExperimentData

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError
from ..execution.conditions import Conditions
from ..execution.samplers import Mode
from ..fitting.profile_check import check_profile
from ..runs.needs import default_depths
from ..transpiler.native import Device
from .analysis import Outputs, goodness_result
from .base import SweptExperiment
from .task_job import analysing

# Deep enough to amplify a changed rate, at half the depth of learning.
DEEP = 16


class NoiseCheck(SweptExperiment):
    """Tests whether a profile still describes a device, with a tenth of the shots of learning.

    The result ``goodness_of_fit`` has the quality ``"good"`` or ``"bad"``. The artifact
    ``"report"`` says where the profile fails.

    Args:
        profile: The noise to test.
        backend: A backend, or a Runtime ``Batch`` or ``Session``.
        num_settings: The settings of each layer.
        seed: Seeds the settings, and the shots of a simulator.
    """

    def __init__(
        self,
        profile: NoiseProfile,
        backend: Mode = None,
        *,
        num_settings: int = 60,
        seed: int | None = None,
    ) -> None:
        if not isinstance(profile, NoiseProfile):
            raise TNNoiseError(f"profile must be a NoiseProfile, not {profile!r}.")
        analysis = NoiseCheckAnalysis()
        analysis.set_options(profile=profile)
        self._rep_delay = Conditions(profile.metadata).rep_delay
        self._repeatable = all(layer.is_one_sheet for layer in profile.frozen_layers) and all(
            channel.bricks is not None for channel in profile.channels
        )
        super().__init__(
            profile.frozen_layers,
            profile.physical_qubits,
            backend,
            analysis,
            profile.edges,
            num_settings=num_settings,
            seed=seed,
        )
        self._settings()  # refuses bad options now

    def _usual_rep_delay(self) -> float | None:
        return super()._usual_rep_delay() or self._rep_delay

    def _design_options(self) -> dict[str, Any]:
        depths = self.experiment_options.depths
        if depths is None:
            useful = default_depths(self.frozen_layers, self.physical_qubits, Device(self.backend))
            depths = (0, 1, min(DEEP, useful[-1]) if self._repeatable else 1)
        return {
            "num_settings": self.experiment_options.num_settings,
            "states": "pauli",
            "depths": depths,
        }


class NoiseCheckAnalysis(BaseAnalysis):
    """Compares the shots with what the option ``profile`` predicts."""

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(profile=None)
        return options

    def _run_analysis(self, experiment_data: ExperimentData) -> Outputs:
        with analysing(experiment_data) as data:
            report = check_profile(self.options.profile, data)
        return [ArtifactData(name="report", data=report), goodness_result(report)], []
