"""What mitigation returns: values with their error budget, and the cost of a run."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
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
MAX_LISTED_GATES = 8


class TEMResult(PubResult):
    """A ``PubResult`` with ``data.evs`` and ``data.stds``, which prints as a table.

    Attributes:
        samples: From :class:`TEMEstimator`, the shots, which :meth:`TEM.mitigate` takes.
        noise: From :class:`TEMEstimator`, the profile that they were mitigated with.
    """

    samples: SamplerPubResult | None = None
    noise: NoiseProfile | None = None
    _errors: PubErrors | None = None
    # In a result that was loaded: the covariance matrix of its file, and its own rows.
    _covariance: tuple[np.ndarray, np.ndarray] | None = None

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
        error_budget: The parts of ``error``, by their names in a result; None if not known.
        layers_to_learn: The layers that the whole call learns for the first time, each as the
            pairs of physical qubits that have a gate.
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
    error_budget: Mapping[str, float] | None = field(default=None, hash=False)
    layers_to_learn: tuple[tuple[tuple[int, ...], ...], ...] = ()

    def _table(self) -> Table:
        rows = [("of them for the noise", f"{self.learning_shots:,}")] * bool(self.learning_shots)
        rows += [
            ("settings", f"{self.settings:,}" + (", twirled" if self.twirled else "")),
            ("device time", f"{self.device_seconds:,.1f} s"),
            ("jobs", f"{self.jobs:,}" + ", and the first only learns" * self.learns_first),
            ("layers to learn", str(len(self.layers_to_learn))),
            ("method", self.method),
            ("error bar", f"{self.error:.2g}"),
            *((f"  {part}", f"{size:.2g}") for part, size in (self.error_budget or {}).items()),
            ("sampling overhead", f"{self.sampling_overhead:.3g}"),
            ("memory", f"{-(-self.memory_bytes // 10**6):,} MB"),
        ]
        notes = [self.refusal] if self.refusal else [self.method_reason, WALL_CLOCK]
        header = ("shots", f"{self.shots:,}")
        return Table("Predicted cost", header, rows, [*self._layer_notes(), *notes])

    def _layer_notes(self) -> Iterator[str]:
        for pairs in self.layers_to_learn:
            listed = " ".join("-".join(map(str, pair)) for pair in pairs[:MAX_LISTED_GATES])
            more = f" and {len(pairs) - MAX_LISTED_GATES} more" * (len(pairs) > MAX_LISTED_GATES)
            yield f"To learn: a layer with {f'gates on {listed}{more}' if pairs else 'no pairs'}."

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()


class Costs(list[Cost]):
    """The cost of each PUB of a call. It prints them in one table, with their total."""

    @property
    def total(self) -> Cost:
        """The whole call's shots and time, with the largest error, overhead and memory."""
        if not self:
            return Cost(0, 0, 0.0, 1.0, 0, False, 0.0, None, jobs=0)
        methods = {name for cost in self for name in cost.method.split(", ")}
        return replace(
            max(self, key=lambda cost: cost.error),
            shots=sum(cost.shots for cost in self),
            settings=sum(cost.settings for cost in self),
            device_seconds=sum(cost.device_seconds for cost in self),
            learning_shots=sum(cost.learning_shots for cost in self),
            sampling_overhead=max(cost.sampling_overhead for cost in self),
            memory_bytes=max(cost.memory_bytes for cost in self),
            twirled=any(cost.twirled for cost in self),
            unmeasured=max(cost.unmeasured for cost in self),
            refusal=next((cost.refusal for cost in self if cost.refusal), None),
            method=", ".join(sorted(methods)),
        )

    def _table(self) -> Table:
        total = self.total
        if len(self) <= 1:
            return total._table()
        parts = list(dict.fromkeys(part for cost in self for part in cost.error_budget or ()))

        def row(name: object, cost: Cost) -> list[str]:
            sizes = [cost.error, *((cost.error_budget or {}).get(part, 0.0) for part in parts)]
            counts = [
                f"{cost.shots:,}",
                f"{cost.learning_shots:,}",
                f"{cost.device_seconds:,.1f} s",
            ]
            return [str(name), *counts, cost.method, *(f"{size:.2g}" for size in sizes)]

        header = ["PUB", "shots", "for the noise", "device time", "method", "error bar"]
        header += [f"from {part}" for part in parts]
        rows = [*(row(*pair) for pair in enumerate(self[:MAX_ROWS])), row("all", total)]
        notes = [f"The first {MAX_ROWS} of {len(self)} PUBs are shown."] * (len(self) > MAX_ROWS)
        notes += [*total._layer_notes(), total.refusal or WALL_CLOCK]
        title = f"Predicted cost of the call ({total.jobs:,} job{'s' * (total.jobs != 1)}"
        return Table(
            title + ", and the first only learns" * total.learns_first + ")", header, rows, notes
        )

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()
