"""Device time, and how PUBs are split into jobs."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ..errors import TNNoiseError
from ..transpiler.native import Device

#: A circuit, its parameter values ``(settings, parameters)``, and the shots of each setting.
Pub = tuple[QuantumCircuit, np.ndarray, int]

# IBM's limits on one job: settings times shots, and 3 hours, of which a margin is kept.
MAX_EXECUTIONS = 10_000_000
MAX_SECONDS = 2 * 3600.0
# Keeps the upload of one job to tens of megabytes.
MAX_VALUES = 5_000_000
# IBM's usual wait between shots, and its rule of thumb for loading a job.
REPETITION_DELAY = 250e-6
JOB_OVERHEAD = 2.0
# The share of device time that may go into extra shots, so that PUBs share a job. They are used.
MAX_SURPLUS = 0.03


class Piece(NamedTuple):
    """The settings ``start:stop`` of one PUB."""

    pub: int
    start: int
    stop: int


class Split(NamedTuple):
    """How PUBs become jobs.

    Attributes:
        jobs: The pieces of each job.
        binding_shots: The shots of every binding, if PUBs with unequal shots share jobs. A setting
            is then sent as often as it takes to reach its own shots.
        rep_delay: The seconds between shots that the jobs were sized for, if the sampler says.
    """

    jobs: list[list[Piece]]
    binding_shots: int | None = None
    rep_delay: float | None = None


def copies_needed(shots: int, binding_shots: int | None) -> int:
    """How many bindings it takes to give a setting its shots."""
    return 1 if binding_shots is None else -(-shots // binding_shots)


def shots_taken(shots: int, binding_shots: int | None) -> int:
    """A setting's shots, once they are rounded up to whole bindings."""
    return copies_needed(shots, binding_shots) * (binding_shots or shots)


def split_jobs(
    pubs: Sequence[Pub],
    backend: Any,
    max_settings: int | None = None,
    *,
    rep_delay: float | None = None,
    binding_shots: int | None = None,
) -> list[list[Piece]]:
    """As few jobs as the limits allow, each with equal shots and its PUBs in their order.

    Args:
        pubs: What is to run.
        backend: It gives the durations of gates.
        max_settings: A limit on the settings of one job, beyond the service's own.
        rep_delay: The seconds between shots; by default the backend's.
        binding_shots: As in :class:`Split`.
    """
    limits = np.array([MAX_EXECUTIONS, MAX_SECONDS, MAX_VALUES, max_settings or np.inf])
    jobs: list[list[Piece]] = []
    latest: dict[int, tuple[list[Piece], np.ndarray]] = {}
    for index, seconds in enumerate(shot_seconds(pubs, backend, rep_delay)):
        circuit, values, asked = pubs[index]
        copies = copies_needed(asked, binding_shots)
        shots = binding_shots or asked
        total = copies * shots
        load = np.array([total, total * seconds, copies * max(1, circuit.num_parameters), 1])
        if (load > limits)[:2].any():
            raise TNNoiseError(
                f"{asked:,} shots of one setting do not fit into a job, which holds "
                f"{MAX_EXECUTIONS:,} shots and {MAX_SECONDS / 3600:g} hours. "
                "Use more settings with fewer shots each."
            )
        start = 0
        while start < len(values):
            if shots not in latest or (latest[shots][1] < load).any():
                jobs.append([])
                latest[shots] = jobs[-1], limits.copy()
            pieces, room = latest[shots]
            fitting = (room[load > 0] / load[load > 0]).min()
            count = min(len(values) - start, max(1, int(fitting)))
            pieces.append(Piece(index, start, start + count))
            room -= count * load
            start += count
    return jobs


