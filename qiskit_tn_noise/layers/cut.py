"""A circuit that has been cut into layers, with a sheet of one-qubit gates around each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import Instruction, Parameter, ParameterExpression
from qiskit.exceptions import QiskitError

from ..errors import TNNoiseError
from .gates import OneQubitRun, unitary_of
from .layer import Layer


@dataclass(frozen=True, eq=False, repr=False)
class Cut:
    """A circuit as ``sheet, layer, sheet, ..., layer, sheet``, up to a global phase.

    Attributes:
        layers: The distinct layers.
        known: For each layer, its index among the layers that were known, or None.
        sequence: The index of the layer at each step.
        source: Where the sheets come from: the circuit's own gates, or a table of unitaries.
        physical_qubits: The circuit's qubit at each site. Files keep neither this nor the next.
        measurements: The physical qubit that each classical bit read at the end.
    """

    layers: Sequence[Layer]
    known: Sequence[int | None]
    sequence: Sequence[int]
    source: SheetGates | SheetTable
    physical_qubits: tuple[int, ...] = ()
    measurements: Mapping[int, int] = field(default_factory=dict)

    @property
    def steps(self) -> list[Layer]:
        """The layers in time order."""
        return [self.layers[index] for index in self.sequence]

    def sheets(self, parameter_values: ArrayLike | Mapping | None = None) -> np.ndarray:
        """The one-qubit unitaries before each layer and after the last.

        Args:
            parameter_values: Shape ``(..., parameters)``, or a value for each parameter.

        Returns:
            Shape ``(..., len(sequence) + 1, sites, 2, 2)``.
        """
        return self.source.at(parameter_values)

    def at(self, points: np.ndarray) -> Cut:
        """The cut with its sheets tabulated at the values ``(points, parameters)``, and no others.

        A run stores this, so that shots are mitigated for the layers that they met even if a later
        release would cut the circuit in another way.
        """
        return replace(self, source=SheetTable(points, self.sheets(points)))

    @property
    def table(self) -> SheetTable:
        """The sheets of a cut that came from :meth:`at`, or from a file."""
        assert isinstance(self.source, SheetTable)
        return self.source

    def among(self, known_layers: Sequence[Layer]) -> Cut:
        """The same cut, with ``known`` pointing into other layers."""
        index_of = {layer.digest: k for k, layer in reversed(list(enumerate(known_layers)))}
        return replace(self, known=tuple(index_of.get(layer.digest) for layer in self.layers))

    def equals(self, other: Cut) -> bool:
        """Whether two tabulated cuts run the same gates, up to rounding and global phases."""
        own = self.table.unitaries
        others = other.table.unitaries
        if self.sequence != other.sequence or own.shape != others.shape:
            return False
        overlaps = np.abs((own.conj() * others).sum(axis=(-2, -1))) / 2
        return self.layers == other.layers and bool((overlaps > 1 - 1e-12).all())

    def encode(self) -> dict[str, Any]:
        """Plain values for a file, which keeps the two arrays of ``table`` beside them."""
        layers = [layer.encode() for layer in self.layers]
        return {"layers": layers, "known": list(self.known), "sequence": list(self.sequence)}

    @classmethod
    def decode(cls, fields: Mapping[str, Any], points: np.ndarray, unitaries: np.ndarray) -> Cut:
        """The inverse of :meth:`encode`."""
        layers = tuple(map(Layer.decode, fields["layers"]))
        table = SheetTable(points, unitaries)
        return cls(layers, tuple(fields["known"]), tuple(fields["sequence"]), table)

    def __repr__(self) -> str:
        return f"<Cut: {len(self.sequence)} steps of {len(self.layers)} distinct layers>"


@dataclass(frozen=True, eq=False)
class SheetTable:
    """Sheets at fixed parameter values.

    Attributes:
        points: The values, with shape ``(points, parameters)``.
        unitaries: Shape ``(points, steps + 1, sites, 2, 2)``.
    """

    points: np.ndarray
    unitaries: np.ndarray

    def at(self, given: ArrayLike | Mapping | None) -> np.ndarray:
        """The unitaries for values ``(..., parameters)``, which must be among the points."""
        values = np.asarray(() if given is None else given, dtype=self.points.dtype)
        batch = values.shape[:-1]
        place = {point.tobytes(): index for index, point in enumerate(self.points)}
        indices = [place[values[at].tobytes()] for at in np.ndindex(batch)]
        return self.unitaries[np.reshape(indices, batch)]


@dataclass(frozen=True, eq=False)
class SheetGates:
    """Sheets as a circuit has them, at any parameter values.

    Attributes:
        runs: The circuit's one-qubit gates, by sheet and site.
        parameters: The circuit's parameters, in the order of their values.
        in_layers: For each step, the unitaries ``(sites, 2, 2)`` with which its layer begins and
            ends. The layer runs those, so they are taken out of the sheets on either side.
    """

    runs: Sequence[Sequence[OneQubitRun]]
    parameters: tuple[Parameter, ...]
    in_layers: Sequence[tuple[np.ndarray, np.ndarray]]
    _last: dict[tuple, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def at(self, given: ArrayLike | Mapping | None) -> np.ndarray:
        values = self._checked(given)
        # Planning, drawing twirls and labelling all ask for the same point.
        key = (np.prod(values.shape[:-1]), values.tobytes())
        if (sheets := self._last.get(key)) is None:
            sheets = self._multiplied(values)
            self._last.clear()
            self._last[key] = sheets
        return sheets.reshape(*values.shape[:-1], *sheets.shape[1:]).copy()

    def _multiplied(self, values: np.ndarray) -> np.ndarray:
        batch = values.shape[:-1]
        rows = [
            dict(zip(self.parameters, values[at].tolist(), strict=True)) for at in np.ndindex(batch)
        ]
        sheets = np.empty((len(rows), len(self.runs), len(self.runs[0]), 2, 2), complex)
        for time, site in np.ndindex(sheets.shape[1:3]):
            total = np.eye(2, dtype=complex)
            for gate in self.runs[time][site]:
                total = _matrices(gate, rows) @ total
            sheets[:, time, site] = total
        for time, (first, last) in enumerate(self.in_layers):
            sheets[:, time] = first.conj().mT @ sheets[:, time]
            sheets[:, time + 1] = sheets[:, time + 1] @ last.conj().mT
        return sheets

    def _checked(self, given: ArrayLike | Mapping | None) -> np.ndarray:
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
