"""A job of swept circuits: its time on the device's clock, its shots, and their readout."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from scipy.cluster.hierarchy import DisjointSet

from ...errors import TNNoiseError
from .calibration import Calibration
from .drift import Drift
from .kernel import Workspace, run_shots
from .lanes import LANES
from .noise import build_noise, draw_t1_dips
from .schedule import GateSchedule, schedule_circuit
from .steps import build_steps
from .values import Values

# The state of a block of shots then takes 8 MB, and a shot of one layer about a millisecond.
MAX_JOINED_QUBITS = 16
# One call of the kernel updates about this many amplitudes, which takes a twentieth of a second,
# and holds at most this many shots. Between calls, a job reports progress and can be cancelled.
UPDATES_PER_CALL = 400_000_000
SHOTS_PER_CALL = 50_000
# Drift is read at most this often, in seconds and in times a job.
SHORTEST_EPOCH = 0.1
MAX_EPOCHS = 512


class Sweep(NamedTuple):
    """A circuit, its parameter values ``(bindings, parameters)``, and the shots of each binding."""

    circuit: QuantumCircuit
    values: np.ndarray
    shots: int


class _Scheduled(NamedTuple):
    schedule: GateSchedule
    groups: list[list[int]]
    angles: np.ndarray
    shots: int
    num_clbits: int


class SweepJob:
    """Sweeps that were checked and scheduled. Later changes to their circuits do not reach it.

    Attributes:
        seconds: The device time of the whole job.
        start: When it starts on the device's clock.
    """

    def __init__(
        self, sweeps: Sequence[Sweep], calibration: Calibration, values: Values, drift: Drift
    ) -> None:
        self._calibration = calibration
        self._values = values
        self._drift = drift
        self._sweeps: list[_Scheduled] = []
        self._salts = [zlib.crc32(sweep.values.tobytes()) for sweep in sweeps]
        self.start = 0.0
        self.seconds = 0.0
        pause = calibration.readout_duration + calibration.repetition_delay
        for circuit, bindings, shots in sweeps:
            if not np.isfinite(bindings).all():
                raise TNNoiseError(f"The parameter values of {circuit.name!r} must be finite.")
            schedule = schedule_circuit(circuit, calibration)
            groups = _joined_qubits(schedule, values)
            angles = schedule.angles(bindings)
            self._sweeps.append(_Scheduled(schedule, groups, angles, shots, circuit.num_clbits))
            self.seconds += len(angles) * shots * (schedule.readout_start * calibration.dt + pause)

    def sample(
        self, rng: np.random.Generator, progress: Callable[[int], None] = lambda shots: None
    ) -> Iterator[np.ndarray]:
        """For each sweep, its classical bits ``(bindings, shots, bytes)``, the lowest bit first.

        The job runs a shot of every binding of every sweep, then the next shot of each.
        ``progress`` is told each number of new shots, and may raise to stop the job.
        """
        # The values salt the seed, so that learning and mitigation may share one.
        rng = np.random.default_rng([*rng.integers(2**32, size=4), *self._salts])
        most = MAX_EPOCHS if self._drift.scale else 1
        count = int(np.clip(self.seconds / SHORTEST_EPOCH, 1, most))
        times = self.start + self.seconds * (np.arange(count) + 0.5) / count
        total = sum(len(sweep.angles) for sweep in self._sweeps)
        before = 0
        for sweep in self._sweeps:
            turns = (before + np.arange(len(sweep.angles))) / total
            yield self._sample_sweep(sweep, turns, times, rng, progress)
            before += len(sweep.angles)

    def _sample_sweep(
        self,
        sweep: _Scheduled,
        turns: np.ndarray,
        times: np.ndarray,
        rng: np.random.Generator,
        progress: Callable[[int], None],
    ) -> np.ndarray:
        """``turns`` tells how far into each round of shots a binding runs, from 0 to 1."""
        parts = []
        updates = 1
        for qubits in sweep.groups:
            steps, gates = build_steps(sweep.schedule, qubits, self._calibration, self._values)
            noise = build_noise(
                qubits,
                steps.node_seconds,
                gates,
                values=self._values,
                drift=self._drift,
                times=times,
            )
            parts.append((qubits, steps, noise, Workspace.for_sites(len(qubits))))
            updates += len(steps.operations) * 2 ** len(qubits)
        packed = np.zeros((len(turns), sweep.shots, -(-sweep.num_clbits // 8)), dtype=np.uint8)
        for bindings, shots in _calls(len(turns), sweep.shots, updates):
            rounds = turns[bindings, None] + np.arange(shots.start, shots.stop)
            epochs = (rounds * len(times) / sweep.shots).astype(np.int64)
            excited = {}
            for qubits, steps, noise, work in parts:
                chances = np.array([self._values["t1_dip_chance"][qubit] for qubit in qubits])
                own_noise, own_epochs = draw_t1_dips(noise, epochs, chances, rng)
                states = run_shots(steps, own_noise, sweep.angles[bindings], own_epochs, work, rng)
                for site, qubit in enumerate(qubits):
                    excited[qubit] = (states & 1 << site) > 0
            for clbit, qubit in sweep.schedule.measured.items():
                bits = _read(qubit, excited, self._values, rng)
                packed[bindings, shots, clbit // 8] |= bits.view(np.uint8) << clbit % 8
            progress(epochs.size)
        return packed


def _calls(bindings: int, shots: int, updates: int) -> Iterator[tuple[slice, slice]]:
    """Slices of bindings and of shots, if one shot updates ``updates`` amplitudes."""
    size = LANES * max(1, min(UPDATES_PER_CALL // updates, SHOTS_PER_CALL) // LANES)
    together = max(1, size // max(shots, LANES))
    for binding in range(0, bindings, together):
        for shot in range(0, shots, size):
            yield slice(binding, binding + together), slice(shot, min(shot + size, shots))


def _read(
    qubit: int, excited: dict[int, np.ndarray], values: Values, rng: np.random.Generator
) -> np.ndarray:
    """A qubit's bits as they are read. Each excited neighbour makes an error more likely."""
    own = excited[qubit]
    error = np.where(own, values["readout_error_1"][qubit], values["readout_error_0"][qubit])
    for neighbour, state in excited.items():
        if shift := values["readout_shift"].get((qubit, neighbour)):
            error = error + shift * state
    return own ^ (rng.random(own.shape) < error)


def _joined_qubits(schedule: GateSchedule, values: Values) -> list[list[int]]:
    """The used qubits, in groups that no gate and no ZZ joins."""
    groups = DisjointSet(schedule.qubits)
    entangled = {gate.qubits for gate in schedule.gates if len(gate.qubits) == 2}
    busy = set().union(*entangled)
    for a, b in entangled:
        groups.merge(a, b)
    for (a, b), zz in values["zz"].items():
        switched = values["gate_zz"][a, b] and (a in busy or b in busy)
        if a in groups and b in groups and (zz or switched):
            groups.merge(a, b)
    joined = sorted(sorted(group) for group in groups.subsets())
    if (widest := max(map(len, joined), default=0)) > MAX_JOINED_QUBITS:
        raise TNNoiseError(
            f"Gates and ZZ join {widest} of the circuit's qubits, and the transmon simulator holds "
            f"at most {MAX_JOINED_QUBITS}. Use fewer qubits, or ProfileSimulator. With zz=0 and "
            "gate_zz=0, qubits that no gate joins are simulated apart."
        )
    return joined
