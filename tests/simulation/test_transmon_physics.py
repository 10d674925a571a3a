"""The transmon simulator's shots against Aer, and against the Lindblad equation."""

from itertools import pairwise, product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, thermal_relaxation_error
from scipy.linalg import expm
from scipy.stats import chi2

from qiskit_tn_noise.execution.local import LocalSampler
from qiskit_tn_noise.simulation import TransmonSimulator
from qiskit_tn_noise.simulation.transmon.drift import Drift
from qiskit_tn_noise.simulation.transmon.kernel import Workspace, run_shots
from qiskit_tn_noise.simulation.transmon.noise import build_noise
from qiskit_tn_noise.simulation.transmon.schedule import schedule_circuit
from qiskit_tn_noise.simulation.transmon.steps import build_steps

BRANCH = [(0, 1), (2, 1), (2, 3), (0, 2)]


def only(**scales):
    return dict.fromkeys(TransmonSimulator.EFFECTS, 0) | scales


def make(gate, coupling, **scales):
    if gate in ("ecr", "cx"):
        return TransmonSimulator.eagle_like(coupling, seed=3, gate=gate, **scales)
    return TransmonSimulator.heron_like(coupling, seed=3, fractional=True, **scales)


def counts(device, circuit, shots):
    """How often each integer is read."""
    circuit = circuit if circuit.num_clbits else circuit.measure_all(inplace=False)
    bits = LocalSampler(device, seed=1).run([circuit], shots=shots).result()[0].join_data()
    return np.bincount(bits.array[:, -1], minlength=2**bits.num_bits)


def agrees(observed, probabilities):
    expected = observed.sum() * np.asarray(probabilities)
    statistic = ((observed - expected) ** 2 / np.maximum(expected, 1e-3)).sum()
    return chi2.sf(statistic, len(observed) - 1) > 1e-5


