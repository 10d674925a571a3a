"""TRANSITION: learning/syllabus.py is to call budget.model.own_gradient."""

import numpy as np

from ...numerics.pauli_sums import Terms
from ..methods import gradients
from ..observable.noisy_circuit import NoisyCircuit


def dense_gradient(circuit: NoisyCircuit, _: object, terms: Terms) -> np.ndarray:
    return gradients.dense_gradient(circuit, terms).by_parameters


def sparse_gradient(circuit: NoisyCircuit, _: object, terms: Terms, value: float) -> np.ndarray:
    found, kept = gradients.sparse_gradient(circuit, terms)
    return found * float(np.clip(abs(value) / (abs(kept or 0) + 0.05 * terms.norm), 1, 3))
