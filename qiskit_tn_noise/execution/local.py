"""The default sampler for simulators, and for backends that have no sampler of their own."""

from __future__ import annotations

import threading
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, InvalidStateError
from contextlib import suppress
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import (
    BackendSamplerV2,
    BasePrimitiveJob,
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveResult,
    SamplerPubResult,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import BackendV2, JobStatus

from ..errors import TNNoiseError, require_integer

# Aer seeds the circuits of one call this far apart, and a circuit's trajectories one apart.
AER_SEED_STRIDE = 2113
# Aer holds every bound circuit of a call in memory, and a call cannot be interrupted.
GATES_PER_CALL = 100_000


class LocalSampler(BaseSamplerV2):
    """Runs jobs one after another on a backend, each with its own random stream.

    On Aer and on fake backends the noise model is cut down to the qubits in use, and the simulation
    method is chosen by cost. A ``TransmonSimulator`` takes a job's sweeps whole, without binding.

    Any thread may use, copy or pickle it at any time. A copy leaves the jobs behind. With a seed it
    then draws what the original would draw next, and without one its shots are independent.

    Example:
        >>> result = LocalSampler(backend, seed=1).run([(circuit, values)], shots=300).result()
    """

    def __init__(self, backend: BackendV2, seed: int | None = None) -> None:
        self.backend = backend
        if seed is None:
            seed = getattr(backend.options, "seed_simulator", None)
        self._seed = seed if seed is None else require_integer("seed", seed, 0)
        self._jobs_started = 0
        self._start_idle()

    def _start_idle(self) -> None:
        """Make the attributes that belong to this object and this process alone."""
        self._lock = threading.Lock()
        self._latest: threading.Thread | None = None
        self._simulators: dict[tuple, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self).copy()
        for name in ("_lock", "_latest", "_simulators"):
            del state[name]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._start_idle()

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> LocalJob:
        """Start a job. It waits for this sampler's earlier jobs."""
        coerced = [SamplerPub.coerce(pub, 1024 if shots is None else shots) for pub in pubs]
        with self._lock:
            seeds = np.random.SeedSequence(self._seed, spawn_key=(self._jobs_started,))
            job = LocalJob(self._work(coerced, np.random.default_rng(seeds)), self._latest)
            self._jobs_started += 1
            self._latest = job.thread
        return job

    def _work(self, pubs: list[SamplerPub], rng: np.random.Generator) -> Callable[[LocalJob], list]:
        """What a job's thread does. The transmon simulator refuses bad circuits at once."""
        from ..simulation.transmon.backend import Sweep, TransmonSimulator, queue_sweeps

        # A backend whose ``run`` was replaced must see the circuits.
        if getattr(self.backend.run, "__func__", None) is not TransmonSimulator.run:
            return lambda job: [self._sample(pub, rng, job) for pub in pubs]
        sweeps = [Sweep(pub.circuit, _values(pub), pub.shots) for pub in pubs]
        queued = queue_sweeps(self.backend, sweeps)
        return lambda job: list(map(_pub_result, pubs, queued.sample(rng, job.advance)))

    def _sample(self, pub: SamplerPub, rng: np.random.Generator, job: LocalJob) -> SamplerPubResult:
        from .aer import independent_parts, sweep_engine_for

        circuit = pub.circuit
        values = _values(pub)
        if found := sweep_engine_for(self.backend, circuit, len(values), self._simulators):
            engine, groups = found
            # The values salt the seed, so that learning and mitigation may share one.
            salt = zlib.crc32(values.tobytes())
            salted = np.random.default_rng([int(rng.integers(2**63)), salt])
            return _pub_result(
                pub, engine.sample(circuit, groups, values, pub.shots, salted, job.advance)
            )
        columns = {parameter: index for index, parameter in enumerate(circuit.parameters)}
        parts = independent_parts(self.backend, circuit)
        packed = np.zeros((pub.size, pub.shots, -(-circuit.num_clbits // 8)), dtype=np.uint8)
        for part in parts:
            own = values[:, [columns[parameter] for parameter in part.parameters]]
            for span, rows in self._chunks(part, own, pub.shots, rng):
                packed[span] |= rows.reshape(packed[span].shape)
                job.advance(len(rows) // len(parts))
        return _pub_result(pub, packed[..., ::-1])

    def _chunks(
        self, circuit: QuantumCircuit, values: np.ndarray, shots: int, rng: np.random.Generator
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """A few settings at a time, with their shots as rows of a ``BitArray``."""
        from .aer import is_aer, simulator_for

        simulator, options = simulator_for(self.backend, circuit, shots, self._simulators)
        size = max(1, GATES_PER_CALL // len(circuit))
        if shots > AER_SEED_STRIDE and options.get("method") != "density_matrix":
            size = 1
        for start in range(0, len(values), size):
            span = slice(start, start + size)
            # The values salt the seed, so that learning and mitigation may share one.
            seed = int(rng.integers(2**31)) ^ zlib.crc32(values[span].tobytes()) >> 1
            if is_aer(simulator):
                yield span, _run_aer(simulator, circuit, values[span], shots, seed, options)
            else:
                yield span, _run_bound(simulator, circuit, values[span], shots, seed)


def _values(pub: SamplerPub) -> np.ndarray:
    """The parameter values ``(bindings, parameters)``."""
    values = pub.parameter_values.as_array(pub.circuit.parameters)
    return values.reshape(pub.size, pub.circuit.num_parameters)


def _pub_result(pub: SamplerPub, packed: np.ndarray) -> SamplerPubResult:
    """From all classical bits ``(bindings, shots, bytes)``, the lowest first."""
    circuit = pub.circuit
    registers = {}
    for register in circuit.cregs:
        own = packed
        if list(register) != circuit.clbits:
            columns = [circuit.find_bit(clbit).index for clbit in register]
            bits = np.unpackbits(packed, axis=-1, bitorder="little")[..., columns]
            own = np.packbits(bits, axis=-1, bitorder="little")
        array = np.ascontiguousarray(own[..., ::-1]).reshape(*pub.shape, *own.shape[1:])
        registers[register.name] = BitArray(array, register.size)
    return SamplerPubResult(
        DataBin(**registers, shape=pub.shape),
        metadata={"shots": pub.shots, "circuit_metadata": circuit.metadata},
    )


def _run_aer(
    simulator: BackendV2,
    circuit: QuantumCircuit,
    values: np.ndarray,
    shots: int,
    seed: int,
    options: dict[str, Any],
) -> np.ndarray:
    binds = [dict(zip(circuit.parameters, values.T.copy(), strict=True))] if values.size else None
    result = simulator.run(
        [circuit] if binds else [circuit] * len(values),
        parameter_binds=binds,
        shots=shots,
        memory=True,
        seed_simulator=seed,
        **options,
    ).result()
    if not result.success:
        raise TNNoiseError(f"The simulation failed: {result.status}")
    width = -(-circuit.num_clbits // 8)
    words = [word for experiment in result.results for word in experiment.data.memory]
    packed = {word: int(word, 16).to_bytes(width, "big") for word in set(words)}
    return np.frombuffer(b"".join(map(packed.__getitem__, words)), np.uint8).reshape(-1, width)


def _run_bound(
    backend: BackendV2, circuit: QuantumCircuit, values: np.ndarray, shots: int, seed: int
) -> np.ndarray:
    seeded = {"seed_simulator": seed} if hasattr(backend.options, "seed_simulator") else None
    sampler = BackendSamplerV2(backend=backend, options=seeded)
    data = sampler.run([(circuit, values)], shots=shots).result()[0].data
    bits = np.zeros((len(values) * shots, circuit.num_clbits), dtype=bool)
    for register in circuit.cregs:
        columns = [circuit.find_bit(clbit).index for clbit in register]
        bits[:, columns] = data[register.name].to_bool_array("little").reshape(len(bits), -1)
    return np.packbits(bits, axis=1, bitorder="little")[:, ::-1]


class LocalJob(BasePrimitiveJob):
    """A job on a thread of this process. Unlike Qiskit's, it can be cancelled while it runs.

    Attributes:
        shots_done: The shots simulated so far.
        thread: It starts the work once the thread ``after`` has ended.
    """

    def __init__(self, work: Callable[[LocalJob], list], after: threading.Thread | None) -> None:
        super().__init__(str(uuid.uuid4()))
        self.shots_done = 0
        # It is never marked as running, so that it can be cancelled until it has its outcome.
        self._future: Future = Future()
        self.thread = threading.Thread(target=self._work, args=(work, after))
        self.thread.start()

    def _work(self, work: Callable[[LocalJob], list], after: threading.Thread | None) -> None:
        if after is not None:
            after.join()
        with suppress(InvalidStateError):  # a cancelled job takes no outcome
            try:
                self.advance(0)
                result = PrimitiveResult(work(self), metadata={"version": 2})
            except BaseException as error:
                self._future.set_exception(error)
            else:
                self._future.set_result(result)

    def advance(self, shots: int) -> None:
        """Count finished shots, and end the work if the job was cancelled."""
        self.shots_done += shots
        if self._future.cancelled():
            raise CancelledError

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the result. A cancelled job raises ``CancelledError`` at once."""
        return self._future.result(timeout)

    def status(self) -> JobStatus:
        if not self._future.done():
            return JobStatus.RUNNING
        if self._future.cancelled():
            return JobStatus.CANCELLED
        return JobStatus.DONE if self._future.exception() is None else JobStatus.ERROR

    def done(self) -> bool:
        return self.status() is JobStatus.DONE

    def running(self) -> bool:
        return self.status() is JobStatus.RUNNING

    def cancelled(self) -> bool:
        return self.status() is JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        return not self.running()

    def cancel(self) -> bool:
        """Cancel the job for good, and say whether it is cancelled. One that ended stays so."""
        return self._future.cancel()
