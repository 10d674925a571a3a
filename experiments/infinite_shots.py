"""What mitigation would return from infinitely many shots, for studying its systematic errors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_tn_noise import NoiseProfile, TNNoiseError
from qiskit_tn_noise.mitigation.budget.bias import truncation_error
from qiskit_tn_noise.mitigation.budget.model import model_error
from qiskit_tn_noise.mitigation.compiled import CompiledCircuit
from qiskit_tn_noise.mitigation.inputs.options import Options
from qiskit_tn_noise.mitigation.inputs.request import Request, coerce_pub
from qiskit_tn_noise.mitigation.methods.choice import modify
from qiskit_tn_noise.mitigation.methods.rescaling import RescalingMethod
from qiskit_tn_noise.mitigation.observable.circuit_noise import Readout
from qiskit_tn_noise.mitigation.observable.dead_places import describe
from qiskit_tn_noise.mitigation.observable.vectors import modified_vector, noisy_state
from qiskit_tn_noise.numerics import dense
from qiskit_tn_noise.numerics.bricks import on_each_site
from qiskit_tn_noise.numerics.pauli import pauli_places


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
    model, device = (
        CompiledCircuit(circuit, noise, None, settings).maps.circuit(request.points[0], twirl)
        for noise in (learned, true)
    )
    asked = request.observables[0]
    modified = modify(model, asked)
    if modified.dead is not None:
        raise TNNoiseError(describe([modified.dead], learned.physical_qubits))
    is_whole = modified.method.name == "dense"
    terms = modified.terms
    axes = Readout.of(true.spam, model.noise.readout).axes
    if device.is_dense:
        before = noisy_state(device.body, device.num_qubits)
        state = dense.evolve(on_each_site(axes), before)
        means = state[pauli_places(terms.paulis)]
        noisy = asked.to_vector() @ before
        value = terms.coefficients @ means
        if is_whole:
            value = modified_vector(model.steps, asked)[0] @ state
    else:
        if not device.is_rescaling or not np.allclose(axes, np.eye(4)):
            raise TNNoiseError("The noisy circuit cannot be simulated exactly at this width.")
        means = RescalingMethod().means(device, terms)
        noisy = asked.coefficients @ RescalingMethod().means(device, asked)
        value = terms.coefficients @ means
    unlisted = 0.0 if is_whole else abs(modified.prediction.unlisted_value)
    return Limit(
        float(value + request.constants[0]),
        float(noisy + request.constants[0]),
        model_error(model, modified, np.ones(len(means), dtype=bool), means).std,
        truncation_error(modified, means, 0.0).std + unlisted,
        modified.method.name,
        modified.method.size,
    )
