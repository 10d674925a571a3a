"""Amplified noise on circuits that scramble, with real shots and exact ideal values.

The device is a state vector with Pauli noise, coherent errors and SPAM error.
"""

import warnings
from functools import partial

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp

from qiskit_tn_noise import TEMEstimator, TNNoiseWarning
from qiskit_tn_noise.execution.cost import BINDING_SECONDS, JOB_OVERHEAD, REPETITION_DELAY

from ..circuits import Case, exact_value, on
from ..devices.statevector_device import StatevectorDevice
from ..harness import Run, rms, table
from ..peers.pauli_learner import execute
from ..scrambling_circuits import (
    FLOQUET_PIECES,
    chain,
    floquet,
    grid,
    kicked_ising,
    loschmidt_echo,
    random_mirror,
)

# The method and its constants were chosen on devices and circuits with seeds below this.
FIRST_SEED = 3100
# A list of 2,048 Paulis on 10 qubits stands in for a full one on many.
SMALL_BOND = 8
ZNE_SHOTS_OF_A_TWIRL = 64
TREX_SHARE = 0.1

KINDS = {
    "Random mirror, 40 layers": lambda n, rng: random_mirror(chain(n), 40, rng.integers(2**31)),
    "Kicked Ising grid, `cz`": lambda n, rng: kicked(grid(2, n // 2), 8, "cz", rng),
    "Kicked Ising grid, `rzz`": lambda n, rng: kicked(grid(2, n // 2), 14, "rzz", rng),
    "Kicked Ising chain, `cz`": lambda n, rng: kicked(chain(n), 12, "cz", rng),
    "Kicked Ising chain, `rzz`": lambda n, rng: kicked(chain(n), 24, "rzz", rng),
    "Loschmidt echo": lambda n, rng: loschmidt_echo(chain(n), 6, "cz", rng.uniform(0.3, 0.9)),
}


def kicked(colours: list, steps: int, gate: str, rng: np.random.Generator) -> Case:
    return kicked_ising(colours, steps, gate, x=rng.uniform(0.5, 0.8), zz=rng.uniform(0.7, 1.2))


def device_for(circuit: QuantumCircuit, seed: int, **options) -> StatevectorDevice:
    gates = (item for item in circuit.data if item.name in ("cz", "rzz"))
    edges = {tuple(sorted(circuit.find_bit(q).index for q in item.qubits)) for item in gates}
    return StatevectorDevice(circuit.num_qubits, sorted(edges), seed, **options)


def mitigated(
    circuit: QuantumCircuit, observables: list, estimator: TEMEstimator, precision: float
) -> dict:
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):
        (cost,) = estimator.dry_run([(circuit, observables)], precision=precision)
        (result,) = estimator.run([(circuit, observables)], precision=precision).result()
    exact, metadata = np.array([exact_value(circuit, own) for own in observables]), result.metadata
    shots = metadata["shots"] + metadata["learning_shots"]
    # The second job may take less than was shown.
    saved = (cost.shots - shots) * REPETITION_DELAY
    saved += (cost.shots - shots) * metadata["settings"] / metadata["shots"] * BINDING_SECONDS
    return {
        "exact": exact,
        "error": result.data.evs - exact,
        "raw": metadata["evs_unmitigated"] - exact,
        "std": result.data.stds,
        "extrapolation": metadata["error_budget"]["extrapolation"],
        "shots": shots,
        "settings": metadata["settings"],
        "seconds": cost.device_seconds - saved,
    }


def floquet_piece(cycles: int, precision: float, seed: int, width: int = 16) -> dict:
    """With default options, and Pauli errors of the gates that are known exactly."""
    circuit, magnetization = floquet(cycles, FLOQUET_PIECES[width])
    device = device_for(circuit, seed, angle=0, beside_gates=0, trajectories=8)
    method = "auto" if width == 16 else "amplified"
    noise = device.pauli_profile(circuit)
    estimator = TEMEstimator(None, noise, sampler=device, method=method, seed=seed)
    return mitigated(circuit, [magnetization], estimator, precision)


def draw_case(kind: str, width: int, seed: int) -> tuple[QuantumCircuit, list[SparsePauliOp]]:
    rng = np.random.default_rng(seed)
    circuit, magnetization = KINDS[kind](width, rng)
    a, b, c = rng.choice(width, 3, replace=False)
    return circuit, [magnetization, on(width, "Z", a), on(width, "ZZ", b, c)]


def with_learning(kind: str, seed: int, width: int, precision: float) -> dict:
    circuit, observables = draw_case(kind, width, seed)
    device = device_for(circuit, seed)
    options = {"method": "amplified", "max_bond": SMALL_BOND}
    estimator = TEMEstimator(device.backend(), sampler=device, seed=seed, **options)
    found = mitigated(circuit, observables, estimator, precision)
    if "rzz" not in kind:  # which the peer cannot twirl
        found["zne"] = folded(circuit, observables, device, found["seconds"], seed) - found["exact"]
    return found


def folded(
    circuit: QuantumCircuit, observables: list, device: StatevectorDevice, seconds: float, seed: int
) -> np.ndarray:
    """ZNE from qiskit-mitigation: gates folded 1, 3 and 5 times, with twirls and TREX."""
    from qiskit_mitigation import TREX, GateFolding

    each = ZNE_SHOTS_OF_A_TWIRL
    device.trajectories = each // 4  # its circuits are up to five times as deep
    twirls = (seconds - JOB_OVERHEAD) / (each * REPETITION_DELAY + BINDING_SECONDS)
    task, trex = GateFolding(), TREX()
    program = task.prepare(
        transpile(circuit, basis_gates=["rz", "sx", "cz"], optimization_level=0),
        observables,
        None,
        shots_per_randomization=each,
        num_randomizations=round(twirls * (1 - TREX_SHARE) / 3),
        trex=trex,
        extrapolator=["exponential", "linear"],
    )
    program = trex.prepare(round(twirls * TREX_SHARE), program)
    return np.ravel(task.postprocess(execute(program, device, seed)).data.evs)


def finely(kind: str, seed: int, width: int, precision: float) -> dict:
    """With strong noise that is known exactly, so that the extrapolation's own error shows."""
    circuit, (magnetization, *_) = draw_case(kind, width, seed)
    device = device_for(circuit, seed, angle=0)
    device.strength = 2
    options = {"method": "amplified", "max_bond": SMALL_BOND}
    noise = device.pauli_profile(circuit)
    estimator = TEMEstimator(None, noise, sampler=device, seed=seed, **options)
    across = sum(on(width, "X", qubit) for qubit in range(width)) / width
    return mitigated(circuit, [magnetization, across], estimator, precision)


def summary(name: str, runs: list[dict]) -> list:
    errors, raw, stds = (np.concatenate([run[k] for run in runs]) for k in ("error", "raw", "std"))
    shots = f"{np.mean([run['shots'] for run in runs]):,.0f}"
    return [name, len(errors), rms(raw), rms(errors), rms(stds), rms(errors / stds), shots]


def beside_zne(runs: list[dict]) -> list:
    both = [run for run in runs if "zne" in run]
    seconds = round(np.mean([run["seconds"] for run in runs]))
    return [seconds, rms([run["zne"] for run in both]) if len(both) == len(runs) else None]


def main() -> None:
    run = Run("amplified_circuits", __doc__)
    kinds = list(KINDS)[:1] if run.quick else list(KINDS)
    seeds = {
        kind: FIRST_SEED + 10 * k + np.arange(1 + (not run.quick)) for k, kind in enumerate(kinds)
    }

    def cases(function, width: int, precision: float) -> dict[str, list[dict]]:
        sizes = (4, 0.1) if run.quick else (width, precision)
        return {
            kind: [
                run.case(
                    f"{function.__name__} {kind} {seed}", partial(function, kind, seed, *sizes)
                )
                for seed in seeds[kind].tolist()
            ]
            for kind in kinds
        }

    pieces = []
    for cycles, precision in [(1, 0.1)] if run.quick else [(10, 0.01), (16, 0.01), (30, 0.015)]:
        for seed in seeds[kinds[0]].tolist():
            compute = partial(
                floquet_piece, cycles, precision, seed + cycles, 12 if run.quick else 16
            )
            own = run.case(f"floquet {cycles} {seed}", compute)
            (exact,), (error,), (raw,), (std,) = (own[k] for k in ("exact", "error", "raw", "std"))
            found = f"{exact + error:.3f} +- {std:.3f}"
            pieces.append([cycles, precision, exact, exact + raw, found, f"{own['shots']:,}"])
    learned, fine = cases(with_learning, 10, 0.01), cases(finely, 8, 0.006)
    groups = learned | {
        "All with `cz`": [own for runs in learned.values() for own in runs if "zne" in own],
        "All": [own for runs in learned.values() for own in runs],
    }
    all_fine = [own for runs in fine.values() for own in runs]
    header = ["Circuits", "Values", "Raw, rms", "Mitigated, rms", "Bar", "Error over bar", "Shots"]
    run.write(
        "The magnetization of 16 qubits of the Floquet circuit, at default options, on two devices "
        "with gate errors of about 0.3% that are known exactly. A binding's shots share 8 "
        "trajectories, which widens the bars a little.",
        table(["Cycles", "`precision`", "Exact", "Raw", "Mitigated", "Shots"], pieces),
        f"The magnetization, one Z and one ZZ of 10 qubits, with `max_bond={SMALL_BOND}` and "
        "`precision=0.01`. Each call learns its noise, and its shots and seconds include that. ZNE "
        "is qiskit-mitigation's gate folding with an exponential fit, in the same device time; "
        "four of its shots share a trajectory.",
        table(
            [*header, "Device seconds", "ZNE, rms"],
            [[*summary(name, runs), *beside_zne(runs)] for name, runs in groups.items()],
        ),
        "The mean Z and mean X of the same kinds of circuit on 8 qubits, with twice the noise, "
        "known exactly, and `precision=0.006`.",
        table(
            [*header, "Extrapolation's part of the bar"],
            [[*summary("All", all_fine), rms([own["extrapolation"] for own in all_fine])]],
        ),
    )


if __name__ == "__main__":
    main()
