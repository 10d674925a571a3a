"""A circuit that has been cut into layers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, Parameter, ParameterExpression
from qiskit.exceptions import QiskitError

from ..errors import TNNoiseError
from .gates import Run, unitary_of
from .patterns import Pattern


@dataclass(frozen=True, eq=False, repr=False)
class LayeredCircuit:
    """A circuit as ``sheet, layer, sheet, ..., layer, sheet``, up to a global phase.

    Attributes:
        physical_qubits: The circuit's qubit at each site.
        layers: The distinct layers. Qubit i of a layer is site i.
        known: For each layer, its index among the known layers, or None.
        sequence: The index of the layer at each step.
        parameters: The circuit's parameters, in the order that :meth:`sheets` takes them.
        measurements: The physical qubit that each classical bit read at the end.
        runs: The circuit's own one-qubit gates, by sheet and site.
        patterns: For each step, the one-qubit gates that its layer brings along.
    """

    physical_qubits: tuple[int, ...]
    layers: list[QuantumCircuit]
    known: list[int | None]
    sequence: list[int]
    parameters: tuple[Parameter, ...]
    measurements: dict[int, int]
    runs: list[list[Run]]
    patterns: list[Pattern]

    def sheets(self, parameter_values: ArrayLike | Mapping | None = None) -> np.ndarray:
        """The one-qubit unitaries before each layer and after the last.

        Args:
            parameter_values: Shape ``(..., len(parameters))``, or a value for each parameter.

        Returns:
            Shape ``(..., len(sequence) + 1, sites, 2, 2)``.
        """
        values = self._checked(parameter_values)
        # Planning, drawing twirls and labelling all ask for the same point.
        key = (np.prod(values.shape[:-1]), values.tobytes())
        if (sheets := self._last.get(key)) is None:
            sheets = self._flat_sheets(values)
            self._last.clear()
            self._last[key] = sheets
        return sheets.reshape(*values.shape[:-1], *sheets.shape[1:]).copy()

    @cached_property
    def _last(self) -> dict[tuple, np.ndarray]:
        return {}

    def _flat_sheets(self, values: np.ndarray) -> np.ndarray:
        batch = values.shape[:-1]
        rows = [
            dict(zip(self.parameters, values[at].tolist(), strict=True)) for at in np.ndindex(batch)
        ]
        sheets = np.empty((len(rows), len(self.runs), len(self.physical_qubits), 2, 2), complex)
        for time, site in np.ndindex(sheets.shape[1:3]):
            total = np.eye(2, dtype=complex)
            for gate in self.runs[time][site]:
                total = _matrices(gate, rows) @ total
            sheets[:, time, site] = total
        for time, pattern in enumerate(self.patterns):
            sheets[:, time] = pattern.first.conj().mT @ sheets[:, time]
            sheets[:, time + 1] = sheets[:, time + 1] @ pattern.last.conj().mT
        return sheets

    def _checked(self, given: Any) -> np.ndarray:
        names = [parameter.name for parameter in self.parameters]
        if isinstance(given, Mapping):
            given = [given.get(p, given.get(p.name, np.nan)) for p in self.parameters]
        try:
            values = np.atleast_1d(np.asarray(() if given is None else given, dtype=float))
        except (TypeError, ValueError) as error:
            raise TNNoiseError(f"The values of {names} must be real numbers.") from error
        if values.shape[-1] != len(names) or not np.isfinite(values).all():
            raise TNNoiseError(
                f"The circuit has {len(names)} unbound parameters {names[:8]}. Give one finite "
                f"value for each; got an array of shape {values.shape}."
            )
        return values

    def __repr__(self) -> str:
        return (
            f"<LayeredCircuit: {len(self.sequence)} steps of {len(self.layers)} distinct layers "
            f"on qubits {list(self.physical_qubits)}>"
        )


def _matrices(gate: Instruction, rows: Sequence[dict[Parameter, float]]) -> np.ndarray:
    if not gate.is_parameterized():
        return unitary_of(gate)
    matrices = np.empty((len(rows), 2, 2), dtype=complex)
    for index, row in enumerate(rows):
        angles = (p.bind_all(row) if isinstance(p, ParameterExpression) else p for p in gate.params)
        try:
            bound = gate.base_class(*angles)
        except (ArithmeticError, QiskitError, TypeError, ValueError) as error:
            raise TNNoiseError(
                f"The angles {[str(p) for p in gate.params]} of {gate.name!r} are not real and "
                "finite at these parameter values. Give other values."
            ) from error
        matrices[index] = unitary_of(bound)
    return matrices
