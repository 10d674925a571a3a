"""The qubits and couplers that a backend reports as not working."""

from collections.abc import Sequence
from typing import NamedTuple

from ..errors import TNNoiseError
from ..layers import Layer
from ..layers.gates import Placed
from .native import AVOID_THEM, DEAD_ERROR, Device


class ReportedDead(NamedTuple):
    """Physical qubits, and pairs of them, in ascending order."""

    qubits: list[int]
    couplers: list[tuple[int, ...]]

    def __bool__(self) -> bool:
        return bool(self.qubits or self.couplers)

    def message(self) -> str:
        """A sentence that names them all, and the remedy."""
        named = [f"the {kind} {places}" for kind, places in self._asdict().items() if places]
        return (
            f"The backend reports {' and '.join(named)} as not working, and their noise cannot be "
            f"undone. {AVOID_THEM}"
        )


def dead_places(layers: Sequence[Layer], chain: Sequence[int], device: Device) -> ReportedDead:
    """All the dead ones among the sites' qubits, and among the couplers that the layers use."""
    device.check_qubits(chain)
    if device.target is None:
        return ReportedDead([], [])
    qubits = [qubit for qubit in sorted(chain) if _is_dead_qubit(qubit, device)]
    wired = device.edges_among(chain) or ()
    couplers = set()
    for gate, sites in (placed for layer in layers for placed in layer.placed_gates):
        pair = tuple(chain[site] for site in sites)
        if device.lacks_coupler(pair):
            # A gate that is out of order leaves the target. Other pairs were never coupled.
            is_dead = tuple(sorted(sites)) in wired
        else:
            is_dead = len(pair) == 2 and _is_dead_gate(Placed(gate, pair), device)
        if is_dead:
            couplers.add(tuple(sorted(pair)))
    return ReportedDead(qubits, sorted(couplers))


def _is_dead_gate(gate: Placed, device: Device) -> bool:
    """Whether a two-qubit gate fails, or one that the device builds it from."""
    try:
        parts = [gate] if device.supports(*gate) else device.translate_gate(*gate)
    except TNNoiseError:
        return False  # as on a qubit without pulses, which is named by itself
    return any(len(pair) == 2 and device.error(op.name, pair) >= DEAD_ERROR for op, pair in parts)


def _is_dead_qubit(qubit: int, device: Device) -> bool:
    """Whether its pulses or its readout fail. IBM's targets omit both on a faulty qubit."""
    assert device.target is not None
    return any(
        not device.has(name, (qubit,)) or device.error(name, (qubit,)) >= DEAD_ERROR
        for name in ("sx", "measure")
        if name in device.target
    )
