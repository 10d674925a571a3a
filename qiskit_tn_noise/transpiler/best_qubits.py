"""Pick a good chain on a backend."""

import math
from collections.abc import Mapping, Sequence
from heapq import nsmallest
from itertools import combinations
from typing import TypeVar

from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from ..errors import TNNoiseError, require_integer
from .native import DEAD_ERROR, Device

# A chain is scored for a circuit with this many gates on every coupler.
GATES_PER_COUPLER = 10
BEAM_WIDTH = 200

Place = TypeVar("Place")


def best_chain(backend: BackendV2 | Target, num_qubits: int) -> list[int]:
    """A line of coupled qubits with small reported errors, and no dead qubit or coupler.

    Args:
        backend: A backend or target.
        num_qubits: The length of the chain.

    Returns:
        The physical qubits in chain order.
    """
    device = Device.of(backend)
    length = require_integer("num_qubits", num_qubits)
    if device.target is None or (
        not any(properties for places in device.target.values() for properties in places.values())
        and device.couplers is None
    ):
        device.check_qubits([length - 1])
        return list(range(length))  # all chains are alike
    sites, couplers = _costs(device)
    longest = 0
    # Long chains exist only where the search keeps room to grow, at some cost in error.
    for worth_of_room in (0.0, 0.3, 30.0):
        found = _beam_search(sites, couplers, length, worth_of_room)
        if len(found) == length:
            return list(found if found[0] < found[-1] else found[::-1])
        longest = max(longest, len(found))
    raise TNNoiseError(
        f"Found no chain of {length} working qubits on the backend; the longest found has "
        f"{longest}. Use fewer qubits or another backend."
    )


def _costs(device: Device) -> tuple[dict[int, float], dict[int, dict[int, float]]]:
    """Minus the log of the fidelity of each working qubit, and of each of its couplers."""
    target = device.target
    assert target is not None
    qubits = [(qubit,) for qubit in range(target.num_qubits)]
    readouts, pulses = (_qubit_errors(device, name, qubits) for name in ("measure", "sx"))
    sites = {
        where[0]: -math.log1p(-readouts[where]) - 4 * GATES_PER_COUPLER * math.log1p(-pulses[where])
        for where in qubits
        if where in readouts and where in pulses
    }
    pairs = map(frozenset, combinations(sites, 2)) if device.couplers is None else device.couplers
    errors: dict[frozenset[int], float | None] = dict.fromkeys(pairs)
    for name, places in target.items():
        for where in (where for where in places if where and len(where) == 2):
            if (error := _known_error(device, name, where)) is not None:
                errors[frozenset(where)] = max(errors.get(frozenset(where)) or 0, error)
    couplers: dict[int, dict[int, float]] = {qubit: {} for qubit in sites}
    for (a, b), error in _working(errors).items():
        if a in sites and b in sites:
            couplers[a][b] = couplers[b][a] = -GATES_PER_COUPLER * math.log1p(-error)
    return sites, couplers


def _known_error(device: Device, name: str, qubits: tuple[int, ...]) -> float | None:
    error = device.reported(name, qubits, "error")
    return None if error is None or math.isnan(error) else error


def _qubit_errors(
    device: Device, name: str, qubits: Sequence[tuple[int]]
) -> dict[tuple[int], float]:
    """An operation's error on each qubit where it works. IBM's targets omit it on faulty ones."""
    able = [where for where in qubits if device.has(name, where)] or qubits
    return _working({where: _known_error(device, name, where) for where in able})


def _working(errors: Mapping[Place, float | None]) -> dict[Place, float]:
    """The places that are not dead. One with no reported error ranks behind all the others."""
    known = [error for error in errors.values() if error is not None and error < DEAD_ERROR]
    unknown = DEAD_ERROR if known else 0.0
    return {
        place: unknown if error is None else error
        for place, error in errors.items()
        if error is None or error < DEAD_ERROR
    }


def _beam_search(
    sites: dict[int, float],
    couplers: dict[int, dict[int, float]],
    length: int,
    worth_of_room: float,
) -> tuple[int, ...]:
    """The cheapest path found with ``length`` qubits, or else a longest one."""

    def room(path: tuple[int, ...]) -> int:
        seen = set(path)
        frontier = [path[-1]]
        while frontier:
            new = couplers[frontier.pop()].keys() - seen
            seen |= new
            frontier += new
        return len(seen)

    def rank(entry: tuple[float, tuple[int, ...]]) -> float:
        return entry[0] - (worth_of_room and worth_of_room * room(entry[1]))

    beam: list[tuple[float, tuple[int, ...]]] = [(cost, (qubit,)) for qubit, cost in sites.items()]
    while beam and len(beam[0][1]) < length:
        grown = {}
        for cost, path in sorted(beam, reverse=True):
            for qubit in couplers[path[-1]].keys() - path:
                total = cost + couplers[path[-1]][qubit] + sites[qubit]
                grown[qubit, frozenset(path)] = total, (*path, qubit)
        if not grown:
            break
        beam = nsmallest(BEAM_WIDTH, grown.values(), key=rank)
    return min(beam)[1] if beam else ()
