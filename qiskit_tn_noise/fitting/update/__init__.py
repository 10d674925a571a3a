"""Updating a profile from few shots, and foreseeing what shots will tell."""

from . import previous_posterior as memory  # noqa: F401  # TRANSITION
