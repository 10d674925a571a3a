"""A lattice with uneven Pauli noise and SPAM error, whose shots Stim draws.

Nothing here uses the package's channels, likelihoods or simulators.
"""

from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np
import rustworkx as rx
import stim
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, PrimitiveJob, PrimitiveResult
from qiskit.primitives.containers import SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import SparsePauliOp

PAIR_PAULIS = ["".join(letters) for letters in product("IXYZ", repeat=2)][1:]
QUARTER_TURNS = ("I", "S", "Z", "S_DAG")
CLIFFORDS = sorted(
    name for name, gate in stim.gate_data().items() if gate.is_unitary and gate.is_single_qubit_gate
)


def _gate_names() -> np.ndarray:
    """Stim's name for ``rz sx rz sx rz``, by the quarter turns of its three angles."""
    named = {str(stim.Tableau.from_named_gate(name)): name for name in CLIFFORDS}
    names = []
    for a, b, c in product(QUARTER_TURNS, repeat=3):
        circuit = stim.Circuit(f"{a} 0\nSQRT_X 0\n{b} 0\nSQRT_X 0\n{c} 0")
        names.append(named[str(circuit.to_tableau())])
    return np.array(names, dtype=object)


def coloured_layers(num_qubits: int, edges: Sequence[tuple[int, int]]) -> list[QuantumCircuit]:
    """CZ on every coupler, in as many layers as a qubit has neighbours."""
    graph = rx.PyGraph()
    graph.add_nodes_from(range(num_qubits))
    graph.add_edges_from_no_data(list(edges))
    colours = rx.graph_bipartite_edge_color(graph)
    layers = [QuantumCircuit(num_qubits) for _ in range(1 + max(colours.values()))]
    for index, edge in enumerate(edges):
        layers[colours[index]].cz(*edge)
    return layers


