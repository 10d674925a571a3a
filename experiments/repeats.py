from .harness import rms  # noqa: F401  # TRANSITION
