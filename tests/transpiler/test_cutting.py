"""A cut circuit, run as a template, is the circuit it was cut from."""

from functools import cache

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, random_clifford, random_unitary
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import fake_provider
from reference import brick_layer

from qiskit_tn_noise import TNNoiseError, TNNoiseWarning
from qiskit_tn_noise.layers import Layer, check_layers
from qiskit_tn_noise.numerics.unitaries import euler_angles
from qiskit_tn_noise.transpiler import Template, cut_circuit
from qiskit_tn_noise.transpiler.finding import read_on_sites
from qiskit_tn_noise.transpiler.native import Device
from qiskit_tn_noise.transpiler.reading import listed_circuits
from qiskit_tn_noise.transpiler.selection import layers_to_learn


@cache
def fake(name):
    return getattr(fake_provider, name)()


def operator_on(circuit, chain):
    small = QuantumCircuit(len(chain))
    for item in circuit.data:
        if item.name not in ("barrier", "measure", "delay"):
            small.append(
                item.operation, [chain.index(circuit.find_bit(q).index) for q in item.qubits]
            )
    return Operator(small)


def layers_for(circuits, backend=None, *, physical_qubits=None, **options):
    """The layers to learn, as circuits, and their qubits."""
    flats, chain = read_on_sites(listed_circuits(circuits), physical_qubits, Device(backend))
    return [layer.to_circuit() for layer in layers_to_learn(flats, chain, **options)], chain


def cut_into(circuit, known_layers=(), **options):
    """A cut into layers that may be given as circuits."""
    known = check_layers(known_layers) if known_layers else ()
    return cut_circuit(circuit, known_layers=known, **options)


def checked_cut(circuit, values=None, backend=None, **options):
    cut = cut_into(circuit, backend=backend, **options)
    template = Template(cut.steps, cut.physical_qubits, backend)
    rebuilt = template.circuit.assign_parameters(template.bind(cut.sheets(values)))
    bound = circuit if values is None else circuit.assign_parameters(values)
    assert operator_on(rebuilt, cut.physical_qubits).equiv(operator_on(bound, cut.physical_qubits))
    if backend is not None:
        target = backend.target
        for item in rebuilt.data:
            qubits = tuple(rebuilt.find_bit(q).index for q in item.qubits)
            assert item.name == "barrier" or target.instruction_supported(item.name, qubits)
    return cut


def sprinkle(circuit, rng):
    for qubit in range(circuit.num_qubits):
        circuit.u(*rng.uniform(0.3, 2.8, 3), qubit)


def brickwork(width, depth, rng, trotter=False):
    circuit = QuantumCircuit(width)
    for time in range(depth):
        sprinkle(circuit, rng)
        for site in range(time % 2, width - 1, 2):
            circuit.rzz(0.4, site, site + 1) if trotter else circuit.cx(site, site + 1)
    return circuit


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("trotter", [False, True])
@pytest.mark.parametrize(("name", "width"), [("FakeTorino", 5), ("FakeSherbrooke", 6)])
def test_brickwork_is_two_layers_at_every_level(name, width, trotter, level):
    circuit = brickwork(width, 5, np.random.default_rng(level), trotter)
    chain = list(range(width + 2, 2, -1))
    isa = transpile(circuit, fake(name), optimization_level=level, initial_layout=chain)
    cut = checked_cut(isa, backend=fake(name))
    assert (len(cut.layers), len(cut.sequence)) == (2, 10 if trotter else 5)
    assert cut.physical_qubits == tuple(chain[::-1])


@pytest.mark.parametrize("seed", range(40))
def test_random_circuits_keep_their_unitary(seed):
    rng = np.random.default_rng(seed)
    width = rng.integers(2, 6)
    order = rng.permutation(width).tolist()
    circuit = QuantumCircuit(width)
    for _ in range(rng.integers(25)):
        site = rng.integers(width - 1)
        pair = order[site : site + 2][:: rng.choice([1, -1])]
        some = rng.permutation(width)[: rng.integers(1, width + 1)].tolist()
        match rng.integers(8):
            case 0:
                circuit.barrier(some)
            case 1:
                circuit.delay(160, some[0])
            case 2:
                circuit.rzz(0.3, *pair)
            case 3 | 4:
                circuit.cx(*pair)
            case _:
                circuit.unitary(random_unitary(2, rng), some[0])
    cut = checked_cut(circuit, physical_qubits=order)
    again = checked_cut(circuit, physical_qubits=order, known_layers=cut.layers)
    assert None not in again.known


