"""The local model: which bricks and terms a layer gets, and what kind each parameter is."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...channels.findings import CALIBRATION
from ...channels.generators import all_terms, family, support
from ...channels.parameters import SPAM_TERMS, Parameters, Slot
from ...channels.spam import SPAM
from ...layers import Layer
from ...numerics.graph import Graph, Sites

#: The families of a layer's coherent terms.
ANGLES = ("rotation", "zz", "coupling")
_SIGNED = (*ANGLES, "tilt", "drift")
# Starting above zero gives every outcome some probability.
_START = {"pauli": 5e-4, "flip": 0.02}


def initial_parameters(
    graph: Graph, layers: Sequence[Layer], model: str, spam: SPAM | None
) -> Parameters:
    """For each layer, a brick on each tile of its sheet and then one on each joint."""
    num_qubits = graph.num_sites
    slots = []
    for index, layer in enumerate(layers):
        tiling = layer.tiling(graph)
        slots += [Slot(index, tile, _terms(model, len(tile), False)) for tile in tiling.tiles]
        slots += [Slot(index, joint, _terms(model, 2, True)) for joint in tiling.joints]
    size = sum(len(slot.terms) for slot in slots) + (spam is None) * num_qubits * len(SPAM_TERMS)
    blank = Parameters(
        num_qubits, len(layers), tuple(slots), np.zeros(size), spam, np.zeros((0, size))
    )
    return replace(blank, values=np.array([_START.get(name, 0.0) for name in families(blank)]))


def _terms(model: str, width: int, between: bool) -> tuple[str, ...]:
    """One-site terms belong to the tiles alone. Dissipation is added when the data asks."""
    return tuple(
        term
        for term in all_terms(width)
        if (family(term) == "pauli" or (model == "local" and family(term) != "dissipation"))
        and not (between and len(support(term)) == 1)
    )


def with_terms(parameters: Parameters, additions: dict[int, list[str]]) -> Parameters:
    """The same model with more terms, at zero, in the slots with the given indices."""
    slots = list(parameters.slots)
    values = parameters.values
    for index in sorted(additions, reverse=True):
        slots[index] = slots[index]._replace(terms=(*slots[index].terms, *additions[index]))
        values = np.insert(values, parameters.spans[index].stop, np.zeros(len(additions[index])))
    return replace(parameters, slots=tuple(slots), values=values, factor=np.zeros((0, len(values))))


def families(parameters: Parameters) -> np.ndarray:
    """The family of each value: that of its term, or preparation, flip, extra, tilt or drift."""
    names = [family(term) for slot in parameters.slots for term in slot.terms]
    if parameters.fixed_spam is None:
        names += [term.partition(":")[0] for term in SPAM_TERMS] * parameters.num_qubits
    # An update appends the sizes of the ways in which the noise may have drifted.
    return np.array(names + ["drift"] * (len(parameters.values) - len(names)))


def peer_groups(parameters: Parameters) -> np.ndarray:
    """A label shared by values that are expected to be of like size."""
    labels = families(parameters).astype(object)
    for slot, span in zip(parameters.slots, parameters.spans, strict=True):
        # Only the slots between tiles have no one-site Pauli rates.
        between = all(len(support(term)) == 2 for term in slot.terms if term[0] == "S")
        for position, term in enumerate(slot.terms, span.start):
            if term[0] == "S":
                labels[position] += f" on {len(support(term))}" + " between" * between
    return labels.astype(str)


def lower_bounds(parameters: Parameters) -> np.ndarray:
    """The bounds that keep every channel and detector physical."""
    return np.where(np.isin(families(parameters), _SIGNED), -np.inf, 0.0)


def spam_indices(parameters: Parameters, sites: Sequence[int]) -> np.ndarray:
    """Where the fitted SPAM values of the sites lie; empty if SPAM is fixed."""
    per_site = len(SPAM_TERMS) * (parameters.fixed_spam is None)
    starts = parameters.spam_span.start + per_site * np.array(sites, dtype=int)
    return (starts[:, None] + np.arange(per_site)).ravel()


def place_indices(parameters: Parameters) -> list[tuple[int, Sites, np.ndarray]]:
    """The layer, sites and indices of each slot, and then of each detector, as ``CALIBRATION``."""
    slots = zip(parameters.slots, parameters.spans, strict=True)
    sites = range(parameters.num_qubits)
    return [
        *((slot.layer, slot.sites, np.arange(span.start, span.stop)) for slot, span in slots),
        *((CALIBRATION, (site,), spam_indices(parameters, [site])) for site in sites),
    ]
