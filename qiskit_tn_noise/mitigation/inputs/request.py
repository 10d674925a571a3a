"""What the user asks for: observables and parameter values, broadcast as in an estimator PUB."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Instruction, Parameter, ParameterExpression
from qiskit.exceptions import QiskitError
from qiskit.primitives.containers.bindings_array import BindingsArray, BindingsArrayLike
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.quantum_info import SparseObservable

from ...numerics.pauli import LETTERS
from ...numerics.pauli_sums import Terms, union, varies
from ...transpiler.reading import flatten, is_written_on_physical_qubits
from .observables import PubTypeError, PubValueError, observables_array

ParameterValues: TypeAlias = ArrayLike | BindingsArrayLike | None

# The values from all over a PUB that stand for the others.
_SAMPLED_VALUES = 4


class Request(NamedTuple):
    """An array of results, each of which pairs a point with an observable.

    Attributes:
        observables: The observables on the chain, flattened, without their constant terms.
        constants: Those terms, which need no mitigation and would swamp a truncation.
        values: Shape ``(..., parameters)``. A point is one of its rows.
        point_of: For each result, the flat index of its point.
        observable_of: For each result, the index of its observable.
    """

    observables: list[Terms]
    constants: np.ndarray
    values: np.ndarray
    point_of: np.ndarray
    observable_of: np.ndarray

    @classmethod
    def of(cls, pub: EstimatorPub, chain: Sequence[int]) -> Request:
        array = pub.observables.sparse_observables_array()
        values = pub.parameter_values.as_array(pub.circuit.parameters)
        if np.iscomplexobj(values) or not np.isfinite(values).all():
            raise PubValueError("Parameter values must be finite real numbers.")
        points = np.arange(pub.parameter_values.size).reshape(pub.parameter_values.shape)
        pairs = np.broadcast_arrays(points, np.arange(array.size).reshape(array.shape))
        observables, constants = zip(*(_on_chain(each, chain) for each in array.flat), strict=True)
        return cls(list(observables), np.array(constants), values, *pairs)

    @property
    def points(self) -> np.ndarray:
        return self.values.reshape(int(np.prod(self.values.shape[:-1])), self.values.shape[-1])

    def by_point(self) -> list[list[int]]:
        """The observables that are wanted at each point."""
        count = len(self.observables)
        points, observables = np.divmod(
            np.unique(self.point_of * count + self.observable_of), count
        )
        starts = np.searchsorted(points, np.arange(1, len(self.points)))
        return [own.tolist() for own in np.split(observables, starts)]

    def at(self, point: int) -> list[int]:
        """The same for one point."""
        return np.unique(self.observable_of[self.point_of == point]).tolist()

    def pairs(self) -> list[tuple[int, int]]:
        """The point and the observable of each distinct value."""
        return [(point, k) for point, wanted in enumerate(self.by_point()) for k in wanted]

    def order(self) -> np.ndarray:
        """For each result, its index among those."""
        codes = self.point_of * len(self.observables) + self.observable_of
        return np.asarray(np.unique(codes, return_inverse=True)[1].reshape(codes.shape))

    def sample(self) -> list[tuple[int, int]]:
        """A few pairs from all over, with the largest observable and the one on most qubits."""
        points, indices = self.point_of.ravel(), self.observable_of.ravel()
        norms = np.array([own.norm for own in self.observables])
        widths = np.array([np.count_nonzero(own.paulis, axis=1).max() for own in self.observables])
        spread = np.linspace(0, len(points) - 1, _SAMPLED_VALUES).astype(int)
        chosen = np.r_[spread, norms[indices].argmax(), (norms * widths)[indices].argmax()]
        return sorted(set(zip(points[chosen].tolist(), indices[chosen].tolist(), strict=True)))

    def alone(self, point: int, observable: int) -> Request:
        """The request for one value."""
        first = np.zeros((), dtype=int)
        own = [self.observables[observable]]
        return Request(own, self.constants[[observable]], self.points[point], first, first)


def coerce_pub(pub: EstimatorPubLike, precision: float | None = None) -> EstimatorPub:
    """A PUB as Qiskit's estimators take it, with each fault refused by its own name."""
    if isinstance(pub, EstimatorPub):
        pub = (pub.circuit, pub.observables, pub.parameter_values, pub.precision)
    is_sequence = isinstance(pub, tuple | list)
    if not is_sequence or not 2 <= len(pub) <= 4 or not isinstance(pub[0], QuantumCircuit):
        found = [type(part).__name__ for part in pub[:5]] if is_sequence else type(pub).__name__
        kind = PubTypeError if is_sequence and 2 <= len(pub) <= 4 else PubValueError
        raise kind(
            "A PUB is (circuit, observables) or (circuit, observables, parameter values), not "
            f"{found}. Even for one PUB, wrap it in a list: [(circuit, observable)]."
        )
    circuit, observables, values, own_precision = (*pub, None, None)[:4]
    observables = observables_array(observables)
    if observables.size:
        circuit = _as_wide_as(circuit, observables.num_qubits)
    values = _bindings(circuit, values)
    precision = precision if own_precision is None else own_precision
    if precision is not None and not (isinstance(precision, Real) and float(precision) >= 0):
        kind = PubValueError if isinstance(precision, Real) else PubTypeError
        raise kind(f"precision must be a positive number, not {precision!r}.")
    try:
        shape = np.broadcast_shapes(observables.shape, values.shape)
    except ValueError as error:
        raise PubValueError(
            f"Observables of shape {observables.shape} do not broadcast against sets of parameter "
            f"values of shape {values.shape}. For every observable at every set, give each "
            "observable a list of its own: [[first], [second], ...]."
        ) from error
    if 0 in shape:
        raise PubValueError("There is nothing to estimate. Give an observable and a set of values.")
    return EstimatorPub(circuit, observables, values, precision)