def test_euler_angles_of_cliffords_are_quarter_turns():
    cliffords = np.array([random_clifford(1, seed).to_matrix() for seed in range(100)])
    turns = euler_angles(cliffords * np.exp(0.3j)) / (np.pi / 2)
    np.testing.assert_allclose(turns, turns.round(), atol=1e-9)


def test_repeated_ladder_needs_one_layer_a_bond():
    circuit = efficient_su2(6, entanglement="linear", reps=3)
    values = np.random.default_rng(0).normal(size=circuit.num_parameters)
    assert len(checked_cut(circuit, values).layers) == 5


def test_parameter_expressions_broadcast():
    a, b = Parameter("a"), Parameter("b")
    circuit = QuantumCircuit(2)
    circuit.u(b, 2 * a + 1, 0.2, 0)
    circuit.cx(0, 1)
    circuit.ry(a * b, 1)
    cut = checked_cut(circuit, [0.3, 0.9])
    values = np.random.default_rng(0).normal(size=(3, 4, 2))
    np.testing.assert_allclose(
        cut.sheets(values)[2, 1], cut.sheets({"b": values[2, 1, 1], a: values[2, 1, 0]})
    )
    with pytest.raises(TNNoiseError, match="unbound parameters"):
        cut.sheets()


def test_barriers_separate_layers_and_hold_one_qubit_gates():
    circuit = QuantumCircuit(4)
    circuit.x(3)
    circuit.barrier()
    circuit.cx(0, 1)
    circuit.barrier(1, 2)
    circuit.cx(2, 3)
    cut = checked_cut(circuit)
    assert cut.sequence == (0, 1)
    np.testing.assert_allclose(cut.sheets()[0, 3], [[0, 1], [1, 0]])


def test_routed_circuit_with_registers_and_measurements():
    a, b, c = QuantumRegister(2), QuantumRegister(2), ClassicalRegister(1)
    circuit = QuantumCircuit(a, b, c)
    sprinkle(circuit, np.random.default_rng(0))
    for other in (1, 2, 3):
        circuit.cx(0, other)
    circuit.measure(b[1], c[0])
    backend = GenericBackendV2(4, coupling_map=CouplingMap.from_line(4), seed=0)
    isa = transpile(circuit, backend, seed_transpiler=0, optimization_level=1)
    assert checked_cut(isa, backend=backend).measurements == {0: isa.layout.final_index_layout()[3]}


def test_separate_pieces_lie_as_on_the_device():
    circuit = QuantumCircuit(6)
    circuit.cx(0, 1)
    circuit.h(2)
    circuit.cx(3, 4)
    backend = GenericBackendV2(6, coupling_map=[[0, 1], [0, 2], [2, 4], [3, 4], [3, 5]], seed=0)
    assert checked_cut(circuit, backend=backend).physical_qubits == (1, 0, 2, 4, 3)


def test_no_two_qubit_gate():
    circuit = QuantumCircuit(3)
    sprinkle(circuit, np.random.default_rng(0))
    assert checked_cut(circuit).sequence == ()


def test_padding_is_dropped_and_a_written_delay_is_kept():
    circuit = brickwork(4, 4, np.random.default_rng(0))
    backend = fake("FakeTorino")
    isa = transpile(circuit, backend, scheduling_method="alap", initial_layout=[3, 4, 5, 6])
    bare = checked_cut(isa, backend=backend).layers
    assert [set(layer.count_ops()) for layer in bare] == [{"cz"}] * 2
    circuit.barrier()
    circuit.delay(800)
    isa = transpile(circuit, backend, initial_layout=[3, 4, 5, 6])
    assert checked_cut(isa, backend=backend).layers[2].count_ops() == {"delay": 4}
    with pytest.warns(TNNoiseWarning, match="delays are left out"):
        assert checked_cut(isa, known_layers=bare).known == (0, 1)


