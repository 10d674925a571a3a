"""The modified observable from a tensor train, whose bond grows until the result settles."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ...numerics.mps import MPS
from ...numerics.pauli_sums import Terms, union
from ...progress import progress_bar
from ..observable.modified import (
    MAX_TERMS,
    ModifiedObservable,
    Prediction,
    Truncation,
    extrapolated,
)
from ..observable.noisy_circuit import NoisyCircuit
from . import networks
from .interface import MOST_LOST_TO_SETTLE, Method

# A coefficient's error falls about as the lost norm does. This factor allows for a slower fall.
_MARGIN = 1.5


class TensorTrainMethod(Method):
    """What the MPS and the MPO share. ``physical`` is the dimension of a site."""

    physical: ClassVar[int]

    @abstractmethod
    def contract(
        self, circuit: NoisyCircuit, observable: Terms, bond: int, tick: networks.Tick
    ) -> tuple[MPS, float | None] | None:
        """The modified observable and perhaps the ideal value, or None if the bond is no use."""

    def modify(
        self, circuit: NoisyCircuit, observable: Terms, basis: np.ndarray | None
    ) -> ModifiedObservable | None:
        options = circuit.options
        trains: list[MPS] = []  # the last three, from the newest
        losses = []
        for bond in self._bonds(circuit):
            with progress_bar(f"Map at bond {bond}", options.progress, unit="sheet") as bar:
                result = self.contract(circuit, observable, bond, bar.update)
            if result is None:
                trains = []
                continue
            train, ideal = result
            losses.append(train.lost)
            trains = [train, *trains[:2]] if train.lost else [train]
            change = _change(observable, trains) if train.lost else 0.0
            change = max(change, train.lost - MOST_LOST_TO_SETTLE)
            if change <= options.tolerance:
                break
        if not trains:
            return None
        found = listed(observable, trains, replace(self, size=bond), basis)
        truncation = found.truncation._replace(change=change, lost=min(train.lost, 1.0))
        if not change <= options.tolerance:
            limit = "max_bond" if bond == options.max_bond else "max_memory"
            truncation = truncation._replace(limit=limit)
        truncation = self.reviewed(truncation, losses, options.tolerance)
        return replace(found, truncation=truncation, prediction=Prediction(ideal=ideal))

    def reviewed(self, truncation: Truncation, losses: list[float], tolerance: float) -> Truncation:
        """With what the losses at all bonds, from the smallest, say about the last."""
        return truncation

    def _bonds(self, circuit: NoisyCircuit) -> list[int]:
        """Bonds that double up to the largest that the options allow."""
        bond, memory = circuit.options.max_bond, circuit.options.max_memory
        while bond > 1 and networks.peak_bytes(circuit.num_qubits, bond, self.physical) > memory:
            bond = bond * 7 // 8
        ladder = [bond]
        while ladder[0] > 16 or (len(ladder) < 3 and ladder[0] > 1):
            ladder.insert(0, (ladder[0] + 1) // 2)
        return ladder

    def gradient(self, circuit: NoisyCircuit, terms: Terms) -> None:
        """Sparse Paulis could not hold this circuit, or were not asked for."""

    def memory(self, terms: Terms) -> int:
        paulis = terms.paulis
        return paulis.nbytes + networks.peak_bytes(paulis.shape[1], self.size, self.physical)


def _change(observable: Terms, trains: list[MPS]) -> float:
    """The truncation error of the largest terms, relative to their norm."""
    if len(trains) < 2:
        return np.inf
    paulis, _ = union(observable.paulis, trains[0].largest(16))
    levels = np.array([train.coefficients(paulis) for train in trains])
    changes = np.linalg.norm(np.diff(levels, axis=0), axis=1) / np.linalg.norm(levels[0])
    lost = np.array([train.lost for train in trains])
    if len(trains) < 3 or not (lost[1:] > 2 * lost[:-1]).all():
        return extrapolated(changes.tolist())
    return min(extrapolated(changes.tolist()), _MARGIN * lost[0] * (changes / np.diff(lost)).max())


def listed(
    observable: Terms, trains: list[MPS], method: Method, basis: np.ndarray | None
) -> ModifiedObservable:
    """The largest terms of the first train, with their coefficients in the others."""
    train = trains[0]
    constant = np.zeros((1, len(train.tensors)), dtype=np.uint8)
    largest = train.largest(MAX_TERMS + len(observable.paulis), basis)
    paulis, (own, *_) = union(observable.paulis, constant, largest)
    coefficients, *coarser = (each.coefficients(paulis) for each in trains)
    if train.lost and not coarser:
        # With nothing to compare with, the whole correction is in doubt.
        coarser = [np.bincount(own, observable.coefficients, len(paulis))]
    # What truncation discarded is as unmeasured as what the list leaves out.
    unlisted = np.exp(2 * train.log_norm) * (1 + train.lost) - coefficients @ coefficients
    return ModifiedObservable(
        observable,
        Terms(paulis, coefficients),
        float(np.sqrt(max(unlisted, 0))),
        method,
        Truncation(tuple(coarser)),
    )
