"""A circuit with its noise and many values of its one-qubit gates, as the engines take it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..channels.profile import NoiseProfile
from ..layers.twirl import passing_paulis
from ..numerics.graph import Graph, Sites
from ..numerics.unitaries import transfer_matrices
from .exact import Action, actions_after
from .layer_finder import NoisyLayer

# Far above the rounding of bound angles, and far below what shots resolve.
_CLIFFORD_TOLERANCE = 1e-9

Derived = TypeVar("Derived")


class NoisySweep(NamedTuple):
    """Sheets ``(bindings, steps + 1, sites, 2, 2)`` around steps, and how to draw their shots."""

    profile: NoiseProfile
    steps: Sequence[NoisyLayer]
    sheets: np.ndarray
    shots: int
    rng: np.random.Generator

    def for_each_step(self, derive: Callable[[NoisyLayer], Derived]) -> list[Derived]:
        """A function of each step. Repeats of a step share one result."""
        distinct = {id(step): step for step in self.steps}
        known = {key: derive(step) for key, step in distinct.items()}
        return [known[id(step)] for step in self.steps]

    def actions(self) -> list[list[Action]]:
        """What each step does."""
        channels = self.profile.channels
        return self.for_each_step(lambda s: actions_after(s.before, channels[s.layer], s.after))

    @property
    def start(self) -> np.ndarray:
        """Each site's state when 0 is prepared, ``(sites, 4)``."""
        return self.profile.spam.prepared_states("pauli")[:, 4]

    @property
    def effects(self) -> np.ndarray:
        """Each site's Z detector, ``(sites, outcome, 4)``."""
        return self.profile.spam.povms[:, 2]

    def connected_parts(self) -> list[Sites]:
        """The groups of sites that the gates join."""
        gates = [gate.sites for step in self.steps for gate in step.before if gate.width == 2]
        return Graph(self.profile.num_qubits, gates).pieces()

    def is_clifford(self) -> bool:
        def has_clifford_gates(step: NoisyLayer) -> bool:
            return all(passing_paulis(gate).all() for gate in step.before + step.after)

        return all(self.for_each_step(has_clifford_gates)) and all(
            np.abs(transfer_matrices(own)).max(axis=-1).min() > 1 - _CLIFFORD_TOLERANCE
            for own in self.sheets
        )
