# TRANSITION: this whole file
"""Moved to ``layers.twirl``."""

from ..layers.twirl import BLOCK, CLIFFORD_TOLERANCE, Twirl, balanced_bits, passing_paulis  # noqa: F401
