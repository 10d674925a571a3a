"""The whole outcome distribution of one setting."""

from functools import reduce

import numpy as np
from qiskit import QuantumCircuit

from ..errors import TNNoiseError
from ..numerics.bricks import apply_dense
from .channel import Channel
from .layer import layer_bricks

MAX_PROBABILITY_QUBITS = 20
# Noise within a layer has a large bond, and a short chain's whole Pauli vector is far smaller.
_MAX_DENSE_QUBITS = 8


def outcome_probabilities(
    states: np.ndarray, layer: QuantumCircuit, channel: Channel, effects: np.ndarray
) -> np.ndarray:
    """Probabilities with site 0 least significant, from states (n, 4) and effects (n, 2, 4).

    Index legend: l, r, m, n are bonds; o, i are Pauli indices; z is an outcome.
    """
    if len(states) > MAX_PROBABILITY_QUBITS:
        raise TNNoiseError(
            f"A whole distribution is limited to {MAX_PROBABILITY_QUBITS} qubits, and this chain "
            f"has {len(states)}. Draw shots with qiskit_tn_noise.simulation instead."
        )
    if channel.bricks is not None and len(states) <= _MAX_DENSE_QUBITS:
        vector = apply_dense([*layer_bricks(layer), *channel.bricks], reduce(np.kron, states))
        vector = vector[:, None]  # sites still to measure, outcomes so far
        for effect in effects[::-1]:
            vector = vector.reshape(-1, 4, vector.shape[-1])
            vector = (effect @ vector).swapaxes(1, 2).reshape(len(vector), -1)
        return np.maximum(vector, 0).ravel()
    sites = []
    for state, noise, effect in zip(
        _evolve(states, layer), channel.to_arrays(), effects, strict=True
    ):
        site = np.einsum("zo,loir,min->zlmrn", effect, noise, state, optimize=True)
        sites.append(site.reshape(2, len(noise) * len(state), -1))
    # Meeting in the middle keeps the intermediates at the square root of the result's size.
    middle = len(sites) // 2
    left, right = np.ones((1, 1)), np.ones((1, 1))
    for site in sites[:middle]:
        left = (left @ site).reshape(-1, site.shape[2])
    for site in reversed(sites[middle:]):
        right = np.einsum("zlr,kr->kzl", site, right).reshape(-1, site.shape[1])
    return np.maximum(right @ left.T, 0).ravel()


def _evolve(states: np.ndarray, layer: QuantumCircuit) -> list[np.ndarray]:
    """The product state after the ideal layer, as an exact MPS of ``(left, 4, right)``."""
    tensors = [state.reshape(1, 4, 1) for state in states]
    for brick in layer_bricks(layer):
        site = brick.site
        if brick.width == 1:
            tensors[site] = brick.ptm @ tensors[site]
            continue
        left, right = len(tensors[site]), tensors[site + 1].shape[2]
        pair = brick.ptm @ np.tensordot(tensors[site], tensors[site + 1], 1).reshape(
            left, 16, right
        )
        u, s, vt = np.linalg.svd(pair.reshape(left * 4, -1), full_matrices=False)
        kept = s > 1e-14 * s[0]
        tensors[site] = u[:, kept].reshape(left, 4, -1)
        tensors[site + 1] = (s[kept, None] * vt[kept]).reshape(-1, 4, right)
    return tensors
