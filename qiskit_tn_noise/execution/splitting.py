"""How PUBs become as few jobs as the service's limits allow, and what those cost."""

import zlib
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from qiskit.providers import BackendV2

from ..errors import TNNoiseError
from .cost import BINDING_SECONDS, JOB_OVERHEAD, Pub, copies_needed, shot_seconds, shots_taken

# IBM's limits on one job are 10 million shots, 3 hours and 300 MB. Two of them are only predicted,
# and keep a margin.
MAX_EXECUTIONS = 10_000_000
MAX_SECONDS = 2 * 3600.0
MAX_UPLOAD_BYTES = 250e6
# Runtime's client holds about four copies of a job's angles, each of 0.5 GB at this number.
MAX_ANGLES = 60_000_000
# The share of device time that may go into extra shots, so that PUBs share a job. They are used.
MAX_SURPLUS = 0.03

# Angles are sent as compressed doubles in base 64. Those of twirls take about one byte each.
_MOST_BYTES_PER_ANGLE = 8 * 4 / 3
_USUAL_BYTES_PER_ANGLE = 1.0
_SAMPLED_ANGLES = 100_000
# An instruction in QPY, before it is compressed.
_BYTES_PER_INSTRUCTION = 100
# Work for more jobs than this is priced without being split, which would take minutes.
_MOST_JOBS_TO_PRICE = 1000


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


class Price(NamedTuple):
    """The device seconds of some jobs, overhead included."""

    seconds: float
    longest_job: float
    jobs: int

    def plus(self, other: "Price") -> "Price":
        longest = max(self.longest_job, other.longest_job)
        return Price(self.seconds + other.seconds, longest, self.jobs + other.jobs)


