"""What a profile keeps of how each layer was learned, through any number of updates."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from ...archive import refusing_damage
from ...channels.findings import CALIBRATION, Finding, FindingKind, sentences
from ...channels.profile import NoiseProfile
from ...channels.report import Misfit
from ...channels.stored_sentences import read_problem
from ...tomography.data import TomographyData
from ...tomography.settings import Settings
from ..diagnostics.fit_quality import FitQuality

#: The entry of a profile's metadata.
KEY = "learned_with"


@dataclass(frozen=True)
class LearningRecord:
    """The shots that each layer was learned with, and what the tests of those shots found.

    An update's few shots test the model far less sharply. So these findings last until the layer is
    learned anew, and an update's own only until the next.

    Attributes:
        shots: For each layer, with its share of the calibration. 0 if it was not learned here.
    """

    shots: list[int]
    problems: list[Finding]
    misfits: list[Misfit]

    @classmethod
    def of(cls, profile: NoiseProfile) -> LearningRecord:
        count = len(profile.frozen_layers)
        if (kept := profile.metadata.get(KEY)) is not None:
            with refusing_damage(f'metadata["{KEY}"]'):
                if "findings" in kept:
                    problems = [Finding.from_dict(fields) for fields in kept["findings"]]
                else:
                    problems = [read_problem(sentence) for _, sentence in kept["problems"]]
                shots = np.array(kept["shots"], dtype=int).reshape(count).tolist()
                return cls(shots, problems, [Misfit(*misfit) for misfit in kept["misfits"]])
        if (report := profile.report) is None:
            return cls([0] * count, [], [])
        return cls(
            [int(report.details.get("shots", 0)) // count] * count,
            [finding for finding in report.findings if finding.is_problem],
            list(report.misfits),
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "shots": self.shots,
            "problems": [[_layer_of(problem), *sentences([problem])] for problem in self.problems],
            "findings": [problem.to_dict() for problem in self.problems],
            "misfits": [list(misfit) for misfit in self.misfits],
        }

    def without_drift(self) -> LearningRecord:
        """For noise that is measured anew, where it no longer matters that it once changed."""
        problems = [problem for problem in self.problems if problem.kind != FindingKind.DRIFT]
        if problems or not self.problems:
            return LearningRecord(self.shots, problems, self.misfits)
        harmless = [m._replace(signal=0.0, decay=0.0) for m in self.misfits]
        return LearningRecord(self.shots, [], [m for m in harmless if m.angle or m.leakage])

    def with_shots(self, settings: Settings, shots: np.ndarray, num_layers: int) -> LearningRecord:
        """Once these settings have run, with so many shots each."""
        by_layer = np.bincount(settings.layer_indices, shots * (settings.depths > 0), num_layers)
        taken = (by_layer * shots.sum() / max(by_layer.sum(), 1)).astype(int).tolist()
        # A profile from elsewhere is not known to rest on fewer shots than any.
        kept = [max(old, new) if old else 0 for old, new in zip(self.shots, taken, strict=False)]
        return LearningRecord(kept + taken[len(kept) :], self.problems, self.misfits)

    def after(self, data: TomographyData, quality: FitQuality) -> LearningRecord:
        """With the layers replaced that this data has learned more thoroughly."""
        shots = self.with_shots(
            data.settings, data.shots.per_setting(), len(data.frozen_layers)
        ).shots
        learned = {k for k, (old, new) in enumerate(zip_longest(self.shots, shots)) if old != new}
        if len(learned) == len(shots):
            learned.add(CALIBRATION)
        problems = [problem for problem in self.problems if _layer_of(problem) not in learned]
        problems += [problem for problem in quality.problems if problem.layer in learned]
        misfits = [misfit for misfit in self.misfits if misfit.layer not in learned]
        misfits += [misfit for misfit in quality.misfits if misfit.layer in learned]
        return LearningRecord(shots, problems, misfits)


def _layer_of(problem: Finding) -> int:
    """A problem that names no layer lasts until all are learned anew, as the calibration's do."""
    return CALIBRATION if problem.layer is None else problem.layer
