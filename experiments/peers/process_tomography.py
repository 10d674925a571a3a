"""Our fit beside qiskit-experiments' ``ProcessTomography``, on the same shots of a noisy CX."""

import numpy as np
from qiskit.quantum_info import PTM, Kraus, SuperOp, random_quantum_channel
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, QuantumError
from qiskit_experiments.library import ProcessTomography

from qiskit_tn_noise import fit, io, simulation

from ..harness import Run, table

LAYER = simulation.brickwork_layers(2)[0]


def true_noise(kind, seed):
    if kind == "generic":
        generic = SuperOp(random_quantum_channel(4, rank=3, seed=seed))
        return PTM(0.9 * SuperOp(np.eye(16)) + 0.1 * generic)
    makers = {"Pauli": simulation.kyiv_noise, "realistic": simulation.realistic_noise}
    return makers[kind](LAYER, seed=seed).channels[0].to_ptm()


def compare(kind, shots, seed):
    true, model = true_noise(kind, seed), NoiseModel()
    model.add_quantum_error(QuantumError(Kraus(true)), "cx", [0, 1])
    # Aer's neighbouring seeds give nearly the same shots.
    backend = AerSimulator(noise_model=model, method="density_matrix", seed_simulator=seed * 10**6)
    result = ProcessTomography(LAYER, backend).run(shots=shots).block_for_results()
    process = PTM(result.analysis_results("state", dataframe=True).iloc[0].value)
    theirs = PTM(LAYER.inverse()).compose(process)
    ours = fit(io.from_process_tomography(result), progress=False).channels[0].to_ptm()
    guesses = (np.eye(16), theirs.data, ours.data)
    return [float(np.sum(np.abs(guess - true.data) ** 2) / 16) for guess in guesses]


def main():
    run = Run("process_tomography", __doc__)
    kinds, seeds = (("Pauli",), 1) if run.quick else (("Pauli", "realistic", "generic"), 3)
    rows = []
    for kind in kinds:
        for shots in (100,) if run.quick else (100, 4000):
            found = [
                run.case(f"{kind}-{shots}-{seed}", lambda k=kind, n=shots, s=seed: compare(k, n, s))
                for seed in range(1, seeds + 1)
            ]
            wins = sum(ours <= theirs for _, theirs, ours in found)
            rows.append([kind, shots, *np.median(found, axis=0), f"{wins} of {seeds}"])
    run.write(
        table(
            ["Noise", "Shots a circuit", "No noise", "ProcessTomography", "Ours", "Ours wins"], rows
        ),
        f"Delta of the noise after a CX, median of {seeds} devices. Both fit the same 144 circuits "
        'on Aer with default options. "generic" mixes in 10% of a random channel of rank 3.',
    )


if __name__ == "__main__":
    main()
