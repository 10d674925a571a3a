"""The error that a mitigated value inherits from the fitted noise model.

The value is a fixed function of the shots. So its error is the change in the measured terms'
expectation value when the device's parameters differ from the fitted ones.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...channels.report import Misfit
from ...numerics.pauli_sums import Terms
from ..methods import choice
from ..methods.gradients import Gradient, dense_gradient, scrambled_gradient, sparse_gradient
from ..observable.circuit_noise import CircuitNoise
from ..observable.modified import ModifiedObservable
from ..observable.noisy_circuit import NoisyCircuit
from .bias import needed_gain
from .covariance import DRAWS, FIT, Error, combined, normal_draws
from .misfits import leakage_error, misfit_directions, signal_error

# A standard deviation from this many draws is good to 10%; from the costlier 16, to 18%.
REPLICAS, NETWORK_REPLICAS = 48, 16
#: For planning, an exact gradient is the quicker up to this width. Others need a twirled circuit.
WIDEST_DENSE_GRADIENT = 6
# The standard errors by which a twirled replica is moved. A twirl turns an angle into a decay, and
# the fit knows the whole decay far better than the angle. Its covariance says so only to
# first order.
_TWIRLED_REACH = 0.2
# A truncated value that falls short understates its gradient, which is raised by up to this factor.
# A simulation that keeps still less says nothing of the rest, which is taken to be scrambled.
_MOST_SHORTFALL = 3.0
# Relative to the terms' norm, the probing tilt of a sparse gradient alone can move a value so much.
_VALUE_SLACK = 0.05

# The observables of one circuit share its replicas.
_REPLICAS: WeakKeyDictionary[NoisyCircuit, dict[Hashable, list[NoisyCircuit]]] = WeakKeyDictionary()


class _Signal(NamedTuple):
    """Some terms of a modified observable, their measured values, and their value together."""

    modified: ModifiedObservable
    terms: Terms
    means: np.ndarray
    value: float

    @property
    def decay(self) -> float:
        return float(np.log(max(needed_gain(self.modified), 1)))

    def unexplained(self, kept: float) -> float:
        """The part of the value that a simulation lost, if it lost nearly all."""
        is_lost = abs(self.value) > _MOST_SHORTFALL * abs(kept) + _VALUE_SLACK * self.terms.norm
        return self.value - kept if is_lost else 0.0


def model_error(
    circuit: NoisyCircuit,
    modified: ModifiedObservable,
    measured: np.ndarray,
    means: np.ndarray,
    misfits: tuple[Misfit, ...] = (),
) -> Error:
    """The model's share of the error: from the fit, from what it misses, and from assembly.

    Args:
        circuit: The circuit under the fitted model.
        modified: Its modified observable.
        measured: Which of the terms were measured.
        means: The measured values of all the terms.
        misfits: Those of the fit's report.
    """
    errors = [
        signal_error(misfits, modified.terms, means),
        leakage_error(misfits, circuit.noise, modified.observable),
        fit_error(circuit, modified, measured, means, misfits),
    ]
    signal = _signal(modified, measured, means)
    if signal.terms.paulis.any() and any(doubt.any() for doubt in circuit.noise.doubts.values()):
        shifts = _shifts(circuit, signal, "assembly", circuit.noise.doubted)
        errors.append(Error.of("assembly", shifts))
    return combined(*errors)


def fit_error(
    circuit: NoisyCircuit,
    modified: ModifiedObservable,
    measured: np.ndarray,
    means: np.ndarray,
    misfits: tuple[Misfit, ...] = (),
) -> Error:
    """The part of that from the parameters' covariance; 0 for a profile that was not fitted."""
    noise, signal = circuit.noise, _signal(modified, measured, means)
    if noise.parameters is None or not signal.terms.paulis.any():
        return Error()
    if (found := choice.gradient(circuit, modified.method, signal.terms)) is not None:
        gradient = _completed(found, circuit, signal)
        others = misfit_directions(noise.parameters, misfits, noise.twirls is not None)
        return Error.of(FIT, np.r_[noise.parameters.factor @ gradient, others @ gradient])
    count = REPLICAS if circuit.is_dense or circuit.is_rescaling else NETWORK_REPLICAS
    shifts = _shifts(circuit, signal, misfits, partial(_drawn_noise, noise, misfits, count))
    return Error.of(DRAWS, shifts / (_reach(noise) * np.sqrt(len(shifts))))


