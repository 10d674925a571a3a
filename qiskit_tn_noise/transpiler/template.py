"""The one form of circuit that both learning and mitigation run."""

from collections.abc import Iterator, Sequence

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Barrier, CircuitInstruction, Delay, Measure, ParameterVector
from qiskit.circuit.library import RZGate, SXGate, UnitaryGate

from ..errors import TNNoiseError
from ..layers import Layer
from ..layers.gates import Placed
from ..numerics.unitaries import euler_angles
from .native import AVOID_THEM, Device, DeviceLike


class Template:
    """Layers between barriers, with a free one-qubit gate on every site before and after each.

    A free gate is ``rz sx rz sx rz`` whatever its value. So a layer meets the same pulses, idle
    qubits and timing in every circuit, and the noise of one sheet is learned as part of it.

    Every operation is one that the backend's target allows, and survives an upload. For that, a
    delay is rounded to the nearest length in ``dt`` that the device takes. Only Qiskit's and
    Aer's own simulators get it as it was written.

    Args:
        layers: The layers in time order, indexed by site. There may be none.
        physical_qubits: The device's qubit for each site.
        backend: A backend or target whose gates to use, or None to keep the layers' gates.

    Attributes:
        circuit: The parameterized circuit. Bit i of its register ``meas`` reads site i.
    """

    def __init__(
        self, layers: Sequence[Layer], physical_qubits: Sequence[int], backend: DeviceLike = None
    ) -> None:
        device = Device.of(backend)
        chain = [int(qubit) for qubit in physical_qubits]
        device.check_qubits(chain)
        if unread := [qubit for qubit in chain if not device.supports(Measure(), (qubit,))]:
            raise TNNoiseError(f"The backend cannot measure qubits {unread}. {AVOID_THEM}")
        self.shape = (len(layers) + 1, len(chain))
        self.circuit = QuantumCircuit(
            QuantumRegister(max(chain) + 1, "q"),
            ClassicalRegister(len(chain), "meas"),
            name="layers",
        )
        qubits = [self.circuit.qubits[qubit] for qubit in chain]
        barrier = CircuitInstruction(Barrier(len(chain)), qubits)
        angles = iter(ParameterVector("angle", 3 * len(chain) * (len(layers) + 1)))
        distinct = {id(layer): layer for layer in layers}
        sent = {key: list(_as_sent(layer, chain, device)) for key, layer in distinct.items()}
        plain = all(device.supports(g, (q,)) for g in (RZGate(0), SXGate()) for q in chain)
        for layer in [*layers, None]:
            sheet = QuantumCircuit(len(chain))
            for site in range(len(chain)):
                sheet.rz(next(angles), site)
                for _ in range(2):
                    sheet.sx(site)
                    sheet.rz(next(angles), site)
            sheet = sheet if plain else device.translate_circuit(sheet, chain)
            self.circuit.compose(sheet, qubits, inplace=True, copy=False)
            self.circuit.append(barrier)
            if layer is not None:
                for operation, sites in sent[id(layer)]:
                    self.circuit.append(operation, [qubits[site] for site in sites])
                self.circuit.append(barrier)
        self.circuit.measure(qubits, self.circuit.clbits)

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


def _as_sent(layer: Layer, chain: Sequence[int], device: Device) -> Iterator[Placed]:
    """The layer's operations on the sites, in a form that reaches the device as it was meant."""
    for operation, sites in device.translate(layer, chain).operations:
        if isinstance(operation, Delay):
            operation = device.valid_delay(operation)
        elif isinstance(operation, UnitaryGate):
            # Aer silently misreads a matrix that is a transposed view.
            operation = UnitaryGate(np.ascontiguousarray(operation.params[0]), operation.label)
        if operation is not None:
            yield Placed(operation, sites)
