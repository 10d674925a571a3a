"""What a fit did, and how well its result describes the data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from ..tables import Table
from .findings import CALIBRATION as CALIBRATION
from .findings import Finding, FindingKind, remark, sentences
from .stored_sentences import read_report


@dataclass(frozen=True)
class FitCheck:
    """Measured against predicted correlations on held-out settings, at one place and depth.

    Attributes:
        layer: The layer's index, or -1 for the detector calibration.
        sites: The sites whose correlations were compared.
        depth: How often the layer was applied.
        chi_squared: The sum of squared residuals, each in units of its standard error.
        dof: The number of residuals.
        measured: The part of the ideal signal that survived.
        measured_std: The standard error of ``measured``.
        predicted: The part that the model expects to survive.
    """

    layer: int
    sites: tuple[int, ...]
    depth: int
    chi_squared: float
    dof: int
    measured: float
    measured_std: float
    predicted: float


class Misfit(NamedTuple):
    """What the model misses on one site; :class:`FitReport` explains the fields."""

    layer: int
    site: int
    signal: float
    decay: float
    angle: float
    leakage: float = 0.0


@dataclass(frozen=True, repr=False)
class FitReport:
    """The account of a fit.

    Attributes:
        model: The model that was chosen: ``"pauli"``, ``"local"`` or ``"lpdo"``.
        spam: ``"fitted"``, ``"given"``, or ``"ideal"`` when there was no calibration.
        quality: ``"good"``, ``"bad"``, or ``"unknown"`` when the data is too little to test.
        reduced_chi_squared: Over all ``checks``; near 1 for a model that fits.
        checks: The goodness of fit by layer, place and depth.
        problems: Why the quality is bad, and where.
        suspects: Each ``(layer, site)`` at which a richer model might fit better.
        notes: Assumptions and choices that a reader should know.
        history: Curves by name, such as ``"loss"``, with one value for each step.
        details: Further plain numbers and text, such as the shots used. Where there are any,
            ``"dead_qubits"`` lists physical qubits, and ``"dead_gates"`` a layer and two of them.
        misfits: Each ``(layer, site, signal, decay, angle, leakage)`` by which the model is seen
            to miss the data: a relative error of the signal, a relative error for each application
            of the layer, a rotation in radians, and the chance to leak at a gate that is not
            Clifford. Mitigation widens its error bars by them.
        findings: What ``problems`` and ``notes`` say, as values with a ``kind``, a ``layer`` and
            the physical qubits of their ``places``.
    """

    model: str
    spam: str
    quality: str = "unknown"
    reduced_chi_squared: float | None = None
    checks: tuple[FitCheck, ...] = ()
    problems: tuple[str, ...] = ()
    suspects: tuple[tuple[int, int], ...] = ()
    notes: tuple[str, ...] = ()
    history: dict[str, list[float]] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    misfits: tuple[Misfit, ...] = ()
    findings: tuple[Finding, ...] = ()

    def __post_init__(self) -> None:
        """A report from an older file, or one that was written by hand, has only sentences."""
        has_problems = any(finding.is_problem for finding in self.findings)
        if not self.findings or has_problems != bool(self.problems):
            findings = read_report(self.problems, self.notes, self.details)
            object.__setattr__(self, "findings", findings)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    def to_dict(self) -> dict[str, Any]:
        """The report as plain values that JSON can hold."""
        return asdict(self) | {"findings": [finding.to_dict() for finding in self.findings]}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> FitReport:
        """The inverse of :meth:`to_dict`."""
        checks = (
            FitCheck(**{**check, "sites": tuple(check["sites"])}) for check in fields["checks"]
        )
        texts = {name: tuple(fields[name]) for name in ("problems", "notes")}
        suspects = tuple((layer, site) for layer, site in fields.get("suspects", ()))
        misfits = tuple(Misfit(*misfit) for misfit in fields.get("misfits", ()))
        rebuilt = {"checks": tuple(checks), "suspects": suspects, "misfits": misfits}
        findings = tuple(map(Finding.from_dict, fields.get("findings", ())))
        return cls(**{**fields, **texts, **rebuilt, "findings": findings})

    def _table(self) -> Table:
        chi = self.reduced_chi_squared
        goodness = "not tested" if chi is None else f"chi-squared per degree of freedom {chi:.3f}"
        rows = [("SPAM", self.spam), ("goodness of fit", goodness), ("quality", self.quality)]
        rows += [
            (name.replace("_", " "), f"{value:.4g}" if isinstance(value, float) else str(value))
            for name, value in self.details.items()
        ]
        return Table("Fit report", ("model", self.model), rows, (*self.problems, *self.notes))

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()


def with_findings(report: FitReport, findings: Iterable[Finding]) -> FitReport:
    """The report with these findings in place of its own, and with all that is made from them."""
    findings = tuple(dict.fromkeys(findings))
    dead = {
        "dead_qubits": [f.places[0][0] for f in findings if f.kind == FindingKind.DEAD_QUBIT],
        "dead_gates": [
            [f.layer, *f.places[0]] for f in findings if f.kind == FindingKind.DEAD_GATE
        ],
    }
    details = {name: value for name, value in report.details.items() if name not in dead}
    return replace(
        report,
        findings=findings,
        problems=sentences(finding for finding in findings if finding.is_problem),
        notes=sentences(finding for finding in findings if not finding.is_problem),
        details=details | {name: parts for name, parts in dead.items() if parts},
    )


def with_remark(report: FitReport, text: str) -> FitReport:
    return with_findings(report, [*report.findings, remark(text)])


def dead_notes(report: FitReport) -> tuple[str, ...]:
    """The sentence that names the dead qubits and couplers, if there are any."""
    return sentences(finding for finding in report.findings if finding.is_dead)