def layered(gate, width, layers, seed=0):
    """Random sheets and the layers' gates, with a barrier after everything that runs together."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(width)
    for pairs in [*layers, []]:
        for _ in range(2):
            for qubit in range(width):
                circuit.rz(rng.uniform(-7, 7), qubit)
                pulse = rng.choice(["sx", "sx", "sx", "x", "rx" if gate == "rzz" else "id"])
                getattr(circuit, pulse)(*[rng.uniform(-3, 3)] * (pulse == "rx"), qubit)
            circuit.barrier()
        for pair in pairs:
            getattr(circuit, gate)(*[rng.uniform(-3, 3)] * (gate == "rzz"), *pair)
        circuit.barrier()
    return circuit


class Lindblad:
    """The documented model as dense matrices, for circuits from ``layered``."""

    def __init__(self, device, offsets=None):
        self.device = device
        self.values = device.values
        self.width = device.num_qubits
        self.offsets = np.zeros(self.width) if offsets is None else offsets

    def pauli(self, label, *qubits):
        return SparsePauliOp.from_sparse_list([(label, qubits, 1)], self.width).to_matrix()

    def excited(self, qubit):
        return (self.pauli("I", qubit) - self.pauli("Z", qubit)) / 2

    def x_drive(self, qubit, angle):
        tilt = self.values["axis_tilt"][qubit]
        axis = np.cos(tilt) * self.pauli("X", qubit) + np.sin(tilt) * self.pauli("Z", qubit)
        return angle / 2 * axis

    def drives(self, name, qubits, params):
        """``(start, stop, generator)`` for a gate that starts at time 0."""
        values, a = self.values, qubits[0]
        end = self.device.target[name][qubits].duration
        sx = self.x_drive(qubits[-1], np.pi / 2 + values["sx_angle"][qubits[-1]])
        x = self.x_drive(a, np.pi + values["x_angle"][a])
        if name == "rx":
            gain = 1 + values["sx_angle"][a] / (np.pi / 2)
            return [(0, end, self.x_drive(a, params[0] * gain))]
        if len(qubits) == 1:
            return [(0, end, {"sx": sx, "x": x, "id": 0 * x}[name])]
        gain = 1 + values["gate_angle"][tuple(sorted(qubits))] / (np.pi / 2)
        if name == "cz":
            return [(0, end, -gain * np.pi * self.excited(a) @ self.excited(qubits[1]))]
        if name == "rzz":
            return [(0, end, gain * params[0] / 2 * self.pauli("ZZ", *qubits))]
        pulse = self.device.target["sx"][a,].duration
        start = pulse if name == "cx" else 0
        middle = (start + end) / 2
        zx = gain * np.pi / 8 * self.pauli("ZX", *qubits)
        return [
            *([(0, pulse, x + sx)] if name == "cx" else []),
            (start, middle - pulse / 2, zx),
            (middle - pulse / 2, middle + pulse / 2, x),
            (middle + pulse / 2, end, -zx),
        ]

    def static(self, running):
        values = self.values
        hertz = sum(
            (values["detuning"][q] + self.offsets[q]) * self.excited(q) for q in range(self.width)
        )
        for (a, b), zz in values["zz"].items():
            on = any(len({a, b} & set(gate)) == 1 for gate in running)
            hertz = hertz + (zz + on * values["gate_zz"][a, b]) * self.excited(a) @ self.excited(b)
        return 2 * np.pi * hertz

    def stretches(self, circuit):
        """The Hamiltonian times the duration, and the duration, of each stretch of time."""
        drives, running = [], []
        for item in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
            if item.name in ("rz", "cx"):
                angle = item.params[0] if item.params else np.pi / 2
                yield angle / 2 * self.pauli("Z", qubits[0]), 0.0
            if item.name == "delay":
                drives.append((0, item.params[0], 0))
            elif item.name == "barrier":
                for start, stop in pairwise(sorted({t for drive in drives for t in drive[:2]})):
                    driven = sum(g / (b - a) for a, b, g in drives if a <= start < b)
                    yield (driven + self.static(running)) * (stop - start), stop - start
                drives, running = [], []
            elif item.name != "rz":
                drives += self.drives(item.name, qubits, item.params)
                running += [qubits] * (len(qubits) == 2)

    def state(self, circuit):
        state = np.eye(2**self.width)[0]
        for generator, _ in self.stretches(circuit):
            state = expm(-1j * generator) @ state
        return state

    def probabilities(self, circuit):
        one = np.eye(2**self.width)
        dissipator = 0
        for qubit in range(self.width):
            lower = self.pauli("X", qubit) @ self.excited(qubit) / self.values["t1"][qubit] ** 0.5
            dephase = self.pauli("Z", qubit) / (2 * self.values["t_phi"][qubit]) ** 0.5
            for jump in (lower, dephase):
                rate = jump.conj().T @ jump
                dissipator += np.kron(jump, jump.conj())
                dissipator -= (np.kron(rate, one) + np.kron(one, rate.T)) / 2
        rho = np.outer(one[0], one[0]).ravel()
        for generator, seconds in self.stretches(circuit):
            commutator = np.kron(generator, one) - np.kron(one, generator.T)
            rho = expm(-1j * commutator + seconds * dissipator) @ rho
        return rho.reshape(one.shape).diagonal().real


def final_state(device, circuit):
    """The kernel's own state, which shows errors far below what shots could."""
    qubits = list(range(circuit.num_qubits))
    schedule = schedule_circuit(circuit.measure_all(inplace=False), device._calibration)
    steps, gates = build_steps(schedule, qubits, device._calibration, device.values)
    noise = build_noise(
        qubits, steps.node_seconds, gates, values=device.values, drift=Drift(0, 0), times=np.ones(1)
    )
    work = Workspace.for_sites(len(qubits))
    run_shots(steps, noise, np.zeros((1, 1)), np.zeros((1, 1), int), work, np.random.default_rng(0))
    return (work.state[:, 0, 0] + 1j * work.state[:, 1, 0]).astype(complex)


def distance(ours, exact):
    """Between the amplitudes' sizes, since the kernel leaves out the last Z rotations."""
    return np.linalg.norm(abs(ours) / np.linalg.norm(ours) - abs(exact))


@pytest.mark.parametrize("gate", ["cz", "rzz", "ecr", "cx"])
def test_without_noise_the_gates_are_qiskits(gate):
    circuit = layered(gate, 4, [[(0, 1), (2, 3)], [(2, 1)], [(0, 2)]] * 2)
    device = make(gate, BRANCH, **only())
    assert distance(final_state(device, circuit), Statevector(circuit).data) < 1e-5
    assert agrees(counts(device, circuit, 50_000), Statevector(circuit).probabilities())


