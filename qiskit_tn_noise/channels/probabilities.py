"""The whole outcome distribution of one setting."""

import numpy as np

from ..errors import TNNoiseError
from ..layers import Layer
from ..numerics import dense
from ..numerics.graph import are_along_chain
from ..numerics.mps import evolving_products
from .channel import Channel

# A million outcomes, beyond which shots are the practical form.
MAX_PROBABILITY_QUBITS = 20
# Noise within a layer has a large bond, and a short chain's whole Pauli vector is far smaller.
_WIDEST_BY_VECTOR = 8
# Off a chain an MPO is not exact, so the vector is used for as long as it fits: 0.5 GB here.
_WIDEST_GRAPH_BY_VECTOR = 13


def outcome_probabilities(
    states: np.ndarray, layer: Layer, channel: Channel, effects: np.ndarray
) -> np.ndarray:
    """Probabilities with site 0 least significant, from states (n, 4) and effects (n, 2, 4).

    Index legend: l, r, m, n are bonds; o, i are Pauli indices; z is an outcome.
    """
    if len(states) > MAX_PROBABILITY_QUBITS:
        raise TNNoiseError(
            f"A whole distribution is limited to {MAX_PROBABILITY_QUBITS} qubits, and this profile "
            f"has {len(states)}. Draw shots with qiskit_tn_noise.simulation instead."
        )
    gates = layer.bricks
    is_chain = channel.is_chain and are_along_chain(gate.sites for gate in gates)
    widest = _WIDEST_BY_VECTOR if is_chain else _WIDEST_GRAPH_BY_VECTOR
    if channel.bricks is not None and len(states) <= widest:
        vector = dense.evolve([*gates, *channel.bricks], dense.product_state(states))
        return np.maximum(dense.probabilities(effects, vector), 0)
    *_, evolved = evolving_products(states[None], gates)
    sites = []
    for (state,), noise, effect in zip(evolved, channel.to_arrays(), effects, strict=True):
        site = np.einsum("zo,loir,min->zlmrn", effect, noise, state, optimize=True)
        sites.append(site.reshape(2, len(noise) * len(state), -1))
    # Meeting in the middle keeps the intermediates at the square root of the result's size.
    middle = len(sites) // 2
    left = np.ones((1, 1))
    right = np.ones((1, 1))
    for site in sites[:middle]:
        left = (left @ site).reshape(-1, site.shape[2])
    for site in reversed(sites[middle:]):
        right = np.einsum("zlr,kr->kzl", site, right).reshape(-1, site.shape[1])
    return np.maximum(right @ left.T, 0).ravel()
