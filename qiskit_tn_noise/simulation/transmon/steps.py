"""The evolution of some joined qubits, as a list of small operations for the kernel.

Time is cut wherever a pulse starts or stops, and into steps. In a step the drives act exactly,
and detuning, ZZ and decay act at its two Gauss-Legendre points, the *nodes*, for half the step
each. That is exact to fourth order in the drives' angles for noise that is weak beside them.
"""

from bisect import bisect_left
from collections import defaultdict
from itertools import pairwise
from math import ceil, pi, sqrt
from typing import NamedTuple

import numpy as np

from ...errors import TNNoiseError
from .calibration import Calibration, Pair, coupler
from .drives import Pulse, pulses_of
from .history import histories
from .noise import DrivenGate
from .schedule import GateSchedule, TimedGate
from .values import Values, shortest_t1

# Kinds of operation.
TURN, ZZ, ZX, PHASE_11, NODE = range(5)
_KINDS = {"zz": ZZ, "zx": ZX, "11": PHASE_11}

# The shares of a step before, between and after its nodes.
OUTER_SHARE = (1 - 1 / sqrt(3)) / 2
INNER_SHARE = 1 - 2 * OUTER_SHARE
# The most that one step may hold. A whole sx fits, with its error.
MAX_DRIVE_ANGLE = 1.1 * pi / 2
MAX_NOISE_ANGLE = 0.2
MAX_DECAY = 0.01
# Bounds the memory of the tables of jumps. It allows some 10,000 layers.
MAX_NODES = 200_000


class Steps(NamedTuple):
    """Operations on the sites 0, 1, ..., where site ``s`` is bit ``s`` of a state's index.

    Attributes:
        operations: ``(operations, 3)``: the kind and two sites. A node has its number instead.
        rotation_indices: ``(rotations, 2)``: the operation that a rotation is part of, and the
            column of its swept angle. A ``TURN`` is the product of its rotations.
        rotations: ``(rotations, 5)``: the fixed angle, the swept angle's gain, and the axis.
        node_seconds: How long the noise acts at each node.
        node_phases: Each node's row of ``zz_phases``.
        zz_phases: ``(rows, 2**sites)``: the diagonal of the evolution under ZZ.
    """

    operations: np.ndarray
    rotation_indices: np.ndarray
    rotations: np.ndarray
    node_seconds: np.ndarray
    node_phases: np.ndarray
    zz_phases: np.ndarray


def build_steps(
    schedule: GateSchedule, qubits: list[int], calibration: Calibration, values: Values
) -> tuple[Steps, list[DrivenGate]]:
    """The steps of ``qubits``, and their driven gates."""
    builder = _Builder(qubits, values)
    gates = [gate for gate in schedule.gates if gate.qubits[0] in qubits]
    starting: dict[float, list[Pulse]] = defaultdict(list)
    times: set[float] = {0, schedule.readout_start}
    with_history = list(zip(gates, histories(gates, values), strict=True))
    for gate, history in with_history:
        for pulse in [*history.phases, *pulses_of(gate, calibration, values)]:
            starting[pulse.start].append(pulse)
            times.update((pulse.start, pulse.stop))
    # A gate elsewhere may switch on ZZ here, even if its own qubits are simulated apart.
    entangling: dict[float, list[TimedGate]] = defaultdict(list)
    for gate in schedule.gates:
        if len(gate.qubits) == 2 and builder.switched_on_by(gate.qubits):
            entangling[gate.start].append(gate)
            times.update((gate.start, gate.stop))
    cuts = sorted(times)
    driven: list[Pulse] = []
    running: list[TimedGate] = []
    nodes_before = [0]
    for start, stop in pairwise(cuts):
        for pulse in starting[start]:
            if pulse.stop == start:
                builder.drive(pulse, 1.0)
        driven = [pulse for pulse in (*driven, *starting[start]) if pulse.stop > start]
        running = [gate for gate in (*running, *entangling[start]) if gate.stop > start]
        switched = frozenset().union(*(builder.switched_on_by(gate.qubits) for gate in running))
        builder.evolve(driven, switched, stop - start, calibration.dt)
        nodes_before.append(len(builder.node_seconds))
    driven_gates = [
        DrivenGate(nodes_before[bisect_left(cuts, gate.stop)] - 1, gate.qubits, noise_factor)
        for gate, (_, noise_factor) in with_history
        if gate.name != "rz"
    ]
    return builder.finish(), driven_gates


