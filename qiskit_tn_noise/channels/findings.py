"""What a fit found, as values. A report's sentences are made from them, and are never read back."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from enum import StrEnum, auto
from itertools import groupby
from typing import Any

#: What stands for the detector calibration where a report names a layer.
CALIBRATION = -1
_NAMED_PLACES = 4


class FindingKind(StrEnum):
    """Files hold these names, in lower case."""

    # Failed tests, any of which makes a fit bad.
    DRIFT = auto()
    SCATTER = auto()
    DEPTH_DEPENDENCE = auto()
    WRONG_SIGNAL = auto()
    CROSSTALK = auto()
    MISSES_OWN_DATA = auto()
    NOT_CONVERGED = auto()
    OTHER_PROBLEM = auto()
    # What a good fit may find too.
    DEAD_QUBIT = auto()
    DEAD_GATE = auto()
    TWIRLED_CROSSTALK = auto()
    LEAKAGE = auto()
    REMARK = auto()


_PROBLEMS = {
    FindingKind.DRIFT: "drift over time",
    FindingKind.SCATTER: "scatter beyond shot noise",
    FindingKind.DEPTH_DEPENDENCE: "noise that changes with depth",
    FindingKind.WRONG_SIGNAL: "a signal of the wrong size",
    FindingKind.CROSSTALK: "crosstalk beyond neighbours",
    FindingKind.MISSES_OWN_DATA: "a fit that misses its own data",
    FindingKind.NOT_CONVERGED: "a fit that did not converge",
    FindingKind.OTHER_PROBLEM: "a problem",
}


@dataclass(frozen=True)
class Finding:
    """One thing that a fit found. ``FitReport.misfits`` has the sizes that widen error bars.

    Attributes:
        layer: A layer's index, ``CALIBRATION``, or None for the whole profile.
        places: The physical qubits of each place, the worst first. A dead part is one place.
        depths: Those at which tests failed.
        size: The angle of twirled crosstalk in radians, or the chance to leak at a gate.
        std: The standard error of ``size``, where it is known.
        text: The words of a remark, or of a sentence from a file that held no findings.
    """

    kind: FindingKind
    layer: int | None = None
    places: tuple[tuple[int, ...], ...] = ()
    depths: tuple[int, ...] = ()
    size: float = 0.0
    std: float = 0.0
    text: str = ""

    @property
    def is_problem(self) -> bool:
        return self.kind in _PROBLEMS

    @property
    def is_dead(self) -> bool:
        return self.kind in (FindingKind.DEAD_QUBIT, FindingKind.DEAD_GATE)

    def to_dict(self) -> dict[str, Any]:
        places = [list(place) for place in self.places]
        return asdict(self) | {"kind": str(self.kind), "places": places, "depths": [*self.depths]}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Finding:
        found = cls(
            FindingKind(fields["kind"]),
            None if fields["layer"] is None else int(fields["layer"]),
            tuple(tuple(map(int, place)) for place in fields["places"]),
            tuple(map(int, fields["depths"])),
            float(fields["size"]),
            float(fields["std"]),
            str(fields["text"]),
        )
        width = 1 if found.kind == FindingKind.DEAD_QUBIT else 2
        if found.is_dead and list(map(len, found.places)) != [width]:
            raise ValueError("a dead part of its report is malformed")
        return found


def remark(text: str, layer: int | None = None) -> Finding:
    """An assumption or a choice that a reader should know, and that no code acts on."""
    return Finding(FindingKind.REMARK, layer, text=text)


def sentences(findings: Iterable[Finding]) -> tuple[str, ...]:
    """One for each finding, but that dead parts which follow each other share one."""
    lines: list[str] = []
    for is_dead, group in groupby(findings, lambda finding: finding.is_dead):
        parts = list(group)
        lines += [_dead_sentence(parts)] if is_dead else map(_sentence, parts)
    return tuple(dict.fromkeys(lines))


def _sentence(finding: Finding) -> str:
    words = finding.text or _words(finding)
    if finding.layer is None:
        return words
    subject = "Calibration" if finding.layer == CALIBRATION else f"Layer {finding.layer}"
    return f"{subject}: {words}"


def _words(finding: Finding) -> str:
    qubits = ", ".join(str(list(place)) for place in finding.places[:_NAMED_PLACES])
    if finding.kind == FindingKind.TWIRLED_CROSSTALK:
        return (
            f"crosstalk during a gate turns three qubits at once, by up to {finding.size:.2g} rad "
            f"on qubits {qubits}. The model follows it only once it is twirled, so mitigation "
            "twirls by default and allows for the rest."
        )
    if finding.kind == FindingKind.LEAKAGE:
        return (
            f"At gates that are not Clifford, qubits may leak by up to {finding.size:.1e} +- "
            f"{finding.std:.0e} a gate. Mitigation allows for that in its error bars."
        )
    if not finding.is_problem:
        return ""
    unnamed = len(finding.places) - _NAMED_PLACES
    more = f" and {unnamed} more places" if unnamed > 0 else ""
    at_depths = f", at depths {list(finding.depths)}" if finding.depths else ""
    return f"{_PROBLEMS[finding.kind]} on qubits {qubits}{more}{at_depths}."


def _dead_sentence(dead: Sequence[Finding]) -> str:
    qubits = [part.places[0][0] for part in dead if part.kind == FindingKind.DEAD_QUBIT]
    couplers = sorted({part.places[0] for part in dead if part.kind == FindingKind.DEAD_GATE})
    named = [f"the qubits {qubits}"] * bool(qubits) + [f"the couplers {couplers}"] * bool(couplers)
    return (
        f"Dead: {' and '.join(named)}. The rest is fitted without them, and a value that depends "
        "on them cannot be mitigated."
    )
