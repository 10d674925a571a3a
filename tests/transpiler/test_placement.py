"""Chains, pinned layers, and the choice of layers to learn."""

from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager, transpile
from qiskit.circuit.library import QFTGate, SXGate, XGate, efficient_su2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, random_clifford
from qiskit.transpiler import CouplingMap, InstructionProperties, PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDynamicalDecoupling
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from reference import brick_layer
from transpiler.test_cutting import brickwork, checked_cut, cut_into, fake, layers_for, operator_on

from qiskit_tn_noise import LayerTomography, PinLayers, TNNoiseError, best_chain, transpile_to_chain


def ladder(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    return circuit


@pytest.mark.parametrize("length", [1, 6, 80])
def test_chains_avoid_dead_couplers(length):
    gates = fake("FakeTorino").target["cz"]
    chain = best_chain(fake("FakeTorino"), length)
    assert len(set(chain)) == length
    assert all(gates[bond].error < 0.5 for bond in pairwise(chain))


def test_best_chain_goes_around_the_bad_bond():
    backend = GenericBackendV2(8, coupling_map=CouplingMap.from_ring(8), seed=0)
    backend.target.update_instruction_properties("cx", (2, 3), InstructionProperties(3e-7, 0.2))
    assert best_chain(backend, 8) == [2, 1, 0, 7, 6, 5, 4, 3]
    with pytest.raises(TNNoiseError, match="longest found has 8"):
        best_chain(backend, 9)


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("name", ["FakeSherbrooke", None])
def test_any_circuit_is_routed_along_one_chain(name, level):
    backend = fake(name) if name else AerSimulator()
    circuit = QuantumCircuit(5)
    circuit.append(QFTGate(4), [3, 0, 4, 1])
    circuit.ccx(0, 2, 4)
    isa, other = transpile_to_chain([circuit, ladder(3)], backend, optimization_level=level)
    chain = layers_for([isa, other], backend, max_layers=100)[1]
    assert set(chain) == set(best_chain(backend, 5))
    checked_cut(isa, backend=backend, physical_qubits=chain)
    layout = isa.layout
    expected = QuantumCircuit(5)
    start, end = layout.initial_index_layout(filter_ancillas=True), layout.final_index_layout()
    expected.compose(circuit, [chain.index(qubit) for qubit in start], inplace=True)
    moves = [chain.index(start[end.index(qubit)]) for qubit in chain]
    assert Operator(expected).apply_permutation(moves).equiv(operator_on(isa, chain))


def test_pass_and_plugin_pin_the_same_layers():
    circuit = brickwork(5, 6, np.random.default_rng(0))
    assert Operator(PinLayers()(circuit)) == Operator(circuit)
    circuit.measure_all()
    backend = fake("FakeTorino")
    options = {"initial_layout": [7, 6, 5, 4, 3], "seed_transpiler": 0}
    plain = generate_preset_pass_manager(2, backend, **options).run(circuit)
    pinned = generate_preset_pass_manager(
        2, backend, scheduling_method="pin_layers", **options
    ).run(circuit)
    assert pinned.count_ops()["barrier"] == 2 * 6 + 1
    assert pinned.layout.final_index_layout() == plain.layout.final_index_layout()
    before, after = cut_into(plain), checked_cut(pinned, backend=backend)
    assert (after.layers, after.sequence) == (before.layers, before.sequence)
    assert after.measurements == before.measurements
    np.testing.assert_allclose(after.sheets(), before.sheets(), atol=1e-12)


@pytest.mark.parametrize("pin", [False, True])
def test_decoupling_becomes_part_of_the_layers(pin):
    backend = fake("FakeSherbrooke")
    isa = transpile(brickwork(4, 4, np.random.default_rng(0)), backend, initial_layout=[1, 2, 3, 4])
    scheduling = [
        ALAPScheduleAnalysis(target=backend.target),
        PadDynamicalDecoupling(target=backend.target, dd_sequence=[XGate(), XGate()]),
    ]
    isa = PassManager([PinLayers()] * pin + scheduling).run(isa)
    layers = LayerTomography.for_circuits(isa, backend).layers
    assert [layer.count_ops() for layer in layers] == [{"ecr": 2}, {"ecr": 1, "x": 4, "delay": 6}]
    cut = checked_cut(isa, backend=backend, known_layers=layers)
    assert [cut.known[index] for index in cut.sequence] == [0, 1, 0, 1]


def test_several_circuits_share_a_chain_and_layers():
    left, right = QuantumCircuit(6), QuantumCircuit(6)
    left.cz([5, 1], [3, 0])
    right.cz(3, 1)
    right.cz([3, 0], [5, 1])
    layers, chain = layers_for([left, right])
    assert (len(layers), chain) == (2, (0, 1, 3, 5))
    left.cz(3, 4)
    assert layers_for([left, right])[1] == (0, 1, 3, 4, 5)


def test_beyond_max_layers_full_and_idle_layers_are_learned():
    assert [len(layer) for layer in layers_for(ladder(5))[0]] == [1] * 4
    assert [len(layer) for layer in layers_for(ladder(12))[0]] == [6, 5, 0]
    with pytest.raises(TNNoiseError, match="at least 3 layers"):
        layers_for(ladder(12), max_layers=2)


def test_full_width_circuits():
    backend = fake("FakeFez")
    isa = transpile_to_chain(brickwork(100, 8, np.random.default_rng(0), trotter=True), backend)
    layers, chain = layers_for(isa, backend)
    assert (isa.num_qubits, len(chain), len(layers)) == (156, 100, 2)
    ansatz = transpile_to_chain(efficient_su2(40, reps=2), backend)
    assert len(layers_for(ansatz, backend)[0]) == 3


@pytest.mark.parametrize("basis", [None, ["cx", "cz", "ecr", "rz", "sx"]])
@pytest.mark.parametrize("level", [2, 3])
def test_gates_that_the_optimizer_traded_are_unified(basis, level):
    rng, circuit = np.random.default_rng(level), QuantumCircuit(5)
    for time in range(8):
        for qubit in range(5):
            circuit.compose(random_clifford(1, rng).to_circuit(), [qubit], inplace=True)
            circuit.append(XGate() if time % 2 else SXGate(), [qubit])
        circuit.compose(brick_layer(5, time % 2), inplace=True)
    backend = AerSimulator(noise_model=NoiseModel(basis)) if basis else AerSimulator()
    isa = transpile(circuit, backend, optimization_level=level)
    assert len(cut_into(isa).layers) > 2
    layers, _ = layers_for(isa, backend)
    assert checked_cut(isa, backend=backend, known_layers=layers).known == (0, 1)
    assert len(layers) == 2


def test_other_layers_do_not_stand_in_for_their_equivalents():
    cut = cut_into(brick_layer(4, gate="cz"), known_layers=layers_for(brick_layer(4))[0])
    assert cut.known == (None,)
