"""Predicting 30-layer expectation values, beside qiskit-noise-learning at equal shots."""

from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, Pauli, PauliLindbladMap, SparsePauliOp

from qiskit_tn_noise import Channel, NoiseProfile
from qiskit_tn_noise.simulation import ProfileSimulator

from ..circuits import clifford_brickwork, on
from ..devices.synthetic import device, learn
from ..harness import Run, rms, table
from ..infinite_shots import infinite_shots
from .pauli_learner import is_peer_missing, learn_with_peer

WIDTH = 4


def symmetrized(true: NoiseProfile) -> NoiseProfile:
    """The same Pauli device, with each rate shared equally with its image under the gate."""
    channels = []
    for layer, channel in zip(true.layers, true.channels, strict=True):
        terms = []
        for letters, qubits, rate in channel.to_pauli_lindblad().to_sparse_list():
            pauli = on(WIDTH, letters, *qubits).paulis[0]
            pair = [pauli, pauli.evolve(Clifford(layer))]
            supports = [np.flatnonzero(p.x | p.z) for p in pair]
            # An image on three qubits would be outside both learners' models.
            if all(np.ptp(support) <= 1 for support in supports):
                for p, support in zip(pair, supports, strict=True):
                    label = Pauli((p.z[support], p.x[support])).to_label()[::-1]
                    terms.append((label, support.tolist(), rate / 2))
        channels.append(
            Channel.from_pauli_lindblad(PauliLindbladMap.from_sparse_list(terms, WIDTH))
        )
    return NoiseProfile(true.layers, channels, spam=true.spam)


def trotter(seed: int) -> tuple[QuantumCircuit, SparsePauliOp]:
    """Ising dynamics in 30 CX layers, with a random field, coupling and one-qubit observable."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(WIDTH)
    field, coupling = rng.uniform(0.1, 0.6), rng.uniform(0.3, 0.9)
    for half in range(15):
        firsts = range(half % 2, WIDTH - 1, 2)
        if half % 2 == 0:
            circuit.rx(field, range(WIDTH))
        for is_first in (True, False):
            circuit.barrier()
            circuit.cx(firsts, [first + 1 for first in firsts])
            circuit.barrier()
            if is_first:
                circuit.rz(coupling, [first + 1 for first in firsts])
    return circuit, on(WIDTH, rng.choice(list("XYZ")), rng.integers(WIDTH))


def predicted(profile: NoiseProfile, circuit: QuantumCircuit, observable: SparsePauliOp) -> float:
    """The untwirled circuit's value, as read through twirled detectors."""
    (pauli,), povms = observable.paulis, profile.spam.povms
    bases = [(q, "XYZ".find(pauli[q].to_label())) for q in range(WIDTH)]
    contrast = np.prod([2 * povms[q, basis, 0, 1 + basis] for q, basis in bases if basis >= 0])
    return contrast * infinite_shots(circuit, observable, profile).noisy


def measure(name: str, randomizations: int, count: int, seed: int) -> dict:
    is_pauli = name.startswith("Pauli")
    true = device(WIDTH, seed, coherent=1 - is_pauli, relaxation=1 - is_pauli)
    true = symmetrized(true) if "not" not in name and is_pauli else true
    backend = ProfileSimulator(true, engine="numpy")
    theirs, shots = learn_with_peer(true.layers, backend, randomizations, seed)
    ours = learn(true, 300 + seed, settings=int(shots / 250 / 2.1))
    make = partial(clifford_brickwork, WIDTH, 30) if is_pauli else trotter
    cases = [make(50 * seed + k) for k in range(count)]
    exact, *guesses = (
        np.array([predicted(p, *case) for case in cases]) for p in (true, ours, theirs)
    )
    return {
        "errors": [guess - exact for guess in guesses],
        "shots": [ours.report.details["shots"], shots],
    }


def main() -> None:
    run = Run("repeated_peer", __doc__)
    if is_peer_missing():
        return
    names = {
        "Pauli, symmetric under the gate": "Clifford",
        "Pauli, not symmetric": "Clifford",
        "With rotations, ZZ and relaxation": "Trotter, untwirled",
    }
    randomizations, devices, count, rows = (2, 1, 2, []) if run.quick else (32, 5, 20, [])
    for name, circuits in list(names.items())[: 1 if run.quick else None]:
        compute = partial(measure, name, randomizations, count)
        cases = [run.case(f"{name} {seed}", partial(compute, seed)) for seed in range(devices)]
        ours, theirs = (rms([case["errors"][k] for case in cases]) for k in range(2))
        rows.append([name, circuits, ours, theirs, ours / theirs])
    run.write(
        table(["Noise", "Circuits", "This package", "qiskit-noise-learning", "Ratio"], rows),
        f"Rms error of the predicted value over {devices} devices x {count} circuits on {WIDTH} "
        "qubits. For two layers and SPAM, this package took {:,} shots and the peer {:,}.".format(
            *cases[0]["shots"]
        ),
    )


if __name__ == "__main__":
    main()
