"""The true values of a device, and how they are drawn, scaled and changed."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ...errors import TNNoiseError
from .calibration import Calibration, Pair, coupler

#: For each quantity, its value on every qubit or coupler. The page on simulation has the units.
Values = dict[str, dict[Any, float]]

#: The quantities that each effect's scale multiplies. Drift has a scale only.
EFFECTS = {
    "pulse_errors": ("sx_angle", "x_angle", "axis_tilt"),
    "relaxation": ("t1",),
    "dephasing": ("t_phi",),
    "detuning": ("detuning",),
    "detuning_noise": ("detuning_noise",),
    "zz": ("zz",),
    "gate_zz": ("gate_zz",),
    "leakage": ("leakage",),
    "readout_correlation": ("readout_shift",),
    "drift": (),
    "gate_noise": ("pulse_noise", "gate_noise"),
    "gate_angle": ("gate_angle",),
    "spam": ("preparation_error", "readout_error_0", "readout_error_1"),
    "memory_phases": ("memory_z", "memory_zz"),
    "memory_noise": ("memory_noise",),
    "error_growth": ("error_growth",),
    "t1_dips": ("t1_dip_chance",),
}
#: The effects whose scale is 0 unless it is given.
OFF_BY_DEFAULT = ("drift", "memory_phases", "memory_noise", "error_growth", "t1_dips")
LIFETIMES = ("t1", "t_phi", "seepage_time")
PROBABILITIES = (
    "leakage",
    "readout_shift",
    "t1_dip_chance",
    *EFFECTS["gate_noise"],
    *EFFECTS["spam"],
)
SHARES = ("memory_noise", "error_growth")

# Usual sizes of what no backend reports. Only the last rests on measurements.
OVER_ROTATION = 0.008  # rad rms: an infidelity of 1e-5, which no calibration would show
AXIS_TILT = 0.002  # rad rms
GATE_ANGLE = 0.01  # rad rms: an infidelity of 2e-5 to 6e-5
DETUNING = 5e3  # Hz rms
DETUNING_NOISE = 3e3  # Hz rms: alone, it gives a Ramsey decay time of 75 us
GATE_ZZ = 15e3  # Hz rms
LEAKAGE = 4e-4
PREPARATION_SHARE = 0.3  # of the smaller reported readout error
READOUT_SHIFT = 0.002  # the largest in public counts from IBM's devices
# The standard deviation of the logarithm of a positive quantity, from place to place.
SPREAD = 0.3
# Assumed sizes of the effects that are off by default.
MEMORY_PHASE = 0.03  # rad rms
MEMORY_NOISE = 0.25  # of the gate's depolarizing
ERROR_GROWTH = 0.3 / 32  # of the gate's depolarizing, for each layer before it
T1_DIP_CHANCE = 0.2
T1_DIP_FACTOR = 10


def draw_values(calibration: Calibration, rng: np.random.Generator) -> Values:
    """Every effect at its usual size, such that the errors add up to the calibration's."""
    qubits = range(calibration.num_qubits)
    couplers = calibration.couplers

    def signed(places: Iterable[int | Pair], rms: float) -> dict[Any, float]:
        return {place: rng.normal(0, rms) for place in places}

    def positive(places: Iterable[int | Pair], median: float) -> dict[Any, float]:
        return {place: median * rng.lognormal(0, SPREAD) for place in places}

    t1 = calibration.t1
    dephasing_rate = 1 / calibration.t2 - 1 / (2 * t1)
    # A reported readout error includes that of the preparation.
    preparation = PREPARATION_SHARE * calibration.readout_errors.min(axis=1)
    readout = calibration.readout_errors - preparation[:, None]
    both_ways = [*couplers, *((b, a) for a, b in couplers)]
    values: Values = {
        "sx_angle": signed(qubits, OVER_ROTATION),
        "x_angle": signed(qubits, OVER_ROTATION),
        "axis_tilt": signed(qubits, AXIS_TILT),
        "t1": dict(enumerate(t1.tolist())),
        "t_phi": {q: float(1 / r) if r > 0 else np.inf for q, r in enumerate(dephasing_rate)},
        "detuning": signed(qubits, DETUNING),
        "detuning_noise": positive(qubits, DETUNING_NOISE),
        "zz": dict(calibration.zz),
        "gate_zz": signed(couplers, GATE_ZZ),
        "gate_angle": signed(couplers, GATE_ANGLE),
        "leakage": positive(couplers, LEAKAGE),
        # A transmon's second level decays twice as fast as its first.
        "seepage_time": dict(enumerate((t1 / 2).tolist())),
        "preparation_error": dict(enumerate(preparation.tolist())),
        "readout_error_0": dict(enumerate(readout[:, 0].tolist())),
        "readout_error_1": dict(enumerate(readout[:, 1].tolist())),
        "readout_shift": {pair: rng.uniform(0, READOUT_SHIFT) for pair in both_ways},
        "pulse_noise": dict.fromkeys(qubits, 0.0),
        "gate_noise": dict.fromkeys(couplers, 0.0),
    }
    unexplained: dict[tuple[int, ...], float] = {}
    for (name, where), (duration, error) in calibration.gates.items():
        if name == "sx" or len(where) == 2:
            place = tuple(sorted(where))
            rest = max(0.0, error - gate_error(values, name, where, duration))
            unexplained[place] = min(rest, unexplained.get(place, 1.0))
    values["pulse_noise"] = {qubit: unexplained[qubit,] for qubit in qubits}
    values["gate_noise"] = {pair: unexplained[pair] for pair in couplers}
    return values


