"""A circuit under a noise model, in each of the forms that the methods need."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...numerics import mpo
from ...numerics.bricks import merge
from ...numerics.pauli_sums import Terms
from ..inputs.options import Options
from . import clifford, vectors
from .circuit_noise import CircuitNoise
from .noisy_steps import SparseStep, Step, WideStep


class NoisyCircuit:
    """A circuit with bound parameters under a noise model."""

    def __init__(self, noise: CircuitNoise, sheets: np.ndarray, options: Options) -> None:
        self.noise, self.sheets, self.options = noise, sheets, options
        self.num_qubits = sheets.shape[1]

    @cached_property
    def body(self) -> list[Step | WideStep]:
        return self.noise.steps(self.sheets)

    @cached_property
    def steps(self) -> list[Step | WideStep]:
        """The circuit and then the detectors' tilt."""
        tilts = self.noise.readout.steps()
        return merge([*self.body, *tilts]) if tilts else self.body

    @cached_property
    def sparse_steps(self) -> list[SparseStep]:
        return self.noise.sparse_steps(self.sheets)

    @cached_property
    def is_rescaling(self) -> bool:
        return clifford.is_rescaling(self.body)

    @property
    def is_dense(self) -> bool:
        return self.num_qubits <= vectors.WIDEST_DENSE_OBSERVABLE

    @cached_property
    def state(self) -> np.ndarray:
        return vectors.noisy_state(self.steps, self.num_qubits)

    def fidelities_in_cone(self, terms: Terms) -> list[np.ndarray]:
        """For each step in the terms' light cone, the factor by which it shrinks each Pauli."""
        reached = set(np.flatnonzero(terms.paulis.any(axis=0)).tolist())
        fidelities = []
        for step in reversed(self.steps):
            if isinstance(step, WideStep):
                # A Pauli anticommutes with half of all errors, and at worst with all of them.
                mean = mpo.process_fidelity(step.noisy, tuple(range(self.num_qubits)))
                fidelities.append(np.array([1, mean**2]))
            elif not reached.isdisjoint(step.sites):
                fidelities.append(np.abs((step.noisy * step.ideal).sum(axis=1)))
                if step.entangles:
                    reached.update(step.sites)
        return fidelities
