"""Where and when noise was measured, and whether that still applies."""

import hashlib
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from functools import cache
from importlib.metadata import version
from typing import Any

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError, TNNoiseWarning
from ..layers import Layer
from .conditions import (
    CALIBRATION_ID,
    Conditions,
    device_of,
    has_timed_delay,
    record_conditions,
    simulates_profile,
)
from .outage import LOG, describe
from .samplers import is_ibm_device, refreshed
from .timing import start_of

MAX_AGE = timedelta(hours=24)
PACKAGES = ("qiskit-tn-noise", "qiskit", "qiskit-experiments", "qiskit-ibm-runtime", "qiskit-aer")
_REMEDY = (
    "Learn it again, or test it with NoiseCheck(profile, backend). Unless a layer's gates overlap, "
    "TEMEstimator with track_drift=True brings it up to date in the circuits' own job."
)

_version = cache(version)  # each look-up reads the disk


def now() -> str:
    return datetime.now(UTC).isoformat()


def versions() -> dict[str, str]:
    return {package: _version(package) for package in PACKAGES}


def provenance(
    layers: Sequence[Layer],
    physical_qubits: Sequence[int],
    backend: BackendV2 | None,
    sampler: BaseSamplerV2 | None,
) -> dict[str, Any]:
    """Where, when and how a run that starts now takes its data, as plain values."""
    return {
        "backend": backend_name(backend),
        "calibration": calibration_now(refreshed(device_of(sampler, backend)), physical_qubits),
        "time": now(),
        "versions": versions(),
        **record_conditions(layers, physical_qubits, backend, sampler),
    }


def backend_name(backend: BackendV2 | None) -> str | None:
    """The backend's name, without the simulation method that Aer adds to it."""
    name = getattr(backend, "name", None)
    return name and re.sub(r"^aer_simulator(?!_from)\w*?(?=_from\(|$)", "aer_simulator", name)


def check_backend(profile: NoiseProfile, backend: BackendV2 | None) -> None:
    """Refuse a profile from another backend."""
    learned_on = profile.metadata.get("backend")
    name = backend_name(backend)
    if learned_on and name and learned_on != name and not _simulates(backend, profile.metadata):
        raise TNNoiseError(
            f"The noise was learned on the backend {learned_on!r}, not on {name!r}. Learn it "
            'there, or, if the two are one device, delete profile.metadata["backend"].'
        )


def check_provenance(profile: NoiseProfile, backend: BackendV2 | None) -> str | None:
    """Refuse a profile from another backend. Warn why it may not hold now, and return that."""
    check_backend(profile, backend)
    current = refreshed(backend) if profile.metadata.get("calibration") else backend
    if doubt := outdated_now(profile, current):
        warnings.warn(doubt, TNNoiseWarning, stacklevel=3)
    return doubt


def outdated_now(profile: NoiseProfile, backend: BackendV2 | None) -> str | None:
    """A sentence on why the profile may not hold for a job on a freshly read backend, or None."""
    calibration = calibration_now(backend, profile.physical_qubits)
    if reasons := _differences(profile, backend, now(), calibration):
        return f"The noise profile may be too old: {reasons}. {_REMEDY}"
    return None


def outdated_when_run(
    profile: NoiseProfile, backend: BackendV2 | None, started: str, calibration: str | None
) -> str | None:
    """A sentence on why the profile may not hold for jobs that have run, or None."""
    if reasons := _differences(profile, backend, started, calibration):
        return (
            f"The noise profile may not have held when the job ran: {reasons}. The error bars do "
            f"not allow for that. {_REMEDY}"
        )
    return None


def outdated_for_result(
    profile: NoiseProfile, backend: BackendV2 | None, result: object
) -> str | None:
    """The same for a job that the user ran. If its result has no time, it counts as just run."""
    if (started := start_of(result)) is not None:
        calibration = calibration_at(backend, profile.physical_qubits, started)
        return outdated_when_run(profile, backend, started, calibration)
    return None if backend is None else outdated_now(profile, refreshed(backend))


def _differences(
    profile: NoiseProfile, backend: BackendV2 | None, time: str, calibration: str | None
) -> str:
    """How a job at this time and under this calibration differs from the profile's own."""
    record = profile.metadata
    if _simulates(backend, record):
        return ""
    reasons = []
    age = _age(record.get("time"), time)
    if abs(age) > MAX_AGE and not str(backend_name(backend)).startswith("aer_simulator"):
        hours = abs(age) / timedelta(hours=1)
        reasons.append(f"it was learned {hours:.0f} hours {'ago' if age.days >= 0 else 'later'}")
    if record.get("calibration") and calibration not in (None, record["calibration"]):
        reasons.append("the backend has been calibrated since")
    if (
        is_ibm_device(backend)
        and record.get("backend")
        and not Conditions(record).has_calibration_id
    ):
        # Format versions 1 and 2 recorded no such id, and sent delays without their units.
        if selected := getattr(backend, CALIBRATION_ID, None):
            reasons.append(f"it does not say whether it ran with calibration_id={selected!r}")
        if any(map(has_timed_delay, profile.frozen_layers)):
            reasons.append("the release that learned it ran its delays in dt, whatever their unit")
    return " and ".join(reasons)


def _simulates(backend: BackendV2 | None, record: Mapping[str, Any]) -> bool:
    """Whether the backend replays the noise that the record's device had at the record's time."""
    if backend is None or not simulates_profile(backend):
        return False
    return all(backend.profile.metadata.get(key) == record.get(key) for key in ("backend", "time"))


def _age(measured: Any, used: str) -> timedelta:
    try:
        start, end = (datetime.fromisoformat(time).astimezone(UTC) for time in (measured, used))
    except (TypeError, ValueError):  # imported profiles need not say when they were measured
        return timedelta()
    return end - start


def calibration_now(backend: BackendV2 | None, physical_qubits: Sequence[int]) -> str | None:
    return _calibration(getattr(backend, "target", None), physical_qubits)


def calibration_at(
    backend: BackendV2 | None, physical_qubits: Sequence[int], time: str
) -> str | None:
    """IBM keeps its earlier calibrations. Other backends have only their present one."""
    if backend is None or not is_ibm_device(backend):
        return calibration_now(backend, physical_qubits)
    try:
        return _calibration(backend.target_history(datetime.fromisoformat(time)), physical_qubits)
    except Exception as error:  # it is never worth the shots
        LOG.warning("Cannot tell the calibration at %s: %s.", time, describe(error))
        return None


def joined_calibrations(calibrations: Iterable[str | None]) -> str | None:
    """One name for those of several jobs. If they differ, it is that of no single calibration."""
    return "+".join(sorted(set(filter(None, calibrations)))) or None


def _calibration(target: Target | None, physical_qubits: Sequence[int]) -> str | None:
    """A digest of the errors that a backend reports on some qubits; it changes with them."""
    qubits = set(physical_qubits)
    errors = sorted(
        (name, where, float(properties.error))
        for name, places in (target.items() if target is not None else ())
        if name in ("cx", "cz", "ecr", "sx", "measure")
        for where, properties in places.items()
        if where and qubits.issuperset(where) and properties and properties.error
    )
    return hashlib.sha256(repr(errors).encode()).hexdigest()[:16] if errors else None
