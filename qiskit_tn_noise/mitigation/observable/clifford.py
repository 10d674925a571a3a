"""Clifford gates with Pauli noise, where mitigation only rescales each Pauli."""

from __future__ import annotations

import numpy as np

from ...numerics.pauli import is_diagonal, pauli_places, paulis_at
from .noisy_steps import Steps, WideStep


def is_rescaling(steps: Steps) -> bool:
    """Whether the ideal circuit and the noisy one take each Pauli along the same single path."""
    for step in steps:
        if isinstance(step, WideStep):
            if not all(is_diagonal(tensor.transpose(0, 3, 1, 2)) for tensor in step.noisy):
                return False
        elif np.abs(step.ptm * (np.abs(step.ideal) < 0.99)).max() > 1e-9:
            return False
    return True


def trace_back(steps: Steps, paulis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each Pauli's ideal expectation value, and the factor by which noise shrinks it."""
    letters = paulis.T.astype(np.intp)
    signs = np.ones(len(paulis))
    factors = np.ones(len(paulis))
    for step in reversed(steps):
        if isinstance(step, WideStep):
            vectors = np.ones((len(paulis), 1))
            for tensor, letter in zip(step.noisy, letters, strict=True):
                vectors = np.einsum("kl,lkr->kr", vectors, tensor[:, letter, letter])
            factors *= vectors[:, 0]
            continue
        sites = list(step.sites)
        if not letters[sites].any():
            factors *= step.noisy[0, 0]
            continue
        out = pauli_places(letters[sites].T)
        source = np.abs(step.ideal).argmax(axis=1)[out]
        letters[sites] = paulis_at(source, step.width).T
        signs *= step.ideal[out, source].round()
        factors *= step.noisy[out, source] / step.ideal[out, source]
    return signs * np.isin(letters, (0, 3)).all(axis=0), factors
