"""Earlier releases' pickles of a ``TEM`` name this class."""

from .noisy_steps import SparseStep

Stage = SparseStep
