"""The size of an ideal value, guessed from state vectors of small patches around its terms.

A short list of Paulis loses a conserved quantity, and loses an echo altogether. A patch keeps both,
though the gates that leave it are dropped. That is good to about a half, which is enough to plan.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit.quantum_info import Pauli, Statevector

from ...layers import Layer
from ...numerics.pauli import LETTERS
from ...numerics.pauli_sums import Terms

# So many sites take a tenth of a second for 60 layers.
_PATCH_SITES = 10
_SAMPLED_TERMS = 4


def patch_size(steps: Sequence[Layer], sheets: np.ndarray, observable: Terms) -> float:
    """As a share of the largest possible value. ``sheets`` are the unitaries around the steps."""
    sizes = np.abs(observable.coefficients)
    quantiles = (np.arange(_SAMPLED_TERMS) + 0.5) / _SAMPLED_TERMS * sizes.sum()
    terms, repeats = np.unique(np.cumsum(sizes).searchsorted(quantiles), return_counts=True)
    values = [abs(_term_value(steps, sheets, observable.paulis[term])) for term in terms]
    return float(np.average(values, weights=repeats))


def _term_value(steps: Sequence[Layer], sheets: np.ndarray, pauli: np.ndarray) -> float:
    support = np.flatnonzero(pauli).tolist()
    if len(support) > _PATCH_SITES:
        return 1.0
    qubit_of = {site: qubit for qubit, site in enumerate(_patch(steps, support))}
    state = Statevector.from_int(0, 2 ** len(qubit_of))
    for sheet, layer in zip(sheets, [*steps, None], strict=True):
        turns = [((site,), sheet[site]) for site in qubit_of]
        for sites, unitary in (*turns, *(layer.gates if layer else ())):
            if qubit_of.keys() >= set(sites):
                # Qiskit's first qubit is the least significant, and our first site the most.
                state = state.evolve(unitary, [qubit_of[site] for site in reversed(sites)])
    label = "".join(LETTERS[pauli[site]] for site in reversed(qubit_of))
    return float(state.expectation_value(Pauli(label)).real)


def _patch(steps: Sequence[Layer], support: list[int]) -> list[int]:
    """The sites that the term reaches first on its way back through the circuit."""
    reached = dict.fromkeys(support)
    for layer in reversed(steps):
        for coupler in reversed(layer.couplers):
            if not reached.keys().isdisjoint(coupler):
                reached.update(dict.fromkeys(coupler))
    return list(reached)[:_PATCH_SITES]
