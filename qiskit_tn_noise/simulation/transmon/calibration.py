"""What a device reports about itself: drawn for a family of devices, or read from a backend."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit.providers import BackendV2
from qiskit.transpiler import CouplingMap

from ...errors import TNNoiseError, require_integer

Pair = tuple[int, int]
#: A number of qubits in a line, or their coupled pairs.
Coupling: TypeAlias = int | CouplingMap | Iterable[Sequence[int]]

ONE_QUBIT_GATES = ("id", "sx", "x", "rx")
CROSS_RESONANCE_GATES = ("ecr", "cx")
TWO_QUBIT_GATES = ("cz", "rzz", *CROSS_RESONANCE_GATES)
# IBM's usual wait between shots, in seconds.
REPETITION_DELAY = 250e-6
# The standard deviations of logarithms, from place to place. ZZ is set by design, and varies less.
SPREAD = 0.3
ZZ_SPREAD = 0.2


class DeviceFamily(NamedTuple):
    """Medians of a kind of device, in seconds and hertz. Durations count samples of ``dt``."""

    dt: float
    pulse_samples: int
    gate_samples: tuple[int, ...]
    readout_samples: int
    t1: float
    t2: float
    pulse_error: float
    gate_error: float
    readout_errors: tuple[float, float]
    zz: float


# Rounded from the calibration snapshots of Runtime's fake backends.
HERON = DeviceFamily(
    dt=4e-9,
    pulse_samples=8,
    gate_samples=(17, 21, 22),
    readout_samples=390,
    t1=170e-6,
    t2=130e-6,
    pulse_error=2.4e-4,
    gate_error=3e-3,
    readout_errors=(0.008, 0.014),
    zz=4e3,
)
EAGLE = DeviceFamily(
    dt=2e-9 / 9,
    pulse_samples=256,
    gate_samples=(2400,),
    readout_samples=5600,
    t1=260e-6,
    t2=170e-6,
    pulse_error=2.5e-4,
    gate_error=7.5e-3,
    readout_errors=(0.012, 0.018),
    zz=55e3,
)


@dataclass(frozen=True)
class Calibration:
    """A device as its provider describes it.

    Attributes:
        gates: The duration and the error of each gate, by name and qubits. ``rz`` is left out.
        readout_errors: ``(qubits, 2)``: how often a prepared 0, and a prepared 1, is misread.
        zz: For each coupler, lower qubit first, the static ZZ in hertz.
    """

    name: str
    dt: float
    repetition_delay: float
    readout_duration: float
    gates: dict[tuple[str, tuple[int, ...]], tuple[float, float]]
    t1: np.ndarray
    t2: np.ndarray
    readout_errors: np.ndarray
    zz: dict[Pair, float]

    @property
    def num_qubits(self) -> int:
        return len(self.t1)

    @property
    def couplers(self) -> list[Pair]:
        return list(self.zz)


def coupler(qubits: Sequence[int]) -> Pair:
    """The key of the coupler between two qubits."""
    return min(qubits), max(qubits)


def draw_calibration(
    name: str,
    family: DeviceFamily,
    coupling: Coupling,
    gate_names: Iterable[str],
    rng: np.random.Generator,
) -> Calibration:
    """A device of a family. Its values depend neither on its gates nor on their directions."""
    num_qubits, pairs = _read_coupling(coupling)
    couplers = sorted(set(map(coupler, pairs)))

    def around(
        median: ArrayLike, count: int | tuple[int, int], spread: float = SPREAD
    ) -> np.ndarray:
        return np.multiply(median, rng.lognormal(0, spread, count))

    t1 = around(family.t1, num_qubits)
    t_phi = around(1 / (1 / family.t2 - 1 / (2 * family.t1)), num_qubits)
    pulse_errors = around(family.pulse_error, num_qubits)
    gate_errors = dict(zip(couplers, around(family.gate_error, len(couplers)), strict=True))
    zz = around(family.zz, len(couplers), ZZ_SPREAD)
    readout_errors = around(family.readout_errors, (num_qubits, 2))
    gate_duration = family.dt * int(rng.choice(family.gate_samples))
    gates: dict[tuple[str, tuple[int, ...]], tuple[float, float]] = {}
    for gate in ("id", "sx", "x", *gate_names):
        if gate in ONE_QUBIT_GATES:
            for qubit, error in enumerate(pulse_errors):
                gates[gate, (qubit,)] = family.dt * family.pulse_samples, float(error)
            continue
        reverse = [] if gate in CROSS_RESONANCE_GATES else [(b, a) for a, b in pairs]
        for pair in [*pairs, *reverse]:
            gates[gate, pair] = gate_duration, float(gate_errors[coupler(pair)])
    return Calibration(
        name=name,
        dt=family.dt,
        repetition_delay=REPETITION_DELAY,
        readout_duration=family.dt * family.readout_samples,
        gates=gates,
        t1=t1,
        t2=1 / (1 / t_phi + 1 / (2 * t1)),
        readout_errors=readout_errors,
        zz=dict(zip(couplers, zz.tolist(), strict=True)),
    )


def _read_coupling(coupling: Coupling) -> tuple[int, list[Pair]]:
    """The number of qubits and the directed pairs."""
    if isinstance(coupling, Integral):
        num_qubits = require_integer("The number of qubits", coupling)
        return num_qubits, [(qubit, qubit + 1) for qubit in range(num_qubits - 1)]
    if isinstance(coupling, CouplingMap) and coupling.size():
        return coupling.size(), [(a, b) for a, b in coupling.get_edges()]
    try:
        listed = coupling if isinstance(coupling, Iterable) else ()
        pairs = [
            (require_integer("qubit", a, 0), require_integer("qubit", b, 0)) for a, b in listed
        ]
    except (TypeError, ValueError, TNNoiseError):
        pairs = []
    if not pairs or any(a == b for a, b in pairs):
        raise TNNoiseError(
            "coupling must be a number of qubits, a CouplingMap, or pairs of two different "
            f"qubit indices, not {coupling!r}."
        )
    return max(map(max, pairs)) + 1, pairs


def read_calibration(backend: BackendV2, rng: np.random.Generator) -> Calibration:
    """What a backend reports. Where it is silent, the medians of the nearer family stand in."""
    if not isinstance(backend, BackendV2):
        raise TNNoiseError(f"backend must be a BackendV2, not {backend!r}.")
    target = backend.target
    names = [name for name in (*ONE_QUBIT_GATES, *TWO_QUBIT_GATES) if name in target]
    entangling = [name for name in names if name in TWO_QUBIT_GATES]
    if (
        "sx" not in names
        or any(None in target[name] for name in names)
        or (target.num_qubits > 1 and not entangling)
    ):
        raise TNNoiseError(
            f"The backend {backend.name!r} must list the qubits of sx and of one of "
            f"{', '.join(TWO_QUBIT_GATES)}. Use heron_like or eagle_like instead."
        )
    family = EAGLE if set(entangling) & set(CROSS_RESONANCE_GATES) else HERON
    qubits = range(target.num_qubits)

    def reported(name: str, where: tuple[int, ...], field: str, usual: float) -> float:
        value = getattr(target[name].get(where), field, None) if name in target else None
        # An error may be zero, but a pulse needs time.
        return usual if value is None or (field == "duration" and value <= 0) else float(value)

    gates = {}
    for name in names:
        single = name in ONE_QUBIT_GATES
        samples = family.pulse_samples if single else family.gate_samples[0]
        error = family.pulse_error if single else family.gate_error
        for where in [(qubit,) for qubit in qubits] if single else target[name]:
            gates[name, where] = (
                reported(name, where, "duration", family.dt * samples),
                reported(name, where, "error", error),
            )
    lifetimes = target.qubit_properties or [None] * len(qubits)
    t1 = np.array([getattr(qubit, "t1", None) or family.t1 for qubit in lifetimes])
    t2 = np.array([getattr(qubit, "t2", None) or family.t2 for qubit in lifetimes])
    # Only IBM's properties tell the two readout errors apart, and give ZZ.
    properties = backend.properties() if hasattr(backend, "properties") else None
    readout_errors = np.empty((len(qubits), 2))
    for qubit in qubits:
        mean = reported("measure", (qubit,), "error", float(np.mean(family.readout_errors)))
        known = properties.qubit_property(qubit) if properties else {}
        for prepared, key in enumerate(("prob_meas1_prep0", "prob_meas0_prep1")):
            readout_errors[qubit, prepared] = known.get(key, (mean,))[0]
    gigahertz = {entry.name: entry.value for entry in getattr(properties, "general", ())}
    zz = {}
    for a, b in sorted({coupler(where) for _, where in gates if len(where) == 2}):
        drawn = family.zz * rng.lognormal(0, ZZ_SPREAD)
        zz[a, b] = 1e9 * (gigahertz.get(f"zz_{a}{b}") or gigahertz.get(f"zz_{b}{a}") or 0) or drawn
    usual_readout = family.dt * family.readout_samples
    return Calibration(
        name=f"transmon_from({backend.name})",
        dt=target.dt or family.dt,
        repetition_delay=getattr(backend, "default_rep_delay", None) or REPETITION_DELAY,
        readout_duration=max(reported("measure", (q,), "duration", usual_readout) for q in qubits),
        gates=gates,
        t1=t1,
        t2=np.minimum(t2, 2 * t1),
        readout_errors=readout_errors,
        zz=zz,
    )
