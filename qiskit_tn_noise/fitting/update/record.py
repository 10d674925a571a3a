"""What a profile keeps of how each layer was learned, through any number of updates."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from ...archive import refusing_damage
from ...channels.profile import NoiseProfile
from ...channels.report import CALIBRATION, Misfit
from ...tomography.data import TomographyData
from ...tomography.settings import Settings
from ..diagnostics.findings import DRIFT, Findings

#: The entry of a profile's metadata.
KEY = "learned_with"


@dataclass(frozen=True)
class Record:
    """The shots that each layer was learned with, and what the tests of those shots found.

    An update's few shots test the model far less sharply. So these findings last until the layer is
    learned anew, and an update's own only until the next.

    Attributes:
        shots: For each layer, with its share of the calibration. 0 if it was not learned here.
        problems: Each with its layer.
    """

    shots: list[int]
    problems: list[tuple[int, str]]
    misfits: list[Misfit]

    @classmethod
    def of(cls, profile: NoiseProfile) -> Record:
        count = len(profile.layers)
        if (kept := profile.metadata.get(KEY)) is not None:
            with refusing_damage(f'metadata["{KEY}"]'):
                return cls(
                    np.array(kept["shots"], dtype=int).reshape(count).tolist(),
                    [(int(layer), str(text)) for layer, text in kept["problems"]],
                    [Misfit(*misfit) for misfit in kept["misfits"]],
                )
        if (report := profile.report) is None:
            return cls([0] * count, [], [])
        names = {f"Layer {layer}": layer for layer in range(count)}
        return cls(
            [int(report.details.get("shots", 0)) // count] * count,
            [(names.get(text.partition(":")[0], CALIBRATION), text) for text in report.problems],
            list(report.misfits),
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "shots": self.shots,
            "problems": [list(problem) for problem in self.problems],
            "misfits": [list(misfit) for misfit in self.misfits],
        }

    def without_drift(self) -> Record:
        """For noise that is measured anew, where it no longer matters that it once changed."""
        problems = [(layer, text) for layer, text in self.problems if DRIFT not in text]
        if problems or not self.problems:
            return Record(self.shots, problems, self.misfits)
        harmless = [m._replace(signal=0.0, decay=0.0) for m in self.misfits]
        return Record(self.shots, [], [m for m in harmless if m.angle or m.leakage])

    def with_shots(self, settings: Settings, shots: np.ndarray, num_layers: int) -> Record:
        """Once these settings have run, with so many shots each."""
        by_layer = np.bincount(settings.layer_indices, shots * (settings.depths > 0), num_layers)
        taken = (by_layer * shots.sum() / max(by_layer.sum(), 1)).astype(int).tolist()
        # A profile from elsewhere is not known to rest on fewer shots than any.
        kept = [max(old, new) if old else 0 for old, new in zip(self.shots, taken, strict=False)]
        return Record(kept + taken[len(kept) :], self.problems, self.misfits)

    def after(self, data: TomographyData, findings: Findings) -> Record:
        """With the layers replaced that this data has learned more thoroughly."""
        shots = self.with_shots(data.settings, data.shots.per_setting(), len(data.layers)).shots
        learned = {k for k, (old, new) in enumerate(zip_longest(self.shots, shots)) if old != new}
        if len(learned) == len(shots):
            learned.add(CALIBRATION)
        found = [(CALIBRATION if k is None else k, text) for k, _, text in findings.problems]
        problems = [problem for problem in self.problems if problem[0] not in learned]
        problems += [problem for problem in found if problem[0] in learned]
        misfits = [misfit for misfit in self.misfits if misfit.layer not in learned]
        misfits += [misfit for misfit in findings.misfits if misfit.layer in learned]
        return Record(shots, problems, misfits)
