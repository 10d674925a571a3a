"""What a map of the device shows: a number on some qubits and couplers, and its colour scale."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..channels.account import ErrorTerm
from ..channels.report import FitCheck
from ..numerics.graph import Graph, Sites

# A kind of error that the fit shrank below this infidelity everywhere is not drawn.
NEGLIGIBLE = 1e-8
# Standard errors at the end of the colour scale, which chance does not reach.
RESIDUAL_RANGE = 5
# No working gate or detector fails this often, so no scale in per cent goes further.
_BROKEN_PERCENT = 25
# A value this many times the upper quartile is off the scale, so that the rest keep their colours.
_OUTLIER_FACTOR = 3
# No scale ends below these, so that what a fit leaves of an absent error stays pale.
_LEAST_ANGLE = 2e-3
_LEAST_RATE = 2e-4


class Panel(NamedTuple):
    """Values by their sites. The colours run up to ``limit``, from 0 or else from ``-limit``."""

    title: str
    unit: str
    values: Mapping[Sites, float]
    limit: float
    signed: bool = False


def colour_limit(values: Mapping[Sites, float], least: float) -> float:
    """The largest size that is no outlier. Qubits and couplers are each judged by their own."""
    limits = [least]
    for width in (1, 2):
        sizes = np.abs([value for sites, value in values.items() if len(sites) == width])
        sizes = sizes[sizes > NEGLIGIBLE]
        if len(sizes):
            quartile = np.quantile(sizes, 0.75, method="lower")
            limits.append(float(sizes[sizes <= _OUTLIER_FACTOR * quartile].max()))
    return max(limits)


def percent_panel(title: str, what: str, probabilities: Mapping[Sites, float]) -> Panel:
    values = {sites: 100 * value for sites, value in probabilities.items()}
    working = {sites: value for sites, value in values.items() if value <= _BROKEN_PERCENT}
    limit = colour_limit(working, 100 * _LEAST_RATE) if working else _BROKEN_PERCENT
    return Panel(title, f"{what} (%)", values, limit)


def on_qubits(values: Iterable[float]) -> dict[Sites, float]:
    return {(site,): float(value) for site, value in enumerate(values)}


def largest(entries: Iterable[tuple[Sites, float]]) -> dict[Sites, float]:
    """At each place, the value that is furthest from zero. A mean would hide one bad layer."""
    return dict(sorted(entries, key=lambda entry: abs(entry[1])))


def over_layers(layers: Collection[int]) -> str:
    """How a title says which layers its values are from."""
    return f"layer {min(layers)}" if len(layers) == 1 else f"largest of {len(layers)} layers"


def combined(terms: Sequence[ErrorTerm]) -> tuple[float, float]:
    """The size of the errors at one place. Their covariance is not at hand, so sums get no bar."""
    values = [term.value for term in terms]
    size = np.linalg.norm(values) if terms[0].kind in ("rotation", "coupling") else sum(values)
    return float(size), np.nan if len(terms) > 1 or terms[0].std is None else terms[0].std


#: By name: the kinds of error that share a panel, their unit, and the least end of the scale.
ERROR_PANELS = {
    "Pauli rates": (("pauli",), "sum of the rates", _LEAST_RATE),
    "Rotations other than ZZ": (("rotation", "coupling"), "angle (rad)", _LEAST_ANGLE),
    "ZZ": (("zz",), "angle (rad)", _LEAST_ANGLE),
    "Relaxation": (("relaxation",), "rate per layer", _LEAST_RATE),
    "Other dissipation": (("dissipation",), "sum of the rates", _LEAST_RATE),
}


def error_panels(
    names: Iterable[str], errors: Sequence[ErrorTerm], layers: Sequence[int], qubits: Sequence[int]
) -> list[Panel]:
    """Those of the named ``ERROR_PANELS`` that have something to show."""
    site_of = {qubit: site for site, qubit in enumerate(qubits)}
    panels = []
    for name in names:
        kinds, unit, least = ERROR_PANELS[name]
        own = [term for term in errors if term.kind in kinds and term.layer in layers]
        if all(abs(term.infidelity) <= NEGLIGIBLE for term in own):
            continue
        groups = defaultdict(list)
        for term in own:
            groups[term.layer, tuple(site_of[qubit] for qubit in term.qubits)].append(term)
        values = largest((sites, combined(terms)[0]) for (_, sites), terms in groups.items())
        title = f"{name}, {over_layers(layers)}"
        limit = colour_limit(values, least)
        panels.append(Panel(title, unit, values, limit, signed=name == "ZZ"))
    return panels


def residual_panel(title: str, checks: Iterable[FitCheck], graph: Graph) -> Panel:
    """Measured minus predicted signal, at the layer and depth where they differ most.

    A check covers a window of sites. Each qubit and coupler takes the mean of the windows that hold
    it, which peaks at a culprit: all of its windows miss, and only some of its neighbours' do.
    """
    scores = defaultdict(list)
    for check in checks:
        if check.measured_std > 0:
            score = (check.measured - check.predicted) / check.measured_std
            singles: list[Sites] = [(site,) for site in check.sites]
            pairs = [(a, b) for a in check.sites for b in check.sites if a < b]
            for sites in filter(graph.holds, singles + pairs):
                scores[sites, check.layer, check.depth].append(score)
    values = largest((sites, sum(own) / len(own)) for (sites, _, _), own in scores.items())
    unit = "measured minus predicted (standard errors)"
    return Panel(title, unit, values, RESIDUAL_RANGE, signed=True)
