"""How the layers really ran when their noise was measured, and whether they would run so again."""

from __future__ import annotations

import hashlib
import json
import math
import warnings
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

from qiskit import QuantumCircuit

from ..archive import refusing_damage
from ..channels.profile_storage import decode_layer, encode_layer
from ..errors import TNNoiseError, TNNoiseWarning
from ..tomography.data import EXECUTION
from ..transpiler.native import Device
from .samplers import check_options, inherits, is_ibm_device, option, options_of, wrapped

REP_DELAY = "execution.rep_delay"
# The sampler's options that change the noise. Twirling is left out, as mitigation may allow for it.
OPTIONS = (REP_DELAY, "execution.init_qubits", "dynamical_decoupling.enable")
FRACTIONAL_GATES = {"rzz", "rx"}


def sampler_options(sampler: Any, backend: Any) -> dict[str, Any]:
    """The options that change the noise, as far as the sampler shows them."""
    options = options_of(sampler, OPTIONS)
    takes_rep_delay = any(option(part, "execution") is not None for part in wrapped(sampler))
    if takes_rep_delay and (default := getattr(backend, "default_rep_delay", None)):
        options.setdefault(REP_DELAY, float(default))
    return options


def record_conditions(
    layers: Sequence[QuantumCircuit], chain: Sequence[int], backend: Any, sampler: Any
) -> dict[str, Any]:
    """Plain values for the ``metadata`` of data that is taken now."""
    native_layers = {}
    device = Device(backend)
    for layer in layers if backend is not None else ():
        native = device.translate(layer, chain)
        native_layers[layer_digest(layer)] = None if native is layer else encode_layer(native)
    options = sampler_options(sampler, backend)
    return {EXECUTION: {"native_layers": native_layers, "sampler_options": options}}


def with_native_layers(
    metadata: Mapping[str, Any],
    layers: Sequence[QuantumCircuit],
    chain: Sequence[int],
    backend: Any,
) -> dict[str, Any]:
    """The metadata with a record of how those layers would run that it says nothing of."""
    then = dict(metadata.get(EXECUTION) or {})
    recorded = then.get("native_layers", {})
    new = [layer for layer in layers if layer_digest(layer) not in recorded]
    now = record_conditions(new, chain, backend, None)[EXECUTION]["native_layers"]
    return {**metadata, EXECUTION: then | {"native_layers": now | recorded}}


class Conditions:
    """What some metadata says of how its shots ran. Imported and older data says nothing.

    Attributes:
        rep_delay: The seconds between shots, or None.
    """

    def __init__(self, metadata: Mapping[str, Any]) -> None:
        with refusing_damage(f'metadata["{EXECUTION}"]'):
            record = metadata.get(EXECUTION) or {}
            self._native_layers = dict(record.get("native_layers", {}))
            self._options = dict(record.get("sampler_options", {}))
            rep_delay = self._options.get(REP_DELAY)
            self.rep_delay = None if rep_delay is None else float(rep_delay)

    def as_run(self, layer: QuantumCircuit) -> QuantumCircuit:
        """The layer in the gates that ran; itself if they are its own or are not known."""
        native = self._native_layers.get(layer_digest(layer)) if self._native_layers else None
        if native is None:
            return layer
        with refusing_damage(f'metadata["{EXECUTION}"]'):
            return decode_layer(native)

    def check_gates(
        self, layers: Sequence[QuantumCircuit], chain: Sequence[int], backend: Any
    ) -> None:
        """Refuse a backend that would run a layer with other gates, or not at all."""
        if backend is None or simulates_profile(backend):
            return
        if not self._native_layers and not is_ibm_device(backend):
            return
        device = Device(backend)
        for layer in layers:
            is_recorded = layer_digest(layer) in self._native_layers
            then = self.as_run(layer)
            if is_recorded:
                _require_couplers(then, chain, device)
            now = device.translate(layer, chain)
            if is_recorded and now is not then and layer_digest(now) != layer_digest(then):
                raise TNNoiseError(_other_gates(then, now, chain))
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
            if then != now:
                raise TNNoiseError(
                    f"The noise was measured with the sampler's {path}={then!r}, and is not the "
                    f"same with {now!r}. Set sampler.options.{path} = {then!r}, or learn the "
                    "noise with this sampler."
                )

    def check_sampler(self, sampler: Any, backend: Any) -> None:
        """Refuse a sampler whose options, as they are now, would change the circuits or noise."""
        check_options(sampler)
        self._compare(sampler_options(sampler, backend))

    def check_result(self, result: Any, backend: Any) -> None:
        """Refuse shots that ran with other options. Runtime's results say which they had."""
        options = getattr(result, "metadata", None)
        options = options.get("options") if isinstance(options, Mapping) else None
        if isinstance(options, Mapping):
            self._compare(sampler_options(SimpleNamespace(options=options), backend))


def simulates_profile(backend: Any) -> bool:
    """Whether the backend knows a layer by what it does, so that its gates make no difference."""
    return inherits(backend, "qiskit_tn_noise", "ProfileSimulator")


def _require_couplers(layer: QuantumCircuit, chain: Sequence[int], device: Device) -> None:
    for item in layer.data:
        qubits = [chain[layer.find_bit(qubit).index] for qubit in item.qubits]
        is_gate = len(qubits) == 2 and item.name != "barrier"
        if is_gate and device.couplers is not None and frozenset(qubits) not in device.couplers:
            raise TNNoiseError(
                f"The backend no longer offers a gate between qubits {sorted(qubits)}. Wait until "
                "it does, or choose other qubits with best_chain and learn their noise."
            )


def _other_gates(then: QuantumCircuit, now: QuantumCircuit, chain: Sequence[int]) -> str:
    def listed(layer: QuantumCircuit) -> str:
        return ", ".join(f"{count} {name}" for name, count in layer.count_ops().items())

    was_fractional, is_fractional = (
        bool(FRACTIONAL_GATES & layer.count_ops().keys()) for layer in (then, now)
    )
    remedy = "Use the backend that the noise was measured on"
    if was_fractional != is_fractional:
        remedy = f"Get the backend with use_fractional_gates={was_fractional}"
    return (
        f"The noise on qubits {list(chain)} was measured on a layer of {listed(then)}, which this "
        f"backend runs with other gates ({listed(now)}). {remedy}, or learn the noise on this one."
    )


def layer_digest(layer: QuantumCircuit) -> str:
    """Equal for equal gates, before and after a file, and whatever their last digits."""
    operations = encode_layer(decode_layer(encode_layer(layer)))["operations"]
    rounded = json.loads(json.dumps(operations), parse_float=lambda text: round(float(text), 9) + 0)
    return hashlib.sha256(json.dumps(rounded).encode()).hexdigest()[:16]
