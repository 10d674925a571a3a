"""A tensor network on the device's graph, gauged by belief propagation, beside sparse Paulis.

The network holds the observable with one index of four Paulis on each qubit. It goes back through
the ideal circuit and forward through the inverse of the noisy one, by quimb's simple update.
"""

import time
from functools import partial

import numpy as np
import quimb.tensor as qtn
from qiskit.circuit.library import RXGate, RZZGate
from qiskit.quantum_info import PTM, Pauli, pauli_basis
from qiskit.transpiler import CouplingMap
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke
from quimb.tensor.belief_propagation import contract_d1bp

from ..accuracy.lattice_learning import edges_of
from ..harness import Run, table
from ..speed.sparse import ROWS, Problem, as_terms, ours

BONDS = (8, 16)


def operations(problem: Problem, noisy: bool) -> list[tuple[np.ndarray, tuple]]:
    """The transfer matrices of the circuit in time order, with the noise inverted if ``noisy``."""
    coupling = PTM(RZZGate(-np.pi / 2)).data.real
    step = [(PTM(RXGate(problem.angle)).data.real, (qubit,)) for qubit in range(problem.width)]
    for errors in problem.errors:
        for place, terms in errors.items():
            matrix = coupling if len(place) == 2 else np.eye(4)
            if noisy:
                labels, rates = zip(*terms, strict=True)
                paulis = pauli_basis(len(place))
                flips = np.array([paulis.anticommutes(Pauli(label)) for label in labels])
                matrix = np.exp(2 * np.array(rates) @ flips)[:, None] * matrix
            step.append((matrix, place))
    return step * problem.steps


def evolve(network: qtn.TensorNetwork, gauges: dict, steps: list, bond: int, period: int) -> None:
    for count, (matrix, place) in enumerate(steps, 1):
        network.gate_simple_(matrix, place, gauges, max_bond=bond, cutoff=1e-12, renorm=False)
        if count % period == 0:  # toward the fixed point of belief propagation
            network.gauge_all_simple_(max_iterations=3, gauges=gauges)


def with_network(problem: Problem, edges: list, bond: int) -> dict:
    """The coefficient of the observable's own Pauli after the echo, without noise and with it."""
    letters = as_terms(problem.observable).paulis[0]
    ideal, noisy = operations(problem, False), operations(problem, True)
    period = len(ideal) // problem.steps
    start = time.perf_counter()
    back, gauges = qtn.TN_from_edges_empty(edges, D=1, phys_dim=4), {}
    for site, letter in enumerate(letters):
        back[site].modify(data=np.eye(4)[letter].reshape(back[site].shape))
    evolve(back, gauges, [(matrix.T, place) for matrix, place in ideal[::-1]], bond, period)
    echoes = []
    for steps in (ideal, noisy):
        network, own = back.copy(), dict(gauges)
        evolve(network, own, steps, bond, period)
        network.gauge_simple_insert(own)
        network.isel_({network.site_ind(site): int(p) for site, p in enumerate(letters)})
        echoes.append(float(contract_d1bp(network, max_iterations=50)))
    return {"echoes": echoes, "seconds": time.perf_counter() - start}


def main() -> None:
    run = Run("belief_propagation", __doc__)
    edges, bonds = edges_of(FakeSherbrooke().coupling_map), BONDS
    rows = {name: ROWS[name] for name in ("weight 10, 5, 1.2", "Z62, 20, 0.3", "Z62, 20, 0.6")}
    if run.quick:
        edges, bonds = edges_of(CouplingMap.from_ring(12)), (16,)
        rows = {"Z0": ({"Z": [0]}, 3, 0.7)}
    lines = []
    for name, row in rows.items():
        problem = Problem(edges, *row[:3])
        sparse = run.case(name, partial(ours, problem), group="speed_sparse")
        paulis, coefficients = map(np.array, sparse["terms"])
        (own,) = coefficients[(paulis == as_terms(problem.observable).paulis).all(axis=1)]
        lines.append([name, "sparse Paulis", None, f"{own:.4f}", sparse["seconds"]])
        for bond in bonds:
            case = run.case(f"{name} {bond}", partial(with_network, problem, edges, bond))
            ideal, noisy = case["echoes"]
            lines.append([name, f"bond {bond}", ideal, f"{noisy / ideal:.4f}", case["seconds"]])
    run.write(
        table(["Observable, steps, angle", "Method", "Echo", "Own coefficient", "Seconds"], lines),
        "The echo without noise should be 1, and the network's coefficient is divided by it. The "
        "network's seconds give that one coefficient. Those of sparse Paulis give all terms and "
        "the plan of bases.",
        timed=True,
    )


if __name__ == "__main__":
    main()