@pytest.mark.parametrize("gate", ["cz", "rzz", "ecr", "cx"])
@pytest.mark.parametrize("effect", ["pulse_errors", "gate_angle", "detuning", "zz", "gate_zz"])
def test_coherent_effects_are_right_to_a_hundredth_of_their_size(gate, effect):
    circuit = layered(gate, 4, [[(0, 1), (2, 3)], [(2, 1)], [(0, 2)]] * 2)
    for scale in (1, 5):
        device = make(gate, BRANCH, **only(**{effect: scale}))
        exact = Lindblad(device).state(circuit)
        size = distance(exact, Statevector(circuit).data)
        assert size > 1e-3
        assert distance(final_state(device, circuit), exact) < 0.01 * size


@pytest.mark.parametrize(("gate", "decay"), [("cz", 30), ("rzz", 30), ("ecr", 10), ("cx", 10)])
def test_shots_follow_the_lindblad_equation(gate, decay):
    circuit = layered(gate, 3, [[(0, 1)], [(2, 1)]] * 3)
    coherent = dict.fromkeys(["pulse_errors", "gate_angle", "detuning", "zz", "gate_zz"], 5)
    device = make(gate, BRANCH[:2], **only(relaxation=decay, dephasing=decay, **coherent))
    observed = counts(device, circuit, 400_000)
    assert agrees(observed, Lindblad(device).probabilities(circuit))
    for effect in ("relaxation", "dephasing"):
        assert not agrees(observed, Lindblad(device.scaled(**{effect: 0.7})).probabilities(circuit))


def test_a_neighbour_that_decays_during_a_long_delay_dephases_a_qubit():
    device = make("ecr", 2, **only(relaxation=10, zz=0.3, detuning=1))
    circuit = QuantumCircuit(2)
    circuit.sx(0)
    circuit.x(1)
    circuit.barrier()
    circuit.delay(40e-6, 0, unit="s")
    circuit.barrier()
    circuit.sx(0)
    circuit.barrier()
    assert agrees(counts(device, circuit, 300_000), Lindblad(device).probabilities(circuit))


def test_each_shot_has_its_own_detuning():
    device = make("cz", 2, **only(detuning_noise=80))
    circuit = layered("cz", 2, [[(0, 1)]] * 4)
    points, weights = np.polynomial.hermite_e.hermegauss(7)
    rms = np.array(list(device.values["detuning_noise"].values()))
    expected = sum(
        weights[i] * weights[j] * abs(Lindblad(device, rms * points[[i, j]]).state(circuit)) ** 2
        for i, j in product(range(7), repeat=2)
    ) / (2 * np.pi)
    observed = counts(device, circuit, 200_000)
    assert agrees(observed, expected)
    assert not agrees(observed, Statevector(circuit).probabilities())


def test_shots_are_independent():
    device = make("cz", 1, **only(detuning_noise=100, dephasing=3))
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    circuit.delay(20, 0, unit="us")
    circuit.sx(0)
    circuit.measure_all()
    result = LocalSampler(device, 1).run([(circuit, np.empty((300, 0)))], shots=320).result()
    signs = 1 - 2.0 * result[0].data.meas.array.ravel()
    for lag in (1, 2, 15, 16, 32, 320):
        assert abs(np.mean(signs[lag:] * signs[:-lag])) < 4.5 / len(signs) ** 0.5


def aer_probabilities(circuit, model):
    circuit = circuit.copy()
    circuit.save_probabilities()
    simulator = AerSimulator(method="density_matrix", noise_model=model)
    return simulator.run(circuit).result().data()["probabilities"]


@pytest.mark.parametrize("gate", ["cz", "ecr"])
def test_stochastic_gate_errors_match_aer(gate):
    device = make(gate, BRANCH, **only(gate_noise=25))
    circuit = layered(gate, 4, [[(0, 1), (2, 3)], [(2, 1)], [(0, 2)]])
    model = NoiseModel()
    for name in ("sx", "x", gate):
        for where, reported in device.target[name].items():
            strength = reported.error / (1 - 0.5 ** len(where))
            model.add_quantum_error(depolarizing_error(strength, len(where)), name, where)
    observed = counts(device, circuit, 400_000)
    assert agrees(observed, aer_probabilities(circuit, model))
    assert not agrees(observed, Statevector(circuit).probabilities())


