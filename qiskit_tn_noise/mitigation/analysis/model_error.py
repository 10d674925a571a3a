"""The error that a mitigated value inherits from the fitted noise model.

The value is a fixed function of the shots. So its error is the change in the measured terms'
expectation value when the device's parameters differ from the fitted ones.
"""

from __future__ import annotations

from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from ...channels.parameters import Parameters
from ...numerics.bricks import are_weak
from ...numerics.pauli import pauli_places
from ...numerics.pauli_sums import Terms
from ..observable import clifford, networks, sparse
from ..observable.circuit_noise import CircuitNoise
from ..observable.modified import Modified
from ..observable.noisy_circuit import NoisyCircuit
from .gradients import dense_gradient, slot_bricks, sparse_gradient

# A standard deviation from this many draws is good to 10%; from the costlier 16, to 18%.
REPLICAS, NETWORK_REPLICAS = 48, 16
# The standard errors by which a twirled replica is moved. A twirl turns an angle into a decay, and
# the fit knows the whole decay far better than the angle. Its covariance says so only to
# first order.
_TWIRLED_REACH = 0.2

# The observables of one circuit share its replicas.
_REPLICA_CIRCUITS: WeakKeyDictionary[NoisyCircuit, list[NoisyCircuit]] = WeakKeyDictionary()
_DOUBTED_CIRCUITS: WeakKeyDictionary[NoisyCircuit, list[NoisyCircuit]] = WeakKeyDictionary()


def model_std(
    circuit: NoisyCircuit, modified: Modified, measured: np.ndarray, means: np.ndarray
) -> float:
    """The model's share of the error; 0 for a profile that was not fitted.

    Args:
        circuit: The circuit under the fitted model.
        modified: Its modified observable.
        measured: Which of the terms were measured.
        means: Their measured values.
    """
    noise = circuit.noise
    terms = modified.terms.select(measured)
    parameters = noise.parameters
    if parameters is None or not terms.paulis.any():
        return 0.0
    is_weak = noise.twirls is None or are_weak(slot_bricks(parameters))
    is_dense_quicker = circuit.is_dense and (circuit.num_qubits <= 8 or not circuit.is_rescaling)
    if is_dense_quicker:
        if is_weak and not noise.num_assembled:
            return _std(parameters, dense_gradient(circuit, parameters, terms))
    elif is_weak and noise.twirls is not None and modified.method not in ("mps", "mpo"):
        expected = means if modified.expected is None else modified.expected[measured]
        value = terms.coefficients @ expected
        return _std(parameters, sparse_gradient(circuit, parameters, terms, value))
    if circuit not in _REPLICA_CIRCUITS:
        count = REPLICAS if circuit.is_dense or circuit.is_rescaling else NETWORK_REPLICAS
        _REPLICA_CIRCUITS[circuit] = [
            NoisyCircuit(each, circuit.sheets, circuit.options) for each in _replicas(noise, count)
        ]
    center, *others = (
        _replica_value(replica, modified, terms, means) for replica in _REPLICA_CIRCUITS[circuit]
    )
    return float(np.sqrt(np.mean((np.array(others) - center) ** 2))) / _reach(noise)


def _std(parameters: Parameters, gradient: np.ndarray) -> float:
    return float(np.linalg.norm(parameters.factor @ gradient))


def assembly_error(
    circuit: NoisyCircuit, modified: Modified, measured: np.ndarray, means: np.ndarray
) -> float:
    """The bias to allow for where layers were assembled. The arguments are as above."""
    terms = modified.terms.select(measured)
    if not terms.paulis.any() or not any(doubt.any() for doubt in circuit.noise.doubts.values()):
        return 0.0
    if circuit not in _DOUBTED_CIRCUITS:
        _DOUBTED_CIRCUITS[circuit] = [
            NoisyCircuit(each, circuit.sheets, circuit.options) for each in circuit.noise.doubted()
        ]
    center, *others = (
        _replica_value(replica, modified, terms, means) for replica in _DOUBTED_CIRCUITS[circuit]
    )
    return float(np.linalg.norm(np.array(others) - center))


@lru_cache(maxsize=2)
def _replicas(noise: CircuitNoise, count: int) -> list[CircuitNoise]:
    """The fitted model and then draws around it, the same on every call."""
    parameters = noise.parameters
    rng = np.random.default_rng(0)
    assert parameters is not None
    draws = [parameters.draw(rng, _reach(noise)) for _ in range(count)]
    return [noise.replica(own) for own in (parameters, *draws)]


def _reach(noise: CircuitNoise) -> float:
    return 1.0 if noise.twirls is None else _TWIRLED_REACH


def _replica_value(
    replica: NoisyCircuit, modified: Modified, terms: Terms, means: np.ndarray
) -> float:
    """A number that moves with the replica's parameters as the mitigated value would."""
    if replica.is_rescaling:
        seen = _through_detectors(terms, replica.noise.readout.axes, modified.observable)
        signs, factors = clifford.trace_back(replica.body, seen.paulis)
        return float(seen.coefficients @ (signs * factors))
    if replica.is_dense:
        return float(terms.coefficients @ replica.state[pauli_places(terms.paulis)])
    if modified.method not in ("mps", "mpo") and replica.stages is not None:
        return sparse.rough_value(replica.stages, terms, replica.options)
    if modified.method != "mpo":
        return networks.noisy_value(replica.steps, terms, max(16, modified.bond // 4))
    # The circuit cannot be simulated. Mitigating the same shots with the replica serves as well.
    train = networks.middle_out(replica.steps, modified.observable, min(16, modified.bond))
    return float(train.coefficients(terms.paulis) @ means)


def _through_detectors(terms: Terms, axes: np.ndarray, observable: Terms) -> Terms:
    """The Paulis that detectors with ``axes`` really read, to first order in their errors."""
    main = terms.select(np.argsort(-np.abs(terms.coefficients))[: len(observable.paulis)])
    rows, sites = np.nonzero(main.paulis)
    shifts = (axes - np.eye(4))[sites, main.paulis[rows, sites]]
    moved = np.repeat(main.paulis[rows], 4, axis=0)
    moved[np.arange(len(moved)), np.repeat(sites, 4)] = np.tile(np.arange(4), len(rows))
    return Terms(
        np.concatenate([terms.paulis, moved]),
        np.concatenate([terms.coefficients, (main.coefficients[rows, None] * shifts).ravel()]),
    )
