"""One call of an estimator: what it sends to the device, and how shots become its result."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from qiskit import QuantumCircuit
from qiskit.primitives import DataBin, PrimitiveResult, SamplerPubResult

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError, TNNoiseWarning
from ..execution import Run
from ..execution.conditions import layer_digest
from ..execution.cost import Pub
from ..experiment.program import Program
from ..experiment.records import task_records
from ..fitting.update.update import CHANGES
from ..tomography.data import TomographyData
from ..tomography.shots import Shots
from .analysis import remarks
from .inputs.request import Request
from .inputs.user_results import as_bit_array
from .learning.history import Stage
from .learning.lesson import Lesson
from .result import TEMResult
from .resuming.ledger import Claim
from .resuming.planned import Planned
from .tem import TEM

_NOISE_FILE = "noise.npz"

Item = TypeVar("Item")


class Asked(NamedTuple):
    """One of the user's PUBs."""

    circuit: QuantumCircuit
    request: Request
    precision: float


def amid(circuits: Sequence[Item], learning: Sequence[Item]) -> list[Item]:
    """A job's order. On a sampler that runs PUBs in turn, steady drift then cancels."""
    half = len(learning) // 2
    return [*learning[:half], *circuits, *learning[half:]]


@dataclass
class Call:
    """A call's place, and for each PUB what runs and what it was planned with.

    Attributes:
        stored: Whether the folder holds a call with the same PUBs and the same noise.
        lesson: What it measures of the noise, if the estimator learns or tracks that.
        stage: Where the profile from the lesson goes.
        program: The lesson's PUBs, once they are built.
    """

    claim: Claim
    asked: list[Asked]
    planned: list[Planned]
    tems: list[TEM]
    stored: bool
    lesson: Lesson | None = None
    stage: Stage | None = None
    program: Program | None = None

    def pubs(self, circuits: Sequence[QuantumCircuit], backend: Any) -> list[Pub]:
        """All that runs, from the template of each of the user's PUBs."""
        pairs = zip(circuits, self.planned, strict=True)
        swept = [(circuit, pub.angles, pub.plan.shots) for circuit, pub in pairs]
        if self.lesson is None or (program := self.lesson.program(backend)) is None:
            return swept
        self.program = program
        return amid(swept, program.pubs(self.lesson.shots))

    def give_up(self) -> None:
        """Later calls must not wait for this one's profile."""
        if self.stage is not None:
            self.stage.fail()

    def collect(self, run: Run, options: dict[str, Any]) -> PrimitiveResult:
        """Wait for the shots, fit the lesson, and mitigate. A failure carries all shots along."""
        run.wait(options.get("progress", True))
        blocks = [] if self.program is None else self.program.blocks
        order = amid([None] * len(self.planned), blocks)
        shots = [own for own, block in zip(run.shots(), order, strict=True) if block is None]
        samples = list(map(_samples, self.tems, self.planned, shots))
        data = None
        try:
            if self.lesson is not None and blocks:
                records = [own for task in run.tasks for own in task_records(task, order)]
                data = self.lesson.data(records)
            noise = self._noise(data, options)
            tems = self._tems(noise, options)
            results = [self._evaluate(k, shots[k], tem) for k, tem in enumerate(tems)]
        except Exception as error:
            vars(error)["samples"] = samples
            error.add_note("Each PUB's shots are in this error's .samples, for TEM.mitigate().")
            if data is not None:
                vars(error)["data"] = data
                error.add_note("Those that measured the noise are in its .data, for fit().")
            raise
        spent = 0 if data is None else data.num_shots
        is_tracked = self.lesson is not None and self.lesson.tracks and data is not None
        for result, own in zip(results, samples, strict=True):
            result.samples = own
            result.metadata["learning_shots"] = spent
            if is_tracked and noise is not None:
                remarks.add_drift(result, noise.metadata.get(CHANGES, []))
        return PrimitiveResult(results, metadata={"version": 2})

    def _noise(self, data: TomographyData | None, options: dict[str, Any]) -> NoiseProfile | None:
        """The lesson's profile. A folder keeps it, so a resumed loop gets the very same values."""
        if self.lesson is None or self.stage is None:
            return None
        ledger = self.claim.ledger
        is_kept = data is not None and ledger.root is not None
        path = ledger.folder(self.claim.number).path / _NOISE_FILE if is_kept else None
        noise = self.stage.profile
        if noise is None and path is not None and path.exists():
            with suppress(TNNoiseError):  # a damaged file is only fitted again
                noise = NoiseProfile.load(path)
        if noise is None:
            parent = self.stage.parent
            base = None if parent is None else parent.fitted(wait=True)
            noise = self.lesson.learn(
                base, data, options.get("progress", True), options["executor"]
            )
            if path is not None:
                with suppress(TNNoiseError):  # the shots are safe, and give it again
                    noise.save(path)
        self.stage.succeed(noise)
        for doubt in remarks.doubts_of(noise):
            warnings.warn(doubt, TNNoiseWarning, stacklevel=2)
        return noise

    def _tems(self, noise: NoiseProfile | None, options: dict[str, Any]) -> list[TEM]:
        """For each PUB, the layers that ran with the noise that was found."""
        if noise is None or all(tem._maps.profile is noise for tem in self.tems):
            return self.tems
        index_of = {layer_digest(own): k for k, own in reversed(list(enumerate(noise.layers)))}
        tems = []
        for asked, (cut, _, _), first in zip(self.asked, self.planned, self.tems, strict=True):
            cut = replace(cut, known=[index_of.get(layer_digest(own)) for own in cut.layers])
            tems.append(TEM._for_estimator(asked.circuit, noise, None, options, cut))
            tems[-1]._warned = first._warned
        return tems

    def _evaluate(self, index: int, shots: Shots, tem: TEM) -> TEMResult:
        _, request, precision = self.asked[index]
        result = tem._evaluate(request, self.planned[index].plan, shots)
        result.noise = tem._maps.profile
        was_forecast = tem is not self.tems[index]
        if (note := remarks.add_precision(result, precision, was_forecast)) and was_forecast:
            warnings.warn(note, TNNoiseWarning, stacklevel=2)
        return result


def _samples(tem: TEM, pub: Planned, shots: Shots) -> SamplerPubResult:
    bits = as_bit_array(shots, tem._maps.profile.num_qubits)
    metadata = {"circuit_metadata": tem._label(pub.plan)}
    return SamplerPubResult(DataBin(meas=bits, shape=(len(shots),)), metadata)
