"""A noise profile as an Aer backend."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from uuid import uuid4

import numpy as np
from qiskit import QuantumCircuit
from qiskit.result import Result
from qiskit.result.models import ExperimentResult
from qiskit_aer import AerError, AerJob, AerSimulator

from ..channels.profile import NoiseProfile, require_profile
from ..errors import TNNoiseError, TNNoiseWarning, require_integer
from ..numerics.pauli import ptm_from_kraus
from ..tomography.rotations import BASIS_UNITARIES
from .choice import aer_can_run, for_circuit
from .engines import ENGINES
from .layer_finder import LayerFinder, LayerSequence, NoisyLayer
from .profile_target import profile_target
from .results import Binds, experiment_result
from .sweep import NoisySweep


class ProfileSimulator(AerSimulator):
    """An Aer backend whose noise is a :class:`NoiseProfile`.

    Its target has ``rz``, ``sx``, ``x`` and the two-qubit gates of the profile's layers, on the
    profile's physical qubits. Every qubit starts with its preparation error and is read with its
    Z-basis detector. One-qubit gates and delays add no noise of their own. Each layer is followed
    by its whole channel, on idle qubits too:

    1. Gates between two barriers that do what a layer does are that layer.
    2. Other gates run as early as they can. Two-qubit gates that are ready together get the channel
       of a layer that has them, even if they are only a part of it. A gate such as ``rzz`` is
       recognized at any angle.
    3. A two-qubit gate that no layer has is refused, as are control flow, mid-circuit
       measurements, and resets after the start.

    On more than 11 qubits that are no chain, the first of these methods that applies is used:

    1. Clifford gates with Pauli noise run on Stim, exactly.
    2. One repeated layer, as in learning, is drawn gate by gate, as in :func:`sample`.
    3. Up to 18 qubits run on Aer's state vector, exactly and shot by shot.
    4. With a warning, groups of qubits that no gates connect run apart.
    5. With a warning, Clifford gates run on Stim with twirled noise.

    Args:
        profile: The noise.
        engine: ``"aer"`` runs Aer's density matrix, or above 11 qubits its matrix product state.
            ``"numpy"`` applies transfer matrices, exactly up to 11 qubits, and is much faster. By
            default Aer runs unless it cannot hold a channel: one that is not made of local
            operations, on more than 4 qubits.
        name: The backend's name, which learned profiles record.
        **backend_options: Options of ``AerSimulator``, such as ``seed_simulator``.
    """

    def __init__(
        self,
        profile: NoiseProfile,
        *,
        engine: str | None = None,
        name: str = "profile_simulator",
        **backend_options: Any,
    ) -> None:
        require_profile(profile)
        if engine not in (None, "aer", "numpy"):
            raise TNNoiseError(f'engine must be "aer" or "numpy", not {engine!r}.')
        if engine == "aer" and not aer_can_run(profile):
            raise TNNoiseError('Aer cannot hold the channels of this profile. Use engine="numpy".')
        try:
            super().__init__(target=profile_target(profile), **backend_options)
        except AerError as error:
            raise TNNoiseError(f"{error.message}. Give options of AerSimulator only.") from error
        self.name = name
        self.profile = profile
        self.engine = engine or ("aer" if aer_can_run(profile) else "numpy")
        _warn_of_unused_detectors(profile)

    def run(
        self,
        circuits: QuantumCircuit | Sequence[QuantumCircuit],
        parameter_binds: Sequence[Binds] | None = None,
        **run_options: Any,
    ) -> AerJob:
        """Run circuits as ``AerSimulator.run`` does. Sweeps of one circuit are fastest."""
        is_one = isinstance(circuits, QuantumCircuit) or not isinstance(circuits, Iterable)
        circuits = [circuits] if is_one else list(circuits)
        if not all(isinstance(circuit, QuantumCircuit) for circuit in circuits):
            raise TNNoiseError("circuits must be a QuantumCircuit or a list of them.")
        binds = parameter_binds or [{}] * len(circuits)
        if len(binds) != len(circuits) or not all(isinstance(b, Mapping) for b in binds):
            raise TNNoiseError("parameter_binds needs one mapping for each circuit.")
        options = {**self.options, **{k: v for k, v in run_options.items() if v is not None}}
        require_integer("shots", options["shots"])
        if options["seed_simulator"] is not None:
            require_integer("seed_simulator", options["seed_simulator"], 0)
        if options["noise_model"] is not None:
            raise TNNoiseError(
                "This backend takes all its noise from the profile, not noise_model."
            )
        finder = LayerFinder(self.profile)
        programs = [
            (circuit, program)
            for circuit, values in zip(circuits, binds, strict=True)
            for program in finder.programs(circuit, values)
        ]
        # Aer's shared executor has one thread, which the simulations inside this job need.
        executor = ThreadPoolExecutor(1)
        job = AerJob(self, str(uuid4()), self._execute, programs, finder.steps, options, executor)
        job.submit()
        executor.shutdown(wait=False)
        return job

    def _execute(
        self,
        programs: list[tuple[QuantumCircuit, LayerSequence]],
        steps: list[NoisyLayer],
        options: dict[str, Any],
        job_id: str,
    ) -> Result:
        rng = np.random.default_rng(options["seed_simulator"])
        # Circuits that differ only in one-qubit gates run as one sweep.
        groups = defaultdict(list)
        for index, (_, program) in enumerate(programs):
            groups[program.steps].append(index)
        results: list[list[ExperimentResult]] = [[] for _ in programs]
        for sequence, members in groups.items():
            sheets = np.concatenate([programs[index][1].sheets for index in members])
            owners = [index for index in members for _ in programs[index][1].sheets]
            own_steps = [steps[k] for k in sequence]
            sweep = NoisySweep(self.profile, own_steps, sheets, options["shots"], rng)
            drawn = ENGINES[for_circuit(sweep, self.engine)](sweep)
            for index, rows in zip(owners, drawn, strict=True):
                results[index].append(_experiment(*programs[index], rows, options["memory"]))
        return Result(
            backend_name=self.name,
            backend_version=self.backend_version,
            job_id=job_id,
            success=True,
            results=[result for group in results for result in group],
            metadata={"engine": self.engine},
        )

    def __repr__(self) -> str:
        return f"<ProfileSimulator {self.name!r} on qubits {list(self.profile.physical_qubits)}>"


def _experiment(
    circuit: QuantumCircuit, program: LayerSequence, rows: np.ndarray, memory: bool
) -> ExperimentResult:
    """Packed rows, with one bit for each site, as the circuit's classical bits."""
    bits = np.zeros((len(rows), max(1, circuit.num_clbits)), dtype=np.uint8)
    for site, clbit in program.measured:
        bits[:, clbit] = (rows[:, site // 8] >> (site % 8)) & 1
    return experiment_result(circuit, np.packbits(bits, axis=1, bitorder="little"), memory)


def _warn_of_unused_detectors(profile: NoiseProfile) -> None:
    """A circuit does not say which basis it measures, so only the Z detector can be applied."""
    povms = profile.spam.povms
    turned = [povms[:, 2] @ ptm_from_kraus(unitary) for unitary in BASIS_UNITARIES]
    if (gap := np.abs(np.stack(turned, axis=1) - povms).max()) > 1e-9:
        warnings.warn(
            f"The profile's X and Y detectors differ from its Z detector by up to {gap:.1e}. "
            "This backend reads with the Z detector only; simulation.sample() uses all three.",
            TNNoiseWarning,
            stacklevel=3,
        )
