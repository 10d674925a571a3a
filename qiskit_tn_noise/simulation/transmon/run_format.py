"""What ``backend.run`` takes and returns, in Qiskit's and Aer's forms."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any
from uuid import uuid4

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, JobStatus, JobV1
from qiskit.result import Result
from qiskit.result.models import ExperimentResult

from ...errors import TNNoiseError, TNNoiseWarning
from ..results import Binds

OPTIONS = ("shots", "memory", "seed_simulator")
# Qiskit's level of measurement that gives bits, not points in the IQ plane.
CLASSIFIED = 2


def run_options_of(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The options of one run. Others are refused if they ask for other data, and else ignored."""
    given = {name: value for name, value in given.items() if value is not None}
    if given.pop("meas_level", CLASSIFIED) != CLASSIFIED:
        raise TNNoiseError(f"The transmon simulator gives bits only. Use meas_level={CLASSIFIED}.")
    if "noise_model" in given:
        raise TNNoiseError("The transmon simulator takes no noise_model. Use its scales.")
    if ignored := sorted(set(given) - set(OPTIONS)):
        warnings.warn(f"The transmon simulator ignores {ignored}.", TNNoiseWarning, stacklevel=3)
    return {name: given.get(name, defaults[name]) for name in OPTIONS}


def bound_values(circuit: QuantumCircuit, binds: Binds) -> np.ndarray:
    """The values ``(bindings, parameters)`` of a circuit that is fit to run."""
    if not isinstance(circuit, QuantumCircuit):
        raise TNNoiseError(f"run takes circuits, not {circuit!r}.")
    if not circuit.num_clbits:
        raise TNNoiseError(f"The circuit {circuit.name!r} measures nothing.")
    if not circuit.num_parameters:
        return np.empty((1, 0))
    columns = [np.ravel(binds.get(parameter, ())) for parameter in circuit.parameters]
    if len(set(map(len, columns))) > 1 or not len(columns[0]):
        raise TNNoiseError(
            f"Bind the parameters of {circuit.name!r}, or give each of them equally many values "
            "in parameter_binds."
        )
    return np.column_stack(columns).astype(float)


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
            metadata={},
        )

    def submit(self) -> None:
        """Nothing is left to submit."""

    def cancel(self) -> bool:
        return False

    def result(self, timeout: float | None = None) -> Result:
        return self._result

    def status(self) -> JobStatus:
        return JobStatus.DONE
