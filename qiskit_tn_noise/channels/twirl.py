"""A name that pickles of earlier releases hold."""

from ..layers.twirl import BLOCK, CLIFFORD_TOLERANCE, balanced_bits, passing_paulis  # noqa: F401  # TRANSITION
from ..layers.twirl import Twirl as Twirl
