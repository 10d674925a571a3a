"""Tell a scheduler's padding from delays that the user wrote.

Only a freshly scheduled circuit says that it is one. Copies, files and ``compose`` lose that, so it
is read from the operations.
"""

from collections.abc import Callable, Sequence

import numpy as np
from qiskit.circuit import Instruction

from ..layers.definitions import same_unitary
from ..layers.gates import OneQubitRun, Placed, product

#: How many seconds an operation takes on some qubits; 0 if that is unknown.
Clock = Callable[[Instruction, tuple[int, ...]], float]

# Far below any device's time step, and far above rounding.
_SIMULTANEOUS_SECONDS = 1e-12


def is_echo(run: OneQubitRun) -> bool:
    """Whether a run is delays with pulses between them that multiply to the identity."""
    delays = [operation.name == "delay" for operation in run]
    return (
        sum(delays) >= 2
        and not all(delays)
        and not any(operation.is_parameterized() for operation in run)
        and same_unitary(product(run), np.eye(2))
    )


def echoing_qubits(operations: Sequence[Placed]) -> set[int]:
    """The qubits that do nothing but a decoupling sequence."""
    runs: dict[int, OneQubitRun] = {}
    coupled: set[int] = set()
    for operation, qubits in operations:
        if operation.name == "barrier":
            continue
        if len(qubits) == 1:
            runs.setdefault(qubits[0], []).append(operation)
        else:
            coupled.update(qubits)
    return {qubit for qubit, run in runs.items() if qubit not in coupled and is_echo(run)}


def is_padded(
    operations: Sequence[Placed], num_qubits: int, used: set[int], clock: Clock | None
) -> bool:
    """Whether the delays are those that a scheduler adds.

    Args:
        operations: The circuit.
        num_qubits: Its width.
        used: The qubits that are measured, or do more than wait and decouple.
        clock: The device's durations, if there is a device.
    """
    waited = np.zeros(num_qubits)
    for operation, qubits in operations:
        if operation.name == "delay":
            if operation.unit != "dt" or operation.is_parameterized():
                return False
            waited[qubits[0]] += operation.params[0]
    unused = sorted(set(range(num_qubits)) - used)
    if not used or not waited.any() or not waited[unused].all():
        return False  # a scheduler leaves no qubit out
    # Unused qubits wait through the whole circuit, which is longer than any used one does.
    longest_wait = waited[sorted(used)].max()
    if len(unused) > 1 and 0 < longest_wait < waited[unused].min():
        return True
    return clock is not None and _delays_close_gaps(operations, num_qubits, clock)


def _delays_close_gaps(operations: Sequence[Placed], num_qubits: int, clock: Clock) -> bool:
    """Whether the delays, and nothing else, keep the qubits from waiting for each other."""
    at_gates, at_end = _gaps(operations, num_qubits, clock)
    bare = [placed for placed in operations if placed.operation.name != "delay"]
    bare_at_gates, bare_at_end = _gaps(bare, num_qubits, clock)
    # Gates and measurements that were appended later may spoil the end.
    return not at_gates and (bare_at_gates or (bare_at_end and not at_end))


def _gaps(operations: Sequence[Placed], num_qubits: int, clock: Clock) -> tuple[bool, bool]:
    """Whether some qubit must wait for another before a two-qubit gate, and at the end."""
    times = np.zeros(num_qubits)
    at_gates = False
    for operation, qubits in operations:
        arrivals = times[list(qubits)]
        if operation.name != "barrier" and np.ptp(arrivals) > _SIMULTANEOUS_SECONDS:
            at_gates = True
        times[list(qubits)] = arrivals.max() + clock(operation, qubits)
    return at_gates, bool(np.ptp(times) > _SIMULTANEOUS_SECONDS)