class StimDevice(BaseSamplerV2):
    """Runs the package's templates: sheets of ``rz sx rz sx rz`` around layers of CZ.

    A gate fails with 0.3%, an idle qubit with 0.1% and a coupler without a gate with 0.02%, each
    times a log-normal factor and with its own mix of Paulis. Preparation fails with up to 0.6%,
    and readout with 0.5% to 2% from 0 and 1% to 3% from 1.

    Args:
        dead_couplers: Their gates leave both qubits fully mixed.
        dead_qubits: They always read 0.
    """

    def __init__(
        self,
        num_qubits: int,
        edges: Sequence[tuple[int, int]],
        seed: int,
        dead_couplers: Sequence[tuple[int, int]] = (),
        dead_qubits: Sequence[int] = (),
    ) -> None:
        self.num_qubits, self.edges, self._seed = num_qubits, list(edges), seed
        self._dead_couplers = set(dead_couplers)
        self._rng = np.random.default_rng(seed)
        self.preparation = self._rng.uniform(0, 0.006, num_qubits)
        self.readout = self._rng.uniform([0.005, 0.01], [0.02, 0.03], (num_qubits, 2))
        self.readout[list(dead_qubits)] = [0, 1]
        self._names = _gate_names()

    def errors(self, gates: Iterable[tuple[int, int]]) -> dict[tuple[int, ...], np.ndarray]:
        """The chance of each Pauli on each qubit and coupler, after a layer with these gates."""
        gates = sorted(gates)
        rng = np.random.default_rng([self._seed, *np.ravel(gates).astype(int)])
        busy = {qubit for gate in gates for qubit in gate}
        errors: dict[tuple[int, ...], np.ndarray] = {}
        for qubit in range(self.num_qubits):
            size = (2e-4 if qubit in busy else 1e-3) * rng.lognormal(0, 0.5)
            errors[qubit,] = size * rng.dirichlet(np.ones(3))
        for edge in self.edges:
            size = (3e-3 if edge in gates else 2e-4) * rng.lognormal(0, 0.5)
            errors[edge] = size * rng.dirichlet(np.full(15, 0.7))
            if edge in gates and edge in self._dead_couplers:
                errors[edge] = np.full(15, 1 / 16 - 1e-9)
        return errors

    def noisy_layer(self, gates: Sequence[tuple[int, int]]) -> stim.Circuit:
        layer = stim.Circuit()
        layer.append("CZ", [qubit for gate in gates for qubit in gate])
        for qubits, chances in self.errors(gates).items():
            layer.append(f"PAULI_CHANNEL_{len(qubits)}", qubits, chances)
        return layer

    def run(self, pubs, *, shots=None) -> PrimitiveJob:
        coerced = [SamplerPub.coerce(pub, shots) for pub in pubs]
        job = PrimitiveJob(lambda: PrimitiveResult([self._sample(pub) for pub in coerced]))
        job._submit()
        return job

    def _sample(self, pub: SamplerPub) -> SamplerPubResult:
        circuit, width = pub.circuit, self.num_qubits
        # The gates after each sheet.
        stretches: list[list[tuple[int, int]]] = []
        is_new = True
        for item in circuit.data:
            if item.name == "barrier":
                is_new = True
            elif item.name == "rz" and is_new:
                stretches.append([])
                is_new = False
            elif item.name == "cz":
                stretches[-1].append(tuple(sorted(circuit.find_bit(q).index for q in item.qubits)))
        layers = {gates: self.noisy_layer(gates) for gates in set(map(tuple, stretches[:-1]))}
        sequence = [layers[tuple(gates)] for gates in stretches[:-1]]
        angles = pub.parameter_values.as_array(circuit.parameters).reshape(pub.size, -1, width, 3)
        prepared = stim.Circuit()
        for qubit, chance in enumerate(self.preparation):
            prepared.append("X_ERROR", [qubit], chance)
        measured = stim.Circuit("M " + " ".join(map(str, range(width))))
        bits = np.empty((pub.size, pub.shots, width), dtype=bool)
        for sheets, rows in zip(self._named(angles), bits, strict=True):
            program = prepared.copy()
            for names, after in zip(sheets, [*sequence, measured], strict=True):
                program += stim.Circuit("\n".join(map("{} {}".format, names, range(width))))
                program += after
            rows[:] = program.compile_sampler(seed=self._rng.integers(2**63)).sample(pub.shots)
            chances = np.where(rows, self.readout[:, 1], self.readout[:, 0])
            rows ^= self._rng.random(rows.shape) < chances
        array = BitArray.from_bool_array(bits.reshape(*pub.shape, pub.shots, width), order="little")
        metadata = {"circuit_metadata": circuit.metadata}
        return SamplerPubResult(
            DataBin(**{circuit.cregs[0].name: array}, shape=pub.shape), metadata
        )

    def _named(self, angles: np.ndarray) -> np.ndarray:
        """Stim's name of each gate. Where the middle angle is 0 or pi, the outer ones are one."""
        a, b, c = np.moveaxis(angles / (np.pi / 2), -1, 0)
        middle = np.round(b).astype(int) % 4
        first = np.where(middle == 2, a + c, np.where(middle == 0, a - c, a))
        turns = np.array([first, b, np.where(middle % 2, c, 0)])
        if np.abs(turns - np.round(turns)).max() > 1e-4:
            raise ValueError("Stim runs Clifford gates only.")
        return self._names[np.tensordot([16, 4, 1], np.round(turns).astype(int) % 4, 1)]


def random_clifford_case(
    layers: Sequence[QuantumCircuit], depth: int, count: int, seed: int
) -> tuple[QuantumCircuit, list[SparsePauliOp]]:
    """Random one-qubit Cliffords between the layers in turn, and stabilizers of the final state."""
    rng = np.random.default_rng(seed)
    width = layers[0].num_qubits
    circuit, twin = QuantumCircuit(width), stim.Circuit()
    for step in range(depth):
        for qubit, turns in enumerate(rng.integers(4, size=(width, 3))):
            for position, turn in enumerate(turns):
                if position:
                    circuit.sx(qubit)
                    twin.append("SQRT_X", [qubit])
                circuit.rz(turn * np.pi / 2, qubit)
                twin.append(QUARTER_TURNS[turn], [qubit])
        layer = layers[step % len(layers)]
        circuit.barrier()
        circuit.compose(layer, inplace=True)
        circuit.barrier()
        twin.append("CZ", [layer.find_bit(q).index for item in layer.data for q in item.qubits])
    tableau = twin.to_tableau()
    stabilizers = []
    for qubit in rng.choice(width, count, replace=False):
        pauli = tableau.z_output(int(qubit))
        label = "".join("IXYZ"[pauli[site]] for site in reversed(range(width)))
        stabilizers.append(SparsePauliOp(label, pauli.sign.real))
    return circuit, stabilizers
