"""From circuits to layers, and from layers back to circuits that a backend runs."""

from .cutting import cut_circuit
from .layered import LayeredCircuit
from .template import Template

__all__ = ["LayeredCircuit", "Template", "cut_circuit"]
