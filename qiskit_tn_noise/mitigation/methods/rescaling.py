"""The map of Clifford gates with Pauli noise: one factor for each Pauli."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...numerics.mps import MPS
from ...numerics.pauli_sums import Terms
from ..observable import clifford
from ..observable.modified import ModifiedObservable, Prediction
from ..observable.noisy_circuit import NoisyCircuit
from . import networks, tensor_trains
from .interface import Method


class RescalingMethod(Method):
    name = "rescaling"

    def applies(self, circuit: NoisyCircuit) -> bool:
        return circuit.is_rescaling

    def modify(
        self, circuit: NoisyCircuit, observable: Terms, basis: np.ndarray | None
    ) -> ModifiedObservable:
        signs, factors = clifford.trace_back(circuit.body, observable.paulis)
        terms = Terms(observable.paulis, observable.coefficients / factors)
        support = np.asarray(observable.paulis.any(axis=0))
        tilts = [step for step in circuit.noise.readout.steps() if support[step.sites]]
        if not tilts:
            prediction = Prediction(signs * factors)
            return ModifiedObservable(observable, terms, 0.0, self, prediction=prediction)
        train = MPS.from_terms(terms, 1)
        for step in tilts:
            train.apply_site(step.sites[0], step.inverse.T)
        found = tensor_trains.listed(observable, [train], self, basis)
        return replace(found, prediction=Prediction(self.means(circuit, found.terms)))

    def means(self, circuit: NoisyCircuit, terms: Terms) -> np.ndarray:
        """Each term's value after the noisy circuit."""
        return np.multiply(*clifford.trace_back(circuit.body, terms.paulis))

    def compare(self, circuit: NoisyCircuit, found: ModifiedObservable) -> tuple[float, float]:
        """The ideal value, and what the terms that another method did not list add to it."""
        exact = self.modify(circuit, found.observable, None).terms
        return float(exact.coefficients @ self.means(circuit, exact)), 0.0

    def value(
        self, circuit: NoisyCircuit, observable: Terms, terms: Terms, means: np.ndarray
    ) -> float:
        seen = _through_detectors(terms, circuit.noise.readout.axes, len(observable.paulis))
        return float(seen.coefficients @ self.means(circuit, seen))

    def memory(self, terms: Terms) -> int:
        return terms.paulis.nbytes + networks.peak_bytes(terms.paulis.shape[1], 1, 4)


def _through_detectors(terms: Terms, axes: np.ndarray, count: int) -> Terms:
    """What detectors with ``axes`` really read, to first order for the ``count`` largest terms."""
    main = terms.select(np.argsort(-np.abs(terms.coefficients))[:count])
    rows, sites = np.nonzero(main.paulis)
    shifts = (axes - np.eye(4))[sites, main.paulis[rows, sites]]
    moved = np.repeat(main.paulis[rows], 4, axis=0)
    moved[np.arange(len(moved)), np.repeat(sites, 4)] = np.tile(np.arange(4), len(rows))
    return Terms(
        np.concatenate([terms.paulis, moved]),
        np.concatenate([terms.coefficients, (main.coefficients[rows, None] * shifts).ravel()]),
    )
