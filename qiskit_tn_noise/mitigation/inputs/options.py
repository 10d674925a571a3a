"""The options that TEM and its estimator share."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from ...channels.profile import NoiseProfile
from ...errors import TNNoiseError, require_executor, require_integer

AMPLIFIED = "amplified"
METHODS = ("auto", "sparse", "mps", "mpo", AMPLIFIED)


@dataclass(frozen=True, kw_only=True)
class Options:
    """Checked options; :class:`TEM` describes them."""

    twirl: bool | None = None
    method: str = "auto"
    max_bond: int = 256
    max_memory: float = 4e9
    tolerance: float = 2e-3
    max_bases: int = 512
    max_overhead: float = 1e4
    max_shots: float = 1e8
    progress: bool = True

    def __post_init__(self) -> None:
        require_flag("twirl", self.twirl)
        if self.method not in METHODS:
            raise TNNoiseError(f"method must be one of {METHODS}, not {self.method!r}.")
        if self.method == AMPLIFIED and self.twirl is not None and not self.twirl:
            raise TNNoiseError('method="amplified" needs a twirl. Leave out twirl=False.')
        require_integer("max_bond", self.max_bond)
        require_integer("max_bases", self.max_bases, 0)
        for name in ("max_memory", "tolerance", "max_overhead", "max_shots"):
            require_positive(name, getattr(self, name))


def require_flag(name: str, value: object) -> None:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise TNNoiseError(f"{name} must be True, False or None, not {value!r}.")


def require_positive(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise TNNoiseError(f"{name} must be a positive number, not {value!r}.")


def require_noise(noise: object) -> None:
    if not isinstance(noise, NoiseProfile):
        raise TNNoiseError(
            f"noise must be a NoiseProfile, not {type(noise).__name__}. "
            "Get one from learn_noise() or NoiseProfile.load()."
        )


def check_arguments(seed: object, executor: object) -> None:
    if seed is not None and not isinstance(seed, np.random.Generator):
        require_integer("seed", seed, 0)
    require_executor(executor)
