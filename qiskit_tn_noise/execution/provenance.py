"""Where and when noise was measured, and whether that still applies."""

import hashlib
import re
import warnings
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from importlib.metadata import version
from typing import Any

from qiskit import QuantumCircuit

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError, TNNoiseWarning
from .conditions import record_conditions, simulates_profile
from .samplers import backend_of, refreshed

MAX_AGE = timedelta(hours=24)
PACKAGES = ("qiskit-tn-noise", "qiskit", "qiskit-experiments", "qiskit-ibm-runtime", "qiskit-aer")


def now() -> str:
    return datetime.now(UTC).isoformat()


def provenance(backend: Any, physical_qubits: Sequence[int]) -> dict[str, Any]:
    """Plain values for the ``metadata`` of data that is taken now."""
    return {
        "backend": backend_name(backend),
        "calibration": _calibration(refreshed(backend), physical_qubits),
        "time": now(),
        "versions": {package: version(package) for package in PACKAGES},
    }


def origin_of_run(
    layers: Sequence[QuantumCircuit], physical_qubits: Sequence[int], backend: Any, sampler: Any
) -> dict[str, Any]:
    """Where, when and how a run that starts now takes its data."""
    conditions = record_conditions(layers, physical_qubits, backend, sampler)
    return provenance(backend, physical_qubits) | conditions


def backend_name(backend: Any) -> str | None:
    """The backend's name, without the simulation method that Aer adds to it."""
    name = getattr(backend, "name", None)
    return name and re.sub(r"^aer_simulator(?!_from)\w*?(?=_from\(|$)", "aer_simulator", name)


def check_backend(profile: NoiseProfile, backend: Any) -> None:
    """Refuse a profile from another backend."""
    learned_on = profile.metadata.get("backend")
    name = backend_name(backend)
    if learned_on and name and learned_on != name and not _simulates(backend, profile.metadata):
        raise TNNoiseError(
            f"The noise was learned on the backend {learned_on!r}, not on {name!r}. Learn it "
            'there, or, if the two are one device, delete profile.metadata["backend"].'
        )


def check_provenance(profile: NoiseProfile, backend: Any) -> None:
    """Refuse a profile from another backend, and warn if its calibration is old."""
    backend = backend_of(backend)
    record = profile.metadata
    if _simulates(backend, record):
        return
    check_backend(profile, backend)
    name = backend_name(backend)
    reasons = []
    if (age := _age(record.get("time"))) > MAX_AGE and not str(name).startswith("aer_simulator"):
        reasons.append(f"it was learned {age / timedelta(hours=1):.0f} hours ago")
    then = record.get("calibration")
    if then and _calibration(refreshed(backend), profile.physical_qubits) not in (None, then):
        reasons.append("the backend has been calibrated since")
    if reasons:
        warnings.warn(
            f"The noise profile may be too old: {' and '.join(reasons)}. "
            "Test it with NoiseCheck(profile, backend), give TEMEstimator track_drift=True, or "
            "learn it again.",
            TNNoiseWarning,
            stacklevel=3,
        )


def _simulates(backend: Any, record: Mapping[str, Any]) -> bool:
    """Whether the backend replays the noise that the record's device had at the record's time."""
    if not simulates_profile(backend):
        return False
    return all(backend.profile.metadata.get(key) == record.get(key) for key in ("backend", "time"))


def _age(time: Any) -> timedelta:
    try:
        return datetime.now(UTC) - datetime.fromisoformat(time).astimezone(UTC)
    except (TypeError, ValueError):  # imported profiles need not say when they were measured
        return timedelta()


def _calibration(backend: Any, physical_qubits: Sequence[int]) -> str | None:
    """A digest of the errors that the backend reports on the chain; it changes with them."""
    target = getattr(backend, "target", None)
    chain = set(physical_qubits)
    errors = sorted(
        (name, where, float(properties.error))
        for name, places in (target.items() if target is not None else ())
        if name in ("cx", "cz", "ecr", "sx", "measure")
        for where, properties in places.items()
        if where and chain.issuperset(where) and properties and properties.error
    )
    return hashlib.sha256(repr(errors).encode()).hexdigest()[:16] if errors else None
