"""Analyse: from a call's shots and its noise to its results."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from qiskit.primitives import DataBin, PrimitiveResult, SamplerPubResult

from ...channels.profile import NoiseProfile
from ...execution.provenance import joined_calibrations, outdated_when_run
from ...fitting.update.update import CHANGES
from ...runs import Role
from ...tomography.data import TomographyData
from ...tomography.shots import Shots
from ..analysis import remarks
from ..choosing import evaluate_pub
from ..compiled import CompiledCircuit
from ..doubts import Doubts, of_age, warn_of
from ..inputs.user_results import as_bit_array
from ..labels import label
from ..measurement.plan import Plan
from .fitting import learning_data
from .running import DrawnCall


def analyse(
    call: DrawnCall, noise: NoiseProfile | None, data: TomographyData | None, earlier_shots: int = 0
) -> PrimitiveResult:
    """``noise`` is what the call has found, from ``data`` and the shots of any first job.

    It is None if the call keeps to a given profile.
    """
    of_fit = {} if noise is None else {doubt: doubt for doubt in remarks.doubts_of(noise)}
    warn_of([of_fit])
    is_tracked = data is not None and call.stored.design is not None and call.stored.design.tracks
    results = []
    doubts = []
    everything = zip(
        call.compiled.pubs, call.stored.pubs, call.run.shots(Role.CIRCUIT), strict=True
    )
    for pub, (cut, plan, _), shots in everything:
        circuit = pub.circuit
        was_forecast = noise is not None and noise is not circuit.noise
        if noise is not None and was_forecast:
            circuit = circuit.with_noise(noise, cut.among(noise.frozen_layers))
        result, found = evaluate_pub(circuit, pub.request, plan, shots, keep_dead=True)
        own = _doubts_of_run(call, circuit) | {
            kind: text for kind, text in pub.doubts.items() if kind == "measurements"
        }
        result.metadata["notes"] += own.values()
        result.metadata["circuit_metadata"] = circuit.circuit.metadata
        result.metadata["learning_shots"] = earlier_shots + (0 if data is None else data.num_shots)
        result.noise = circuit.noise
        result.samples = _samples(circuit, plan, shots)
        if pub.goal.precision is None:  # shots were asked for, so there is nothing to miss
            reached = float(result.metadata["error_budget"]["shots"].max())
            result.metadata.update({"target_precision": reached, "precision_ratio": 1.0})
        elif missed := remarks.add_precision(result, pub.goal.precision, was_forecast):
            found |= {"precision": missed} if was_forecast else {}
        if is_tracked:
            remarks.add_drift(result, circuit.noise.metadata.get(CHANGES, []))
        results.append(result)
        doubts.append(own | found)
    warn_of(doubts, call.warned)
    return PrimitiveResult(results, metadata={"version": 2})


def _doubts_of_run(call: DrawnCall, circuit: CompiledCircuit) -> Doubts:
    """The jobs may have waited in the queue through a calibration, or for days."""
    jobs = call.run.job_shots
    started = min(job.started for job in jobs)
    calibration = joined_calibrations(job.calibration for job in jobs)
    return of_age(outdated_when_run(circuit.noise, circuit.backend, started, calibration))


def _samples(circuit: CompiledCircuit, plan: Plan, shots: Shots) -> SamplerPubResult:
    bits = as_bit_array(shots, circuit.noise.num_qubits)
    metadata = {"circuit_metadata": label(circuit, plan)}
    return SamplerPubResult(DataBin(meas=bits, shape=(len(shots),)), metadata)


@contextmanager
def shots_attached_to_errors(call: DrawnCall) -> Iterator[None]:
    """A failure of the fit or of the analysis carries all shots along."""
    try:
        yield
    except Exception as error:
        pubs = zip(call.compiled.pubs, call.stored.pubs, call.run.shots(Role.CIRCUIT), strict=False)
        samples = [_samples(pub.circuit, drawn.plan, shots) for pub, drawn, shots in pubs]
        vars(error)["samples"] = samples
        error.add_note("Each PUB's shots are in this error's .samples, for TEM.mitigate().")
        with suppress(Exception):  # gathering them may be what failed
            if (data := learning_data(call)) is not None:
                vars(error)["data"] = data
                error.add_note("Those that measured the noise are in its .data, for fit().")
        raise
