"""Shots in the forms that ``backend.run`` returns."""

from collections.abc import Sequence
from uuid import uuid4

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, JobStatus, JobV1
from qiskit.result import Result
from qiskit.result.models import ExperimentResult, ExperimentResultData


class FinishedJob(JobV1):
    """A job whose shots were simulated before ``run`` returned."""

    _async = False

    def __init__(self, backend: BackendV2, experiments: Sequence[ExperimentResult]) -> None:
        super().__init__(backend, str(uuid4()))
        self._result = Result(
            backend_name=backend.name,
            backend_version=backend.backend_version,
            job_id=self.job_id(),
            success=True,
            results=list(experiments),
        )

    def submit(self) -> None:
        """Nothing is left to submit."""

    def cancel(self) -> bool:
        return False

    def result(self, timeout: float | None = None) -> Result:
        return self._result

    def status(self) -> JobStatus:
        return JobStatus.DONE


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
