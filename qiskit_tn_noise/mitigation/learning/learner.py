"""What an estimator that learns or tracks its noise decides before each call."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ...channels.profile import NoiseProfile
from ...execution.conditions import with_native_layers
from ...execution.samplers import refreshed
from ...fitting.update import record
from ...transpiler.native import Device
from .forecast import forecast
from .history import History, Stage
from .lesson import Lesson
from .outline import Outline, holds, outline_of, with_new_angles
from .syllabus import Syllabus, Target, syllabus_for


class Prospect(NamedTuple):
    """Where a call starts from.

    Attributes:
        parent: The stage that it builds on, which has the first ``num_known`` layers.
        noise: What its circuits are planned for.
    """

    parent: Stage | None
    num_known: int
    noise: NoiseProfile

    @property
    def outline(self) -> Outline:
        return Outline.of(self.noise)


@dataclass(frozen=True)
class Learner:
    """An estimator's profiles and its policy.

    Attributes:
        learns: Whether it learns the layers that it lacks. It does not if it was given a profile.
        tracks: Whether it measures the known layers again in each call.
    """

    history: History
    learns: bool
    tracks: bool

    def prospect(
        self, circuits: Sequence[QuantumCircuit], backend: Any, tunes_layers: bool
    ) -> Prospect:
        """``tunes_layers`` says that parameters have set the angles of two-qubit gates."""
        device = Device(backend)
        parent, base = self.history.find(
            lambda own: not self.learns or holds(own, circuits, device)
        )
        if base is None or self.learns or tunes_layers:
            outline = outline_of(circuits, base, device)
        else:
            outline = Outline.of(base)
        num_known = 0 if base is None else len(base.layers)
        if base is not None and self.tracks and tunes_layers:
            outline = with_new_angles(outline, circuits, num_known, device)
            base = outline.retuned(base)
            if not self.learns:
                outline = Outline.of(base)
        if len(outline.layers) > num_known:
            device = Device(refreshed(backend))
        elif base is not None and not self.tracks:
            return Prospect(parent, num_known, base)
        noise = forecast(base, *outline, device)
        if self.learns or tunes_layers:
            noise.metadata = with_native_layers(noise.metadata, *outline[:2], backend)
        return Prospect(parent, num_known, noise)

    def prospect_of(self, lesson: Lesson) -> Prospect:
        """That of a call which was planned by an earlier process. It needs no backend."""
        qubits = lesson.outline.physical_qubits
        parent, base = self.history.find(lambda own: own.physical_qubits == qubits)
        if base is not None and lesson.tracks:
            base = lesson.outline.retuned(base)
        if base is not None and not lesson.outline.extends(base):
            base = None
        noise = forecast(base, *lesson.outline, Device(None))
        noise.metadata |= lesson.origin
        return Prospect(parent, 0 if base is None else len(base.layers), noise)

    def syllabus(self, prospect: Prospect, targets: Sequence[Target]) -> Syllabus:
        return syllabus_for(
            targets, prospect.noise, prospect.num_known, tracks=self.tracks, relearns=self.learns
        )

    def begin(self, prospect: Prospect, lesson: Lesson) -> Stage:
        """Let later calls count on the lesson."""
        expected = prospect.noise
        if (settings := lesson.settings) is not None:
            whole = record.Record.of(expected)
            known = record.Record(whole.shots[: prospect.num_known], [], [])
            shots = np.full(len(settings), lesson.shots)
            learned = known.with_shots(settings, shots, len(expected.layers))
            expected = copy.copy(expected)
            expected.metadata = expected.metadata | lesson.origin | {record.KEY: learned.to_dict()}
        return self.history.add(prospect.parent, expected)
