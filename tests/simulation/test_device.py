"""The simulated device against density matrices from qiskit.quantum_info."""

import copy

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import DensityMatrix, SuperOp, random_unitary
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2
from reference import brick_layer, mixed_operations
from scipy.stats import chi2

from qiskit_tn_noise import SPAM, Channel, NoiseProfile, TNNoiseError, TNNoiseWarning
from qiskit_tn_noise.simulation import ProfileSimulator, brickwork_layers, choice, realistic_noise

SHOTS = 100_000


class Truth:
    """Strong noise on given layers, and the outcome distribution of any sequence of them."""

    def __init__(self, layers, physical_qubits=None):
        rng = np.random.default_rng(5)
        self.width = layers[0].num_qubits
        self.noise = [mixed_operations(self.width, rng, 12) for _ in layers]
        self.readout = rng.uniform(0.01, 0.12, (self.width, 2))
        self.preparation = rng.uniform(0.01, 0.08, self.width)
        self.profile = NoiseProfile(
            layers,
            [Channel.from_local(self.width, operations) for operations in self.noise],
            spam=SPAM.from_readout_errors(self.readout, self.preparation),
            physical_qubits=physical_qubits,
        )

    def probabilities(self, *stages):
        """A stage is a circuit, or the index of a layer whose noise acts."""
        state, confusion = np.eye(1), np.eye(1)
        for flip, (up, down) in zip(self.preparation, self.readout, strict=True):
            state = np.kron(np.diag([1 - flip, flip]), state)
            confusion = np.kron([[1 - up, down], [up, 1 - down]], confusion)
        state = DensityMatrix(state)
        for stage in stages:
            if isinstance(stage, int):
                for operation, qubits in self.noise[stage]:
                    state = state.evolve(SuperOp(operation), qubits)
            else:
                state = state.evolve(stage)
        return confusion @ state.probabilities()


def sheet(width, seed):
    circuit = QuantumCircuit(width)
    for site in range(width):
        circuit.unitary(random_unitary(2, seed=seed * width + site), site)
    return circuit


def joined(*parts, barriers=False):
    circuit = QuantumCircuit(parts[0].num_qubits)
    for index, part in enumerate(parts):
        if barriers and index:
            circuit.barrier()
        circuit.compose(part, inplace=True)
    circuit.measure_all()
    return circuit


def assert_drawn_from(counts, probabilities):
    seen = np.zeros(len(probabilities))
    for key, count in counts.items():
        seen[int(key, 2)] = count
    expected = probabilities * seen.sum()
    assert chi2.sf(((seen - expected) ** 2 / expected).sum(), len(seen) - 1) > 1e-5


def counts_of(backend, circuit, shots=SHOTS):
    return backend.run(circuit, shots=shots, seed_simulator=1).result().get_counts()


@pytest.mark.parametrize("engine", ["aer", "numpy"])
@pytest.mark.parametrize("dense", [True, False])
def test_brickwork_on_every_engine(engine, dense, monkeypatch):
    if not dense:
        monkeypatch.setattr(choice, "WIDEST_DENSE_STATE", 0)
    even, odd = brick_layer(4), brick_layer(4, 1, "ecr").reverse_bits()
    truth, (a, b, c) = Truth([even, odd]), [sheet(4, k) for k in range(3)]
    circuit = joined(a, even, b, odd, c, barriers=True)
    shots = 5000 if engine == "aer" and not dense else SHOTS
    counts = counts_of(ProfileSimulator(truth.profile, engine=engine), circuit, shots)
    assert_drawn_from(counts, truth.probabilities(a, even, 0, b, odd, 1, c))


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("gate", ["cx", "cz", "ecr"])
def test_preset_pass_managers_on_scattered_qubits(level, gate):
    even, odd = brickwork_layers(4, gate)
    qubits = [5, 2, 0, 3]
    truth, (a, b, c) = Truth([even, odd], qubits), [sheet(4, k) for k in range(3)]
    backend = ProfileSimulator(truth.profile)
    manager = generate_preset_pass_manager(level, backend, initial_layout=qubits)
    isa = manager.run(joined(a, even, b, odd, c, barriers=True))
    assert_drawn_from(counts_of(backend, isa), truth.probabilities(a, even, 0, b, odd, 1, c))


def test_without_barriers_gates_run_early_and_part_of_a_layer_gets_its_whole_channel():
    even, odd = brickwork_layers(4)
    truth, a, part = Truth([even, odd]), sheet(4, 0), QuantumCircuit(4)
    part.cx(2, 3)
    counts = counts_of(ProfileSimulator(truth.profile), joined(a, even, odd, part))
    assert_drawn_from(counts, truth.probabilities(a, even, 0, odd, 1, part, 0))


