"""Layers of gates, and circuits as sequences of them."""

from .cut import Cut
from .layer import HoldsLayers, Layer, LayersLike, check_layers, graph_of, require_chain

__all__ = ["Cut", "HoldsLayers", "Layer", "LayersLike", "check_layers", "graph_of", "require_chain"]
