"""What mitigation would return from infinitely many shots, for studying its systematic errors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError
from ..numerics import dense
from ..numerics.bricks import on_each_site
from ..numerics.pauli import pauli_places
from ..numerics.pauli_sums import Terms
from .analysis.model_error import assembly_error, model_std
from .inputs.options import Options
from .inputs.request import Request, coerce_pub
from .observable import clifford
from .observable.circuit_noise import Readout
from .observable.maps import Maps
from .observable.noisy_circuit import NoisyCircuit
from .observable.vectors import modified_vector, noisy_state


class Limit(NamedTuple):
    """``noisy`` is the unmitigated value before the detectors."""

    value: float
    noisy: float
    model_std: float
    truncation: float
    method: str
    bond: int


def infinite_shots(
    circuit: QuantumCircuit,
    observable: Any,
    true: NoiseProfile,
    learned: NoiseProfile | None = None,
    *,
    twirl: bool = False,
    **options: Any,
) -> Limit:
    """Mitigate a device of ``true`` noise with the ``learned`` profile, measuring every term.

    The profile has at most 10 qubits, or the circuit is Clifford with Pauli or twirled noise and
    ideal readout. ``options`` are those of :class:`TEM`.
    """
    learned = true if learned is None else learned
    settings = Options(twirl=twirl, **{"progress": False, **options})
    request = Request.of(coerce_pub((circuit, observable)), learned.physical_qubits)
    model = Maps(circuit, learned, settings).circuit(request.points[0], twirl)
    device = Maps(circuit, true, settings).circuit(request.points[0], twirl)
    asked = request.observables[0]
    modified = model.modify(asked)
    terms = modified.terms
    axes = Readout.of(true.spam, model.noise.readout).axes
    if device.is_dense:
        before = noisy_state(device.body, device.num_qubits)
        state = dense.evolve(on_each_site(axes), before)
        means = state[pauli_places(terms.paulis)]
        noisy = asked.to_vector() @ before
        value = terms.coefficients @ means
        if modified.method == "dense":
            value = modified_vector(model.steps, asked)[0] @ state
    else:
        if not device.is_rescaling or not np.allclose(axes, np.eye(4)):
            raise TNNoiseError("The noisy circuit cannot be simulated exactly at this width.")
        means = _means(device, terms)
        noisy = asked.coefficients @ _means(device, asked)
        value = terms.coefficients @ means
    measured = model, modified, np.ones(len(means), dtype=bool), means
    return Limit(
        float(value + request.constants[0]),
        float(noisy + request.constants[0]),
        float(np.hypot(model_std(*measured), assembly_error(*measured))),
        modified.truncation(means) + abs(modified.unlisted_value) * (modified.method != "dense"),
        modified.method,
        modified.bond,
    )


def _means(device: NoisyCircuit, terms: Terms) -> np.ndarray:
    return np.multiply(*clifford.trace_back(device.body, terms.paulis))
