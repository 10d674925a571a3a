"""Random paths of an observable's Paulis back through the ideal circuit.

A value is a sum over Pauli paths, each of which twirled noise shrinks by ``exp(-decay)``. Here a
few hundred are drawn by their squared amplitudes, which takes no time at any width. That is exact
for Clifford circuits and close for mirror circuits. Elsewhere interference keeps an observable
narrower than its paths, so their decay is an upper estimate.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.bricks import Brick
from ...numerics.pauli import pauli_places, paulis_at
from ...numerics.pauli_sums import Terms
from ..observable.circuit_noise import CircuitNoise
from ..observable.noisy_circuit import NoisyCircuit
from .rates import ANTICOMMUTES

# They give a mean decay to a few percent. A long sum gets fewer for each term.
_FEWEST_PATHS = 256
_PATHS_OF_A_TERM = 8
_MOST_PATHS = 2048


class Paths(NamedTuple):
    """Some paths of an observable.

    Attributes:
        paulis: Shape ``(moments, paths, sites + 1)``. The last site stands for none, and holds I.
        term: The term that each path starts from.
        weights: Each path's share of the sum of the coefficients' sizes.
    """

    paulis: np.ndarray
    term: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, circuit: NoisyCircuit, observable: Terms) -> Paths:
        rng = np.random.default_rng(0)
        count = len(observable.paulis)
        each = max(-(-_FEWEST_PATHS // count), min(_PATHS_OF_A_TERM, _MOST_PATHS // count), 1)
        term = np.repeat(np.arange(count), each)
        current = observable.paulis[term].astype(np.uint8)
        layers = [circuit.noise.layers[index] for index in circuit.noise.sequence]
        paulis = np.zeros((len(layers) + 1, len(term), circuit.num_qubits + 1), dtype=np.uint8)
        sites = np.arange(circuit.num_qubits)
        for moment in reversed(range(len(paulis))):
            current = _drawn(np.cumsum(circuit.sheets[moment] ** 2, axis=2)[sites, current], rng)
            paulis[moment, :, :-1] = current
            for brick in reversed(layers[moment - 1].bricks) if moment else ():
                _step_back(current, brick, rng)
        sizes = np.abs(observable.coefficients)[term]
        return cls(paulis, term, sizes / (sizes.sum() or 1))

    @property
    def are_certain(self) -> bool:
        """Whether each term has just one path, as in a Clifford circuit."""
        is_same_term = np.diff(self.term) == 0
        return bool(is_same_term.any() and not np.diff(self.paulis, axis=1)[:, is_same_term].any())

    def of_terms(self, is_chosen: np.ndarray) -> Paths:
        own = is_chosen[self.term]
        weights = self.weights[own]
        return Paths(self.paulis[:, own], self.term[own], weights / (weights.sum() or 1))

    def decays(self, places: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Each path's, for the rates ``(moments, places, 16)``."""
        by_pauli = 2 * rates @ ANTICOMMUTES
        columns = np.arange(len(places))
        pairs = zip(by_pauli, self._on(places), strict=True)
        return np.sum([table[columns, paulis].sum(axis=1) for table, paulis in pairs], axis=0)

    def exposure(self, places: np.ndarray) -> np.ndarray:
        """The share of the paths whose sign each error flips, ``(moments, places, 16)``."""
        offsets = 16 * np.arange(len(places))
        weights = np.repeat(self.weights, len(places))
        shares = [
            np.bincount((paulis + offsets).ravel(), weights, 16 * len(places))
            for paulis in self._on(places)
        ]
        return np.reshape(shares, (-1, len(places), 16)) @ ANTICOMMUTES

    def _on(self, places: np.ndarray) -> np.ndarray:
        return 4 * self.paulis[:, :, places[:, 0]] + self.paulis[:, :, places[:, 1]]


def light_cone(noise: CircuitNoise, observables: Sequence[Terms], places: np.ndarray) -> np.ndarray:
    """Whether errors at each ``(moment, place)`` can reach any of the observables."""
    sites = np.any([own.paulis.any(axis=0) for own in observables], axis=0)
    reached = np.append(sites, False)
    cone = [reached[places].any(axis=1)]
    for index in reversed(noise.sequence):
        for block in map(list, noise.layers[index].blocks):
            reached[block] = reached[block].any()
        cone.append(reached[places].any(axis=1))
    return np.array(cone[::-1])


def _step_back(paulis: np.ndarray, gate: Brick, rng: np.random.Generator) -> None:
    sites = list(gate.sites)
    before = _drawn(np.cumsum(gate.ptm**2, axis=1)[pauli_places(paulis[:, sites])], rng)
    paulis[:, sites] = paulis_at(before, gate.width)


def _drawn(cumulative: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An index for each of some cumulative distributions ``(..., outcomes)``."""
    draws = rng.random(cumulative.shape[:-1])
    return (cumulative[..., :-1] <= draws[..., None]).sum(axis=-1, dtype=np.uint8)