def _as_wide_as(circuit: QuantumCircuit, width: int) -> QuantumCircuit:
    """OpenQASM 3 drops a device's last unused qubits, which its observables still have."""
    if width > circuit.num_qubits and is_written_on_physical_qubits(circuit):
        wide = QuantumCircuit(width, name=circuit.name, metadata=circuit.metadata)
        wide.add_bits(circuit.clbits)
        wide.add_register(*circuit.cregs)
        return wide.compose(circuit)
    if width == circuit.num_qubits:
        return circuit
    if circuit.layout is None or is_written_on_physical_qubits(circuit):
        remedy = (
            "Give it a letter for each qubit. If the circuit was transpiled, use "
            "observable.apply_layout() with the layout that the transpiler returned"
        )
    else:
        remedy = "For a transpiled circuit, use observable.apply_layout(circuit.layout)"
    raise PubValueError(
        f"The observable has {width} qubits, but the circuit has {circuit.num_qubits}. {remedy}."
    )


def _bindings(circuit: QuantumCircuit, values: ParameterValues) -> BindingsArray:
    """Values for exactly the circuit's parameters."""
    parameters = tuple(circuit.parameters)
    try:
        if values is None:
            bindings = BindingsArray()
        elif isinstance(values, BindingsArray | Mapping):
            bindings = BindingsArray.coerce(values)
        else:
            if np.iscomplexobj(values):
                if not np.allclose(np.imag(values), 0):
                    raise ValueError("they are complex")
                values = np.real(values)
            bindings = BindingsArray.coerce({parameters: values})
        if bindings.num_parameters != len(parameters):
            raise ValueError(f"the number of values is {bindings.num_parameters}")
        bindings.as_array(parameters)
    except (ValueError, QiskitError, TypeError, KeyError, AttributeError) as error:
        names = [parameter.name for parameter in parameters[:5]] + ["..."] * (len(parameters) > 5)
        kind = PubTypeError if isinstance(error, TypeError) else PubValueError
        raise kind(
            f"The parameter values do not fit the circuit's {len(parameters)} parameters {names} "
            f"({str(error).rstrip('.')[:200]}). Give one real value for each parameter, along the "
            "last axis."
        ) from error
    return bindings


