"""Ordinary circuits, straight from a preset pass manager, on IBM's fake lattices."""

import time
import warnings
from functools import partial

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit.library import QFTGate, efficient_su2, zz_feature_map
from qiskit_ibm_runtime import fake_provider

from qiskit_tn_noise import TEMEstimator, TNNoiseWarning, learn_noise

from ..circuits import Case, exact_value, ising, on
from ..harness import Run, rms, table


def ghz_tree(width: int) -> Case:
    circuit = QuantumCircuit(width)
    circuit.h(0)
    for qubit in range(1, width):
        circuit.cx((qubit - 1) // 2, qubit)
    return circuit, on(width, "X" * width, *range(width))


def qaoa(graph: rx.PyGraph) -> Case:
    """One round for the largest cut, and the mean ZZ on the edges."""
    width, edges = graph.num_nodes(), list(graph.edge_list())
    circuit = QuantumCircuit(width)
    circuit.h(range(width))
    for edge in edges:
        circuit.rzz(0.7, *edge)
    circuit.rx(-0.75, range(width))
    return circuit, sum(on(width, "ZZ", *edge) for edge in edges) / len(edges)


def fourier(width: int) -> Case:
    """The transform of a plane wave, which is one bit string."""
    circuit = QuantumCircuit(width)
    circuit.h(range(width))
    for qubit in range(width):
        circuit.p(-2 * np.pi * 5 * 2**qubit / 2**width, qubit)
    circuit.append(QFTGate(width), range(width))
    return circuit, on(width, "Z" * width, *range(width))


def bound(circuit: QuantumCircuit, letters: str) -> Case:
    values = np.random.default_rng(0).normal(0, 0.4, circuit.num_parameters)
    return circuit.assign_parameters(values), on(circuit.num_qubits, letters, *range(len(letters)))


CASES = {
    "GHZ tree, 7 qubits": lambda: ghz_tree(7),
    "QAOA, ring of 6": lambda: qaoa(rx.generators.cycle_graph(6)),
    "QAOA, random graph of 6": lambda: qaoa(rx.undirected_gnm_random_graph(6, 8, seed=1)),
    "QFT, 5 qubits": lambda: fourier(5),
    "Circular ansatz, 6 qubits": lambda: bound(
        efficient_su2(6, reps=1, entanglement="circular"), "Z"
    ),
    "Feature map, 4 qubits": lambda: bound(zz_feature_map(4, reps=1), "XX"),
    "Ising, 2x3": lambda: ising(6, rx.generators.grid_graph(2, 3).edge_list(), 2, 0.4, 0.6),
}


def measure(device: str, case: Case, seed: int, precision: float, **options: object) -> dict:
    backend = getattr(fake_provider, device)()
    circuit, observable = case
    isa = generate_preset_pass_manager(2, backend, seed_transpiler=seed).run(circuit)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):
        noise = learn_noise(isa, backend, seed=seed, **options)
        pub = isa, observable.apply_layout(isa.layout)
        (result,) = TEMEstimator(backend, noise, seed=seed).run([pub], precision=precision).result()
    exact = exact_value(circuit, observable)
    return {
        "graph": "chain" if noise.graph.is_chain else f"{len(noise.edges)} couplers",
        "layers": f"{len(noise.layers)}, {result.metadata['assembled_layers']}",
        "quality": noise.report.quality,
        "exact": exact,
        "raw": float(result.metadata["evs_unmitigated"]) - exact,
        "error": float(result.data.evs) - exact,
        "std": float(result.data.stds),
        "shots": f"{noise.report.details['shots']:,} + {result.metadata['shots']:,}",
        "seconds": time.perf_counter() - start,
    }


def main() -> None:
    run = Run("lattice_circuits", __doc__)
    cases, devices, options = CASES, ("FakeFez", "FakeMiami"), {"precision": 0.01}
    if run.quick:
        cases, devices = {"GHZ tree": lambda: ghz_tree(5)}, devices[1:]
        options = {"precision": 0.1, "num_settings": 20, "depths": (0, 1), "shots": 50}
    found = {
        (name, device): run.case(f"{name} {device}", partial(measure, device, make(), 1, **options))
        for device in devices
        for name, make in cases.items()
    }
    keys = ("graph", "layers", "quality", "exact", "raw", "error", "std", "shots")
    header = ["Circuit", "Device", "Graph", "Layers learned, assembled", "Fit", "Exact"]
    header += ["Raw error", "Error", "Error bar", "Shots to learn + to mitigate"]
    ratios = [case["error"] / case["std"] for case in found.values()]
    run.write(
        table(header, [[*names, *(case[key] for key in keys)] for names, case in found.items()]),
        f"Level-2 pass manager, default learning, `precision={options['precision']}`, and Aer's "
        f"noise for the device. Error over bar is {rms(ratios):.2f} rms, and at most "
        f"{np.abs(ratios).max():.1f}.",
    )


if __name__ == "__main__":
    main()
