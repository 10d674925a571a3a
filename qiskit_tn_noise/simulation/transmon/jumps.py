"""Rare events, which change the state of one shot: one lane of ``(states, 2, LANES)``.

States are not kept normalized. A leaked qubit is held in 1, and is marked in ``leaked``.
"""

import numpy as np
from numba import njit

from .noise import DEPHASE, DEPOLARIZE, LEAK, RELAX, SEEP

compiled = njit(cache=True, nogil=True, error_model="numpy")


@compiled
def jump(
    state: np.ndarray,
    leaked: np.ndarray,
    lane: int,
    event: np.ndarray,
    zz_phases: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Carry out a row of ``Noise.jumps``, before its node, whose ZZ gives ``zz_phases``."""
    kind = event[1]
    site = event[2]
    partner = event[3]
    mask = 1 << site
    if kind == SEEP:
        leaked[lane] &= ~mask
    elif kind == DEPOLARIZE:
        in_use = (mask | 1 << partner) & ~leaked[lane]
        flipped = int(rng.random() * len(state)) & in_use
        signed = int(rng.random() * len(state)) & in_use
        _pauli(state, lane, flipped, signed)
    elif kind == RELAX:
        excited = _normalize(state, lane, mask)
        if not leaked[lane] & mask and rng.random() < excited:
            _relax(state, lane, mask, zz_phases)
    elif leaked[lane] & mask:
        return
    elif kind == DEPHASE:
        _pauli(state, lane, 0, mask)
    elif kind == LEAK:
        # The environment learns the qubit's state.
        if rng.random() >= _normalize(state, lane, mask):
            _pauli(state, lane, mask, 0)
        for index in range(len(state)):
            if not index & mask:
                _set(state, index, lane, 0j)
        _normalize(state, lane, mask)
        leaked[lane] |= mask


@compiled
def _get(state: np.ndarray, index: int, lane: int) -> complex:
    return complex(state[index, 0, lane], state[index, 1, lane])


@compiled
def _set(state: np.ndarray, index: int, lane: int, amplitude: complex) -> None:
    state[index, 0, lane] = amplitude.real
    state[index, 1, lane] = amplitude.imag


@compiled
def _normalize(state: np.ndarray, lane: int, mask: int) -> float:
    """Normalize, and return the probability that the qubit ``mask`` is excited."""
    total = 0.0
    excited = 0.0
    for index in range(len(state)):
        weight = state[index, 0, lane] ** 2 + state[index, 1, lane] ** 2
        total += weight
        excited += weight if index & mask else 0.0
    scale = np.float32(1 / np.sqrt(total))
    for index in range(len(state)):
        state[index, 0, lane] *= scale
        state[index, 1, lane] *= scale
    return excited / total


@compiled
def _relax(state: np.ndarray, lane: int, mask: int, zz_phases: np.ndarray) -> None:
    for index in range(len(state)):
        if index & mask:
            # On average the qubit decays halfway through the node, so half of its ZZ has acted.
            half = 1 + zz_phases[index] * np.conj(zz_phases[index ^ mask])
            half /= np.sqrt(half.real**2 + half.imag**2)
            _set(state, index ^ mask, lane, half * _get(state, index, lane))
            _set(state, index, lane, 0j)
    _normalize(state, lane, mask)


@compiled
def _pauli(state: np.ndarray, lane: int, flipped: int, signed: int) -> None:
    """Z on the at most two qubits in ``signed``, then X on those in ``flipped``."""
    for index in range(len(state)):
        excited = index & signed
        if excited and not excited & (excited - 1):
            _set(state, index, lane, -_get(state, index, lane))
    for index in range(len(state)):
        if index < index ^ flipped:
            amplitude = _get(state, index, lane)
            _set(state, index, lane, _get(state, index ^ flipped, lane))
            _set(state, index ^ flipped, lane, amplitude)