def mixed_jobs(
    pubs: Sequence[Pub], backend: Any, rep_delay: float | None, binding_shots: int | None
) -> list[list[Piece]]:
    """As :func:`split_jobs`, but with a like share of every PUB in each job, if that can be done.

    All PUBs then meet the same noise, however long the queue is between two jobs.
    """
    split = partial(split_jobs, backend=backend, rep_delay=rep_delay, binding_shots=binding_shots)
    fewest = split(pubs)
    for count in range(len(fewest), 2 * len(fewest)):
        jobs: list[list[Piece]] = [[] for _ in range(count)]
        for index, (_, values, _) in enumerate(pubs):
            # Even numbers keep twins together.
            ends = [2 * (len(values) * k // (2 * count)) for k in range(count)] + [len(values)]
            for pieces, (start, stop) in zip(jobs, pairwise(ends), strict=True):
                pieces += [Piece(index, start, stop)] * (stop > start)
        parts = ([(pubs[k][0], pubs[k][1][a:b], pubs[k][2]) for k, a, b in own] for own in jobs)
        if all(len(split(part)) == 1 for part in parts):
            return jobs
    return fewest


def shared_shots(
    pubs: Sequence[Pub], backend: Any, rep_delay: float | None = None, max_shots: float = np.inf
) -> int | None:
    """The ``binding_shots`` with which PUBs share jobs, or None if that saves no job.

    It is the largest number, and so the smallest upload, whose rounding up adds at most
    ``MAX_SURPLUS`` to the device time and takes no PUB past ``max_shots``.
    """
    asked = np.array([shots for _, _, shots in pubs])
    if len(set(asked)) < 2:
        return None
    settings = np.array([len(values) for _, values, _ in pubs])
    seconds = np.array(shot_seconds(pubs, backend, rep_delay))
    budget = (1 + MAX_SURPLUS) * (settings * asked) @ seconds
    most = np.maximum(max_shots, settings * asked)

    def is_affordable(shots: int) -> bool:
        totals = settings * shots * -(-asked // shots)
        return bool(totals @ seconds <= budget and (totals <= most).all())

    def count_jobs(shots: int | None) -> int:
        return len(split_jobs(pubs, backend, rep_delay=rep_delay, binding_shots=shots))

    # Each step down is to the next number that gives some PUB its shots with nothing to spare.
    shots = int(asked.max())
    while shots > 1 and not is_affordable(shots):
        copies = -(-asked // (shots - 1))
        shots = int((-(-asked // copies)).max())
    try:
        return shots if count_jobs(shots) < count_jobs(None) else None
    except TNNoiseError:  # a setting is too long for a job, which its run will say
        return None


def device_seconds(pubs: Sequence[Pub], backend: Any, rep_delay: float | None = None) -> float:
    """The device time of some PUBs, from reported durations and without the queue."""
    executions = [len(values) * shots for _, values, shots in pubs]
    running = float(np.dot(executions, shot_seconds(pubs, backend, rep_delay)))
    return running + JOB_OVERHEAD * max(
        len({pub[2] for pub in pubs}),
        running // MAX_SECONDS + 1,
        -(-sum(executions) // MAX_EXECUTIONS),
    )


def seconds_by_pub(
    pubs: Sequence[Pub], backend: Any, rep_delay: float | None, binding_shots: int | None
) -> list[float]:
    """Each PUB's part of the device time. Those that share a job share its overhead."""
    job_shots = [binding_shots or shots for _, _, shots in pubs]
    parts = []
    for (circuit, values, shots), key in zip(pubs, job_shots, strict=True):
        taken = shots_taken(shots, binding_shots)
        alone = device_seconds([(circuit, values, taken)], backend, rep_delay)
        parts.append(alone - JOB_OVERHEAD * (1 - 1 / job_shots.count(key)))
    return parts


def shot_seconds(pubs: Sequence[Pub], backend: Any, rep_delay: float | None = None) -> list[float]:
    """The time from one shot of each PUB to the next."""
    device = Device.of(backend)
    if rep_delay is None:
        rep_delay = getattr(backend, "default_rep_delay", None) or REPETITION_DELAY
    durations: dict[int, float] = {}
    for circuit, _, _ in pubs:
        if id(circuit) not in durations:
            durations[id(circuit)] = rep_delay + _duration(circuit, device)
    return [durations[id(circuit)] for circuit, _, _ in pubs]


def _duration(circuit: QuantumCircuit, device: Device) -> float:
    index = {qubit: position for position, qubit in enumerate(circuit.qubits)}
    clocks = [0.0] * circuit.num_qubits
    for item in circuit.data:
        qubits = tuple(index[qubit] for qubit in item.qubits)
        if item.name != "rz":
            end = max(clocks[qubit] for qubit in qubits) + device.seconds(item.operation, qubits)
            for qubit in qubits:
                clocks[qubit] = end
    return max(clocks)
