"""A layer's circuit as the plain values of a file, and the digest that names it there."""

import hashlib
import json
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import (
    Barrier,
    CircuitInstruction,
    Delay,
    Gate,
    Instruction,
    ParameterExpression,
)
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Operator

from ..archive import check_width
from .definitions import STANDARD_GATES

#: Set in the metadata of a layer whose gates also stand in for those that are equivalent to them.
STANDS_FOR_EQUIVALENTS = "stands_for_equivalents"
#: The name of such a layer. In format version 1 it was the only mark.
UNIFIED_NAME = "unified_layer"


def circuit_digest(circuit: QuantumCircuit) -> str:
    """Equal for equal gates, before and after a file, and whatever their last digits."""
    operations = encode_circuit(decode_circuit(encode_circuit(circuit)))["operations"]
    rounded = json.loads(json.dumps(operations), parse_float=lambda text: round(float(text), 9) + 0)
    return hashlib.sha256(json.dumps(rounded).encode()).hexdigest()[:16]


def encode_circuit(layer: QuantumCircuit) -> dict[str, Any]:
    """A bound unitary circuit by its gates' names and matrices, which no Qiskit release changes."""
    tiled = [qubit for register in layer.qregs for qubit in register] == list(layer.qubits)
    return {
        "name": layer.name,
        STANDS_FOR_EQUIVALENTS: bool(layer.metadata.get(STANDS_FOR_EQUIVALENTS)),
        "num_qubits": check_width(layer.num_qubits),
        "registers": [[register.name, register.size] for register in layer.qregs if tiled],
        "global_phase": float(layer.global_phase),
        "operations": [
            {**_encode_operation(item), "qubits": [layer.find_bit(q).index for q in item.qubits]}
            for item in layer.data
        ],
    }


def decode_circuit(fields: Mapping[str, Any]) -> QuantumCircuit:
    """The inverse of :func:`encode_circuit`."""
    width = check_width(fields["num_qubits"])
    sizes = dict(fields["registers"])
    if sizes and (sum(sizes.values()) != width or min(sizes.values()) < 0):
        raise ValueError("a layer's registers do not add up to its width")
    registers = [QuantumRegister(size, name) for name, size in (sizes or {"q": width}).items()]
    layer = QuantumCircuit(*registers, name=fields["name"])
    if fields.get(STANDS_FOR_EQUIVALENTS, layer.name == UNIFIED_NAME):
        layer.metadata[STANDS_FOR_EQUIVALENTS] = True
    layer.global_phase = float(fields["global_phase"])
    for entry in fields["operations"]:
        if not all(type(qubit) is int and qubit >= 0 for qubit in entry["qubits"]):
            raise ValueError("a gate's qubits are not indices")
        operation = _decode_operation(entry)
        if "label" in entry:
            operation = operation.to_mutable()
            operation.label = entry["label"]
        layer.append(operation, entry["qubits"], copy=False)
    return layer


def _encode_operation(item: CircuitInstruction) -> dict[str, Any]:
    operation = item.operation
    fields: dict[str, Any] = {"name": item.name}
    if item.label is not None:
        fields["label"] = item.label
    if item.name == "delay":
        return {**fields, "duration": float(operation.duration), "unit": operation.unit}
    fields["params"] = [float(x) for x in item.params if isinstance(x, Real) or _is_bound(x)]
    if item.is_standard_gate() or item.name == "barrier":
        return fields
    if isinstance(operation, Gate) and 1 <= operation.num_qubits <= 2:
        matrix = Operator(operation).data
        fields["matrix"] = [matrix.real.tolist(), matrix.imag.tolist()]
    # A gate that knows its matrix derives its definition, perhaps with other such gates in it.
    if not hasattr(operation, "__array__") or "matrix" not in fields:
        fields["definition"] = encode_circuit(operation.definition)
        fields["is_gate"] = isinstance(operation, Gate)
        fields.pop("matrix", None)
    return fields


def _is_bound(value: object) -> bool:
    return isinstance(value, ParameterExpression) and not value.parameters


def _decode_operation(entry: Mapping[str, Any]) -> Instruction:
    name = str(entry["name"])
    width = len(entry["qubits"])
    params = [float(value) for value in entry.get("params", ())]
    if "matrix" in entry:
        real, imaginary = np.array(entry["matrix"], dtype=float)
        unitary = UnitaryGate(real + 1j * imaginary)
        if name == "unitary":
            return unitary
        gate = Gate(name, width, params)
        gate.definition = QuantumCircuit(width)
        gate.definition.append(unitary, range(width))
        return gate
    if "definition" in entry:
        custom = (
            Gate(name, width, params) if entry["is_gate"] else Instruction(name, width, 0, params)
        )
        custom.definition = decode_circuit(entry["definition"])
        return custom
    if name == "barrier":
        return Barrier(width)
    if name == "delay":
        duration = entry["duration"]
        unit = entry["unit"]
        return Delay(int(duration) if unit == "dt" else duration, unit)
    if len(params) != len(STANDARD_GATES[name].params):
        raise ValueError(f"the gate {name} has {len(params)} parameters")
    return STANDARD_GATES[name].base_class(*params)
