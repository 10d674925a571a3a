"""From circuits to layers, and from layers back to circuits that a backend runs."""

from ..layers import Cut as LayeredCircuit  # TRANSITION
from .cutting import cut_circuit
from .template import Template

__all__ = ["LayeredCircuit", "Template", "cut_circuit"]
