"""The bias that an MPS reports for a choice of terms, against the whole noisy state."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_tn_noise.mitigation.budget.bias import unmeasured_error
from qiskit_tn_noise.mitigation.compiled import CompiledCircuit
from qiskit_tn_noise.mitigation.inputs.options import Options
from qiskit_tn_noise.mitigation.inputs.request import Request, coerce_pub
from qiskit_tn_noise.mitigation.methods import choice
from qiskit_tn_noise.mitigation.observable import vectors
from qiskit_tn_noise.numerics.pauli import pauli_places
from qiskit_tn_noise.simulation import realistic_noise
from qiskit_tn_noise.transpiler import cut_circuit


def test_the_reported_bias_holds_where_single_terms_are_known_only_roughly():
    width = vectors.WIDEST_DENSE_OBSERVABLE + 1
    circuit = QuantumCircuit(width)
    for _ in range(10):
        circuit.rx(0.6, range(width))
        for start in (0, 1):
            circuit.rzz(0.8, range(start, width - 1, 2), range(start + 1, width, 2))
    observable = SparsePauliOp.from_sparse_list([("Z", [width // 2], 1)], width)
    noise = realistic_noise(cut_circuit(circuit).layers, seed=1)
    request = Request.of(coerce_pub((circuit, observable)), noise.physical_qubits)
    maps = CompiledCircuit(circuit, noise, None, Options(method="mps", progress=False)).maps
    noisy = maps.circuit(request.points[0], True)
    found = choice.modify(noisy, request.observables[0])

    ideal = Statevector(circuit).expectation_value(observable).real
    parts = found.terms.coefficients * noisy.state[pauli_places(found.terms.paulis)]
    ranks = np.argsort(np.argsort(-np.abs(found.terms.coefficients)))
    for count in (1, 10, 200):
        measured = ranks < count
        bias = abs(parts[measured].sum() - ideal)
        assert unmeasured_error(noisy, found, measured).std == pytest.approx(bias, abs=1e-3)
