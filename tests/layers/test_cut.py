"""A cut gives the same sheets from a circuit's gates, from a table, and from a file."""

import json

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_tn_noise.layers import Cut
from qiskit_tn_noise.transpiler import cut_circuit

POINTS = np.array([[0.1], [0.7]])


def cut_of(gate="cz"):
    circuit = QuantumCircuit(3)
    circuit.ry(Parameter("t"), 0)
    circuit.cx(0, 1)
    getattr(circuit, gate)(1, 2)
    circuit.cx(0, 1)
    return cut_circuit(circuit)


def test_a_stored_cut_has_the_sheets_of_its_points():
    cut = cut_of()
    fixed = cut.at(POINTS)
    fields = json.loads(json.dumps(fixed.encode()))
    stored = Cut.decode(fields, fixed.table.points, fixed.table.unitaries)
    cos, sin = np.cos(0.35), np.sin(0.35)
    np.testing.assert_allclose(stored.sheets(POINTS[1])[0, 0], [[cos, -sin], [sin, cos]])
    np.testing.assert_array_equal(stored.sheets(POINTS[::-1]), cut.sheets(POINTS[::-1]))
    assert stored.equals(fixed) and stored.steps == cut.steps
    assert not stored.equals(cut.at(POINTS + 0.01))
    assert not stored.equals(cut_of("cy").at(POINTS))


def test_a_cut_finds_its_layers_among_others():
    assert cut_of().among(cut_of("cy").layers[::-1]).known == (1, None)
