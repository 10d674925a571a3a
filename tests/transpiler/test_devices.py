"""Devices with mixed gates, bounded angles, and gaps in their calibration."""

from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CZGate, RZGate, RZZGate, SXGate, XGate
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionProperties, Target
from qiskit_ibm_runtime.utils.utils import is_isa_circuit
from transpiler.test_cutting import checked_cut, fake, operator_on

from qiskit_tn_noise import TNNoiseError, best_chain, transpile_to_chain
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.transpiler import Template


@pytest.mark.parametrize("gate", ["cx", "ecr", "cz"])
def test_any_gate_runs_in_either_direction_on_mixed_bonds(gate):
    backend = fake("FakeCairoV2")
    for pair in [*list(backend.target["cx"])[:2], *list(backend.target["ecr"])[:2], (18, 15)]:
        for sites in ((0, 1), (1, 0)):
            layer = QuantumCircuit(2)
            getattr(layer, gate)(*sites)
            checked_cut(QuantumCircuit(27).compose(layer, pair), backend=backend)
            circuit = Template([Layer(layer)], pair, backend).circuit
            assert circuit.count_ops().get("cx", 0) + circuit.count_ops().get("ecr", 0) == 1


@pytest.mark.parametrize("level", range(4))
def test_transpiling_onto_mixed_bonds(level):
    backend, circuit = fake("FakeCairoV2"), QuantumCircuit(4)
    circuit.ry(0.4, range(4))
    circuit.cx([0, 1, 2], [1, 2, 3])
    circuit.rx(0.9, range(4))
    circuit.cx([1, 2, 3], [0, 1, 2])
    chain = [12, 15, 18, 17]
    isa = transpile_to_chain(circuit, backend, physical_qubits=chain, optimization_level=level)
    assert is_isa_circuit(isa, backend.target) == ""
    assert isa.layout.final_index_layout() == chain
    assert operator_on(isa, chain).equiv(Operator(circuit))


def line(readouts, couplers):
    """A line of qubits. An error of None is not reported, and ``...`` removes the operation."""

    def listed(places, errors):
        pairs = zip(places, errors, strict=True)
        return {where: InstructionProperties(error=e) for where, e in pairs if e is not ...}

    qubits = [(qubit,) for qubit in range(len(readouts))]
    bonds = list(pairwise(range(len(readouts))))
    target = Target(num_qubits=len(qubits))
    target.add_instruction(Measure(), listed(qubits, readouts))
    for gate in (SXGate(), XGate(), RZGate(Parameter("a"))):
        target.add_instruction(gate, dict.fromkeys(qubits))
    target.add_instruction(CZGate(), listed(bonds, couplers))
    target.add_instruction(
        RZZGate(Parameter("a")), dict.fromkeys(bonds), angle_bounds=[(0, np.pi / 2)]
    )
    return target


@pytest.mark.parametrize("gap", [None, float("nan"), ...])
def test_an_unreported_error_is_not_a_small_one(gap):
    target = line([gap, 0.03, 0.02, 0.04], [0.01] * 3)
    assert best_chain(target, 1) == [2]
    assert best_chain(target, 3) == [1, 2, 3]
    assert best_chain(line([0.02] * 4, [0.03, gap, 0.02]), 2) == [2, 3]


def test_an_unreported_qubit_is_a_last_resort_and_a_faulty_one_is_none():
    assert best_chain(line([0.02, None, 0.02], [0.01] * 2), 3) == [0, 1, 2]
    with pytest.raises(TNNoiseError, match="longest found has 1"):
        best_chain(line([0.02, ..., 0.02], [0.01] * 2), 2)


@pytest.mark.parametrize("level", range(4))
def test_rzz_angles_pass_runtimes_check(level):
    target, circuit = line([0.02] * 3, [0.01] * 2), QuantumCircuit(3)
    for step, angle in enumerate([-0.3, 2.0, np.pi, -np.pi / 2, 7.0, 0.3, 0.0]):
        circuit.rx(0.4, range(3))
        circuit.rzz(angle, step % 2, step % 2 + 1)
    isa = transpile_to_chain(circuit, target, physical_qubits=range(3), optimization_level=level)
    assert "rzz" in isa.count_ops()
    assert is_isa_circuit(isa, target) == ""
    assert Operator.from_circuit(isa).equiv(Operator(circuit))


def test_boxes_and_delays_off_the_grid_are_transpiled():
    backend, circuit = fake("FakeManilaV2"), QuantumCircuit(2)
    with circuit.box():
        circuit.cx(0, 1)
    circuit.delay(1.5, 0, unit="us")
    isa = transpile_to_chain(circuit, backend, physical_qubits=[0, 1])
    assert isa.count_ops() == {"barrier": 2, "cx": 1, "delay": 1}
    assert isa.get_instructions("delay")[0].params[0] * backend.dt == pytest.approx(1.5e-6, 2e-3)
