"""The part of a device whose noise some values depend on, as a smaller device of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ...channels.parameters import Parameters
from ...layers import Layer
from ...numerics.graph import Graph
from ..solver.layout import initial_parameters, place_indices, spam_indices
from .profile_parameters import terms_of

# In couplers. A place is learned from the windows that hold it, which end one gate further on.
_MARGIN = 2


class Region(NamedTuple):
    """A local model with fitted SPAM, and gradients ``(values, parameters)`` by its parameters."""

    parameters: Parameters
    layers: Sequence[Layer]
    graph: Graph
    gradients: np.ndarray

    def light_cone(self) -> list[int]:
        """The sites of the places where some gradient is not zero, and those near them."""
        matters = np.asarray(self.gradients.any(axis=0))
        places = place_indices(self.parameters)
        touched = [site for _, sites, indices in places if matters[indices].any() for site in sites]
        return np.flatnonzero((self.graph.distances[touched] <= _MARGIN).any(axis=0)).tolist()

    def on_sites(self, sites: Sequence[int]) -> Region:
        """Site k of the result is ``sites[k]``, which ascend.

        It lacks the gates that leave them, and the few jump operators that a fit may have added.
        """
        if len(sites) == self.graph.num_sites:
            return self
        new_site = {site: index for index, site in enumerate(sites)}
        layers = [_layer_on(layer, new_site) for layer in self.layers]
        couplers = [pair for pair in self.graph.couplers if new_site.keys() >= set(pair)]
        graph = Graph(len(sites), [(new_site[a], new_site[b]) for a, b in couplers])
        blank = initial_parameters(graph, layers, "local", None)
        # Idle sites may pair up differently, so terms are matched by name and not by slot.
        index_of = {term: index for index, term in enumerate(terms_of(self.parameters))}
        indices = [
            index_of[term._replace(sites=tuple(sites[site] for site in term.sites))]
            for term in terms_of(blank)
        ]
        indices += spam_indices(self.parameters, sites).tolist()
        parameters = replace(blank, values=self.parameters.values[indices])
        return Region(parameters, layers, graph, self.gradients[:, indices])


def _layer_on(layer: Layer, new_site: dict[int, int]) -> Layer:
    circuit = QuantumCircuit(len(new_site))
    for gate, sites in layer.placed_gates:
        if new_site.keys() >= set(sites):
            circuit.append(gate, [new_site[site] for site in sites])
    return Layer(circuit)
