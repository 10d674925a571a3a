"""How the layers really ran when their noise was measured, and whether they would run so again."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from ..archive import refusing_damage
from ..errors import TNNoiseError, TNNoiseWarning
from ..layers import Layer
from ..tomography.data import EXECUTION
from ..transpiler.native import Device
from .samplers import (
    check_options,
    inherits,
    is_ibm_device,
    option,
    options_of,
    own_backends,
    wrapped,
)

REP_DELAY = "execution.rep_delay"
# The sampler's options that change the noise. Twirling is left out, as mitigation may allow for it.
OPTIONS = (REP_DELAY, "execution.init_qubits", "dynamical_decoupling.enable")
# It selects other pulses under the same backend name, and is recorded beside those options.
CALIBRATION_ID = "calibration_id"
FRACTIONAL_GATES = {"rzz", "rx"}


def sampler_options(sampler: BaseSamplerV2 | None, backend: BackendV2 | None) -> dict[str, Any]:
    """The options that change the noise, as far as the sampler shows them."""
    options = options_of(sampler, OPTIONS)
    takes_rep_delay = any(option(part, "execution") is not None for part in wrapped(sampler))
    if takes_rep_delay and (default := getattr(backend, "default_rep_delay", None)):
        options.setdefault(REP_DELAY, float(default))
    if is_ibm_device(device := device_of(sampler, backend)):
        options[CALIBRATION_ID] = getattr(device, CALIBRATION_ID, None)
    return options


def device_of(sampler: BaseSamplerV2 | None, backend: BackendV2 | None) -> BackendV2 | None:
    """The backend whose calibration runs. Runtime's sampler sends the id of its own."""
    return next(filter(is_ibm_device, own_backends(sampler)), backend)


def record_conditions(
    layers: Iterable[Layer],
    physical_qubits: Sequence[int],
    backend: BackendV2 | None,
    sampler: BaseSamplerV2 | None,
) -> dict[str, Any]:
    """Plain values for the ``metadata`` of data that is taken now."""
    native_layers = {}
    device = Device(backend)
    for layer in layers if backend is not None else ():
        native = device.translate(layer, physical_qubits)
        native_layers[layer.digest] = None if native is layer else native.encode()
    options = sampler_options(sampler, backend)
    return {EXECUTION: {"native_layers": native_layers, "sampler_options": options}}


def for_layers(
    metadata: Mapping[str, Any],
    layers: Sequence[Layer],
    physical_qubits: Sequence[int],
    backend: BackendV2 | None,
) -> dict[str, Any]:
    """The metadata with a record of just these layers. New ones are as the backend runs them."""
    then = dict(metadata.get(EXECUTION) or {})
    digests = {layer.digest for layer in layers}
    kept = {key: own for key, own in then.get("native_layers", {}).items() if key in digests}
    new = [layer for layer in layers if layer.digest not in kept]
    now = record_conditions(new, physical_qubits, backend, None)[EXECUTION]["native_layers"]
    return {**metadata, EXECUTION: then | {"native_layers": now | kept}}


