"""What the tests of a fit found, before it becomes the text of a report."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...channels.report import FitCheck, Misfit
from .misses import largest_by_site

DRIFT = "drift over time"
SCATTER = "scatter beyond shot noise"
DEPTH_DEPENDENCE = "noise that changes with depth"
WRONG_SIGNAL = "a signal of the wrong size"
CROSSTALK = "crosstalk beyond neighbours"
OWN_DATA = "a fit that misses its own data"
NOT_CONVERGED = "a fit that did not converge"


class Problem(NamedTuple):
    """The failed tests of one cause, on a layer or, for None, on the calibration."""

    layer: int | None
    cause: str
    text: str


@dataclass(frozen=True)
class Findings:
    """:class:`FitReport` explains the fields. ``is_tested`` says that there was data enough."""

    checks: tuple[FitCheck, ...]
    problems: tuple[Problem, ...]
    suspects: tuple[tuple[int, int], ...]
    misfits: tuple[Misfit, ...]
    is_tested: bool

    @property
    def reduced_chi_squared(self) -> float | None:
        dof = sum(check.dof for check in self.checks)
        return sum(check.chi_squared for check in self.checks) / dof if dof else None

    def report_fields(self) -> dict[str, Any]:
        """The fields of a ``FitReport`` that state the goodness of fit."""
        return {
            "quality": "bad" if self.problems else "good" if self.is_tested else "unknown",
            "reduced_chi_squared": self.reduced_chi_squared,
            "checks": self.checks,
            "problems": tuple(dict.fromkeys(problem.text for problem in self.problems)),
            "suspects": self.suspects,
            "misfits": self.misfits,
        }

    def refitted(self, layers: Mapping[int, "Findings"], mended: Collection[int]) -> "Findings":
        """The findings once some layers have another model, which is better on those ``mended``.

        The first model's tests are the sharper, so what they found stands on all other layers. No
        model mends drift.
        """
        is_drifting = any(problem.cause == DRIFT for problem in self.problems)
        checks = [check for check in self.checks if check.layer not in layers]
        problems = [p for p in self.problems if p.cause == DRIFT or p.layer not in mended]
        suspects = {(layer, site) for layer, site in self.suspects if layer not in mended}
        misfits = [misfit for misfit in self.misfits if is_drifting or misfit.layer not in mended]
        for found in layers.values():
            checks += found.checks
            problems += found.problems
            suspects.update(found.suspects)
            misfits += found.misfits
        return Findings(
            tuple(checks),
            tuple(problems),
            tuple(sorted(suspects)),
            largest_by_site(misfits),
            all(found.is_tested for found in layers.values()),
        )
