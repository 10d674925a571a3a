"""Whether settings can tell every error of a qubit apart."""

import warnings
from collections.abc import Sequence

import numpy as np

from ..errors import TNNoiseWarning
from ..numerics.pauli import BASIS_LETTERS, STATE_LETTERS, STATES
from .settings import Settings

MAX_NAMED = 5


def incomplete_qubits(settings: Settings, physical_qubits: Sequence[int]) -> str | None:
    """A sentence that names the qubits whose data is not informationally complete, if any."""
    vectors = STATES[settings.states]
    gaps = dict[int, str]()
    applied = settings.depths > 0
    for layer in np.unique(settings.layer_indices[applied]):
        rows = applied & (settings.layer_indices == layer)
        seen = np.zeros((settings.num_qubits, 3, len(vectors)), dtype=bool)
        seen[np.arange(settings.num_qubits), settings.bases[rows], settings.preparations[rows]] = 1
        # In each basis, the states must span all four Pauli components.
        short = (np.linalg.matrix_rank(seen[..., None] * vectors) < 4).any(axis=1)
        for site in np.flatnonzero(short).tolist():
            gaps.setdefault(site, _gap(seen[site], STATE_LETTERS[settings.states]))
    if not gaps:
        return None
    named = [
        f"qubit {site}{f' (physical {qubit})' if qubit != site else ''} {gap}"
        for site, gap in sorted(gaps.items())[:MAX_NAMED]
        for qubit in [physical_qubits[site]]
    ]
    if len(gaps) > MAX_NAMED:
        named.append(f"likewise qubits {sorted(gaps)[MAX_NAMED:]}")
    return (
        f"The data is not informationally complete: {'; '.join(named)}. The errors that these "
        "settings cannot see stay unknown. Add settings with other states and bases."
    )


def warn_if_incomplete(settings: Settings, physical_qubits: Sequence[int]) -> None:
    if message := incomplete_qubits(settings, physical_qubits):
        warnings.warn(message, TNNoiseWarning, stacklevel=3)


def _gap(seen: np.ndarray, letters: str) -> str:
    states = [letters[k] for k in np.flatnonzero(seen.any(axis=0))]
    bases = [BASIS_LETTERS[k] for k in np.flatnonzero(seen.any(axis=1))]
    parts = [f"prepared only in {', '.join(states)}"] * (len(states) < len(letters))
    parts += [f"measured only in {', '.join(bases)}"] * (len(bases) < 3)
    return "is " + " and ".join(parts) if parts else "lacks some pairs of state and basis"
