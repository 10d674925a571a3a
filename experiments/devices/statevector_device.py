"""A lattice with uneven Pauli noise, coherent errors and SPAM error, on state vectors.

It shares nothing with the package's channels, likelihoods or maps, and only borrows its SIMD type.
"""

from collections.abc import Sequence
from itertools import product

import numba
import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin
from qiskit.primitives.containers import SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import PauliLindbladMap
from qiskit.transpiler import InstructionProperties

from qiskit_tn_noise import SPAM, NoiseProfile, io
from qiskit_tn_noise.simulation.transmon.lanes import LANES, empty_rows, load, multiply_add, store
from qiskit_tn_noise.transpiler import cut_circuit

from .stim_device import StimDevice

_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_SX = np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2
_IDENTITY = [0, np.pi, np.pi]
_PARITY = np.array([1, -1, -1, 1])
_TRAJECTORIES_AT_ONCE = 2048
_REPORTED = {
    "cz": InstructionProperties(68e-9, 2.8e-3),
    "rzz": InstructionProperties(68e-9, 2.8e-3),
    "sx": InstructionProperties(24e-9, 5e-5),
    "measure": InstructionProperties(1.5e-6, 0.02),
    "reset": InstructionProperties(1.5e-6),
}


class StatevectorDevice(StimDevice):
    """Runs the package's templates, with layers of ``cz`` or ``rzz``.

    Its Pauli errors are those of :class:`StimDevice`, read as Pauli-Lindblad rates.

    Args:
        angle: The rms of each gate's further ZZ rotation, and of each qubit's about Z in a layer.
        beside_gates: The factor on the Pauli errors of everything but the gates.
        trajectories: How many the shots of a binding share, in a circuit whose gates join more
            than two qubits. By default each shot has its own.

    Attributes:
        strength: A factor on all the noise of the layers, which may be changed between jobs.
    """

    def __init__(
        self,
        num_qubits: int,
        edges: Sequence[tuple[int, int]],
        seed: int,
        *,
        angle: float = 0.01,
        beside_gates: float = 0.3,
        trajectories: int | None = None,
    ) -> None:
        super().__init__(num_qubits, [tuple(sorted(edge)) for edge in edges], seed)
        self.strength = 1.0
        self._beside_gates, self.trajectories = beside_gates, trajectories
        self._zz = dict(zip(self.edges, self._rng.normal(0, angle, len(edges)), strict=True))
        self._z = self._rng.normal(0, angle, num_qubits)

    def terms(self, gates: Sequence[tuple[int, int]]) -> list[tuple[str, tuple[int, ...], float]]:
        """The letters, qubits and rate of each Pauli error after a layer with these gates."""
        terms = []
        for qubits, rates in self.errors(gates).items():
            factor = self.strength * (1 if qubits in gates else self._beside_gates)
            labels = list(map("".join, product("IXYZ", repeat=len(qubits))))[1:]
            terms += [(own, qubits, factor * rate) for own, rate in zip(labels, rates, strict=True)]
        return terms

    def pauli_profile(self, circuit: QuantumCircuit) -> NoiseProfile:
        """The exact noise of a circuit's layers, if ``angle`` is 0."""
        layers = cut_circuit(circuit).layers
        terms = [self.terms(layer.couplers) for layer in layers]
        maps = [PauliLindbladMap.from_sparse_list(own, self.num_qubits) for own in terms]
        spam = SPAM.from_readout_errors(self.readout, self.preparation)
        return io.from_pauli_lindblad([layer.to_circuit() for layer in layers], maps, spam=spam)

    def backend(self) -> GenericBackendV2:
        """One that reports the mean errors for every gate and qubit, and runs nothing itself."""
        both_ways = [*self.edges, *(edge[::-1] for edge in self.edges)]
        gates = ["rz", "sx", "x", "cz", "rzz"]
        backend = GenericBackendV2(self.num_qubits, gates, coupling_map=both_ways, seed=0)
        backend.target.qubit_properties = [QubitProperties(3e-4, 3e-4)] * self.num_qubits
        for name, own in _REPORTED.items():
            for qubits in backend.target[name]:
                backend.target.update_instruction_properties(name, qubits, own)
        return backend

    def _sample(self, pub: SamplerPub) -> SamplerPubResult:
        circuit, width = pub.circuit, self.num_qubits
        layers, columns = _layers(circuit, width)
        values = pub.parameter_values.as_array(circuit.parameters).reshape(pub.size, -1)
        angles = np.c_[values, np.tile(_IDENTITY, (pub.size, 1))][:, columns]
        graph = rx.PyGraph()
        graph.add_nodes_from(range(width))
        graph.add_edges_from_no_data(list({pair for layer in layers for pair in layer}))
        groups = [np.array(sorted(own)) for own in rx.connected_components(graph)]
        is_shared = self.trajectories and max(map(len, groups)) > 2
        each = min(self.trajectories, pub.shots) if is_shared else pub.shots
        programs = [self._program(layers, group) for group in groups]
        errors = self._error_table(layers)
        bindings = np.repeat(np.arange(pub.size), each)
        bits = np.zeros((len(bindings), -(-pub.shots // each), width), dtype=bool)
        for first in range(0, len(bindings), _TRAJECTORIES_AT_ONCE):
            part = slice(first, first + _TRAJECTORIES_AT_ONCE)
            own = bindings[part]
            sheets = self._sheets(angles[own[0] : own[-1] + 1])
            paulis = self._drawn_errors(errors, (len(own), len(layers) + 1, width))
            for group, program in zip(groups, programs, strict=True):
                draws = np.sort(self._rng.random(bits[part].shape[:2]))
                room = empty_rows(2 ** len(group)), empty_rows(4 * len(group) + 24)
                inputs = sheets[:, :, group], own - own[0], paulis[:, :, group]
                outcomes = _outcomes(*map(np.ascontiguousarray, inputs), *program, draws, *room)
                outcomes = self._rng.permuted(outcomes, axis=1)
                bits[part, :, group] = outcomes[..., None] >> np.arange(len(group)) & 1
        bits = bits.reshape(pub.size, each, -1, width).swapaxes(1, 2).reshape(pub.size, -1, width)
        bits = bits[:, : pub.shots]
        bits ^= self._rng.random(bits.shape) < np.where(bits, *self.readout.T[::-1])
        array = BitArray.from_bool_array(bits.reshape(*pub.shape, pub.shots, width), order="little")
        data = DataBin(**{circuit.cregs[0].name: array}, shape=pub.shape)
        return SamplerPubResult(data, {"circuit_metadata": circuit.metadata})

    def _sheets(self, angles: np.ndarray) -> np.ndarray:
        """``rz sx rz sx rz``, after the turn about Z that the layer before has left."""
        angles = angles.copy()
        angles[:, 1:, :, 0] += self.strength * self._z
        a, b, c = np.moveaxis(np.exp(0.5j * angles[..., None] * [-1, 1]), -2, 0)
        middle = np.einsum("ij,...j,jk->...ik", _SX, b, _SX)
        return (c[..., :, None] * middle * a[..., None, :]).astype(np.complex64)

    def _program(self, layers: list[dict], group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The layer and the two places in the group of each gate there, and its diagonal."""
        place = {qubit: index for index, qubit in enumerate(group.tolist())}
        gates, diagonals = [], []
        for time, layer in enumerate(layers):
            for (a, b), diagonal in layer.items():
                if a in place:
                    gates.append((time, place[a], place[b]))
                    error = np.exp(-0.5j * self.strength * self._zz[a, b] * _PARITY)
                    diagonals.append(diagonal * error)
        return np.reshape(gates, (-1, 3)).astype(int), np.reshape(diagonals, (-1, 4)).astype("F")

    def _error_table(self, layers: list[dict]) -> tuple[np.ndarray, np.ndarray]:
        """Each error's moment, its two qubits and their letters; and the sums of their rates."""
        flips = -np.log(1 - 2 * self.preparation) / 2
        known = {gates: self.terms(gates) for gates in set(map(tuple, layers))}
        prepared = [("X", (qubit,), rate) for qubit, rate in enumerate(flips)]
        rows, rates = [], []
        for moment, terms in enumerate([prepared, *(known[tuple(layer)] for layer in layers)]):
            for letters, qubits, rate in terms:
                rows.append((moment, qubits[0], qubits[-1], *map("IXYZ".index, f"{letters}I"[:2])))
                rates.append(rate)
        return np.array(rows), np.cumsum(rates)

    def _drawn_errors(self, table: tuple[np.ndarray, np.ndarray], shape: tuple) -> np.ndarray:
        rows, sums = table
        owners = np.repeat(np.arange(shape[0]), self._rng.poisson(sums[-1], shape[0]))
        moment, a, b, on_a, on_b = rows[
            sums.searchsorted(self._rng.random(len(owners)) * sums[-1])
        ].T
        paulis = np.zeros(shape, dtype=np.uint8)
        for qubits, letters in ((a, on_a), (b, on_b)):
            np.bitwise_xor.at(paulis, (owners, moment, qubits), letters.astype(np.uint8))
        return paulis


def _layers(circuit: QuantumCircuit, width: int) -> tuple[list[dict], np.ndarray]:
    """For each layer, the diagonal of the gate on each pair; and the parameters of each sheet.

    A qubit that has no gate in a sheet gets the three columns after the circuit's own.
    """
    column_of = {parameter: index for index, parameter in enumerate(circuit.parameters)}
    layers: list[dict] = []
    sheets: list[list[list[int]]] = [[[] for _ in range(width)]]
    is_in_layer = False
    for item in circuit.data:
        qubits = tuple(sorted(circuit.find_bit(qubit).index for qubit in item.qubits))
        if item.name in ("cz", "rzz"):
            if not is_in_layer:
                layers.append({})
                sheets.append([[] for _ in range(width)])
            layers[-1][qubits] = item.matrix.diagonal()
        elif item.name == "rz":
            sheets[-1][qubits[0]].append(column_of[item.params[0]])
        elif item.name not in ("barrier", "sx", "measure"):
            raise ValueError(f"This device runs rz, sx, cz and rzz, and not {item.name}.")
        is_in_layer = item.name in ("cz", "rzz")
    return layers, np.array([[own or [-3, -2, -1] for own in sheet] for sheet in sheets])


@numba.njit(nogil=True)
def _outcomes(sheets, bindings, paulis, gates, diagonals, draws, state, rows):
    """For each trajectory, an outcome at each of its sorted ``draws``.

    ``rows`` holds the one-qubit gate that waits on each qubit, and then room for 24 numbers.
    """
    width = sheets.shape[2]
    spare = 4 * width
    outcomes = np.zeros(draws.shape, dtype=np.int64)
    waiting = np.empty((LANES, width, 2, 2), dtype=np.complex64)
    identity = np.eye(2, dtype=np.complex64)
    for first in range(0, len(bindings), LANES):
        count = min(LANES, len(bindings) - first)
        state[:] = 0
        state[0, 0] = 1
        waiting[:] = identity
        gate = 0
        for time in range(sheets.shape[1]):
            for lane in range(count):
                own = first + lane
                for qubit in range(width):
                    if paulis[own, time, qubit]:
                        _turn(_PAULIS[paulis[own, time, qubit]], waiting[lane, qubit])
                    _turn(sheets[bindings[own], time, qubit], waiting[lane, qubit])
            while gate < len(gates) and gates[gate, 0] == time:
                _apply(state, rows, spare, waiting, gates[gate, 1], gates[gate, 2], diagonals[gate])
                gate += 1
        for qubit in range(width):
            _put(rows, spare, waiting, qubit)
            _apply_alone(state, rows, spare, qubit)
        for lane in range(count):
            total, outcome = state[0, 0, lane] ** 2 + state[0, 1, lane] ** 2 + 0.0, 0
            for shot, draw in enumerate(draws[first + lane]):
                while total < draw and outcome < len(state) - 1:
                    outcome += 1
                    total += state[outcome, 0, lane] ** 2 + state[outcome, 1, lane] ** 2
                outcomes[first + lane, shot] = outcome
    return outcomes


@numba.njit(inline="always")
def _turn(gate, total):
    for column in range(2):
        upper, lower = total[0, column], total[1, column]
        total[0, column] = gate[0, 0] * upper + gate[0, 1] * lower
        total[1, column] = gate[1, 0] * upper + gate[1, 1] * lower


@numba.njit
def _put(rows, start, waiting, qubit):
    """Move a qubit's waiting gate into four rows."""
    for lane in range(LANES):
        for entry in range(4):
            value = waiting[lane, qubit, entry >> 1, entry & 1]
            rows[start + entry, 0, lane], rows[start + entry, 1, lane] = value.real, value.imag
            waiting[lane, qubit, entry >> 1, entry & 1] = entry in (0, 3)


@numba.njit(inline="always")
def _mixed(rows, start, upper, lower):
    return (
        multiply_add(load(rows, start), upper, load(rows, start + 1) * lower),
        multiply_add(load(rows, start + 2), upper, load(rows, start + 3) * lower),
    )


@numba.njit
def _apply_alone(state, rows, start, qubit):
    for base in range(len(state)):
        if not base >> qubit & 1:
            other = base | 1 << qubit
            upper, lower = _mixed(rows, start, load(state, base), load(state, other))
            store(state, base, upper)
            store(state, other, lower)


@numba.njit
def _apply(state, rows, start, waiting, a, b, diagonal):
    """The waiting gates of two qubits, and then a diagonal gate on both."""
    _put(rows, start, waiting, a)
    _put(rows, start + 4, waiting, b)
    for entry in range(4):
        rows[start + 8 + entry, 0] = diagonal[entry].real
        rows[start + 8 + entry, 1] = diagonal[entry].imag
    of_a, of_b = 1 << a, 1 << b
    for index in range(len(state) // 4):
        base = index + (index >> a << a)  # a is below b: put in a 0 for each
        base += base >> b << b
        s00, s10 = _mixed(rows, start, load(state, base), load(state, base + of_a))
        s01, s11 = _mixed(rows, start, load(state, base + of_b), load(state, base + of_a + of_b))
        s00, s01 = _mixed(rows, start + 4, s00, s01)
        s10, s11 = _mixed(rows, start + 4, s10, s11)
        store(state, base, load(rows, start + 8) * s00)
        store(state, base + of_b, load(rows, start + 9) * s01)
        store(state, base + of_a, load(rows, start + 10) * s10)
        store(state, base + of_a + of_b, load(rows, start + 11) * s11)
