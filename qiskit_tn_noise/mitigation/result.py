"""What mitigation returns: values with their error budget, and the cost of a run."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np
from qiskit.primitives import PubResult, SamplerPubResult

from ..channels.profile import NoiseProfile
from ..execution.cost import WALL_CLOCK
from ..tables import Table

if TYPE_CHECKING:
    from .budget.covariance import PubErrors

BUDGET = ("shots", "model", "truncation", "unmeasured")
MAX_ROWS = 20


class TEMResult(PubResult):
    """A ``PubResult`` with ``data.evs`` and ``data.stds``, which prints as a table.

    Attributes:
        samples: From :class:`TEMEstimator`, the shots, which :meth:`TEM.mitigate` takes.
        noise: From :class:`TEMEstimator`, the profile that they were mitigated with.
    """

    samples: SamplerPubResult | None = None
    noise: NoiseProfile | None = None
    _errors: PubErrors | None = None

    def __getstate__(self) -> tuple[dict[str, object], dict[str, object]]:
        # What covariances are found from holds every shot, and the profile.
        attributes, slots = cast(tuple, super().__getstate__())
        return {name: own for name, own in (attributes or {}).items() if name != "_errors"}, slots

    def _table(self) -> Table:
        notes = list(self.metadata["notes"])
        budget = dict(self.metadata["error_budget"])
        if "amplification" in self.metadata:
            del budget["truncation"]
            notes.insert(0, self.metadata["method_reason"])
        evs = self.data.evs
        columns = [self.metadata["evs_unmitigated"], self.metadata["evs_readout_only"]]
        rows = [
            [
                ",".join(map(str, index)),
                f"{evs[index]:.4f} +- {self.data.stds[index]:.4f}",
                *(f"{column[index]:.4f}" for column in columns),
                *(f"{part[index]:.4f}" for part in budget.values()),
            ]
            for index, _ in zip(np.ndindex(evs.shape), range(MAX_ROWS), strict=False)
        ]
        if evs.size > MAX_ROWS:
            notes.insert(0, f"The first {MAX_ROWS} of {evs.size} values are shown.")
        methods = ", ".join(np.unique(self.metadata["method"]))
        title = (
            f"Mitigated values and the parts of their errors ({self.metadata['shots']:,} shots, "
            f"{'twirled' if self.metadata['twirled'] else 'not twirled'}, {methods})"
        )
        header = ["index", "mitigated", "unmitigated", "readout only", *budget]
        skip = 0 if evs.ndim else 1
        return Table(title, header[skip:], [row[skip:] for row in rows], notes)

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()


@dataclass(frozen=True, repr=False)
class Cost:
    """What one PUB would take. The PUBs of a call share what it spends on the noise equally.

    Attributes:
        shots: The shots in all.
        settings: The number of bindings that run.
        device_seconds: The time on the device, from its reported durations and without the queue.
            A session is billed by the wall clock instead.
        sampling_overhead: The largest factor by which mitigation raises a variance.
        memory_bytes: About the most memory that one map takes.
        twirled: Whether the circuit would be twirled.
        unmeasured: The largest error to expect from terms that no basis sees.
        refusal: Why the run would be refused, or None.
        learning_shots: The part of ``shots`` that learns or tracks the noise.
        error: The largest whole error bar to expect among the values.
        method: ``"amplified"``, or the methods of the values' maps.
        method_reason: Why it would be that one.
        jobs: Those of the whole call.
        learns_first: Whether one of those learns the noise before the others can be submitted.
    """

    shots: int
    settings: int
    device_seconds: float
    sampling_overhead: float
    memory_bytes: int
    twirled: bool
    unmeasured: float
    refusal: str | None
    learning_shots: int = 0
    error: float = math.nan
    method: str = ""
    method_reason: str = ""
    jobs: int = 1
    learns_first: bool = False

    def _table(self) -> Table:
        rows = [("of them for the noise", f"{self.learning_shots:,}")] * bool(self.learning_shots)
        rows += [
            ("settings", f"{self.settings:,}" + (", twirled" if self.twirled else "")),
            ("device time", f"{self.device_seconds:,.1f} s"),
            ("jobs", f"{self.jobs:,}" + ", and the first only learns" * self.learns_first),
            ("method", self.method),
            ("error bar", f"{self.error:.2g}"),
            ("sampling overhead", f"{self.sampling_overhead:.3g}"),
            ("memory", f"{-(-self.memory_bytes // 10**6):,} MB"),
            ("unmeasured terms", f"{self.unmeasured:.2g}"),
        ]
        notes = [self.refusal] if self.refusal else [self.method_reason, WALL_CLOCK]
        return Table("Predicted cost", ("shots", f"{self.shots:,}"), rows, notes)

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()
