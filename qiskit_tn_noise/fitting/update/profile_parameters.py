"""A profile's noise as parameters of the local model, on a list of layers that may be longer."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...channels.generators import on_support
from ...channels.parameters import Parameters
from ...channels.profile import NoiseProfile
from ...channels.rates import read_terms
from ...channels.spam import SPAM
from ...errors import TNNoiseError
from ...layers import Layer
from ...numerics.graph import Graph, Sites
from ..solver.layout import initial_parameters, lower_bounds, with_terms


class LayerTerm(NamedTuple):
    """A term of a layer's noise, with a name such as ``S:XZ`` that has a letter for each site."""

    layer: int
    sites: Sites
    name: str


def terms_of(parameters: Parameters) -> Iterator[LayerTerm]:
    """The term of each value, up to those of SPAM."""
    for slot in parameters.slots:
        for term in slot.terms:
            yield LayerTerm(slot.layer, slot.sites_of(term), on_support(term))


def terms_and_gates(
    parameters: Parameters, layers: Sequence[Layer]
) -> Iterator[tuple[LayerTerm, Sites]]:
    """The terms of the first layers, each with the gate that it lies within, or with ``()``."""
    gate_at = [{site: gate for gate in own.couplers for site in gate} for own in layers]
    for term in terms_of(parameters):
        if term.layer >= len(layers):
            return
        gate = gate_at[term.layer].get(term.sites[0], ())
        yield term, gate if set(term.sites) <= set(gate) else ()


def require_trackable(profile: NoiseProfile) -> None:
    for index, layer in enumerate(profile.frozen_layers):
        if not layer.is_one_sheet:
            raise TNNoiseError(
                f"Layer {index} of the profile has gates that overlap, so its drift cannot be "
                "tracked. Leave track_drift off, or give no profile and let the estimator learn."
            )


def profile_parameters(profile: NoiseProfile, layers: Sequence[Layer], graph: Graph) -> Parameters:
    """The values and covariance. The first layers are the profile's; the rest get a fit's start.

    A profile that was not fitted is read off its channels, and has no covariance.
    """
    fitted = profile.parameters
    blank = initial_parameters(graph, layers, "local", None)
    if fitted is not None:
        blank = _with_terms_of(blank, fitted)
    terms = list(terms_of(blank))
    index_of = {term: index for index, term in reversed(list(enumerate(terms)))}
    values = blank.values.copy()
    values[: len(terms)][[term.layer < len(profile.frozen_layers) for term in terms]] = 0
    if fitted is None:
        factor = np.zeros((0, len(values)))
        for layer, channel in enumerate(profile.channels):
            for (sites, name), value in read_terms(channel).items():
                if (index := index_of.get(LayerTerm(layer, sites, name))) is not None:
                    values[index] = value
    else:
        factor = np.zeros((len(fitted.factor), len(values)), fitted.factor.dtype)
        for old, term in enumerate(terms_of(fitted)):
            if (index := index_of.get(term)) is not None:
                values[index] += fitted.values[old]
                factor[:, index] += fitted.factor[:, old]
    if fitted is None or fitted.fixed_spam is not None:
        values[blank.spam_span] = _spam_values(profile.spam).ravel()
    else:
        values[blank.spam_span] = fitted.values[fitted.spam_span]
        factor[:, blank.spam_span] = fitted.factor[:, fitted.spam_span]
    return replace(blank, values=np.maximum(values, lower_bounds(blank)), factor=factor)


def _with_terms_of(blank: Parameters, fitted: Parameters) -> Parameters:
    """The blank model with the jump operators that the fit added."""
    jumps = {s[:2]: [term for term in s.terms if term[0] == "D"] for s in fitted.slots}
    return with_terms(
        blank, {k: jumps[slot[:2]] for k, slot in enumerate(blank.slots) if jumps.get(slot[:2])}
    )


def _spam_values(spam: SPAM) -> np.ndarray:
    """``(sites, SPAM_TERMS)``: the inverse of ``povms_from_values``."""
    offsets = spam.povms[:, :, 0, 0]
    vectors = spam.povms[:, :, 0, 1:]
    lengths = np.linalg.norm(vectors, axis=2)
    flips = np.stack([1 - offsets - lengths, offsets - lengths], axis=2)
    shared = flips.min(axis=1)
    extra = (flips - shared[:, None]).reshape(len(flips), -1)
    along = np.einsum("qbb->qb", vectors)[:, :, None]
    tilts = (vectors / np.maximum(along, 1e-9))[:, ~np.eye(3, dtype=bool)]
    return np.column_stack([spam.preparation_errors, shared, extra, tilts])