@pytest.mark.parametrize("barriers", [True, False])
def test_noise_follows_the_one_qubit_gates_of_a_layer(barriers):
    layer = QuantumCircuit(3)
    layer.cx(1, 0)
    layer.h(0)
    truth, a, b = Truth([layer]), sheet(3, 0), sheet(3, 1)
    last = b if barriers else QuantumCircuit(3)
    counts = counts_of(ProfileSimulator(truth.profile), joined(a, layer, last, barriers=barriers))
    assert_drawn_from(counts, truth.probabilities(a, layer, 0, last))


def test_idle_and_many_sheet_layers():
    idle, deep = QuantumCircuit(3), QuantumCircuit(3)
    deep.cx(0, 1)
    deep.t(1)
    deep.cz(1, 2)
    truth, (a, b, c) = Truth([idle, deep]), [sheet(3, k) for k in range(3)]
    counts = counts_of(ProfileSimulator(truth.profile), joined(a, idle, b, deep, c, barriers=True))
    assert_drawn_from(counts, truth.probabilities(a, 0, b, deep, 1, c))


@pytest.mark.parametrize("engine", ["aer", "numpy"])
def test_a_channel_that_is_not_made_of_bricks(engine):
    layer = brick_layer(3)
    truth, a, b = Truth([layer]), sheet(3, 0), sheet(3, 1)
    channel = Channel(3, mpo_tensors=truth.profile.channels[0].to_arrays())
    backend = ProfileSimulator(NoiseProfile(layer, channel, spam=truth.profile.spam), engine=engine)
    counts = counts_of(backend, joined(a, layer, b, barriers=True))
    assert_drawn_from(counts, truth.probabilities(a, layer, 0, b))


@pytest.mark.parametrize(
    "sampler",
    [lambda b: BackendSamplerV2(backend=b), SamplerV2.from_backend],
    ids=["qiskit", "aer"],
)
@pytest.mark.parametrize("swept_pair", [False, True])
def test_sweeps_keep_their_order(sampler, swept_pair):
    truth, x = Truth(brickwork_layers(2, RZZGate(0.4))), Parameter("x")
    body = sheet(2, 0)
    body.rz(x, 0)
    body.ry(2 * x + 1, 1)
    body.sx(0)
    body.rzz(x if swept_pair else 0.4, 0, 1)
    backend = copy.deepcopy(ProfileSimulator(truth.profile, seed_simulator=3))
    values = [0.3, 1.1, 2.0]
    bits = sampler(backend).run([(joined(body), values)], shots=20_000).result()[0].data.meas
    for index, value in enumerate(values):
        expected = truth.probabilities(body.assign_parameters([value]), 0)
        assert_drawn_from(bits.get_counts(index), expected)


def test_measurements_go_to_their_classical_bits():
    backend = ProfileSimulator(NoiseProfile(brick_layer(3), Channel.from_local(3, [])))
    circuit = QuantumCircuit(3, 20)
    circuit.x(2)
    circuit.measure([2, 0], [17, 1])
    assert counts_of(backend, circuit, 10) == {f"{1 << 17:020b}": 10}


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda c: c.cx(1, 2), "No layer"),
        (lambda c: c.cx(1, 0), "No layer"),
        (lambda c: c.cx(0, 2), "says nothing"),
        (lambda c: c.x(3), "says nothing"),
        (lambda c: (c.x(0), c.reset(0)), "reset"),
        (lambda c: (c.measure(0, 0), c.x(0)), "mid-circuit"),
        (lambda c: c.rz(Parameter("a"), 0), "unbound"),
    ],
)
def test_unknown_noise_is_refused(build, cause):
    circuit = QuantumCircuit(4, 1)
    build(circuit)
    with pytest.raises(TNNoiseError, match=cause):
        ProfileSimulator(realistic_noise(brick_layer(3), seed=0)).run(circuit)


def test_noise_that_cannot_be_applied_is_not_dropped_silently():
    profile = realistic_noise(brick_layer(2), seed=0)
    with pytest.raises(TNNoiseError, match="noise_model"):
        ProfileSimulator(profile).run(QuantumCircuit(2), noise_model=NoiseModel())
    profile.spam.povms[0, 0, :, 1] *= 0.9
    with pytest.warns(TNNoiseWarning, match="Z detector"):
        ProfileSimulator(profile)
