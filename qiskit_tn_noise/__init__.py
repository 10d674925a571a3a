"""Learn the noise of a quantum device's gate layers, and cancel it with tensor networks."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .channels.channel import Channel
    from .channels.profile import NoiseProfile
    from .channels.spam import SPAM
    from .errors import TNNoiseError, TNNoiseWarning
    from .experiment.analysis import LayerTomographyAnalysis
    from .experiment.check import NoiseCheck
    from .experiment.layer_tomography import LayerTomography
    from .experiment.learn import learn_noise
    from .fitting.api import fit
    from .mitigation.budget.covariance import covariance
    from .mitigation.estimator import TEMEstimator
    from .mitigation.result_files import load_result, save_result
    from .mitigation.tem import TEM
    from .tomography.data import TomographyData
    from .transpiler.pinning import PinLayers
    from .transpiler.placement import best_chain, transpile_to_chain

__version__ = version("qiskit-tn-noise")

__all__ = [
    "SPAM",
    "TEM",
    "Channel",
    "LayerTomography",
    "LayerTomographyAnalysis",
    "NoiseCheck",
    "NoiseProfile",
    "PinLayers",
    "TEMEstimator",
    "TNNoiseError",
    "TNNoiseWarning",
    "TomographyData",
    "best_chain",
    "covariance",
    "fit",
    "learn_noise",
    "load_result",
    "save_result",
    "transpile_to_chain",
]

# Names load on first use: JAX, Aer and Runtime each take seconds to import.
_HOMES = {
    "SPAM": "channels.spam",
    "TEM": "mitigation.tem",
    "Channel": "channels.channel",
    "LayerTomography": "experiment.layer_tomography",
    "LayerTomographyAnalysis": "experiment.analysis",
    "NoiseCheck": "experiment.check",
    "NoiseProfile": "channels.profile",
    "PinLayers": "transpiler.pinning",
    "TEMEstimator": "mitigation.estimator",
    "TNNoiseError": "errors",
    "TNNoiseWarning": "errors",
    "TomographyData": "tomography.data",
    "best_chain": "transpiler.placement",
    "covariance": "mitigation.budget.covariance",
    "fit": "fitting.api",
    "learn_noise": "experiment.learn",
    "load_result": "mitigation.result_files",
    "save_result": "mitigation.result_files",
    "transpile_to_chain": "transpiler.placement",
}
_MODULES = ("io", "plotting", "simulation")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES])
