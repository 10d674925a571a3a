"""Observables as users write them, checked and made into Qiskit's array.

Qiskit's own reading refuses zero and rounding-level imaginary parts, and drops small terms
whatever the scale of the others.
"""

from collections.abc import Mapping

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.primitives.containers.object_array import object_array
from qiskit.primitives.containers.observables_array import ObservablesArray, ObservablesArrayLike
from qiskit.quantum_info import Operator, Pauli, PauliList, SparseObservable, SparsePauliOp

from ...errors import TNNoiseError

# Each projector doubles the number of Paulis in its term.
MAX_PROJECTORS = 14
# Qiskit's estimators drop smaller terms than this.
_NEGLIGIBLE = 1e-8
# Relative to the largest coefficient, this is rounding, even in single precision.
_ROUNDING = 1e-6


class PubValueError(TNNoiseError, ValueError):
    """A refusal that code written for Qiskit's estimators catches too."""


class PubTypeError(TNNoiseError, TypeError):
    """A refusal that code written for Qiskit's estimators catches too."""


def observables_array(observables: ObservablesArrayLike) -> ObservablesArray:
    """One observable or nested lists of them, with real coefficients and of one width."""
    if isinstance(observables, ObservablesArray):
        observables = observables.sparse_observables_array()
    try:
        array = object_array(observables, copy=True, list_types=(PauliList,))
    except (TypeError, ValueError) as error:
        raise PubValueError(
            "The nested lists of observables are ragged. Give lists of equal lengths, or one list."
        ) from error
    for index, observable in np.ndenumerate(array):
        array[index] = _hermitian(_sparse(observable))
    if len(widths := {observable.num_qubits for observable in array.flat}) > 1:
        raise PubValueError(
            f"The observables have {sorted(widths)} qubits. Make each as wide as the circuit."
        )
    return ObservablesArray(array, validate=False)


def _sparse(observable: object) -> SparseObservable:
    if not isinstance(observable, str | Mapping | Pauli | SparsePauliOp | SparseObservable):
        # A matrix in a NumPy array arrives here as its entries.
        is_matrix = isinstance(observable, Operator | int | float | complex | np.number)
        advice = " For a matrix, use SparsePauliOp.from_operator()." if is_matrix else ""
        raise PubTypeError(
            "The observable type must be a label, a Pauli, a SparsePauliOp, a SparseObservable, "
            f"or a mapping from labels to coefficients, not {type(observable).__name__}.{advice}"
        )
    if isinstance(observable, SparsePauliOp) and observable.coeffs.dtype == object:
        try:
            observable = SparsePauliOp(observable.paulis, observable.coeffs.astype(complex))
        except (TypeError, RuntimeError) as error:
            raise PubTypeError(
                "The observable's coefficients have unbound parameters. Use its "
                "assign_parameters() first."
            ) from error
    try:
        if isinstance(observable, Mapping):
            terms = [_term(label, coefficient) for label, coefficient in observable.items()]
            return SparseObservable.from_list(terms)
        return SparseObservable(observable)
    except (QiskitError, TypeError, ValueError) as error:
        kind = PubTypeError if isinstance(error, TypeError) else PubValueError
        raise kind(
            f"{str(observable)[:80]!r} is not an observable ({error}). A label has one of the "
            "capitals I, X, Y and Z for each qubit, and a coefficient is a number, as in "
            '{"XZ": -1.0}.'
        ) from error


def _term(label: str | Pauli, coefficient: complex) -> tuple[str, complex]:
    if isinstance(label, Pauli):
        return label[:].to_label(), (-1j) ** label.phase * coefficient
    return label, coefficient


def _hermitian(observable: SparseObservable) -> SparseObservable:
    """The observable without rounding errors. Zero becomes the identity times 0."""
    sizes = np.abs(observable.coeffs[:])
    if not np.isfinite(sizes).all():
        raise PubValueError("An observable's coefficients must be finite.")
    scale = sizes.max(initial=0)
    if scale:
        observable = observable.simplify(min(_NEGLIGIBLE, _ROUNDING * scale))
    if not scale or not observable.num_terms:
        return SparseObservable.from_sparse_list([("", [], 0.0)], observable.num_qubits)
    coefficients = observable.coeffs[:]
    if (imaginary := np.abs(coefficients.imag).max()) > _ROUNDING * scale:
        raise PubValueError(
            f"The observable is not Hermitian: a coefficient has the imaginary part "
            f"{imaginary:.2g}. Estimate (op + op.adjoint()) / 2 and (op - op.adjoint()) / 2j, "
            "which give the real and the imaginary part of its value."
        )
    # Qiskit's validation spells projectors out, however many there are.
    projectors = np.r_[0, np.cumsum(np.asarray(observable.bit_terms) > 3)]
    if np.diff(projectors[np.asarray(observable.boundaries)]).max() > MAX_PROJECTORS:
        raise PubValueError(
            f"A term of an observable may hold at most {MAX_PROJECTORS} projectors. "
            "Write it with Paulis on fewer qubits."
        )
    return SparseObservable.from_raw_parts(
        observable.num_qubits,
        coefficients.real,
        observable.bit_terms,
        observable.indices,
        observable.boundaries,
    )