class _Builder:
    def __init__(self, qubits: list[int], values: Values) -> None:
        self.values = values
        self.site = {qubit: site for site, qubit in enumerate(qubits)}
        self.couplers = [pair for pair in values["zz"] if set(pair) <= set(qubits)]
        self.operations: list[tuple[int, int, int]] = []
        self.rotations: list[tuple[float, ...]] = []
        self.node_seconds: list[float] = []
        self.node_phases: list[int] = []
        self.phase_rows: dict[tuple[float, frozenset[Pair]], int] = {}
        # The TURN of each site that later rotations can still be merged into.
        self.open_turns: dict[int, int] = {}
        self.switched: dict[tuple[int, ...], frozenset[Pair]] = {}
        self.decay_rate = max(1 / shortest_t1(values, qubit) for qubit in qubits)
        self.detuning = max(
            abs(values["detuning"][qubit]) + abs(values["detuning_noise"][qubit])
            for qubit in qubits
        )
        self.zz = max(
            (abs(values["zz"][pair]) + abs(values["gate_zz"][pair]) for pair in self.couplers),
            default=0.0,
        )

    def switched_on_by(self, gate: tuple[int, ...]) -> frozenset[Pair]:
        """The couplers that share one qubit with a two-qubit gate, and then have more ZZ."""
        if gate not in self.switched:
            self.switched[gate] = frozenset(
                pair
                for pair in self.couplers
                if pair != coupler(gate) and set(pair) & set(gate) and self.values["gate_zz"][pair]
            )
        return self.switched[gate]

    def evolve(
        self, pulses: list[Pulse], switched: frozenset[Pair], samples: float, dt: float
    ) -> None:
        """Add a stretch of time in which no pulse starts or stops."""
        seconds = samples * dt
        shares = [samples / (pulse.stop - pulse.start) for pulse in pulses]
        angles = [pulse.largest_angle * share for pulse, share in zip(pulses, shares, strict=True)]
        # Without a drive, detuning commutes with everything else.
        noise_hertz = max(self.zz, self.detuning if pulses else 0.0)
        needed = max(
            max(angles, default=0.0) / MAX_DRIVE_ANGLE,
            2 * pi * noise_hertz * seconds / MAX_NOISE_ANGLE,
            self.decay_rate * seconds / MAX_DECAY,
        )
        if len(self.node_seconds) + 2 * needed > MAX_NODES:
            raise TNNoiseError(
                f"The circuit needs more than {MAX_NODES // 2:,} time steps. Shorten it or its "
                "delays, or check that the device's values are in seconds and hertz."
            )
        count = max(1, ceil(needed))
        between = [INNER_SHARE, 2 * OUTER_SHARE] * count
        for index, part in enumerate([OUTER_SHARE, *between[:-1], OUTER_SHARE]):
            if index:
                self.node(seconds / (2 * count), switched)
            for pulse, share in zip(pulses, shares, strict=True):
                self.drive(pulse, share * part / count)

    def drive(self, pulse: Pulse, share: float) -> None:
        """Add a share of a pulse."""
        site = self.site[pulse.qubits[0]]
        index = len(self.operations)
        if pulse.generator != "axis":
            partner = self.site[pulse.qubits[1]]
            self.operations.append((_KINDS[pulse.generator], site, partner))
            self.open_turns.pop(site, None)
            self.open_turns.pop(partner, None)
        elif site in self.open_turns:
            index = self.open_turns[site]
        else:
            self.operations.append((TURN, site, site))
            self.open_turns[site] = index
        self.rotations.append(
            (index, pulse.column, share * pulse.angle, share * pulse.gain, *pulse.axis)
        )

    def node(self, seconds: float, switched: frozenset[Pair]) -> None:
        self.operations.append((NODE, len(self.node_seconds), 0))
        self.node_seconds.append(seconds)
        row = self.phase_rows.setdefault((seconds, switched), len(self.phase_rows))
        self.node_phases.append(row)
        self.open_turns.clear()

    def finish(self) -> Steps:
        states = np.arange(2 ** len(self.site))
        both_excited = {
            (a, b): (states >> self.site[a]) & (states >> self.site[b]) & 1
            for a, b in self.couplers
        }
        zz_phases = np.empty((len(self.phase_rows), len(states)), dtype=np.complex64)
        for (seconds, switched), row in self.phase_rows.items():
            hertz = np.zeros(len(states))
            for pair, excited in both_excited.items():
                extra = self.values["gate_zz"][pair] if pair in switched else 0.0
                hertz += (self.values["zz"][pair] + extra) * excited
            zz_phases[row] = np.exp(-2j * pi * seconds * hertz)
        rotations = np.array(self.rotations, dtype=float).reshape(-1, 7)
        return Steps(
            operations=np.array(self.operations, dtype=np.int64).reshape(-1, 3),
            rotation_indices=rotations[:, :2].astype(np.int64),
            rotations=rotations[:, 2:].copy(),
            node_seconds=np.array(self.node_seconds, dtype=float),
            node_phases=np.array(self.node_phases, dtype=np.int64),
            zz_phases=zz_phases,
        )
