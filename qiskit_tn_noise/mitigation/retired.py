"""Classes that the pickles of earlier releases name, and that may since have moved or gone.

Such a ``TEM`` was pickled with all that it had computed. Only its arguments are read back, so the
rest need no more than a place to land.
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

_PACKAGE = __name__.partition(".")[0]

#: By their module in the release that pickled them. A name that is still there is left alone.
RETIRED = {
    "channels.twirl": ["Twirl"],
    "mitigation.observable.assembly": ["Recipe"],
    "mitigation.observable.circuit_noise": ["CircuitNoise", "Readout"],
    "mitigation.observable.maps": ["Maps"],
    "mitigation.observable.modified": ["Modified"],
    "mitigation.observable.noisy_circuit": ["NoisyCircuit"],
    "mitigation.observable.noisy_steps": ["Step", "WideStep"],
    "mitigation.observable.propagation": ["Stage"],
    "transpiler.layered": ["LayeredCircuit"],
    "transpiler.patterns": ["Pattern"],
    "transpiler.template": ["Template"],
}


class Retired:
    """Takes the attributes of a pickled object, or the fields of a named tuple."""

    def __new__(cls, *fields: object) -> "Retired":
        return super().__new__(cls)


def restore_names() -> None:
    """Let ``pickle`` find the retired classes. It imports ``TEM`` before it asks for any."""
    for path, names in RETIRED.items():
        module = _module(f"{_PACKAGE}.{path}")
        for name in names:
            vars(module).setdefault(name, Retired)


def _module(name: str) -> ModuleType:
    """The module of a name, or an empty one in its place."""
    if name in sys.modules or find_spec(name):
        return import_module(name)
    return sys.modules.setdefault(name, ModuleType(name))
