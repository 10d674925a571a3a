"""What the simulated backends take and give, in Aer's forms."""

from collections.abc import Mapping, Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.result.models import ExperimentResult, ExperimentResultData

#: The values that each parameter of a circuit takes in a sweep.
Binds = Mapping[Parameter, Sequence[float]]


def experiment_result(circuit: QuantumCircuit, rows: np.ndarray, memory: bool) -> ExperimentResult:
    """One circuit's result, from bits ``(shots, bytes)`` with the lowest first."""
    size = rows.shape[1]
    words = rows.view(f"u{size}" if size <= 2 else f"V{size}")[:, 0]
    distinct, inverse, counts = np.unique(words, return_inverse=True, return_counts=True)
    keys = [hex(int.from_bytes(word.tobytes(), "little")) for word in distinct]
    data = ExperimentResultData(
        counts=dict(zip(keys, counts.tolist(), strict=True)),
        memory=np.array(keys, dtype=object)[inverse].tolist() if memory else None,
    )
    header = {
        "name": circuit.name,
        "metadata": circuit.metadata,
        "n_qubits": circuit.num_qubits,
        "memory_slots": circuit.num_clbits,
        "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
    }
    return ExperimentResult(shots=len(rows), success=True, data=data, header=header, status="DONE")
