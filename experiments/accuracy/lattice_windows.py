"""The windows' predictions on 12 qubits with loops and coherent noise, against exact ones."""

from functools import partial

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Statevector
from scipy.linalg import expm

from qiskit_tn_noise import SPAM, Channel
from qiskit_tn_noise.fitting.likelihood.exact_windows import ExactWindows
from qiskit_tn_noise.fitting.likelihood.lattice_windows import LatticeWindows
from qiskit_tn_noise.fitting.likelihood.mean_field import SettingBatch
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.numerics.graph import Graph
from qiskit_tn_noise.numerics.pauli import PAULIS
from qiskit_tn_noise.simulation import brickwork_layers
from qiskit_tn_noise.tomography import rotations
from qiskit_tn_noise.tomography.design import design_settings

from ..harness import Run, rms, table

# Twins of 250 shots each.
SHOTS = 500


def exact_state(layer: Layer, noise: list, settings: object, index: int) -> Statevector:
    """By Qiskit. The noise is all coherent, which is the part that the windows approximate."""
    circuit = QuantumCircuit(layer.num_qubits)

    def turn(unitaries: np.ndarray) -> None:
        for site, unitary in enumerate(unitaries):
            circuit.unitary(unitary, site)

    twirls = PAULIS[settings.by_sheet(settings.twirls)[index]]
    turn(rotations.PREPARATION_UNITARIES["pauli"][settings.preparations[index]])
    for paulis in twirls[:-1]:
        turn(rotations.FRAME_UNITARIES[settings.frames[index]] @ paulis)
        circuit.compose(layer.to_circuit(), inplace=True)
        for operator, sites in noise:
            circuit.unitary(operator, sites)
    turn(rotations.BASIS_UNITARIES[settings.bases[index]] @ twirls[-1])
    return Statevector(circuit)


def measure(graph: Graph, angle: float, depth: int, count: int) -> list[float]:
    """For each scheme and for no noise at all, the rms error of a window's probabilities."""
    rng = np.random.default_rng(depth)
    layer = Layer(brickwork_layers(graph.num_sites, "cz", edges=graph.couplers)[0])
    tiling = layer.tiling(graph)
    noise = []
    for sites in tiling.places:
        turn = np.tensordot(rng.normal(0, 0.01, 3), PAULIS[1:], 1)
        if len(sites) == 2:
            zz = angle * rng.uniform(0.7, 1.3) * np.kron(PAULIS[3], PAULIS[3])
            turn = zz + np.kron(turn, np.eye(2)) * (sites in tiling.tiles)
        noise.append((Operator(expm(-0.5j * turn)), list(sites)))
    matrices = [Channel.from_local(graph.num_sites, [each]).bricks[0].ptm for each in noise]
    settings = design_settings(
        [layer], count, states="pauli", depths=[depth], graph=graph, seed=rng
    )
    states = [exact_state(layer, noise, settings, index) for index in range(count)]
    blanks = [np.eye(len(matrix)) for matrix in matrices]
    errors = []
    for kind, own in (
        (LatticeWindows, blanks),
        (LatticeWindows, matrices),
        (ExactWindows, matrices),
    ):
        scheme = kind(tiling)
        batch = SettingBatch(
            settings, tiling, layer.tile_bricks(graph), own, SPAM.ideal(graph.num_sites)
        )
        predicted = scheme.outcomes(batch)[-len(scheme.windows) :]
        differences = [
            probabilities - [state.probabilities(window.sites[::-1]) for state in states]
            for window, probabilities in zip(scheme.windows, predicted, strict=True)
            if len(window.sites) == 4
        ]
        errors.append(rms(np.concatenate(differences).ravel()))
    return errors


def main() -> None:
    run = Run("lattice_windows", __doc__)
    graphs = {
        "3x4 grid": rx.generators.grid_graph(3, 4),
        "Ring of 12": rx.generators.cycle_graph(12),
    }
    depths, count = (1, 4, 32), 16
    if run.quick:
        graphs, depths, count = {"2x3 grid": rx.generators.grid_graph(2, 3)}, (2,), 2
    rows = []
    for name, lattice in graphs.items():
        graph = Graph(lattice.num_nodes(), lattice.edge_list())
        for angle in (0.02, 0.09):
            for depth in depths:
                work = partial(measure, graph, angle, depth, count)
                rows.append([name, angle, depth, *run.case(f"{name} {angle} {depth}", work)])
    header = ["Graph", "ZZ, rad", "Depth", "Noise ignored", "Lattice windows", "Exact windows"]
    run.write(
        table(header, rows),
        f"Rms error of the 16 outcome probabilities of two neighbouring gates, over {count} "
        "settings, against Qiskit's state vector. Depth 32 is twirled. The shot noise of a "
        f"setting is about {np.sqrt(1 / 16 / SHOTS):.3f}. Pauli noise adds no error.",
    )


if __name__ == "__main__":
    main()