def test_idle_relaxation_and_dephasing_match_aer():
    device = make("cz", 3, **only(relaxation=1, dephasing=1))
    sheet = QuantumCircuit(3)
    for qubit in range(3):
        sheet.rx(0.9 + 0.6 * qubit, qubit)
    sheet.cz(0, 1)
    sheet.barrier()
    ours = sheet.copy()
    aers = sheet.copy()
    ours.delay(60, unit="us")
    for qubit, reported in enumerate(device.target.qubit_properties):
        aers.append(thermal_relaxation_error(reported.t1, reported.t2, 60e-6), [qubit])
    observed = counts(device, ours.compose(sheet), 100_000)
    assert agrees(observed, aer_probabilities(aers.compose(sheet), None))


def test_preparation_and_readout_errors_match_aer():
    device = make("cz", 3, **only(spam=5))
    values = device.values
    circuit = layered("cz", 3, [[(0, 1)]])
    prepared = QuantumCircuit(3)
    model = NoiseModel()
    for qubit in range(3):
        prepared.append(depolarizing_error(2 * values["preparation_error"][qubit], 1), [qubit])
        up, down = values["readout_error_0"][qubit], values["readout_error_1"][qubit]
        model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    prepared.compose(circuit, inplace=True)
    prepared.measure_all()
    simulator = AerSimulator(method="density_matrix", noise_model=model, seed_simulator=2)
    theirs = simulator.run(prepared, shots=200_000).result().get_counts().int_outcomes()
    theirs = np.array([theirs.get(outcome, 0) for outcome in range(8)])
    ours = counts(device, circuit, 200_000)
    assert chi2.sf(((ours - theirs) ** 2 / (ours + theirs)).sum(), 7) > 1e-5


def test_an_excited_neighbour_shifts_a_readout_error_even_if_it_is_not_read():
    device = make("cz", 4, **only(readout_correlation=100))
    shift = device.values["readout_shift"]
    circuit = QuantumCircuit(4, 2)
    circuit.x([0, 2])
    circuit.measure([1, 3], [0, 1])
    first, second = shift[1, 0] + shift[1, 2], shift[3, 2]
    assert agrees(
        counts(device, circuit, 100_000), np.kron([1 - second, second], [1 - first, first])
    )


def test_a_leaked_qubit_reads_one_until_it_seeps_back():
    leak, gates, wait = 0.02, 30, 20e-6
    device = make("cz", 2, **only()).with_values(
        leakage={(1, 0): leak}, seepage_time={0: np.inf, 1: 10e-6}
    )
    circuit = QuantumCircuit(2)
    circuit.x([0, 1])
    for _ in range(gates):
        circuit.cz(0, 1)
    circuit.delay(wait, unit="s")
    circuit.x([0, 1])  # brings back all but the leaked
    duration = device.target["cz"][0, 1].duration
    stays = 1 - (1 - leak / 2) ** gates
    seeps = 0
    for _ in range(gates):
        seeps = (seeps * np.exp(-duration / 10e-6)) * (1 - leak / 2) + leak / 2
    seeps *= np.exp(-wait / 10e-6)
    assert agrees(counts(device, circuit, 50_000), np.kron([1 - seeps, seeps], [1 - stays, stays]))


def test_a_leaked_qubit_spoils_its_gates():
    device = make("cx", 3, **only()).with_values(
        leakage={(0, 1): 0.6}, seepage_time=dict.fromkeys(range(3), np.inf)
    )
    # If qubit 1 has leaked, its partner gets the two gates' own sx, but no cross-resonance.
    circuit = QuantumCircuit(3, 1)
    circuit.cx(0, 1)
    circuit.barrier()
    circuit.cx(1, 2)
    circuit.cx(1, 2)
    circuit.measure(2, 0)
    assert agrees(counts(device, circuit, 50_000), [0.7, 0.3])
