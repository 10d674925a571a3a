"""The one form of circuit that both learning and mitigation run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Barrier, CircuitInstruction, Instruction, Measure, ParameterVector
from qiskit.circuit.library import RZGate, SXGate, UnitaryGate

from ..errors import TNNoiseError
from ..layers import Layer
from ..numerics.unitaries import euler_angles
from .native import Device


class Template:
    """Layers between barriers, with a free one-qubit gate on every site before and after each.

    A free gate is ``rz sx rz sx rz`` whatever its value. So a layer meets the same pulses, idle
    qubits and timing in every circuit, and the noise of one sheet is learned as part of it.

    Args:
        layers: The layers in time order, indexed by site. There may be none.
        physical_qubits: The device's qubit for each site.
        backend: A backend or target whose gates to use, or None to keep the layers' gates.

    Attributes:
        circuit: The parameterized circuit. Bit i of its register ``meas`` reads site i.
    """

    def __init__(
        self, layers: Sequence[QuantumCircuit], physical_qubits: Sequence[int], backend: Any = None
    ) -> None:
        device = Device.of(backend)
        chain = [int(qubit) for qubit in physical_qubits]
        device.check_qubits(chain)
        self.shape = (len(layers) + 1, len(chain))
        self.circuit = QuantumCircuit(
            QuantumRegister(max(chain) + 1, "q"),
            ClassicalRegister(len(chain), "meas"),
            name="layers",
        )
        qubits = [self.circuit.qubits[qubit] for qubit in chain]
        barrier = CircuitInstruction(Barrier(len(chain)), qubits)
        angles = iter(ParameterVector("angle", 3 * len(chain) * (len(layers) + 1)))
        native = {id(layer): layer for layer in layers}
        native = {
            key: device.translate(Layer.of(layer).to_circuit(), chain)
            for key, layer in native.items()
        }
        plain = all(device.supports(g, (q,)) for g in (RZGate(0), SXGate()) for q in chain)
        for layer in [*layers, None]:
            sheet = QuantumCircuit(len(chain))
            for site in range(len(chain)):
                sheet.rz(next(angles), site)
                for _ in range(2):
                    sheet.sx(site)
                    sheet.rz(next(angles), site)
            sheet = sheet if plain else device.translate(sheet, chain)
            self.circuit.compose(sheet, qubits, inplace=True, copy=False)
            self.circuit.append(barrier)
            if layer is not None:
                for item in native[id(layer)].data:
                    sites = (native[id(layer)].find_bit(qubit).index for qubit in item.qubits)
                    self.circuit.append(
                        _contiguous(item.operation), [qubits[site] for site in sites]
                    )
                self.circuit.append(barrier)
        for site, qubit in enumerate(chain):
            if not device.supports(Measure(), (qubit,)):
                raise TNNoiseError(f"The backend cannot measure qubit {qubit}. Choose another.")
            self.circuit.measure(qubit, site)

    def bind(self, sheets: np.ndarray) -> np.ndarray:
        """Parameter values for unitaries ``(..., len(layers) + 1, sites, 2, 2)``.

        Returns:
            Shape ``(..., circuit.num_parameters)``, in the order of ``circuit.parameters``.
        """
        sheets = np.asarray(sheets, dtype=complex)
        if sheets.shape[-4:] != (*self.shape, 2, 2):
            raise TNNoiseError(
                f"sheets must end in the shape {(*self.shape, 2, 2)}, not {sheets.shape}."
            )
        return euler_angles(sheets).reshape(*sheets.shape[:-4], 3 * self.shape[0] * self.shape[1])


def _contiguous(operation: Instruction) -> Instruction:
    """Aer silently misreads the matrix of a unitary gate that is a transposed view."""
    if not isinstance(operation, UnitaryGate):
        return operation
    return UnitaryGate(np.ascontiguousarray(operation.params[0]), operation.label)