class Conditions:
    """What some metadata says of how its shots ran. Imported and older data says nothing.

    Attributes:
        rep_delay: The seconds between shots, or None.
        has_calibration_id: Whether it says which ``calibration_id`` ran, be that None.
    """

    def __init__(self, metadata: Mapping[str, Any]) -> None:
        with refusing_damage(f'metadata["{EXECUTION}"]'):
            record = metadata.get(EXECUTION) or {}
            self._native_layers = dict(record.get("native_layers", {}))
            self._options = dict(record.get("sampler_options", {}))
            rep_delay = self._options.get(REP_DELAY)
            self.rep_delay = None if rep_delay is None else float(rep_delay)
        self.has_calibration_id = CALIBRATION_ID in self._options

    def as_run(self, layer: Layer) -> Layer:
        """The layer in the gates that ran; itself if they are its own or are not known."""
        native = self._native_layers.get(layer.digest) if self._native_layers else None
        if native is None:
            return layer
        with refusing_damage(f'metadata["{EXECUTION}"]'):
            return Layer.decode(native)

    def check_gates(
        self, layers: Iterable[Layer], physical_qubits: Sequence[int], backend: BackendV2 | None
    ) -> None:
        """Refuse a backend that would run a layer with other gates, or not at all."""
        if backend is None or simulates_profile(backend):
            return
        if not self._native_layers and not is_ibm_device(backend):
            return
        device = Device(backend)
        for layer in layers:
            is_recorded = layer.digest in self._native_layers
            then = self.as_run(layer)
            if is_recorded:
                _require_couplers(then, physical_qubits, device)
            now = device.translate(layer, physical_qubits)
            if is_recorded and now.digest != then.digest:
                raise TNNoiseError(_other_gates(then, now, physical_qubits))
            if not is_recorded and "rzz" in layer.count_ops() and "rzz" not in now.count_ops():
                warnings.warn(
                    "This backend builds rzz from other gates, and the profile does not record "
                    "which gates ran. If it was learned with use_fractional_gates=True, values "
                    "will be wrong: get the backend with that option, or learn again.",
                    TNNoiseWarning,
                    stacklevel=4,
                )

    def _compare(self, options: Mapping[str, Any]) -> None:
        """Refuse sampler options, by their paths, that differ from those that ran."""
        for path in sorted(self._options.keys() & options.keys()):
            then = self._options[path]
            now = options[path]
            if path == REP_DELAY and math.isclose(float(then), now):
                continue
            if path == CALIBRATION_ID and then != now:
                raise TNNoiseError(
                    f"The noise was measured with calibration_id={then!r}, and {now!r} runs other "
                    f"pulses. Get the backend with service.backend(name, calibration_id={then!r}), "
                    "or learn the noise on this one."
                )
            if then != now:
                raise TNNoiseError(
                    f"The noise was measured with the sampler's {path}={then!r}, and is not the "
                    f"same with {now!r}. Set options.{path} = {then!r} on the sampler or "
                    "estimator, or learn the noise with this value."
                )

    def check_sampler(self, sampler: BaseSamplerV2 | None, backend: BackendV2 | None) -> None:
        """Refuse a sampler whose options, as they are now, would change the circuits or noise."""
        check_options(sampler)
        self._compare(sampler_options(sampler, backend))

    def check_result(self, result: object, backend: BackendV2 | None) -> None:
        """Refuse shots that ran with other options. Runtime's results say which they had."""
        options = getattr(result, "metadata", None)
        options = options.get("options") if isinstance(options, Mapping) else None
        if isinstance(options, Mapping):
            self._compare(sampler_options(SimpleNamespace(options=options), backend))


def has_timed_delay(layer: Layer) -> bool:
    """Whether a delay has another unit than ``dt``. An upload keeps only its number."""
    return any(op.name == "delay" and op.unit != "dt" for op, _ in layer.operations)


def simulates_profile(backend: BackendV2 | None) -> bool:
    """Whether the backend knows a layer by what it does, so that its gates make no difference."""
    return inherits(backend, "qiskit_tn_noise", "ProfileSimulator")


def _require_couplers(layer: Layer, physical_qubits: Sequence[int], device: Device) -> None:
    for operation, sites in layer.operations:
        qubits = [physical_qubits[site] for site in sites]
        is_gate = len(qubits) == 2 and operation.name != "barrier"
        if is_gate and device.couplers is not None and frozenset(qubits) not in device.couplers:
            raise TNNoiseError(
                f"The backend no longer offers a gate between qubits {sorted(qubits)}. Wait until "
                "it does, or choose other qubits with best_chain and learn their noise."
            )


def _other_gates(then: Layer, now: Layer, qubits: Sequence[int]) -> str:
    def listed(layer: Layer) -> str:
        return ", ".join(f"{count} {name}" for name, count in layer.count_ops().items())

    was_fractional, is_fractional = (
        bool(FRACTIONAL_GATES & layer.count_ops().keys()) for layer in (then, now)
    )
    remedy = "Use the backend that the noise was measured on"
    if was_fractional != is_fractional:
        remedy = f"Get the backend with use_fractional_gates={was_fractional}"
    return (
        f"The noise on qubits {list(qubits)} was measured on a layer of {listed(then)}, which this "
        f"backend runs with other gates ({listed(now)}). {remedy}, or learn the noise on this one."
    )
