"""Numbers that the public interface returns. Running this file stores them in results.json.

Other tests check that such numbers are right. These tell a change of structure, which must leave
them alone, from a change of method, after which they are stored again.
"""

import json
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp

from qiskit_tn_noise import TEM, Channel, NoiseProfile, TNNoiseWarning, fit
from qiskit_tn_noise.simulation import brickwork_layers, realistic_noise, simulate_tomography

FILE = Path(__file__).with_name("results.json")


@cache
def fitted(width, depths, model="local", layers="brickwork"):
    circuits = brickwork_layers(width)
    if layers == "two sheets":
        circuits = [circuits[0].compose(circuits[1])]
    true = realistic_noise(circuits, seed=width)
    data = simulate_tomography(true, num_settings=150, shots=400, depths=depths, seed=1)
    return fit(data, model=model)


def account(noise):
    terms = [term for term in noise.errors() if term.std or abs(term.value) > 1e-4]
    terms.sort(key=lambda term: str(term[:4]))
    terms = terms[:: 1 + len(terms) // 40]
    return {
        "values": [term.value for term in terms],
        "stds": [term.std or 0 for term in terms],
        "infidelities": [1 - entry.value for entry in noise.fidelities()],
        "fidelity stds": [entry.std or 0 for entry in noise.fidelities()],
    }


def fit_results(*arguments):
    noise = fitted(*arguments)
    return {**account(noise), "chi squared": [noise.report.reduced_chi_squared]}


def with_a_long_term(width):
    terms = [("XZY", [0, 1, 3], 0.004), ("ZZ", [1, 2], 0.003), ("X", [width - 1], 0.002)]
    channel = Channel.from_pauli_lindblad(PauliLindbladMap.from_sparse_list(terms, width))
    return NoiseProfile(brickwork_layers(width), [channel] * 2)


def profile_results(noise):
    first, second = noise.channels
    width = noise.num_qubits
    return {
        **account(noise),
        "rates": first.to_pauli_lindblad().rates[:30],
        "distances": [first.distance(second), first.inverse().distance(first)],
        "element": [first.ptm_element("Z" * width, "I" + "Z" * (width - 1))],
        "probabilities": noise.probabilities(("abcd" * 3)[:width], ("XYZ" * 4)[:width])[:16],
    }


def simulated(layers, depth):
    noise = realistic_noise(layers, seed=0)
    data = simulate_tomography(noise, num_settings=3, shots=2000, depths=(depth,), seed=0)
    return {"frequencies": data.shots.histogram([3, 4, 5]).ravel() / 2000}


def circuit_of(width, depth, angle, partial=False):
    circuit, layers = QuantumCircuit(width), brickwork_layers(width)
    for step in range(depth):
        for site in range(width):
            circuit.rx(angle if angle == np.pi / 2 else angle * (1 + site / 7), site)
        circuit.barrier()
        circuit.compose(layers[step % 2], inplace=True)
        circuit.barrier()
    if partial:
        circuit.cx(0, 1)
    return circuit


def mitigated(noise, angle, partial=False, **options):
    width = noise.num_qubits
    tem = TEM(circuit_of(width, 6, angle, partial), noise, seed=0, **options)
    observable = SparsePauliOp.from_sparse_list([("Z", [1], 1), ("ZZ", [2, 3], 0.5)], width)
    bits = np.random.default_rng(0).random((500, width)) < 0.2
    counts = Counter("".join(map(str, row)) for row in 1 * bits)
    result = tem.mitigate(dict(counts), observable)
    budget = result.metadata["error_budget"]
    return {
        "correction": [result.data.evs - result.metadata["evs_readout_only"]],
        "budget": [budget[part] for part in ("shots", "model", "truncation", "unmeasured")],
        "shots": [tem.dry_run(observable, precision=0.01).shots],
    }


def brickwork_noise(width, idle=False):
    return realistic_noise(brickwork_layers(width) + [QuantumCircuit(width)] * idle, seed=2)


REPEATS = (0, 1, 2, 8)
CASES = {
    "fit of repeats": lambda: fit_results(4, REPEATS),
    "fit of a chain longer than a window": lambda: fit_results(9, REPEATS),
    "fit of one application": lambda: fit_results(5, (0, 1)),
    "Pauli fit without calibration": lambda: fit_results(4, (1, 4), "pauli"),
    "fit of two sheets": lambda: fit_results(3, (0, 1), "local", "two sheets"),
    "short profile": lambda: profile_results(brickwork_noise(4)),
    "long profile": lambda: profile_results(brickwork_noise(10)),
    "profile with a long term": lambda: profile_results(with_a_long_term(5)),
    "simulated once": lambda: simulated(brickwork_layers(10)[0], 1),
    "simulated repeats": lambda: simulated(brickwork_layers(10)[0], 8),
    "dense": lambda: mitigated(fitted(4, REPEATS), 0.3, twirl=False),
    "dense, twirled": lambda: mitigated(fitted(4, REPEATS), 0.3, twirl=True),
    "rescaling": lambda: mitigated(fitted(9, REPEATS), np.pi / 2, twirl=True),
    "mps": lambda: mitigated(brickwork_noise(12), 0.3, twirl=True, method="mps"),
    "mpo": lambda: mitigated(brickwork_noise(11), 0.3, twirl=True, method="mpo", max_bond=32),
    "assembled": lambda: mitigated(brickwork_noise(5, idle=True), 0.3, partial=True, twirl=False),
    "long term": lambda: mitigated(with_a_long_term(5), 0.3, twirl=True, method="mps"),
}


def compute(name):
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):
        found = CASES[name]()
    return {key: [float(f"{value:.7g}") for value in values] for key, values in found.items()}


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(compute(name))}" for name in CASES]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
