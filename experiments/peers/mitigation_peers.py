"""TEM beside PEC, ZNE and PNA at equal total shots, learning included."""

from functools import partial

import numpy as np
from qiskit import transpile
from qiskit_ibm_runtime import Executor

from qiskit_tn_noise import TEM, fit
from qiskit_tn_noise.execution import resolve
from qiskit_tn_noise.simulation import ProfileSimulator, simulate_tomography

from ..circuits import clifford_brickwork, exact_value, trotter_with_cx
from ..devices.synthetic import device
from ..harness import Run, rms, table
from .mitigators import WIDTH, Clock, Peers, are_peers_missing

DEPTH = 16
METHODS = ("TEM", "PEC", "ZNE", "PNA")


def measure(is_pauli: bool, randomizations: int, shots: int, seed: int) -> dict:
    """For each circuit and method: the error, the shots and the classical seconds."""
    true = device(WIDTH, seed, coherent=1 - is_pauli, relaxation=1 - is_pauli)
    rng = np.random.default_rng(seed)

    def simulator() -> ProfileSimulator:
        return ProfileSimulator(true, engine="numpy", seed_simulator=int(rng.integers(2**31)))

    peers, learning = Peers(lambda program: Executor(simulator()).run(program).result()), Clock()
    peers.learn(true.layers, simulator(), randomizations)
    data = simulate_tomography(
        true,
        num_settings=int(peers.learning_shots / 250 / 2.1),
        shots=250,
        depths=(0, 1, 2, 4, 8, 16, 32),
        seed=seed,
    )
    noise = learning(fit, data, progress=False)
    learned_with = noise.report.details["shots"]
    budget = max(shots + peers.learning_shots - learned_with, shots // 2)
    cases = {
        "Clifford": clifford_brickwork(WIDTH, DEPTH, seed),
        "Trotter": trotter_with_cx(WIDTH, DEPTH // 4),
    }
    results = {}
    for name, (circuit, observable) in cases.items():
        clock, backend = Clock(learning.seconds), simulator()
        circuit = transpile(circuit, basis_gates=["rz", "sx", "x", "cx"], optimization_level=1)
        tem = clock(TEM, circuit, noise, seed=seed, progress=False)
        pubs = clock(tem.pubs, observable, shots=budget)
        ours = clock(tem.mitigate, resolve(backend, seed=seed)[1].run(pubs).result(), observable)
        rows = [[float(ours.data.evs), ours.metadata["shots"] + learned_with, clock.seconds]]
        rows += [method(circuit, observable, shots) for method in (peers.pec, peers.zne, peers.pna)]
        results[name] = np.array(rows) - [exact_value(circuit, observable), 0, 0]
    return results


def main() -> None:
    run = Run("mitigation_peers", __doc__)
    if are_peers_missing():
        return
    repeats, randomizations, shots = (1, 2, 2000) if run.quick else (6, 32, 100_000)
    noises = {"Pauli": True, "With rotations, ZZ and relaxation": False}
    cases: dict[str, list[dict]] = {name: [] for name in list(noises)[: 1 if run.quick else 2]}
    for seed in range(repeats):
        for name, done in cases.items():
            compute = partial(measure, noises[name], randomizations, shots, seed)
            done.append(run.case(f"{name} {seed}", compute))
    rows, everything = [], []
    for name, done in cases.items():
        for circuit in done[0]:
            results = np.array([case[circuit] for case in done])
            rows.append([f"{name}; {circuit}", *(rms(errors) for errors in results[..., 0].T)])
            everything.extend(results)
    spent, seconds = np.median(everything, axis=0)[:, 1:].T
    rows.append(["Shots in all", *(f"{count:,.0f}" for count in spent)])
    rows.append(["Classical seconds, fit included", *seconds.tolist()])
    run.write(
        table(["Noise; circuit", *METHODS], rows),
        f"Rms error over {repeats} devices, each learned afresh, for {DEPTH} CX layers on {WIDTH} "
        "qubits with preparation and readout errors. PEC (16 shots a draw) and ZNE "
        "(gate folding by 1, 3 and 5, "
        "exponential fit) are from `qiskit-mitigation`, and PNA from `qiskit-addon-pna` with "
        "10,000 terms and its 24 largest bases. All three twirl and use TREX. PEC and PNA take "
        "their noise from `qiskit-noise-learning`; ZNE spends those shots on the circuit. Seconds "
        "are medians of CPU time without the simulator.",
    )


if __name__ == "__main__":
    main()
