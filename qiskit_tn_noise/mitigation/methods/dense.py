"""The map as an exact vector over all the Paulis of a narrow light cone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...numerics.pauli import pauli_places, paulis_at
from ...numerics.pauli_sums import Terms, seen_by, union
from ..observable import vectors
from ..observable.modified import MAX_TERMS, ModifiedObservable, Prediction
from ..observable.noisy_circuit import NoisyCircuit
from .cone import Cone, light_cone
from .correlations import correlations
from .gradients import Gradient, dense_gradient
from .interface import Method

# On 12 sites a circuit of 20 layers takes about a minute.
_WIDEST_AS_LAST_RESORT = 12
# A term is listed by its coefficient times its value. This much is added to the value, because the
# model may be off.
_LEAST_VALUE = 0.02


@dataclass(frozen=True)
class DenseMethod(Method):
    """``width`` is the most sites that the light cone may have, and in a result those it had."""

    name = "dense"
    width: int = 0

    @classmethod
    def as_last_resort(cls, max_memory: float) -> DenseMethod:
        """For a map that nothing quicker could settle."""
        widths = range(_WIDEST_AS_LAST_RESORT + 1)
        return cls(width=max(own for own in widths if not own or _peak_bytes(own) <= max_memory))

    def applies(self, circuit: NoisyCircuit) -> bool:
        return circuit.is_dense

    def modify(
        self, circuit: NoisyCircuit, observable: Terms, basis: np.ndarray | None
    ) -> ModifiedObservable | None:
        if (cone := self._cone(circuit, observable)) is None:
            return None
        sites, steps = cone
        width = len(sites)
        own = Terms(observable.paulis[:, sites], observable.coefficients)
        state = circuit.state if width == circuit.num_qubits else vectors.noisy_state(steps, width)
        vector, ideal = vectors.modified_vector(steps, own)
        places = np.flatnonzero(np.abs(vector) > 1e-9 * np.abs(vector).max())
        if basis is not None:
            places = places[seen_by(paulis_at(places, width), basis[None, sites])[0]]
        if len(places) > MAX_TERMS:
            worth = np.abs(vector[places]) * (np.abs(state[places]) + _LEAST_VALUE)
            places = places[np.argpartition(-worth, MAX_TERMS)[:MAX_TERMS]]
        paulis, _ = union(own.paulis, paulis_at(places, width))
        places = pauli_places(paulis)
        terms = Terms(np.zeros((len(paulis), circuit.num_qubits), dtype=np.uint8), vector[places])
        terms.paulis[:, sites] = paulis
        vector[places] = 0
        return ModifiedObservable(
            observable,
            terms,
            float(np.linalg.norm(vector[1:])),
            DenseMethod(width=width),
            prediction=Prediction(state[places], float(vector @ state), ideal=ideal),
            correlations=correlations(
                terms, circuit.noise.readout, lambda own: state[pauli_places(own.paulis[:, sites])]
            ),
        )

    def _cone(self, circuit: NoisyCircuit, observable: Terms) -> Cone | None:
        if circuit.num_qubits <= self.width:
            return Cone(list(range(circuit.num_qubits)), circuit.steps)
        support = np.flatnonzero(observable.paulis.any(axis=0)).tolist()
        return light_cone(circuit.steps, support, self.width)

    def means(self, circuit: NoisyCircuit, terms: Terms) -> np.ndarray:
        """Each term's value after the noisy circuit."""
        return circuit.state[pauli_places(terms.paulis)]

    def compare(self, circuit: NoisyCircuit, found: ModifiedObservable) -> tuple[float, float]:
        """The ideal value, and what the terms that another method did not list add to it."""
        vector, ideal = vectors.modified_vector(circuit.steps, found.observable)
        places = pauli_places(found.terms.paulis)
        return ideal, float(ideal - vector[places] @ circuit.state[places])

    def value(
        self, circuit: NoisyCircuit, observable: Terms, terms: Terms, means: np.ndarray
    ) -> float:
        return float(terms.coefficients @ self.means(circuit, terms))

    def gradient(self, circuit: NoisyCircuit, terms: Terms) -> Gradient | None:
        noise = circuit.noise
        if noise.num_assembled or not (noise.twirls is None or noise.has_twirled_bricks):
            return None
        return dense_gradient(circuit, terms)

    def memory(self, terms: Terms) -> int:
        return _peak_bytes(self.width)


def _peak_bytes(num_qubits: int) -> int:
    return 6 * 8 * 4**num_qubits
