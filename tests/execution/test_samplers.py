"""The default sampler has the backend's statistics, and other samplers are checked."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from execution.running import run_pubs
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import random_unitary
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, pauli_error
from qiskit_ibm_runtime.executor_sampler import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2, FakeManilaV2
from reference import brick_layer
from scipy.stats import chi2_contingency

from qiskit_tn_noise import Channel, NoiseProfile, TNNoiseError, TNNoiseWarning
from qiskit_tn_noise.execution import resolve
from qiskit_tn_noise.execution.provenance import check_provenance, provenance
from qiskit_tn_noise.execution.splitting import Workload
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.transpiler import Template

HADAMARD = np.array([[1, 1], [1, -1]]) / 2**0.5


def sample(backend, pubs, seed=0, sampler=None):
    return run_pubs(pubs, *resolve(backend, sampler, seed))


def damped_aer():
    model = NoiseModel()
    for qubit in range(8):
        model.add_quantum_error(amplitude_damping_error(0.002 * (qubit + 1)), "sx", [qubit])
        model.add_readout_error([[0.99, 0.01], [0.02 * qubit, 1 - 0.02 * qubit]], [qubit])
        flips = pauli_error([("IX", 0.003 * qubit), ("II", 1 - 0.003 * qubit)])
        model.add_quantum_error(flips, "cx", [qubit + 1, qubit])
    return AerSimulator(noise_model=model)


@pytest.mark.parametrize(
    ("make", "chain"),
    [
        (FakeGuadalupeV2, [10, 7, 4, 1, 2]),
        (lambda: GenericBackendV2(6, seed=1), [4, 1, 3, 0, 5]),
        (damped_aer, [7, 6, 5, 4, 3]),
    ],
)
@pytest.mark.parametrize("in_pairs", [True, False])
def test_default_sampler_agrees_with_the_backend_itself(make, chain, in_pairs):
    backend, width, rng = make(), len(chain), np.random.default_rng(0)
    waiting = brick_layer(width)
    waiting.delay(16000, width - 1)
    last = waiting if in_pairs else brick_layer(width, 1)
    template = Template([Layer(waiting)] * 4 + [Layer(last)] * 2, chain, backend)
    sheets = np.tile(np.eye(2, dtype=complex), (7, width, 1, 1))
    sheets[0] = [random_unitary(2, rng).data for _ in chain]
    sheets[-1] = sheets[0].conj().mT
    sheets[-1, 1] = sheets[-1, 1, ::-1].copy()
    if isinstance(backend, AerSimulator):
        backend.set_options(method="density_matrix")
    values = template.bind(sheets)
    (shots,) = sample(backend, [(template.circuit, values[None], 30_000)])
    ours = shots.histogram(range(width)[::-1])[0]
    bound = template.circuit.assign_parameters(values)
    counts = backend.run(bound, shots=30_000, seed_simulator=1).result().get_counts()
    table = np.array([ours, [counts.get(f"{k:0{width}b}", 0) for k in range(2**width)]])
    assert table[1].max() < 29_000
    assert chi2_contingency(table[:, table.sum(axis=0) > 20]).pvalue > 1e-3


@pytest.mark.parametrize(("method", "shots"), [("automatic", 400), ("statevector", 2200)])
def test_every_setting_has_its_own_random_numbers(method, shots):
    width = 3
    template = Template([], range(width))
    values = template.bind(np.broadcast_to(HADAMARD, (2, 1, width, 2, 2)))
    model = NoiseModel()
    model.add_quantum_error(amplitude_damping_error(0.1), "sx", [0])
    backend = AerSimulator(noise_model=model, method=method)
    pubs = [(template.circuit, values, shots)] * 2
    first, again, other = (
        np.concatenate([part.rows for part in sample(backend, pubs, seed)]) for seed in (5, 5, 6)
    )
    np.testing.assert_array_equal(first, again)
    streams = np.concatenate([first, other])[:, 0].reshape(8, shots)
    # No stretch of one stream may come back in another, even shifted.
    stretches = np.lib.stride_tricks.sliding_window_view(streams, 32, axis=1).reshape(-1, 32)
    assert len(np.unique(stretches, axis=0)) == len(stretches)


def test_a_seeded_statevector_sampler_does_not_repeat_itself():
    template = Template([], range(3))
    values = template.bind(np.broadcast_to(HADAMARD, (2, 1, 3, 2, 2)))
    (shots,) = sample(None, [(template.circuit, values, 50)], sampler=StatevectorSampler(seed=1))
    assert (shots.rows[:50] != shots.rows[50:]).any()


def test_wide_chains_run_on_plain_aer():
    backend = AerSimulator()
    backend.set_max_qubits(70)
    template = Template([Layer(brick_layer(70))], range(70), backend)
    sheets = np.tile(np.eye(2), (1, 2, 70, 1, 1))
    sheets[0, 0, 66] = [[0, 1], [1, 0]]
    (shots,) = sample(backend, [(template.circuit, template.bind(sheets), 3)])
    assert np.flatnonzero(np.unpackbits(shots.rows[0], bitorder="little")).tolist() == [66, 67]


class Wrapper(BaseSamplerV2):
    def __init__(self, inner):
        self.inner = inner

    def run(self, pubs, *, shots=None):
        return self.inner.run(pubs, shots=shots)


@pytest.mark.parametrize(
    ("group", "name", "value"),
    [
        ("twirling", "enable_gates", True),
        ("twirling", "enable_measure", True),
        ("dynamical_decoupling", "enable", True),
        ("execution", "init_qubits", False),
        ("execution", "meas_type", "kerneled"),
    ],
)
def test_samplers_that_change_the_circuits_are_refused(group, name, value):
    backend = FakeManilaV2()
    sampler = SamplerV2(backend)
    assert resolve(None, Wrapper(sampler))[0] is backend
    setattr(getattr(sampler.options, group), name, value)
    for given in (sampler, Wrapper(sampler)):
        with pytest.raises(TNNoiseError, match=f"{group}.{name}"):
            resolve(backend, given)


def split_jobs(pubs, backend):
    return Workload(pubs, backend).split().jobs


def test_jobs_keep_to_the_limits():
    backend = FakeManilaV2()
    circuit = Template([], [0], backend).circuit
    pubs = [
        (circuit, np.zeros((count, 3)), shots)
        for count, shots in [(7000, 1000), (5, 10), (7000, 1000)]
    ]
    assert split_jobs(pubs, backend) == [
        [(0, 0, 7000), (2, 0, 3000)],
        [(1, 0, 5)],
        [(2, 3000, 7000)],
    ]
    with pytest.raises(TNNoiseError, match="do not fit into a job"):
        split_jobs([(circuit, np.zeros((1, 3)), 10**7 + 1)], backend)
    slow = QuantumCircuit(1)
    slow.delay(10, unit="ms")
    pubs = [(Template([Layer(slow)], [0], backend).circuit, np.zeros((2000, 6)), 1000)]
    assert len(split_jobs(pubs, backend)) == 3
    assert Workload(pubs, backend).price().seconds == pytest.approx(2e6 * 10.262e-3 + 12, rel=1e-4)


def test_profiles_belong_to_one_backend_and_one_calibration(recwarn):
    backend = FakeManilaV2()
    profile = NoiseProfile(
        brick_layer(2), Channel.from_local(2, []), metadata=provenance([], [0, 1], backend, None)
    )
    check_provenance(profile, FakeManilaV2())
    assert not [w for w in recwarn if w.category is TNNoiseWarning]
    with pytest.raises(TNNoiseError, match="'fake_manila', not on 'fake_guadalupe'"):
        check_provenance(profile, FakeGuadalupeV2())
    backend.target.update_instruction_properties("cx", (0, 1), InstructionProperties(3e-7, 0.02))
    with pytest.warns(TNNoiseWarning, match="calibrated since"):
        check_provenance(profile, backend)
    profile.metadata["time"] = (datetime.now(UTC) - timedelta(days=3)).isoformat()
    with pytest.warns(TNNoiseWarning, match="72 hours ago"):
        check_provenance(profile, FakeManilaV2())
    profile.metadata = provenance([], [0, 1], AerSimulator(method="density_matrix"), None)
    check_provenance(profile, AerSimulator())
