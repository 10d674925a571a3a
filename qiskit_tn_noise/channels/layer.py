# TRANSITION: this whole file
# ruff: noqa: F401
"""The functions that ``Layer`` replaces. They take a circuit or a ``Layer``."""

from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from .. import layers as _layers
from ..layers import Layer, graph_of, require_chain
from ..layers.sites import chain_order, check_chain, check_edges, check_physical_qubits
from ..layers.storage import STANDS_FOR_EQUIVALENTS, UNIFIED_NAME, encode_circuit
from ..numerics.bricks import Brick
from ..numerics.graph import Graph, Sites, Tiling


def check_layers(layers: Any) -> list[QuantumCircuit]:
    return [layer.to_circuit() for layer in _layers.check_layers(layers)]


def encode_layer(layer: Any) -> dict[str, Any]:
    return layer.encode() if isinstance(layer, Layer) else encode_circuit(layer)


def layer_gates(layer: Any) -> list[tuple[Sites, np.ndarray]]:
    return list(Layer.of(layer).gates)


def layer_bricks(layer: Any) -> list[Brick]:
    return [Brick(sites, ptm.copy(order="K")) for sites, ptm in Layer.of(layer).bricks]


def layer_couplers(layer: Any) -> list[Sites]:
    return list(Layer.of(layer).couplers)


def layer_blocks(layer: Any) -> list[Sites]:
    return list(Layer.of(layer).blocks)


def is_one_sheet(layer: Any) -> bool:
    return Layer.of(layer).is_one_sheet


def sheet_tiling(layer: Any, graph: Graph) -> Tiling:
    return Layer.of(layer).tiling(graph)


def sheet_bricks(layer: Any, graph: Graph) -> list[Brick]:
    return Layer.of(layer).tile_bricks(graph)
