"""The outcome of all tests of a fit, before it goes into a report."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from ...channels.findings import Finding, FindingKind
from ...channels.report import FitCheck, FitReport, Misfit, with_findings
from .misses import largest_by_site


def reduced_chi_squared(checks: Collection[FitCheck]) -> float | None:
    dof = sum(check.dof for check in checks)
    return sum(check.chi_squared for check in checks) / dof if dof else None


@dataclass(frozen=True)
class FitQuality:
    """:class:`FitReport` explains the fields. ``is_tested`` says that there was data enough."""

    checks: tuple[FitCheck, ...]
    problems: tuple[Finding, ...]
    suspects: tuple[tuple[int, int], ...]
    misfits: tuple[Misfit, ...]
    is_tested: bool

    def put_into(self, report: FitReport, notes: Iterable[Finding] = ()) -> FitReport:
        """The report with this goodness of fit in place of its own, and with further notes."""
        old_notes = [finding for finding in report.findings if not finding.is_problem]
        return replace(
            with_findings(report, [*self.problems, *old_notes, *notes]),
            quality="bad" if self.problems else "good" if self.is_tested else "unknown",
            reduced_chi_squared=reduced_chi_squared(self.checks),
            checks=self.checks,
            suspects=self.suspects,
            misfits=self.misfits,
        )

    def refitted(self, layers: Mapping[int, FitQuality], mended: Collection[int]) -> FitQuality:
        """The quality once some layers have another model, which is better on those ``mended``.

        The first model's tests are the sharper, so what they found stands on all other layers. No
        model mends drift.
        """
        is_drifting = any(problem.kind == FindingKind.DRIFT for problem in self.problems)
        checks = [check for check in self.checks if check.layer not in layers]
        problems = [
            p for p in self.problems if p.kind == FindingKind.DRIFT or p.layer not in mended
        ]
        suspects = {(layer, site) for layer, site in self.suspects if layer not in mended}
        misfits = [misfit for misfit in self.misfits if is_drifting or misfit.layer not in mended]
        for found in layers.values():
            checks += found.checks
            problems += found.problems
            suspects.update(found.suspects)
            misfits += found.misfits
        return FitQuality(
            tuple(checks),
            tuple(problems),
            tuple(sorted(suspects)),
            largest_by_site(misfits),
            all(found.is_tested for found in layers.values()),
        )
