"""The largest differences between two fits of one device, in words that its users know."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TypedDict

import numpy as np

from ...channels.parameters import SPAM_TERMS, Parameters
from ...layers import Layer
from ...numerics.graph import Sites
from ..solver.layout import spam_indices
from .profile_parameters import terms_and_gates

# Standard errors that make a change worth naming. The two fits share most of their errors, which
# the standard error leaves out, so chance passes this far more rarely than it would seem.
_NOTABLE = 2.0
_MOST_NAMED = 8
_ANGLES = {"H:X": "X rotation", "H:Y": "Y rotation", "H:Z": "Z rotation", "H:ZZ": "ZZ rotation"}
# The process infidelity of relaxation is half its rate.
_INFIDELITY = {"S": 1.0, "T": 0.5}
# Preparation and readout errors can be told apart only up to the gauge, and their sum is known.
_READOUT = {"preparation": 1.0, "flip:0": 0.5, "flip:1": 0.5, "extra:Z0": 0.5, "extra:Z1": 0.5}

_Quantity = tuple[str, Sites]


class Change(TypedDict):
    """A quantity on some physical qubits. ``std`` is the standard error of the difference."""

    kind: str
    qubits: list[int]
    before: float
    after: float
    std: float


def largest_changes(
    before: Parameters,
    after: Parameters,
    layers: Sequence[Layer],
    physical_qubits: Sequence[int],
) -> list[Change]:
    """The changes that stand out from their errors, the most harmful first.

    ``layers`` are the first layers of both fits, which alone are compared.
    """
    new = {name: numbers for name, *numbers in _quantities(after, layers)}
    found = []
    for (kind, sites), old, old_std in _quantities(before, layers):
        value, std = new[kind, sites]
        std = float(np.hypot(std, old_std))
        if abs(value - old) > _NOTABLE * std:
            harm = abs(value**2 - old**2) / 4 if kind in _ANGLES.values() else abs(value - old)
            qubits = [physical_qubits[site] for site in sites]
            change = Change(kind=kind, qubits=qubits, before=old, after=value, std=std)
            found.append((harm, change))
    found.sort(key=lambda pair: -pair[0])
    return [change for _, change in found[:_MOST_NAMED]]


def _quantities(
    parameters: Parameters, layers: Sequence[Layer]
) -> Iterator[tuple[_Quantity, float, float]]:
    """Each one's value and standard error, as the mean over the layers that have it."""
    weights: dict[_Quantity, dict[int, float]] = defaultdict(dict)
    seen_in: dict[_Quantity, set[int]] = defaultdict(set)
    for index, ((layer, sites, name), gate) in enumerate(terms_and_gates(parameters, layers)):
        parts = []
        if name[0] in _INFIDELITY and gate:
            parts.append((("gate error", gate), _INFIDELITY[name[0]]))
        elif name[0] in _INFIDELITY:
            kind = "idle error" if len(sites) == 1 else "crosstalk"
            parts.append(((kind, sites), _INFIDELITY[name[0]]))
        if name == "T:Z" or name in _ANGLES:
            parts.append(((_ANGLES.get(name, "relaxation"), sites), 1.0))
        for quantity, weight in parts:
            weights[quantity][index] = weight
            seen_in[quantity].add(layer)
    for site in range(parameters.num_qubits):
        own = zip(SPAM_TERMS, spam_indices(parameters, [site]).tolist(), strict=True)
        weights["readout error", (site,)] = {k: _READOUT[t] for t, k in own if t in _READOUT}
    for quantity, terms in weights.items():
        mean = np.array(list(terms.values())) / max(1, len(seen_in[quantity]))
        std = np.linalg.norm(parameters.factor[:, list(terms)] @ mean)
        yield quantity, float(parameters.values[list(terms)] @ mean), float(std)
