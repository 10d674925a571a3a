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

from ...channels.generators import family
from ...channels.parameters import Parameters
from ...channels.report import Misfit
from ...numerics.pauli_sums import Terms
from ..budget.covariance import FIT, Error, combined
from ..budget.misfits import leakage_error, misfit_directions, signal_error
from ..measurement.amplification import ErrorRates
from ..methods.erasure import erased_shares
from ..methods.gradients import Gradient, path_gradient, scrambled_gradient, sparse_gradient
from .outlook import Outlook, Part
from .rates import error_rates

_RATES = ("pauli", "relaxation", "dissipation")
# The errors X, Y and Z of a single site, and ZZ of a coupler, among a place's Paulis.
_ONE_SITE_ERRORS, _ZZ = [4, 8, 12], 15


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
) -> Error:
    """From the fit, from what it misses, from assembled layers, and from drift since the draws.

    Args:
        means: The terms' values at gain 1.
        change: The noise as it is now known, less that which the errors were drawn from.
    """
    noise = outlook.circuit.noise
    errors = [
        signal_error(misfits, _amplified_terms(outlook, responses), means),
        leakage_error(misfits, noise, outlook.observable),
        Error(
            sum(erased_shares(outlook.circuit, outlook.observable).values())
            * outlook.observable.norm
        ),
        Error.of("assembly", sum(_by_assembly(outlook, own) for own in responses)),
        Error(sum(_by_drift(outlook, own, change) for own in responses)),
    ]
    listed = None
    if noise.parameters is not None:
        listed = _listed(outlook, responses)
        gradient = _gradient(outlook, responses, listed)
        others = misfit_directions(noise.parameters, misfits, True)
        errors.append(Error.of(FIT, np.r_[noise.parameters.factor @ gradient, others @ gradient]))
    if change.angles.any():
        errors.append(_by_angles(outlook, responses, change, listed))
    return combined(*errors)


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
        by_rates = path_gradient(circuit, part.paths.paulis, part.paths.weights) / part.decay
        by_readout = scrambled_gradient(circuit, outlook.observable.select(part.is_member), 0.0)
        gradient += (slope - share * listed_slope) * by_rates
        gradient += (value - share * listed.kept) * by_readout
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


def _by_drift(outlook: Outlook, response: Response, change: ErrorRates) -> float:
    """A common growth of all rates is undone exactly.

    What each has changed beyond that is weighed by the paths' exposure, which may be wholly wrong.
    """
    exposure = _by_layer(outlook, response.part.exposure)
    now = error_rates(outlook.circuit.noise).rates
    grown = 2 * np.sum(exposure * change.rates) / response.part.decay
    decays = 2 * exposure * (change.rates - grown * now)
    return float(abs(response.slope) * np.linalg.norm(decays) / response.part.decay)


def _by_angles(
    outlook: Outlook, responses: Sequence[Response], change: ErrorRates, listed: Gradient | None
) -> Error:
    """The error from angles that have moved since they were corrected."""
    noise = outlook.circuit.noise
    shift, kept = 0.0, 0.0
    if listed is not None and noise.parameters is not None:
        kept = listed.kept or 0.0
        index_of = {tuple(place): k for k, place in enumerate(change.places.tolist())}
        for slot, span in zip(noise.parameters.slots, noise.parameters.spans, strict=True):
            if slot.layer in noise.sources and "H:ZZ" in slot.terms:
                moved = change.angles[noise.sources.index(slot.layer), index_of[slot.sites]]
                shift += moved * listed.by_parameters[span][slot.terms.index("H:ZZ")]
    # What the list lost may turn either way at each gate, as far as its paths are exposed there.
    squares = np.mean([own.part.exposure[:, :, _ZZ] ** 2 for own in responses], axis=0)
    turn = np.sqrt(np.sum(_by_layer(outlook, squares)[1:] * change.angles**2))
    return Error.of(
        "angles", np.array([shift, turn * (sum(own.value for own in responses) - kept)])
    )