def own_gradient(circuit: NoisyCircuit, modified: ModifiedObservable) -> np.ndarray:
    """The gradient of a value's own terms by the parameters, before any shot is taken."""
    assert circuit.noise.parameters is not None
    terms = modified.terms.select(modified.is_own)
    if not terms.paulis.any():
        return np.zeros(len(circuit.noise.parameters.values))
    if circuit.num_qubits <= WIDEST_DENSE_GRADIENT:
        return dense_gradient(circuit, terms).by_parameters
    value = modified.own_value
    if modified.truncation.gain_bound is not None:
        # What the map lost may carry as large a share of the value.
        hidden = modified.truncation.lost * terms.norm / needed_gain(modified)
        value = np.copysign(max(abs(value), hidden), value)
    signal = _Signal(modified, terms, np.zeros(0), value)
    return _completed(sparse_gradient(circuit, terms), circuit, signal)


def _signal(modified: ModifiedObservable, measured: np.ndarray, means: np.ndarray) -> _Signal:
    expected = modified.prediction.means
    if expected is None or modified.truncation.gain_bound is not None:
        expected = means
    terms = modified.terms.select(measured)
    return _Signal(modified, terms, means[measured], terms.coefficients @ expected[measured])


def _completed(gradient: Gradient, circuit: NoisyCircuit, signal: _Signal) -> np.ndarray:
    """A gradient, with an allowance for the part of the value that its truncation lost."""
    by_parameters, kept = gradient
    if kept is None:
        return by_parameters
    if lost := signal.unexplained(kept):
        return by_parameters + lost * scrambled_gradient(circuit, signal.terms, signal.decay)
    shortfall = abs(signal.value) / (abs(kept) + _VALUE_SLACK * signal.terms.norm)
    return by_parameters * float(np.clip(shortfall, 1, _MOST_SHORTFALL))


def _shifts(
    circuit: NoisyCircuit, signal: _Signal, key: Hashable, noises: Callable[[], list[CircuitNoise]]
) -> np.ndarray:
    """How the value moves from the first of some noise models to each of the others."""
    known = _REPLICAS.setdefault(circuit, {})
    if key not in known:
        known[key] = [NoisyCircuit(each, circuit.sheets, circuit.options) for each in noises()]
    modified, terms, means, _ = signal
    values = np.array(
        [
            choice.simulator(own, modified.method).value(own, modified.observable, terms, means)
            for own in known[key]
        ]
    )
    if not (circuit.is_dense or circuit.is_rescaling) and (lost := signal.unexplained(values[0])):
        cones = (replica.fidelities_in_cone(terms) for replica in known[key])
        decays = np.array([-sum(np.log(own.mean()) for own in cone) for cone in cones])
        values -= lost * decays * (signal.decay / decays[0] if decays[0] > signal.decay else 1)
    return values[1:] - values[0]


@lru_cache(maxsize=2)
def _drawn_noise(
    noise: CircuitNoise, misfits: tuple[Misfit, ...], count: int
) -> list[CircuitNoise]:
    """The fitted model and then draws around it."""
    fitted = noise.parameters
    assert fitted is not None
    others = misfit_directions(fitted, misfits, noise.twirls is not None)
    rank = len(fitted.factor)
    draws = _reach(noise) * normal_draws(count, rank, rank + len(others))
    shifts = draws[:, :rank] @ fitted.factor + draws[:, rank:] @ others
    moved = [replace(fitted, values=fitted.values + shift) for shift in shifts]
    return [noise.replica(own) for own in (fitted, *moved)]


def _reach(noise: CircuitNoise) -> float:
    return 1.0 if noise.twirls is None else _TWIRLED_REACH
