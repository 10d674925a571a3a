"""The map on an MPS: back through the ideal circuit, and forward through the inverse noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...numerics.mps import MPS
from ...numerics.pauli_sums import Terms
from ..observable.modified import ModifiedObservable, Prediction
from ..observable.noisy_circuit import NoisyCircuit
from . import networks, sparse
from .tensor_trains import TensorTrainMethod

# The share of their size by which the terms' rough values may miss their sum, and still be of use.
_AGREEMENT = 0.25
# Up to this bond a value costs little more than the loop over the gates.
_LEAST_BOND_OF_A_VALUE = 32


@dataclass(frozen=True)
class MPSMethod(TensorTrainMethod):
    """A bond that loses more than the share ``give_up`` of the evolved observable is skipped."""

    name = "mps"
    physical = 4
    give_up: float = np.inf

    def contract(
        self, circuit: NoisyCircuit, observable: Terms, bond: int, tick: networks.Tick
    ) -> tuple[MPS, float] | None:
        return networks.back_and_forth(circuit.steps, observable, bond, self.give_up, tick)

    def modify(
        self, circuit: NoisyCircuit, observable: Terms, basis: np.ndarray | None
    ) -> ModifiedObservable | None:
        found = super().modify(circuit, observable, basis)
        if found is None or _is_exact(circuit) or not found.missing_norm(found.is_own):
            return found
        return replace(found, prediction=_predict(circuit, found))

    def value(
        self, circuit: NoisyCircuit, observable: Terms, terms: Terms, means: np.ndarray
    ) -> float:
        return networks.noisy_value(circuit.steps, terms, max(16, self.size // 4))

    def unmeasured(
        self, circuit: NoisyCircuit, modified: ModifiedObservable, measured: np.ndarray
    ) -> tuple[float, float]:
        # The terms' single values are rough: good for choosing bases, and not for a bar.
        means, *_, ideal = modified.prediction
        if ideal is None or not measured.any() or (means is not None and _is_exact(circuit)):
            return super().unmeasured(circuit, modified, measured)
        bond = max(_LEAST_BOND_OF_A_VALUE, self.size)
        return ideal - networks.noisy_value(circuit.steps, modified.terms.select(measured), bond), 0


def _is_exact(circuit: NoisyCircuit) -> bool:
    """Whether an exact method will supply the prediction."""
    return circuit.is_rescaling or circuit.is_dense


def _predict(circuit: NoisyCircuit, found: ModifiedObservable) -> Prediction:
    """What the terms are worth on the noisy circuit.

    The MPS gives the value of a sum of terms. Sparse Paulis give each term's rough value, and are
    believed as far as they agree with it.
    """
    own, ideal = found.is_own, found.prediction.ideal
    assert ideal is not None
    # For a plan, one number is good enough at a smaller bond than a whole observable needs.
    bond = max(_LEAST_BOND_OF_A_VALUE, found.method.size // 2)
    of_own, of_others = (
        networks.noisy_value(circuit.steps, found.terms.select(part), bond) for part in (own, ~own)
    )
    if circuit.noise.is_local:
        means = sparse.listed_means(circuit, found.terms, own)
        parts = found.terms.coefficients * means
        gap = abs(parts[~own].sum() - of_others)
        # One sum can agree by chance, so the own terms must agree too.
        if gap + abs(parts[own].sum() - of_own) < _AGREEMENT * np.abs(parts[~own]).sum():
            doubt = gap * found.unlisted_norm / found.missing_norm(own)
            return Prediction(means, ideal - of_own - of_others, doubt, ideal=ideal)
    # One simulated case tells the planner what further bases are worth.
    return Prediction(reach=max(abs(ideal - of_own) / found.missing_norm(own), 0.1), ideal=ideal)
