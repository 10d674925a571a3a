"""Counts files, and noise and data in the formats of other tools."""

from .counts import read_counts
from .exports import Export, to_noise_model, to_pauli_lindblad
from .imports import from_mthree, from_pauli_lindblad, from_process_tomography
from .learner_files import read_noise_learner

__all__ = [
    "Export",
    "from_mthree",
    "from_pauli_lindblad",
    "from_process_tomography",
    "read_counts",
    "read_noise_learner",
    "to_noise_model",
    "to_pauli_lindblad",
]
