"""The findings of a report that holds only sentences, as older files and pickles do.

This is the one place that reads a sentence. Its words are those of the releases that wrote such
files, so they stay as they are, whatever becomes of the words in ``findings``.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from .findings import CALIBRATION, Finding, FindingKind

_CAUSES = {
    "drift over time": FindingKind.DRIFT,
    "scatter beyond shot noise": FindingKind.SCATTER,
    "noise that changes with depth": FindingKind.DEPTH_DEPENDENCE,
    "a signal of the wrong size": FindingKind.WRONG_SIGNAL,
    "crosstalk beyond neighbours": FindingKind.CROSSTALK,
    "a fit that misses its own data": FindingKind.MISSES_OWN_DATA,
    "a fit that did not converge": FindingKind.NOT_CONVERGED,
}
_SUBJECT = re.compile(r"(?:Calibration|Layer (\d+)): (.+)", re.DOTALL)


def read_report(
    problems: Iterable[str], notes: Iterable[str], details: Mapping[str, Any]
) -> tuple[Finding, ...]:
    """Each sentence keeps its words. The dead parts stand in ``details`` as numbers."""
    findings = [read_problem(sentence) for sentence in problems]
    findings += [_read(FindingKind.REMARK, note) for note in notes if not note.startswith("Dead: ")]
    for qubit in details.get("dead_qubits", ()):
        findings.append(Finding(FindingKind.DEAD_QUBIT, None, ((int(qubit),),)))
    for layer, first, second in details.get("dead_gates", ()):
        findings.append(Finding(FindingKind.DEAD_GATE, int(layer), ((int(first), int(second)),)))
    return tuple(findings)


def read_problem(sentence: str) -> Finding:
    kinds = (kind for words, kind in _CAUSES.items() if words in sentence)
    return _read(next(kinds, FindingKind.OTHER_PROBLEM), sentence)


def _read(kind: FindingKind, sentence: str) -> Finding:
    if (match := _SUBJECT.fullmatch(sentence)) is None:
        return Finding(kind, text=sentence)
    layer, words = match.groups()
    return Finding(kind, CALIBRATION if layer is None else int(layer), text=words)