class Workload:
    """What some PUBs ask of a device.

    Args:
        pubs: What is to run. Their angles may be left out, as arrays ``(settings, 0)``.
        backend: It gives the durations of gates.
        rep_delay: The seconds between shots; by default the backend's.
        binding_shots: As in :class:`Split`.
        max_settings: A limit on the settings of one job, beyond the service's own.
        mixed: Whether each job is to hold a like share of every PUB. All PUBs then meet the same
            noise, however long the queue is between two jobs.

    Attributes:
        seconds: The device time of each PUB, without the jobs' overhead.
    """

    def __init__(
        self,
        pubs: Sequence[Pub],
        backend: BackendV2 | None,
        rep_delay: float | None = None,
        *,
        binding_shots: int | None = None,
        max_settings: int | None = None,
        mixed: bool = False,
    ) -> None:
        self._is_mixed = mixed
        self._rep_delay = rep_delay
        self.binding_shots = binding_shots
        self._sizes = [len(values) for _, values, _ in pubs]
        self._job_shots = [binding_shots or shots for _, _, shots in pubs]
        self._copies = np.array([copies_needed(shots, binding_shots) for _, _, shots in pubs])
        shots = self._copies * np.array(self._job_shots, dtype=float)
        seconds = shots * shot_seconds(pubs, backend, rep_delay) + self._copies * BINDING_SECONDS
        angles = self._copies * np.array([float(circuit.num_parameters) for circuit, _, _ in pubs])
        upload = angles * _bytes_per_angle(pubs, angles @ self._sizes)
        for_circuits = _BYTES_PER_INSTRUCTION * sum(len(circuit) for circuit, _, _ in pubs)
        for_angles = max(MAX_UPLOAD_BYTES - for_circuits, MAX_UPLOAD_BYTES / 10)
        # What one setting of each PUB (rows) takes of each limit (columns).
        self._loads = np.column_stack([shots, seconds, angles, upload, np.ones(len(pubs))])
        self._limits = np.array(
            [MAX_EXECUTIONS, MAX_SECONDS, MAX_ANGLES, for_angles, max_settings or np.inf]
        )
        self.seconds = seconds * self._sizes

    def split(self) -> Split:
        return Split(self._jobs(), self.binding_shots, self._rep_delay)

    def _jobs(self) -> list[list[Piece]]:
        """The pieces of each job. A job has equal shots, and its PUBs in their order."""
        too_long = (self._loads > self._limits)[:, :2].any(axis=1)
        if too_long.any():
            raise TNNoiseError(
                f"{self._loads[too_long, 0].max():,.0f} shots of one setting do not fit into a "
                f"job, which holds {MAX_EXECUTIONS:,} shots and {MAX_SECONDS / 3600:g} hours. "
                "Use more settings with fewer shots each."
            )
        fewest = self._filled_in_turn(smallest=2)
        if np.isfinite(self._limits[-1]):  # a user's small jobs are one chunk in any case
            fewest = min(fewest, self._filled_in_turn(smallest=1), key=len)
        if self._is_mixed and len(fewest) > 1:
            for count in range(len(fewest), 2 * len(fewest)):
                jobs = self._shared_out(count)
                if all((self._load(pieces) <= self._limits).all() for pieces in jobs):
                    return jobs
        return fewest

    def price(self, jobs: Sequence[Sequence[Piece]] | None = None) -> Price:
        """That of some jobs; by default of all."""
        fewest = int(np.ceil((np.array(self._sizes) @ self._loads / self._limits).max()))
        if jobs is None and fewest > _MOST_JOBS_TO_PRICE:
            total = float(self.seconds.sum()) + fewest * JOB_OVERHEAD
            return Price(total, total / fewest, fewest)
        jobs = self._jobs() if jobs is None else jobs
        seconds = [float(self._load(pieces)[1]) + JOB_OVERHEAD for pieces in jobs]
        return Price(sum(seconds), max(seconds, default=0.0), len(seconds))

    def _load(self, pieces: Sequence[Piece]) -> np.ndarray:
        return np.sum([(stop - start) * self._loads[pub] for pub, start, stop in pieces], axis=0)

    def _filled_in_turn(self, smallest: int) -> list[list[Piece]]:
        """Jobs whose pieces have at least so many bindings, if their PUBs have.

        The service cuts a job into chunks that hold every PUB in proportion. One binding cannot be
        shared out, so the whole job would be one chunk, which may be refused.
        """
        jobs: list[list[Piece]] = []
        # For each number of shots, the job that is being filled and the room that it has left.
        open_jobs: dict[int, tuple[list[Piece], np.ndarray]] = {}
        for pub, (size, shots) in enumerate(zip(self._sizes, self._job_shots, strict=True)):
            start = 0
            while start < size:
                count = 0
                if shots in open_jobs:
                    count = self._fitting(pub, size - start, open_jobs[shots][1], smallest)
                if not count:
                    jobs.append([])
                    open_jobs[shots] = jobs[-1], self._limits.copy()
                    count = self._fitting(pub, size - start, self._limits, smallest) or 1
                pieces, room = open_jobs[shots]
                pieces.append(Piece(pub, start, start + count))
                room -= count * self._loads[pub]
                start += count
        return jobs

    def _fitting(self, pub: int, left: int, room: np.ndarray, smallest: int) -> int:
        """How many of a PUB's remaining settings go into a job with this room."""
        load = self._loads[pub]
        count = max(int((room[load > 0] / load[load > 0]).min()), 0)
        if count >= left or self._copies[pub] > 1:
            return min(count, left)
        count = min(count, left - smallest)
        return count if count >= smallest else 0

    def _shared_out(self, count: int) -> list[list[Piece]]:
        jobs: list[list[Piece]] = [[] for _ in range(count)]
        for pub, size in enumerate(self._sizes):
            # Even numbers keep twins together. The last piece takes an odd setting too.
            ends = [2 * (size // 2 * k // count) for k in range(count)] + [size]
            for pieces, (start, stop) in zip(jobs, pairwise(ends), strict=True):
                pieces += [Piece(pub, start, stop)] * (stop > start)
        return [pieces for pieces in jobs if pieces]


def _bytes_per_angle(pubs: Sequence[Pub], num_angles: float) -> np.ndarray:
    """For each PUB. It is measured only where it could matter."""
    sizes = np.full(len(pubs), _USUAL_BYTES_PER_ANGLE)
    if num_angles * _MOST_BYTES_PER_ANGLE > MAX_UPLOAD_BYTES / 10:
        for index, (_, values, _) in enumerate(pubs):
            if values.size:
                rows = max(_SAMPLED_ANGLES // values.shape[1], 2)
                sample = np.asarray(values[:: max(len(values) // rows, 1)]).tobytes()
                sizes[index] = _MOST_BYTES_PER_ANGLE * len(zlib.compress(sample)) / len(sample)
    return sizes


def shared_shots(
    pubs: Sequence[Pub], backend: BackendV2 | None, rep_delay: float | None, max_shots: float
) -> int | None:
    """The ``binding_shots`` with which PUBs share jobs, or None if that saves no job.

    It is the largest number, and so the fewest bindings, whose rounding up adds at most
    ``MAX_SURPLUS`` to the device time and takes no PUB past ``max_shots``.
    """
    asked = np.array([shots for _, _, shots in pubs])
    if len(set(asked)) < 2:
        return None
    settings = np.array([len(values) for _, values, _ in pubs])
    seconds = shot_seconds(pubs, backend, rep_delay)
    budget = (1 + MAX_SURPLUS) * (settings * asked) @ seconds
    most = np.maximum(max_shots, settings * asked)

    def is_affordable(shots: int) -> bool:
        totals = settings * np.array([shots_taken(own, shots) for own in asked])
        return bool(totals @ seconds <= budget and (totals <= most).all())

    def count_jobs(shots: int | None) -> int:
        return Workload(pubs, backend, rep_delay, binding_shots=shots).price().jobs

    # Each step down is to the next number that gives some PUB its shots with nothing to spare.
    shots = int(asked.max())
    while shots > 1 and not is_affordable(shots):
        copies = -(-asked // (shots - 1))
        shots = int((-(-asked // copies)).max())
    try:
        return shots if count_jobs(shots) < count_jobs(None) else None
    except TNNoiseError:  # a setting is too long for a job, which its run will say
        return None
