"""PEC, ZNE and PNA from their own packages, on the two layers of a 4-qubit chain."""

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from importlib.util import find_spec
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap, PauliList, SparsePauliOp

WIDTH = 4
# A tenth of a peer's shots calibrate its readout.
TREX_SHARE = 0.1


class Clock:
    """CPU time spent in the calls that it is asked to time, child processes included."""

    def __init__(self, seconds: float = 0.0) -> None:
        self.seconds = seconds

    def __call__(self, function: Callable, *args: Any, **options: Any) -> Any:
        start = sum(os.times()[:4])
        result = function(*args, **options)
        self.seconds += sum(os.times()[:4]) - start
        return result


class Peers:
    """The peers on one device, with the noise that qiskit-noise-learning finds there.

    ``run`` takes a program of Runtime's ``Executor`` to its result. The layers have two gates and
    one, in that order.
    """

    def __init__(self, run: Callable[[Any], Any]) -> None:
        self.run = run
        self.learning, self.learning_shots = Clock(), 0
        self.maps: list[PauliLindbladMap] = []

    def learn(self, layers: Sequence[QuantumCircuit], backend: Any, randomizations: int) -> None:
        from qiskit_noise_learning.protocols import prepare_vanilla_program, process_vanilla_result
        from samplomatic import InjectNoise, Twirl

        boxes = QuantumCircuit(WIDTH)
        for index, layer in enumerate(layers):
            with boxes.box([Twirl(), InjectNoise(f"layer{index}")]):
                boxes.compose(layer, inplace=True)
                boxes.noop(range(WIDTH))
        program = prepare_vanilla_program(backend, list(boxes.data), randomizations)
        result, self.learning_shots = self.execute(program)
        self.maps = self.learning(process_vanilla_result, result)[0]

    def execute(self, program: Any) -> tuple[Any, int]:
        return self.run(program), program.shots * sum(item.size() for item in program.items)

    def _estimate(
        self,
        tasks: list[tuple[Any, SparsePauliOp, float]],
        circuit: QuantumCircuit,
        shots: int,
        each: int,
        clock: Clock,
        **options: Any,
    ) -> tuple[float, int]:
        """The sum of some tasks' values. Each takes its share of the shots, ``each`` a twirl."""
        from qiskit_mitigation import TREX

        trex, program = TREX(), None
        for task, observable, share in tasks:
            program = clock(
                task.prepare,
                *_in_z_basis(circuit, observable),
                None,
                shots_per_randomization=each,
                num_randomizations=max(1, round(shots * (1 - TREX_SHARE) * share / each)),
                trex=trex,
                quantum_program=program,
                **options,
            )
        program = clock(trex.prepare, max(2, round(shots * TREX_SHARE / each)), program)
        result, spent = self.execute(program)
        values = [clock(task.postprocess, result).data.evs for task, _, _ in tasks]
        return float(np.sum(values)), spent

    def pec(self, circuit: QuantumCircuit, observable: SparsePauliOp, shots: int) -> list[float]:
        from qiskit_mitigation import PEC
        from samplomatic import InjectNoise
        from samplomatic.utils import get_annotation

        task, clock, maps = PEC(), Clock(self.learning.seconds), {}
        for box in task.find_unique_layers(circuit):
            if note := get_annotation(box.operation, InjectNoise):
                maps[note.ref] = self.maps[2 - box.operation.body.num_nonlocal_gates()]
        options = {"noise_maps": maps, "noise_gain": 0, "scale_randomizations_by_gamma": False}
        value, spent = self._estimate([(task, observable, 1)], circuit, shots, 16, clock, **options)
        return [value, spent + self.learning_shots, clock.seconds]

    def zne(self, circuit: QuantumCircuit, observable: SparsePauliOp, shots: int) -> list[float]:
        from qiskit_mitigation import GateFolding

        clock, tasks = Clock(), [(GateFolding(), observable, 1 / 3)]
        shots += self.learning_shots
        value, spent = self._estimate(
            tasks, circuit, shots, 512, clock, extrapolator=["exponential"]
        )
        return [value, spent, clock.seconds]

    def pna(self, circuit: QuantumCircuit, observable: SparsePauliOp, shots: int) -> list[float]:
        from qiskit_addon_pna import generate_noise_mitigating_observable
        from qiskit_aer.noise import PauliLindbladError
        from qiskit_mitigation import MitigationTask

        noisy, gates = QuantumCircuit(WIDTH), 0
        for item in circuit.data:
            gates += item.name == "cx"
            if item.name != "barrier":
                noisy.append(item)
            elif gates:
                noise, gates = self.maps[2 - gates], 0
                error = PauliLindbladError(noise.generators().to_pauli_list(), noise.rates)
                noisy.append(error, range(WIDTH))
        clock = Clock(self.learning.seconds)
        with redirect_stdout(sys.stderr):
            modified = clock(
                generate_noise_mitigating_observable,
                noisy,
                observable,
                max_err_terms=10_000,
                max_obs_terms=10_000,
                search_step=1,
                mp_start_method="fork",  # a spawned child would be charged for its imports
            )
        modified = SparsePauliOp(modified.paulis, modified.coeffs.real).simplify(1e-4)
        groups = sorted(modified.group_commuting(qubit_wise=True), key=_norm, reverse=True)[:24]
        tasks = [(MitigationTask(), g, _norm(g) / sum(map(_norm, groups))) for g in groups]
        value, spent = self._estimate(tasks, circuit, shots, 256, clock)
        return [value, spent + self.learning_shots, clock.seconds]


def _in_z_basis(circuit: QuantumCircuit, group: SparsePauliOp) -> tuple[QuantumCircuit, list]:
    """The rotations are made here, because qiskit-mitigation 0.1.1 finds no basis for a Y."""
    turned, x, z = circuit.copy(), group.paulis.x, group.paulis.z
    for qubit in np.flatnonzero(x.any(axis=0)).tolist():
        turned.rz(0 if (x & z)[:, qubit].any() else np.pi / 2, qubit)
        turned.sx(qubit)
    return turned, [SparsePauliOp(PauliList.from_symplectic(x | z, x & False), group.coeffs)]


def _norm(group: SparsePauliOp) -> float:
    return float(np.linalg.norm(group.coeffs))


def are_peers_missing() -> bool:
    missing = not all(
        map(find_spec, ("qiskit_noise_learning", "qiskit_mitigation", "qiskit_addon_pna"))
    )
    if missing:
        print("The peers are missing. Install the extra `peers`.", file=sys.stderr)
    return missing