def bind_layer_parameters(pub: EstimatorPub) -> EstimatorPub:
    """Bind the parameters of two-qubit gates and delays, which belong to a layer.

    Those of a composite two-qubit gate are bound too if they are not swept, because that gate may
    have been learned whole.
    """
    circuit = pub.circuit
    with_parameters = (item for item in circuit.data if item.is_parameterized())
    if not circuit.num_parameters or (
        not circuit.has_control_flow_op() and all(map(_is_one_qubit_gate, with_parameters))
    ):
        return pub
    composite = _parameters_of(item for item in circuit.data if len(item.qubits) == 2)
    inside = _parameters_of(
        operation
        for operation, qubits in flatten(circuit).operations
        if len(qubits) == 2 or operation.name == "delay"
    )
    if not inside and not composite:
        return pub
    values = pub.parameter_values.as_array(circuit.parameters)
    if not np.isfinite(values).all():
        raise PubValueError("Parameter values must be finite real numbers.")
    rows = values.reshape(-1, circuit.num_parameters)
    constant = (rows == rows[0]).all(axis=0)
    swept = {p for p, same in zip(circuit.parameters, constant, strict=True) if not same}
    if inside & swept:
        raise PubValueError(
            f"The parameters {sorted(p.name for p in inside & swept)} are in two-qubit gates or "
            "delays, so each of their values makes another layer. Give one PUB for each, and "
            "learn those layers."
        )
    fixed = np.array([p in (inside | composite) - swept for p in circuit.parameters])
    names = [p for p, is_fixed in zip(circuit.parameters, fixed, strict=True) if is_fixed]
    try:
        bound = circuit.assign_parameters(dict(zip(names, rows[0, fixed].tolist(), strict=True)))
    except (ArithmeticError, QiskitError, TypeError) as error:
        raise PubValueError(
            f"The circuit cannot take these values ({error}). Give others."
        ) from error
    return coerce_pub((bound, pub.observables, values[..., ~fixed], pub.precision))


def _is_one_qubit_gate(item: CircuitInstruction) -> bool:
    return item.is_standard_gate() and len(item.qubits) == 1


def _parameters_of(operations: Iterable[Instruction | CircuitInstruction]) -> set[Parameter]:
    return {
        parameter
        for operation in operations
        for angle in operation.params
        if isinstance(angle, ParameterExpression)
        for parameter in angle.parameters
    }


def _on_chain(observable: SparseObservable, chain: Sequence[int]) -> tuple[Terms, float]:
    """Qubits off the chain are untouched and in 0, where Z is 1 and X and Y are 0."""
    site_of = {qubit: site for site, qubit in enumerate(chain)}
    terms = observable.as_paulis().to_sparse_list()
    paulis = np.zeros((len(terms), len(chain)), dtype=np.uint8)
    coefficients = np.array([coefficient.real for _, _, coefficient in terms])
    for row, (letters, qubits, _) in enumerate(terms):
        for letter, qubit in zip(letters, qubits, strict=True):
            if qubit in site_of:
                paulis[row, site_of[qubit]] = LETTERS.index(letter)
            elif letter != "Z":
                coefficients[row] = 0
    distinct, (places,) = union(paulis)
    merged = Terms(distinct, np.bincount(places, coefficients))
    constant = float(merged.coefficients[~varies(distinct)].sum())
    kept = merged.select(varies(distinct) & (merged.coefficients != 0))
    if not len(kept.paulis):
        return Terms(np.zeros((1, len(chain)), dtype=np.uint8), np.zeros(1)), constant
    return kept, constant
