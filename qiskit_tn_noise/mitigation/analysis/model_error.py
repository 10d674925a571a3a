"""The error that a mitigated value inherits from the fitted noise model.

The value is a fixed function of the shots. So its error is the change in the measured terms'
expectation value when the device's parameters differ from the fitted ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from ...channels.parameters import Parameters
from ...numerics import dense
from ...numerics.bricks import Brick, merge, on_each_site
from ...numerics.pauli import pauli_places
from ...numerics.pauli_sums import Terms
from ..observable import clifford, networks
from ..observable.circuit_noise import CircuitNoise
from ..observable.modified import Modified, NoisyCircuit
from ..observable.noisy_steps import are_weak

# A standard deviation from this many draws is good to 10%; from the costlier 16, to 18%.
REPLICAS, NETWORK_REPLICAS = 48, 16

# The observables of one circuit share its replicas.
_REPLICA_CIRCUITS: WeakKeyDictionary[NoisyCircuit, list[NoisyCircuit]] = WeakKeyDictionary()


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
    differentiable = not noise.num_assembled and (
        noise.twirls is None or are_weak(_slot_bricks(parameters))
    )
    if (
        circuit.is_dense
        and differentiable
        and (circuit.num_qubits <= 8 or not circuit.is_rescaling)
    ):
        return _by_gradient(circuit, parameters, terms)
    if circuit not in _REPLICA_CIRCUITS:
        count = REPLICAS if circuit.is_dense or circuit.is_rescaling else NETWORK_REPLICAS
        _REPLICA_CIRCUITS[circuit] = [
            NoisyCircuit(each, circuit.sheets, circuit.options) for each in _replicas(noise, count)
        ]
    center, *others = (
        _replica_value(replica, modified, terms, means) for replica in _REPLICA_CIRCUITS[circuit]
    )
    return float(np.sqrt(np.mean((np.array(others) - center) ** 2)))


@lru_cache(maxsize=2)
def _slot_bricks(parameters: Parameters) -> list[Brick]:
    return parameters.bricks()


@lru_cache(maxsize=2)
def _replicas(noise: CircuitNoise, count: int) -> list[CircuitNoise]:
    """The fitted model and then draws around it, the same on every call."""
    parameters = noise.parameters
    rng = np.random.default_rng(0)
    assert parameters is not None
    return [noise.replica(p) for p in (parameters, *(parameters.draw(rng) for _ in range(count)))]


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
    if modified.method != "mpo" or modified.expected is not None:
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


def _by_gradient(circuit: NoisyCircuit, parameters: Parameters, terms: Terms) -> float:
    noise = circuit.noise
    sites = range(circuit.num_qubits)
    own = list(_slot_bricks(parameters))
    masks = [np.ones_like(brick.ptm) for brick in own]
    slots = [
        [k for k, slot in enumerate(parameters.slots) if slot.layer == source]
        for source in noise.sources
    ]
    for twirl, indices in zip(noise.twirls or (), slots, strict=False):
        for k in indices:
            masks[k] = twirl.mask(own[k].sites)
            own[k] = Brick(own[k].sites, own[k].ptm * masks[k])
    preparation = len(own) + np.array(sites)
    readout = preparation + len(sites)
    own += [*noise.preparation(), *on_each_site(noise.readout.axes)]
    program: list[Brick | int] = preparation.tolist()
    for sheet, layer in zip(circuit.sheets, noise.sequence, strict=False):
        program += [*merge([*on_each_site(sheet), *noise.gates[layer]]), *slots[layer]]
    program += [*on_each_site(circuit.sheets[-1]), *readout.tolist()]

    gradients = _gradients(program, own, terms)
    by_sign = np.array([gradients[k][1:] for k in readout]) / noise.readout.scales[:, 1:, None]
    return parameters.std_of(
        [gradient * mask for gradient, mask in zip(gradients, masks, strict=False)],
        np.stack([by_sign, -by_sign], axis=2),
        np.array([-2 * np.trace(gradients[k][1:, 1:]) for k in preparation]),
    )


def _gradients(
    program: Sequence[Brick | int], varied: Sequence[Brick], terms: Terms
) -> list[np.ndarray]:
    """The gradient of the terms' value by each ``varied`` brick; the program has their indices."""
    resolved = [varied[entry] if isinstance(entry, int) else entry for entry in program]
    state = dense.evolve(resolved, dense.ground_state(terms.paulis.shape[1]))
    effect = terms.to_vector()
    gradients = [np.zeros_like(brick.ptm) for brick in varied]
    for entry, (sites, ptm) in zip(reversed(program), reversed(resolved), strict=True):
        # Undoing each brick spares the memory of a stored state for every one.
        state = dense.apply(np.linalg.inv(ptm), sites, state)
        if isinstance(entry, int):
            gradients[entry] += dense.outer(effect, state, sites)
        effect = dense.apply(ptm.T, sites, effect)
    return gradients
