"""The options of Runtime's estimator: those that are followed, and those that are set aside."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from ...channels.profile import NoiseProfile
from ...errors import TNNoiseError, require_integer
from ...execution.conditions import REP_DELAY
from ...execution.samplers import is_runtime
from .options import require_positive

if TYPE_CHECKING:
    from qiskit_ibm_runtime import EstimatorOptions

_TIME_LIMITS = ("max_execution_time", "environment.max_execution_time")
_DECOUPLING = "dynamical_decoupling.enable"
# What a layer's decoupling is in any case. Longer sequences do not fit beside one gate.
_OWN_DECOUPLING = {
    "dynamical_decoupling.sequence_type": "XX",
    "dynamical_decoupling.extra_slack_distribution": "middle",
    "dynamical_decoupling.scheduling_method": "alap",
    "dynamical_decoupling.skip_reset_qubits": False,
}
# By the start of an option's path, why it is set aside.
_REASONS = {
    ("resilience", "twirling"): "It twirls and mitigates in its own way, at every level.",
    ("simulator", "seed_estimator"): "Give it a seed=, and a simulator that has the noise.",
    (_DECOUPLING,): "The given profile was learned without decoupling, and runs as it was learned.",
    tuple(_OWN_DECOUPLING): "It decouples with two evenly spaced X pulses in each layer.",
}


class RuntimeChoices(NamedTuple):
    """What an estimator's ``options`` say at the moment of a call.

    Attributes:
        for_sampler: By their paths, the options that a Runtime sampler has too.
        set_aside: A warning of those that have no effect, or None.
    """

    precision: float | None = None
    shots: int | None = None
    max_seconds: float | None = None
    decouples: bool = False
    for_sampler: Mapping[str, Any] = {}
    set_aside: str | None = None

    @property
    def rep_delay(self) -> float | None:
        return self.for_sampler.get(REP_DELAY)

    @classmethod
    def of(cls, options: EstimatorOptions | None, given: NoiseProfile | None) -> RuntimeChoices:
        """``given`` is the user's profile, whose layers cannot be given other pulses."""
        if options is None:
            return cls()
        chosen = dict(_chosen(options, type(options)()))
        if not chosen.pop("execution.init_qubits", True):
            raise TNNoiseError(
                "options.execution.init_qubits=False starts a shot in the last shot's state, which "
                "no profile describes. Set it to True."
            )
        if (shots := chosen.pop("default_shots", None)) is not None:
            require_integer("options.default_shots", shots)
        limits = {path: chosen[path] for path in _TIME_LIMITS if path in chosen}
        for path, seconds in limits.items():
            require_positive(f"options.{path}", seconds)
        own = ("environment.", "execution.", "max_execution_time")
        for_sampler = {path: chosen.pop(path) for path in list(chosen) if path.startswith(own)}
        precision = chosen.pop("default_precision", None)
        decouples = chosen.pop(_DECOUPLING, False)
        for path, value in _OWN_DECOUPLING.items():
            if not decouples or chosen.get(path) == value:
                chosen.pop(path, None)
        if decouples and given is not None:
            decouples = False
            if not any("x" in layer.count_ops() for layer in given.frozen_layers):
                chosen[_DECOUPLING] = True
        max_seconds = min(limits.values(), default=None)
        return cls(precision, shots, max_seconds, decouples, for_sampler, _warning(sorted(chosen)))


def is_options(value: object) -> bool:
    """Runtime has two classes of this name: pydantic's model, and the older dataclass."""
    return isinstance(value, Mapping) or is_runtime(value, "EstimatorOptions")


def as_options(value: EstimatorOptions | Mapping[str, Any]) -> EstimatorOptions:
    """The user's own object, so that later changes to it count, or a new one from a dict."""
    if not is_options(value):
        raise TNNoiseError(
            f"options must be Runtime's EstimatorOptions or a dict of them, not {value!r}."
        )
    if not isinstance(value, Mapping):
        return value
    from qiskit_ibm_runtime import EstimatorOptions

    try:
        return EstimatorOptions(**value)
    except (TypeError, ValueError) as error:
        raise TNNoiseError(
            "options takes what Runtime's estimator does, and TEMEstimator's own options are "
            f"keyword arguments. Runtime says: {error}"
        ) from error


def _chosen(options: object, defaults: object, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each option that the user has set, by its path."""
    assigned = getattr(options, "model_fields_set", ())
    for name in _names(options):
        value, default = getattr(options, name), getattr(defaults, name, None)
        if _names(value) and type(value) is type(default):
            yield from _chosen(value, default, f"{prefix}{name}.")
        elif value is not None and (name in assigned or value != default):
            yield prefix + name, list(value) if isinstance(value, list) else value


def _names(options: object) -> list[str]:
    """Those of a group of options; none for a single value."""
    if is_dataclass(options):
        return [field.name for field in fields(options) if not field.name.startswith("_")]
    return list(getattr(type(options), "model_fields", ()))


def _warning(paths: list[str]) -> str | None:
    if not paths:
        return None
    reasons = [why for own, why in _REASONS.items() if any(path.startswith(own) for path in paths)]
    return " ".join([f"TEMEstimator sets aside Runtime's options {', '.join(paths)}.", *reasons])
