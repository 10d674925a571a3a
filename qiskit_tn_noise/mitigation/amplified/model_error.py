"""What a value from amplified noise inherits from the learned noise.

The device measures how fast the value falls with the gain. If the real rates are 2% above the
learned ones, the value is short by 2% of that slope. Which rates count is taken from a rough list
of Paulis as far as that explains the slope, and from the random paths for the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...channels.generators import family, on_support
from ...channels.parameters import Parameters
from ...channels.report import Misfit
from ...numerics.pauli import LETTERS
from ...numerics.pauli_sums import Terms
from ..budget.covariance import FIT, Error, combined
from ..budget.misfits import leakage_error, misfit_directions, signal_error
from ..measurement.amplification import ErrorRates
from ..methods.erasure import erased_shares
from ..methods.gradients import Gradient, path_gradient, scrambled_gradient, sparse_gradient
from ..observable.circuit_noise import CircuitNoise
from .outlook import Outlook, Part
from .rates import by_moment, error_rates

_RATES = ("pauli", "relaxation", "dissipation")
# Among a place's Paulis: X of a single site, all three of its errors, and ZZ of a coupler.
_X, _ONE_SITE_ERRORS, _ZZ = 4, [4, 8, 12], 15


class Response(NamedTuple):
    """One part of a value: its ideal value, how fast that falls with the gain, and its decay."""

    part: Part
    value: float
    slope: float
    decay: float


def expected_gradient(outlook: Outlook) -> np.ndarray:
    """That of a value by the fitted parameters, before any shot is taken."""
    ideal = 0.0 if outlook.rough is None else outlook.rough.prediction.ideal or 0.0
    responses = []
    for part in outlook.parts:
        value = np.copysign(outlook.size * part.spectrum.bound, ideal)
        responses.append(Response(part, value, value * part.spectrum.likely, part.spectrum.likely))
    return _gradient(outlook, responses, _listed(outlook, responses))


def model_error(
    outlook: Outlook,
    responses: Sequence[Response],
    means: np.ndarray,
    change: ErrorRates,
    misfits: tuple[Misfit, ...],
) -> tuple[float, Error]:
    """How far drift since the draws has moved the value, and the error of the model.

    That is from the fit, from what it misses, from assembled layers, and from that drift.

    Args:
        means: The terms' values at gain 1.
        change: The noise as it is now known, less that which the errors were drawn from.
    """
    circuit, observable, noise = outlook.circuit, outlook.observable, outlook.circuit.noise
    errors = [
        signal_error(misfits, _amplified_terms(outlook, responses), means),
        leakage_error(misfits, noise, observable),
        Error(sum(erased_shares(circuit, observable).values()) * observable.norm),
        Error.of("assembly", sum(_by_assembly(outlook, own) for own in responses)),
    ]
    listed = None
    if noise.parameters is not None:
        listed = _listed(outlook, responses)
        gradient = _gradient(outlook, responses, listed)
        others = misfit_directions(noise.parameters, misfits, True)
        errors.append(Error.of(FIT, np.r_[noise.parameters.factor @ gradient, others @ gradient]))
    shift, doubt = 0.0, 0.0
    if change.rates.any() or change.angles.any():
        shift, doubt = _by_drift(outlook, responses, change, listed)
    return shift, combined(*errors, Error(doubt))


def _amplified_terms(outlook: Outlook, responses: Sequence[Response]) -> Terms:
    """The terms, each with the factor that takes it from gain 1 to about its ideal value."""
    factors = sum(own.part.is_member * np.exp(own.decay) for own in responses)
    return Terms(outlook.observable.paulis, outlook.observable.coefficients * factors)


def _listed(outlook: Outlook, responses: Sequence[Response]) -> Gradient:
    """The part of the value that a rough list keeps, and its gradient."""
    parameters = outlook.circuit.noise.parameters
    assert parameters is not None
    if not responses:
        return Gradient(np.zeros(len(parameters.values)), 0.0)
    return sparse_gradient(outlook.circuit, _amplified_terms(outlook, responses))


def _gradient(outlook: Outlook, responses: Sequence[Response], listed: Gradient) -> np.ndarray:
    circuit, parameters = outlook.circuit, outlook.circuit.noise.parameters
    assert parameters is not None and listed.kept is not None
    gradient = listed.by_parameters.copy()
    listed_slope = -gradient @ _rates_among(parameters)
    whole = sum(abs(own.slope) for own in responses)
    for part, value, slope, _ in responses:
        # The list's findings are shared among the parts by their slopes.
        share = abs(slope) / whole if whole else 1 / len(responses)
        deep = (slope - share * listed_slope) / part.decay
        shallow = value - share * listed.kept - deep
        # No fit can tell some errors of the gates from errors of preparation and readout. Those
        # cancel along a whole path, so the rest is made of paths too: of ones without any gate.
        terms = outlook.observable.select(part.is_member)
        unmoved = np.zeros((len(part.paths.paulis), *terms.paulis.shape), dtype=np.uint8)
        unmoved[0] = terms.paulis
        weights = np.abs(terms.coefficients) / part.spectrum.bound
        gradient += deep * path_gradient(circuit, part.paths.paulis, part.paths.weights)
        gradient += shallow * path_gradient(circuit, unmoved, weights)
        gradient += (deep + shallow) * scrambled_gradient(
            circuit, Terms(terms.paulis, weights**0.5), 0
        )
    return gradient


@lru_cache(maxsize=2)
def _rates_among(parameters: Parameters) -> np.ndarray:
    """The parameters that grow with the gain, and 0 for the others."""
    is_rate = np.zeros(len(parameters.values), dtype=bool)
    for slot, span in zip(parameters.slots, parameters.spans, strict=True):
        is_rate[span] = [family(term) in _RATES for term in slot.terms]
    if parameters.fixed_spam is None:  # each site's first is its preparation error
        is_rate[parameters.spam_span].reshape(parameters.num_qubits, -1)[:, 0] = True
    return parameters.values * is_rate


def _by_layer(outlook: Outlook, by_moment: np.ndarray) -> np.ndarray:
    """Sums over the moments of the preparation and of each layer."""
    noise = outlook.circuit.noise
    sums = np.zeros((1 + len(noise.layers), *by_moment.shape[1:]))
    np.add.at(sums, [0, *(1 + layer for layer in noise.sequence)], by_moment)
    return sums


def _by_assembly(outlook: Outlook, response: Response) -> np.ndarray:
    """The shift from either of the errors that assembling layers may have made."""
    exposure = _by_layer(outlook, response.part.exposure)[1:, : outlook.circuit.num_qubits]
    # A Pauli other than I anticommutes with two of a site's three errors.
    visits = exposure[:, :, _ONE_SITE_ERRORS].sum(axis=2) / 2
    decays = sum(
        (doubt @ visits[k] for k, doubt in outlook.circuit.noise.doubts.items()), np.zeros(2)
    )
    return response.slope * decays / response.part.decay


def _by_drift(
    outlook: Outlook, responses: Sequence[Response], change: ErrorRates, listed: Gradient | None
) -> tuple[float, float]:
    """The value allows for the growth of its paths' mean decay. What that misses, and its doubt."""
    noise = outlook.circuit.noise
    rates = [by_moment(own, noise.sequence) for own in (error_rates(noise).rates, change.rates)]
    growths, spreads, turns = [], [], []
    for part, *_ in responses:
        now, added = (part.paths.decays(change.places, own) for own in rates)
        growths.append(part.paths.weights @ added / part.decay)
        # The paths that count may be unlike the mean, as far as single ones are.
        spreads.append(np.sqrt(part.paths.weights @ (added - growths[-1] * now) ** 2) / part.decay)
        # An angle that has moved since it was corrected turns a value either way at each gate.
        exposed = _by_layer(outlook, part.exposure[:, :, _ZZ] ** 2)[1:]
        turns.append(np.sqrt(np.sum(exposed * change.angles**2)))
    values, slopes = np.abs([(own.value, own.slope) for own in responses]).T
    of_paths = np.hypot(slopes @ spreads, values @ turns)
    if listed is None or listed.kept is None or noise.parameters is None:
        return 0.0, float(of_paths)
    # For the part of the value that a list keeps, it can be computed.
    growth = np.average(growths, weights=slopes + np.finfo(float).tiny)
    missed = _as_parameters(change, noise) - growth * _rates_among(noise.parameters)
    lost = min(abs(1 - listed.kept / (sum(own.value for own in responses) or 1)), 1)
    shift = float(listed.by_parameters @ missed)
    return shift, float(lost * np.hypot(shift, of_paths))


def _as_parameters(change: ErrorRates, noise: CircuitNoise) -> np.ndarray:
    """A change of the fitted parameters that would change the rates and angles so."""
    parameters, width = noise.parameters, noise.graph.num_sites
    assert parameters is not None
    index_of = change.place_indices()
    rates, angles = change.rates.copy(), change.angles.copy()
    values = np.zeros(len(parameters.values))
    for slot, span in zip(parameters.slots, parameters.spans, strict=True):
        if slot.layer not in noise.sources:
            continue
        layer = noise.sources.index(slot.layer)
        for index, term in enumerate(slot.terms, span.start):
            if term[0] != "S" and term != "H:ZZ":
                continue
            place = index_of[(*slot.sites_of(term), width)[:2]]
            first, second = map(LETTERS.index, f"{on_support(term)[2:]}I"[:2])
            table, key = angles, (layer, place)
            if term[0] == "S":
                table, key = rates[1 + layer], (place, 4 * first + second)
            values[index], table[key] = table[key], 0  # another slot may have the term too
    if parameters.fixed_spam is None:
        values[parameters.spam_span].reshape(width, -1)[:, 0] = rates[0, :width, _X]
    return values