@pytest.mark.parametrize("name", ["FakeTorino", "FakeSherbrooke"])
def test_known_layers_are_found_in_native_gates(name):
    layers = [brick_layer(4, 1), brick_layer(4, 0)]
    layers[0].h(0)
    layers[1].t(1)
    chain = [6, 5, 4, 3]
    isa = transpile(brickwork(4, 4, np.random.default_rng(1)), fake(name), initial_layout=chain)
    cut = checked_cut(isa, backend=fake(name), physical_qubits=chain, known_layers=layers)
    assert [cut.known[index] for index in cut.sequence] == [1, 0, 1, 0]


def test_known_layer_of_several_sheets():
    rng = np.random.default_rng(2)
    layer = brick_layer(4)
    sprinkle(layer, rng)
    layer.barrier()
    layer.cz(1, 2)
    circuit = QuantumCircuit(4)
    for _ in range(3):
        sprinkle(circuit, rng)
        circuit.compose(layer, inplace=True)
    cut = checked_cut(circuit, known_layers=[layer])
    assert (cut.known, cut.sequence) == ((0,), (0, 0, 0))
    other = brick_layer(4)
    other.cz(1, 2)
    assert 0 not in checked_cut(other, known_layers=[layer]).known


@pytest.mark.parametrize("gate", ["cx", "cz", "ecr", "swap"])
def test_supported_gates_keep_their_names(gate):
    template = Template([Layer(brick_layer(4, gate=gate))], range(4), AerSimulator())
    assert template.circuit.count_ops()[gate] == 2


@pytest.mark.parametrize("angle", [-2.0, -0.3, 0.3, np.pi / 2, 2.0, 4.0, 7.0])
def test_fractional_angles_are_folded_for_ibm_devices(angle):
    class Fractional(GenericBackendV2):
        __module__ = "qiskit_ibm_runtime.ibm_backend"

    from qiskit.circuit.library import RZZGate

    backend = Fractional(2, basis_gates=["rz", "sx", "x", "cz"], seed=0)
    backend.target.add_instruction(RZZGate(Parameter("t")), {(0, 1): None, (1, 0): None})
    circuit = QuantumCircuit(2)
    circuit.rzz(angle, 0, 1)
    cut = checked_cut(circuit, backend=backend)
    (gate,) = Template(cut.layers, [0, 1], backend).circuit.get_instructions("rzz")
    assert 0 < gate.params[0] <= np.pi / 2


def test_backend_without_rz_and_sx():
    backend = GenericBackendV2(3, basis_gates=["u", "cx"], seed=0)
    checked_cut(brickwork(3, 2, np.random.default_rng(0)), backend=backend)


def _branch(circuit):
    with circuit.if_test((0, 1)):
        circuit.x(0)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: (c.measure(0, 0), c.x(0)), "Mid-circuit measurement"),
        (lambda c: c.reset(1), "'reset' on qubit 1"),
        (lambda c: c.initialize([0, 1], 1), "in 'initialize'"),
        (_branch, "Control flow.*if_else"),
        (lambda c: c.rzz(Parameter("t"), 0, 1), "unbound parameter"),
        (lambda c: c.delay(Parameter("t"), 0), "unbound duration"),
        (lambda c: c.append(Gate("opaque", 2, []), [0, 1]), "no matrix"),
    ],
)
def test_refusals_name_the_cause(spoil, message):
    circuit = QuantumCircuit(4, 1)
    circuit.cx([0, 1, 2], [1, 2, 3])
    spoil(circuit)
    with pytest.raises(TNNoiseError, match=message):
        cut_into(circuit)


def test_uncoupled_and_missing_qubits_are_refused():
    with pytest.raises(TNNoiseError, match=r"\[0, 2\], which are not coupled"):
        Template([Layer(brick_layer(2))], [0, 2], fake("FakeTorino"))
    with pytest.raises(TNNoiseError, match="no qubit 133"):
        Template([], [133], fake("FakeTorino"))
    with pytest.raises(TNNoiseError, match=r"qubits \[3\], which are not among"):
        cut_into(brick_layer(4), physical_qubits=[0, 1, 2])
