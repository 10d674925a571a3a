"""Quantum detector tomography, from the settings that apply no layer."""

import numpy as np

from ...channels.parameters import SPAM_TERMS, Parameters
from ...channels.spam import SPAM
from ...numerics.pauli import BASIS_LETTERS, STATES
from ...tomography.data import TomographyData
from ..solver.layout import families, initial_parameters, spam_indices
from ..solver.newton import Slope, descend, total_slope
from ..solver.priors import FixedPriors, fitted_prior, wide_prior
from ..solver.sparse_matrix import Block

# Added to probabilities and frequencies alike, which keeps logarithms finite without bias.
_FLOOR = 1e-6


class DetectorLikelihood:
    """The likelihood of calibration shots, site by site.

    Index legend: q site, a preparation, b basis, o outcome, p Pauli, t and u SPAM terms.
    """

    def __init__(self, data: TomographyData) -> None:
        calibration = data.select(data.depths == 0)
        self._states = data.states
        self.counts = np.zeros((data.num_qubits, len(STATES[data.states]), 3, 2))
        for site, counts in enumerate(self.counts):
            where = calibration.preparations[:, site], calibration.bases[:, site]
            np.add.at(counts, where, calibration.shots.histogram([site]))
        self._shots = self.counts.sum(axis=-1, keepdims=True)

    def _probabilities(self, spam: SPAM) -> np.ndarray:
        exact = np.einsum("qbop,qap->qabo", spam.povms, spam.prepared_states(self._states))
        return np.maximum(exact, 0) + _FLOOR

    def loss(self, parameters: Parameters) -> float:
        counts = self.counts + _FLOOR * self._shots
        return float(-np.sum(counts * np.log(self._probabilities(parameters.spam()))))

    def slope(self, parameters: Parameters, refresh: bool) -> Slope:
        spam = parameters.spam()
        states = spam.prepared_states(self._states)
        probabilities = self._probabilities(spam)
        jacobian = np.einsum("qtbop,qap->qtabo", parameters.povm_derivatives(), states)
        bloch = STATES[self._states][:, 1:]
        jacobian[:, 0] = -2 * np.einsum("qbop,ap->qabo", spam.povms[..., 1:], bloch)
        ratios = (self.counts + _FLOOR * self._shots) / probabilities
        gradient = np.zeros(len(parameters.values))
        gradient[parameters.spam_span] = -np.einsum("qtabo,qabo->qt", jacobian, ratios).ravel()
        # With no count in a cell, its probability is known to about one count and no better.
        weights = self._shots / (probabilities + 1 / np.maximum(self._shots, 1))
        fisher = np.einsum("qtabo,qabo,quabo->qtu", jacobian, weights, jacobian)
        indices = (spam_indices(parameters, [site]) for site in range(len(fisher)))
        return Slope(gradient, list(map(Block, indices, fisher)))

    def unseen(self, parameters: Parameters) -> np.ndarray:
        """A mask of the values that the calibration cannot tell.

        A basis that was never calibrated has no tilt, and takes the others' readout error.
        """
        missing = self.counts.sum(axis=(1, 3)) == 0
        belongs = [
            [term.startswith(("extra", f"tilt:{basis}")) for term in SPAM_TERMS]
            for basis in BASIS_LETTERS
        ]
        mask = np.zeros(len(parameters.values), dtype=bool)
        mask[parameters.spam_span] = (missing @ np.array(belongs)).ravel()
        return mask


def fit_detectors(data: TomographyData) -> SPAM:
    """A physical POVM for each site and basis, taking the preparations as ideal.

    The bases share one readout error, except where the data shows otherwise.
    """
    likelihood = DetectorLikelihood(data)
    parameters = initial_parameters(data.graph, [], "pauli", None)
    fixed = FixedPriors(likelihood.unseen(parameters) | (families(parameters) == "preparation"))
    prior = wide_prior(parameters, fixed)
    parameters = descend([likelihood], parameters, prior, tolerance=1e-3)
    prior = fitted_prior(parameters, *total_slope([likelihood], parameters), fixed)
    parameters = descend([likelihood], parameters, prior, tolerance=1e-6)
    return SPAM(parameters.spam().povms)
