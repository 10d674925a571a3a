"""The one place that chooses among the methods."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...errors import TNNoiseError
from ...numerics.bricks import SingularNoise
from ...numerics.graph import are_along_chain
from ...numerics.pauli_sums import Terms
from ..observable import vectors
from ..observable.dead_places import DeadPlaces
from ..observable.modified import ModifiedObservable, Prediction
from ..observable.noisy_circuit import NoisyCircuit
from . import sparse
from .correlations import correlations
from .dense import DenseMethod
from .erasure import erased_shares
from .gradients import Gradient
from .interface import Method
from .mpo import MPOMethod
from .mps import MPSMethod
from .rescaling import RescalingMethod
from .sparse import SparseMethod

_BY_NAME = {method.name: method for method in (SparseMethod(), MPSMethod(), MPOMethod())}
# On a chain, sparse Paulis get this share of their room before the tensor trains take over.
_SHARE_ON_A_CHAIN = 1 / 16
# An MPS that loses this share of the evolved observable is no use where an MPO can be tried.
_GIVE_UP = 0.02
# A value is dead if more of its norm than this is erased. A smaller part counts in its error.
_MOST_ERASED = 0.01
# No number of shots makes up for a map that amplifies by this much.
_HOPELESS_GAIN = 1e12
# A rough simulation that loses more of the squared norm than this says little about the state.
_MOST_LOST_TO_SIMULATE = 0.3
# Beyond this width, a Clifford circuit's gradient is quicker on sparse Paulis.
_WIDEST_DENSE_CLIFFORD = 8


class NoMapFits(TNNoiseError):
    """No method that may be used gives a map within its limits."""


def modify(
    circuit: NoisyCircuit,
    observable: Terms,
    basis: np.ndarray | None = None,
    *,
    is_rough: bool = False,
) -> ModifiedObservable:
    """The modified observable. With ``basis``, the list favours the terms that it sees.

    A rough one is not checked by an exact method, even where one applies.
    A value that depends on a dead place is marked, and left to the caller to refuse.
    """
    unchanged = ModifiedObservable(observable, observable, 0.0, RescalingMethod())
    if not observable.paulis.any():
        return replace(unchanged, prediction=Prediction(np.ones(1)))
    support = np.flatnonzero(observable.paulis.any(axis=0))
    is_blind = circuit.noise.readout.is_blind
    blind = frozenset(support[is_blind[support]].tolist())
    hopeless = replace(unchanged, dead=DeadPlaces(faded=frozenset(support.tolist())))
    try:
        shares = erased_shares(circuit, observable)
        erasing = frozenset(sites for sites, share in shares.items() if share > _MOST_ERASED)
        if erasing or blind:
            return replace(unchanged, dead=DeadPlaces(erasing, blind))
        with np.errstate(over="raise", divide="ignore", invalid="ignore"):
            found = _best_map(circuit, observable, basis, is_rough)
            if not found.terms.norm < _HOPELESS_GAIN * observable.norm:
                return hopeless
    except SingularNoise as error:  # in a tensor network, which has no parts to spare
        return replace(unchanged, dead=DeadPlaces(frozenset([tuple(error.sites)]), blind))
    except (FloatingPointError, OverflowError):
        return hopeless
    known_error = found.truncation.known_error + sum(shares.values()) * found.terms.norm
    found = replace(found, truncation=found.truncation._replace(known_error=known_error))
    return found.without(np.asarray(found.terms.paulis[:, is_blind].any(axis=1)))


def _best_map(
    circuit: NoisyCircuit, observable: Terms, basis: np.ndarray | None, is_rough: bool
) -> ModifiedObservable:
    """The first map that settles, or else the one that came nearest."""
    attempts = []
    for method in _candidates(circuit):
        if (found := method.modify(circuit, observable, basis)) is not None:
            attempts.append(found)
            if found.settled:
                break
    if not attempts:
        raise NoMapFits(sparse.why_not(circuit))
    best = min(attempts, key=lambda found: found.truncation.change)
    if isinstance(best.method, DenseMethod):
        return best
    if is_rough or (exact := exact_method(circuit)) is None:
        return _estimated(circuit, best)
    if best.method != exact:
        best = _checked(circuit, best, exact)
    means_of = partial(exact.means, circuit)
    return replace(best, correlations=correlations(best.terms, circuit.noise.readout, means_of))


def _candidates(circuit: NoisyCircuit) -> Iterator[Method]:
    """The methods to try, from the quickest."""
    options, noise = circuit.options, circuit.noise
    if options.method != "auto":
        yield _BY_NAME[options.method]
        return
    if circuit.is_rescaling:
        yield RescalingMethod()
    yield DenseMethod(width=vectors.WIDEST_DENSE_OBSERVABLE)
    has_chain_of_gates = all(are_along_chain(g.sites for g in own.bricks) for own in noise.layers)
    if noise.is_local:
        is_chain = has_chain_of_gates and all(own.is_chain for own in noise.channels_as_run)
        yield SparseMethod(share=_SHARE_ON_A_CHAIN if is_chain else 1)
        if not is_chain:
            yield DenseMethod.as_last_resort(options.max_memory)
    if has_chain_of_gates or not noise.is_local:
        yield MPSMethod(give_up=_GIVE_UP)
        yield MPOMethod()


def exact_method(circuit: NoisyCircuit) -> RescalingMethod | DenseMethod | None:
    """The method that simulates the whole noisy circuit without error, if one does."""
    if circuit.is_rescaling:
        return RescalingMethod()
    return DenseMethod() if circuit.is_dense else None


def _checked(
    circuit: NoisyCircuit, found: ModifiedObservable, exact: RescalingMethod | DenseMethod
) -> ModifiedObservable:
    """The result of a method that was asked for by name, with what an exact one knows of it."""
    means = exact.means(circuit, found.terms)
    ideal, unlisted_value = exact.compare(circuit, found)
    error = abs(float(found.terms.coefficients @ means + unlisted_value - ideal))
    truncation = found.truncation._replace(lost=0.0, gain_of_lost=None, known_error=error)
    if truncation.limit == "tolerance":  # it was in doubt, and now is known
        truncation = truncation._replace(limit=None)
    if error > 2 * circuit.options.tolerance * found.terms.norm:
        truncation = truncation._replace(limit=truncation.limit or "tolerance")
    if truncation.limit is not None:  # how the value moved would only blur what is known
        truncation = truncation._replace(coarser=())
    prediction = found.prediction._replace(means=means, unlisted_value=unlisted_value)
    return replace(found, truncation=truncation, prediction=prediction)


def _estimated(circuit: NoisyCircuit, found: ModifiedObservable) -> ModifiedObservable:
    """A result that no exact method can check, with what can be said of it all the same."""
    truncation = found.truncation
    if not found.settled:
        least = np.prod([own.min() for own in circuit.fidelities_in_cone(found.observable)])
        truncation = truncation._replace(gain_bound=1 / max(float(least), 1 / _HOPELESS_GAIN))
    factors = correlations(
        found.terms,
        circuit.noise.readout,
        partial(sparse.rough_means, circuit),
        is_rough=True,
        is_unknown=lambda: (
            not (found.settled and found.prediction.means is not None)
            and sparse.rough_loss(circuit, found.observable) > _MOST_LOST_TO_SIMULATE
        ),
    )
    return replace(found, truncation=truncation, correlations=factors)


def simulator(circuit: NoisyCircuit, method: Method) -> Method:
    """The quickest way to values in a circuit whose map came from ``method``."""
    choices = (exact_method(circuit), method, SparseMethod(), MPSMethod())
    return next(own for own in choices if own is not None and own.applies(circuit))


def gradient(circuit: NoisyCircuit, method: Method, terms: Terms) -> Gradient | None:
    """The quickest gradient of terms from ``method``, or None where replicas must serve."""
    is_narrow = circuit.num_qubits <= _WIDEST_DENSE_CLIFFORD
    if circuit.is_dense and (is_narrow or not circuit.is_rescaling):
        method = DenseMethod()
    elif not method.applies(circuit):
        method = SparseMethod()
    return method.gradient(circuit, terms)
