"""Circuits on lattices are cut into as few layers as their edges have colours."""

import numpy as np
import pytest
import rustworkx as rx
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeMiami
from reference import grid, ring
from transpiler.test_cutting import cut_into, layers_for

from qiskit_tn_noise import LayerTomography, PinLayers, TNNoiseError
from qiskit_tn_noise.simulation import brickwork_layers

HEAVY_HEX = sorted({tuple(sorted(edge)) for edge in CouplingMap.from_heavy_hex(5)})
LATTICES = {"heavy-hex": (HEAVY_HEX, 3), "square": (grid(5, 6), 4), "ring": (ring(8), 2)}


def shuffled(edges, rng):
    return [edges[index] for index in rng.permutation(len(edges))]


@pytest.mark.parametrize("name", LATTICES)
def test_commuting_gates_in_any_order_take_a_layer_for_each_colour(name):
    edges, colours = LATTICES[name]
    circuit = QuantumCircuit(1 + np.max(edges))
    for _ in range(3):
        circuit.rx(0.3, circuit.qubits)
        for edge in shuffled(edges, np.random.default_rng(0)):
            circuit.rzz(0.4, *edge)
    layers, qubits = layers_for(circuit)
    cut = cut_into(circuit, physical_qubits=qubits, known_layers=layers)
    assert (len(layers), len(cut.sequence)) == (colours, 3 * colours) and None not in cut.known


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", LATTICES)
def test_layers_are_found_again_after_a_transpiler_has_mixed_them(name, seed):
    edges, colours = LATTICES[name]
    rng, width = np.random.default_rng(seed), 1 + np.max(edges)
    edges = shuffled(edges, rng)
    graph = rx.PyGraph()
    graph.extend_from_edge_list(edges)
    colour_of = rx.graph_bipartite_edge_color(graph)
    circuit = QuantumCircuit(width)
    for colour in [*range(colours), *rng.integers(colours, size=6)]:
        for qubit in range(width):
            circuit.u(*rng.random(3), qubit)
        for index, edge in enumerate(edges):
            if colour_of[index] == colour:
                circuit.cz(*edge)
    isa = transpile(circuit, basis_gates=["rz", "sx", "cz"], optimization_level=1)
    assert len(layers_for(isa)[0]) == colours


@pytest.mark.parametrize("seed", range(6))
def test_pinning_keeps_the_unitary_of_any_circuit(seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(6)
    for a, b in (grid(2, 3)[index] for index in rng.integers(7, size=25)):
        a, b = rng.permutation([a, b]).tolist()
        getattr(circuit, rng.choice(["cz", "cz", "cx"]))(a, b)
        getattr(circuit, rng.choice(["rz", "rz", "rx", "ry"]))(rng.random(), rng.integers(6))
        if rng.random() < 0.05:
            circuit.barrier(a, b)
    assert Operator(PinLayers()(circuit)).equiv(Operator(circuit))


def test_commuting_gates_follow_the_layers_that_were_learned():
    edges = grid(3, 3)
    layers = brickwork_layers(9, "cz", edges=edges)[::-1]
    circuit = QuantumCircuit(9)
    circuit.h(range(9))
    circuit.cz(*np.transpose(edges).tolist())
    assert cut_into(circuit, physical_qubits=range(9), known_layers=layers).known == (0, 1, 2, 3)


def edges_of(experiment):
    return experiment._graph().couplers


def test_default_edges_are_the_devices_couplers_and_a_chain_keeps_its_order():
    snake = QuantumCircuit(120)
    snake.cz([0, 1, 11], [1, 11, 10])
    experiment = LayerTomography.for_circuits(snake, FakeMiami(), num_settings=30)
    assert experiment.physical_qubits == (0, 1, 11, 10)
    assert edges_of(experiment) == [(0, 1), (0, 3), (1, 2), (2, 3)]
    path = [(0, 1), (1, 2), (2, 3)]
    chosen = LayerTomography.for_circuits(snake, FakeMiami(), num_settings=30, edges=path)
    assert edges_of(chosen) == edges_of(LayerTomography.from_config(chosen.config())) == path
    with pytest.raises(TNNoiseError, match="which edges lacks"):
        LayerTomography.for_circuits(snake, FakeMiami(), edges=path[1:])


@pytest.mark.parametrize("backend", [AerSimulator(), GenericBackendV2(6, ["rz", "sx", "cz"])])
def test_on_an_all_to_all_device_the_edges_are_those_with_gates(backend):
    circuit = QuantumCircuit(6)
    circuit.cz([0, 0, 0, 4], [1, 2, 3, 5])
    experiment = LayerTomography.for_circuits(circuit, backend, num_settings=30)
    assert edges_of(experiment) == [(0, 1), (0, 2), (0, 3), (4, 5)]


def test_decoupling_reaches_the_idle_qubits_of_a_lattice():
    star = QuantumCircuit(120)
    star.cz(11, [1, 10, 12])
    experiment = LayerTomography.for_circuits(star, FakeMiami(), dynamical_decoupling=True)
    assert [layer.count_ops()["x"] for layer in experiment.layers] == [4, 4, 4]


def test_models_of_a_chain_are_refused_before_any_shot():
    star = QuantumCircuit(4)
    star.cz(0, [1, 2, 3])
    with pytest.raises(TNNoiseError, match="only on a chain"):
        LayerTomography(star, AerSimulator()).run()
    with pytest.raises(TNNoiseError, match="locality"):
        LayerTomography.for_circuits(star, AerSimulator(), locality=2)
    experiment = LayerTomography.for_circuits(star, AerSimulator(), depths=(0, 1))
    experiment.analysis.set_options(model="lpdo")
    with pytest.raises(TNNoiseError, match="LPDO is a chain"):
        experiment.run()
