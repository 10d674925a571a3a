"""Which measurements a transpiler could see from the gates before them.

Qiskit drops diagonal gates ahead of such a measurement. ``measure_all`` and ``measure_active`` put
a barrier in between, which no pass crosses. Any other barrier proves nothing: the gates after it
may be the ones that are gone, or a pass may have added it once they were.
"""

import re
from collections import defaultdict

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Clbit, Qubit

# The registers that those two methods add.
_OWN_REGISTER = re.compile(r"meas(ure)?\d*")


def unshielded_measurements(circuit: QuantumCircuit) -> list[tuple[Qubit, Clbit]]:
    """The measurements that do not follow the barrier of ``measure_all``."""
    own_bits = _bits_of_measure_all(circuit)
    last_two: dict[Qubit, list[CircuitInstruction]] = defaultdict(list)
    found = []
    for item in circuit.data:
        if item.name == "measure":
            bit, qubit = item.clbits[0], item.qubits[0]
            if bit not in own_bits or not _ends_in_shield(last_two[qubit]):
                found.append((qubit, bit))
        elif item.name != "delay":
            for qubit in item.qubits:
                last_two[qubit] = [*last_two[qubit][-1:], item]
    return found


def mark_unshielded(pinned: QuantumCircuit, original: QuantumCircuit) -> None:
    """Keep the barrier that ``pinned`` ends in from passing for that of ``measure_all``.

    The mark is a second barrier on the qubit alone. Unlike a label, it survives OpenQASM.
    """
    own_bits = _bits_of_measure_all(original)
    for qubit, bit in unshielded_measurements(original):
        if bit in own_bits:
            pinned.barrier(qubit)


def _bits_of_measure_all(circuit: QuantumCircuit) -> set[Clbit]:
    return {bit for own in circuit.cregs if _OWN_REGISTER.fullmatch(own.name) for bit in own}


def _ends_in_shield(items: list[CircuitInstruction]) -> bool:
    names = [item.name for item in items]
    is_marked = names == ["barrier", "barrier"] and len(items[-1].qubits) == 1
    return names[-1:] == ["barrier"] and not is_marked
