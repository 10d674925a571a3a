"""From circuits to layers, and from layers back to circuits that a backend runs."""

from .cutting import cut_circuit
from .template import Template

__all__ = ["Template", "cut_circuit"]