def draw_optional_values(calibration: Calibration, rng: np.random.Generator) -> Values:
    """The effects that are off by default, at their usual sizes. No calibration shows them."""
    couplers = calibration.couplers
    both_ways = [*couplers, *((b, a) for a, b in couplers)]
    dipping = rng.integers(calibration.num_qubits)
    return {
        "memory_z": {pair: rng.normal(0, MEMORY_PHASE) for pair in both_ways},
        "memory_zz": {pair: rng.normal(0, MEMORY_PHASE) for pair in couplers},
        "memory_noise": dict.fromkeys(couplers, MEMORY_NOISE),
        "error_growth": dict.fromkeys(couplers, ERROR_GROWTH),
        "t1_dip_chance": {
            qubit: T1_DIP_CHANCE if qubit == dipping else 0.0
            for qubit in range(calibration.num_qubits)
        },
    }


def shortest_t1(values: Values, qubit: int) -> float:
    """A qubit's T1 in a dip, if it has any."""
    return values["t1"][qubit] / (T1_DIP_FACTOR if values["t1_dip_chance"][qubit] else 1)


def gate_error(values: Values, name: str, qubits: tuple[int, ...], duration: float) -> float:
    """The average infidelity that a calibration would report, to first order.

    It leaves out the pulses' coherent errors, detuning and ZZ.
    """
    dimension = 2 ** len(qubits)
    rate = sum(1 / values["t1"][qubit] + 1 / values["t_phi"][qubit] for qubit in qubits)
    # A process infidelity times this is an average infidelity.
    to_average = dimension / (dimension + 1)
    error = to_average * rate * duration / 2
    if len(qubits) == 1:
        error += 0.0 if name == "id" else values["pulse_noise"][qubits[0]]
    else:
        pair = coupler(qubits)
        # The phase of cz is off on one state in four, which adds Z errors to the ZZ error.
        terms = 3 if name == "cz" else 1
        error += to_average * terms * (values["gate_angle"][pair] / 2) ** 2
        error += values["leakage"][pair] + values["gate_noise"][pair]
    return float(min(error, 1.0))


def _check_scales(scales: Mapping[str, object]) -> None:
    for effect, scale in scales.items():
        if effect not in EFFECTS:
            raise TNNoiseError(f"There is no effect {effect!r}. Choose from {', '.join(EFFECTS)}.")
        if not isinstance(scale, Real) or not 0 <= float(scale) < np.inf:
            raise TNNoiseError(f"{effect} must be a finite scale of at least 0, not {scale!r}.")


def scale_values(values: Values, scales: Mapping[str, float]) -> Values:
    """A copy in which each named effect is ``scale`` times as strong."""
    _check_scales(scales)
    scaled = {name: dict(places) for name, places in values.items()}
    for effect, scale in scales.items():
        for name in EFFECTS[effect]:
            for place, value in values[name].items():
                if name in LIFETIMES:
                    scaled[name][place] = value / scale if scale else np.inf
                elif name in PROBABILITIES:
                    scaled[name][place] = min(value * scale, 1.0)
                else:
                    scaled[name][place] = value * scale
    return scaled


def replace_values(values: Values, changes: Mapping[str, object]) -> Values:
    """A copy with some values replaced. A coupler may be named in either order."""
    changed = {name: dict(places) for name, places in values.items()}
    for name, places in changes.items():
        if name not in values:
            raise TNNoiseError(f"There is no value {name!r}. Choose from {', '.join(values)}.")
        if not isinstance(places, Mapping):
            raise TNNoiseError(
                f"{name} must map qubits or couplers to values, not be {places!r}. "
                "To multiply an effect everywhere, use scaled()."
            )
        for place, value in places.items():
            changed[name][_known_place(values, name, place)] = _checked_value(name, value)
    return changed


def _known_place(values: Values, name: str, place: Any) -> int | Pair:
    for candidate in (place, place[::-1]) if isinstance(place, tuple) else (place,):
        if candidate in values[name]:
            return candidate
    raise TNNoiseError(f"The device has no {name} at {place!r}. See the keys of values[{name!r}].")


def _checked_value(name: str, value: object) -> float:
    number = float(value) if isinstance(value, Real) else np.nan
    if name in LIFETIMES:
        valid, expected = number > 0, "a positive time in seconds"
    elif name in PROBABILITIES:
        valid, expected = 0 <= number <= 1, "between 0 and 1"
    elif name in SHARES:
        valid, expected = 0 <= number < np.inf, "a finite share of at least 0"
    else:
        valid = bool(np.isfinite(number))
        expected = "a finite number"
    if not valid:
        raise TNNoiseError(f"{name} must be {expected}, not {value!r}.")
    return number
