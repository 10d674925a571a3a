"""The transmon simulator as a backend: its devices, its clock, its samplers and its refusals."""

import pickle

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

from qiskit_tn_noise import (
    TEMEstimator,
    TNNoiseError,
    TNNoiseWarning,
    learn_noise,
    transpile_to_chain,
)
from qiskit_tn_noise.execution.local import LocalSampler
from qiskit_tn_noise.simulation import TransmonSimulator
from qiskit_tn_noise.simulation.transmon.drift import Drift
from qiskit_tn_noise.simulation.transmon.values import EFFECTS, OFF_BY_DEFAULT

heron_like = TransmonSimulator.heron_like
eagle_like = TransmonSimulator.eagle_like


def only(**scales):
    return dict.fromkeys(TransmonSimulator.EFFECTS, 0) | scales


def ones(device, pubs, shots):
    """For each PUB, whether a shot read anything but zeros: ``(*shape, shots)``."""
    results = LocalSampler(device, seed=1).run(pubs, shots=shots).result()
    return [result.join_data().array.any(axis=-1) for result in results]


def near(observed, probability):
    """Whether a share of shots is within 4.5 standard deviations of a probability."""
    spread = (probability * (1 - probability) / observed.size) ** 0.5
    return abs(observed.mean() - probability) <= 4.5 * spread + 1e-9


def waiting(seconds):
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(seconds, 0, unit="s")
    circuit.measure_all()
    return circuit


@pytest.mark.parametrize("effect", [name for name in EFFECTS if name not in OFF_BY_DEFAULT])
def test_a_scale_changes_its_own_values_and_no_others(effect):
    usual = heron_like(4, seed=7).values
    for name, places in heron_like(4, seed=7, fractional=True, **{effect: 5}).values.items():
        factor = 1 if name not in EFFECTS[effect] else 0.2 if name in ("t1", "t_phi") else 5
        assert places == pytest.approx({place: factor * v for place, v in usual[name].items()})


def test_presets_have_the_sizes_of_real_devices():
    for make, gate, error, zz in ((heron_like, "cz", 3e-3, 4e3), (eagle_like, "ecr", 7.5e-3, 55e3)):
        device = make(400, seed=2)
        values = {name: np.array([*places.values()]) for name, places in device.values.items()}
        assert values["sx_angle"].std() == pytest.approx(0.008, rel=0.15)
        assert np.median(values["zz"]) == pytest.approx(zz, rel=0.1)
        assert np.median(values["leakage"]) == pytest.approx(4e-4, rel=0.1)
        errors = [reported.error for reported in device.target[gate].values()]
        assert np.median(errors) == pytest.approx(error, rel=0.1)
        assert len(set(values["t1"])) == 400


@pytest.mark.parametrize(("make", "gate"), [(heron_like, "cz"), (eagle_like, "ecr")])
def test_a_gate_fails_as_often_as_its_target_says(make, gate):
    """The mean fidelity over a complete set of unbiased bases is the average gate fidelity."""
    effects = only(relaxation=3, dephasing=3, gate_noise=3, gate_angle=3)
    device = make(2, seed=5, **effects).with_values(pulse_noise={0: 0, 1: 0})
    manager = generate_preset_pass_manager(1, device, initial_layout=[0, 1])
    failures = []
    for repeats in (0, 2):
        circuits = []
        for preparation in unbiased_states():
            circuit = manager.run(preparation)
            circuit.barrier()
            for _ in range(repeats):
                getattr(circuit, gate)(0, 1)
            circuit.barrier()
            circuit.compose(manager.run(preparation.inverse()), inplace=True)
            circuits.append(circuit.measure_all(inplace=False))
        failures.append(np.mean(ones(device, circuits, 40_000)))
    # The coherent part adds up differently over two gates, and is under a tenth of the whole.
    assert (failures[1] - failures[0]) / 2 == pytest.approx(device.target[gate][0, 1].error, 0.12)


def unbiased_states():
    """Circuits for the 20 states of five mutually unbiased bases."""
    for bits in range(4):
        for phases, entangled in ((None, 0), ((), 0), ((0, 1), 0), ((0,), 1), ((1,), 1)):
            circuit = QuantumCircuit(2)
            for qubit in range(2):
                if bits >> qubit & 1:
                    circuit.x(qubit)
                if phases is not None:
                    circuit.h(qubit)
                    circuit.p(np.pi / 2 * (qubit in phases), qubit)
            if entangled:
                circuit.cz(0, 1)
            yield circuit


def test_a_large_backend_lends_its_reported_values():
    backend = FakeSherbrooke()
    device = TransmonSimulator.from_backend(backend, seed=1)
    ratios = [device.target["ecr"][at].error / p.error for at, p in backend.target["ecr"].items()]
    # A few reported errors are below what the reported lifetimes allow.
    assert min(ratios) == pytest.approx(1) and np.median(ratios) == pytest.approx(1)
    for pair, reported in backend.target["ecr"].items():
        assert device.target["ecr"][pair].duration == reported.duration
    assert device.values["t1"][100] == backend.properties().t1(100)
    general = {entry.name: entry.value for entry in backend.properties().general}
    assert device.values["zz"][100, 101] == pytest.approx(1e9 * general["zz_100101"])
    circuit = QuantumCircuit(127, 1)
    circuit.delay(800, range(127))
    circuit.measure(100, 0)
    misread = backend.properties().qubit_property(100)["prob_meas1_prep0"][0]
    assert near(ones(device, [circuit], 50_000)[0], misread)


@pytest.mark.parametrize("scheduling", [None, "alap", "asap"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: heron_like(CouplingMap.from_grid(2, 3), fractional=True, **only()),
        lambda: eagle_like([(1, 0), (1, 2), (3, 1), (3, 4)], **only()),
        lambda: TransmonSimulator.from_backend(GenericBackendV2(5, seed=1), **only()),
    ],
)
def test_transpiled_circuits_give_counts_and_memory_by_register(make, scheduling):
    device = make()
    circuit = QuantumCircuit(QuantumRegister(4), ClassicalRegister(1), ClassicalRegister(3))
    circuit.h(0)
    circuit.cx(0, 3)
    circuit.x(1)
    circuit.measure(range(4), range(4))
    manager = generate_preset_pass_manager(2, device, scheduling_method=scheduling)
    result = device.run(manager.run(circuit), shots=200, memory=True).result()
    assert set(result.get_counts()) == set(result.get_memory()) == {"001 0", "101 1"}
    assert len(result.get_memory()) == 200


def test_gates_run_as_late_as_they_can_unless_a_barrier_holds_them():
    device = heron_like(2, seed=1, **only(relaxation=1))
    lifetime = device.values["t1"][0]
    for held, survival in ((False, 1), (True, np.exp(-1))):
        circuit = QuantumCircuit(2, 1)
        circuit.x(0)
        if held:
            circuit.barrier()
        circuit.delay(lifetime, 1, unit="s")
        circuit.barrier()
        circuit.measure(0, 0)
        assert ones(device, [circuit], 20_000)[0].mean() == pytest.approx(survival, abs=0.015)


@pytest.mark.parametrize(
    "sampler",
    [
        LocalSampler,
        lambda device: BackendSamplerV2(backend=device),
        AerSampler.from_backend,
        SamplerV2,
    ],
)
def test_every_sampler_meets_errors_that_the_target_does_not_report(sampler):
    device = heron_like(1, **only()).with_values(sx_angle={0: 0.3})
    angle = Parameter("angle")
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    circuit.rz(2 * angle + 1, 0)
    circuit.sx(0)
    circuit.measure_all()
    angles = np.array([[-0.5], [0.2], [4.0]])
    bits = sampler(device).run([(circuit, angles)], shots=20_000).result()[0].data.meas.array
    for (value,), observed in zip(angles, bits, strict=True):
        assert near(observed, (np.cos(0.3) * np.cos(value + 0.5)) ** 2)


def test_swept_fractional_gates_take_any_angle():
    device = heron_like(2, fractional=True, **only())
    a, b = Parameter("a"), Parameter("b")
    circuit = QuantumCircuit(2)
    circuit.rx(b, 0)
    circuit.sx(1)
    circuit.rzz(a, 1, 0)
    circuit.rx(a * b, 1)
    circuit.sx(0)
    values = np.random.default_rng(0).uniform(-9, 9, (6, 2))
    observed = ones(device, [(circuit.measure_all(inplace=False), values)], 10_000)[0]
    for row, shots in zip(values, observed, strict=True):
        assert near(shots, 1 - Statevector(circuit.assign_parameters(row)).probabilities()[0])


def test_a_deep_circuit_keeps_its_precision():
    circuit = QuantumCircuit(2)
    for _ in range(2000):
        circuit.sx([0, 1])
    circuit.measure_all()
    assert not ones(heron_like(2, **only()), [circuit], 64)[0].any()


def test_a_changed_device_is_the_same_one_before_its_next_calibration():
    device = heron_like(3, seed=1)
    device.clock = 5
    before = device.values
    changed = device.with_values(t1={2: 1e-5}, zz={(1, 0): 3e4}).scaled(gate_noise=1.4)
    changed.set_options(shots=7)
    assert (changed.name, changed.target, changed.clock) == (device.name, device.target, 5)
    assert changed.values["t1"] == before["t1"] | {2: 1e-5}
    assert changed.values["zz"] == before["zz"] | {(0, 1): 3e4}
    assert changed.values["gate_noise"][0, 1] == 1.4 * before["gate_noise"][0, 1]
    device.values["t1"][0] = 0
    assert device.values == before == pickle.loads(pickle.dumps(device)).values
    assert device.options.shots == 1024


def test_drift_changes_t1_as_much_as_on_a_real_device():
    times = 500 + np.array([0.0, 180, 3600])
    logarithms = np.log([Drift(1, 1).factor("t1", qubit, times) for qubit in range(2000)])
    changes = (logarithms[:, 1:] - logarithms[:, :1]).std(axis=0)
    assert changes == pytest.approx([0.11, 0.17], rel=0.06)


def test_the_circuits_of_a_job_drift_together_shot_by_shot():
    device = heron_like(1, seed=1, **only(relaxation=1, drift=8))
    lifetime = device.values["t1"][0]
    device.clock = 1000
    shots = 60_000
    first, second = ones(device, [waiting(lifetime)] * 2, shots)
    assert device.clock - 1000 == pytest.approx(2 * shots * (lifetime + 251.6e-6), rel=1e-3)
    times = np.linspace(1000, device.clock, 600)
    survival = np.exp(-device._drift.factor("t1", 0, times)).reshape(6, -1).mean(axis=1)
    assert np.ptp(survival) > 0.05
    for observed in (first, second):
        assert all(map(near, observed.reshape(6, -1), survival))


def test_gate_errors_and_detunings_drift_too():
    device = heron_like(2, seed=1, **only(drift=4)).with_values(gate_noise={(0, 1): 0.05})
    gate = QuantumCircuit(2)
    gate.cz(0, 1)
    ramsey = QuantumCircuit(1)
    ramsey.sx(0)
    ramsey.delay(10, 0, unit="us")
    ramsey.rz(np.pi / 2, 0)
    ramsey.sx(0)
    for start in (2e3, 9e3, 3e4):
        device.clock = start
        circuits = [circuit.measure_all(inplace=False) for circuit in (gate, ramsey)]
        failed, flipped = ones(device, circuits, 20_000)
        times = np.linspace(start, device.clock, 500)
        assert near(failed, 0.05 * device._drift.factor("gate_noise", (0, 1), times).mean())
        seconds = 10e-6 + 4 / np.pi * 32e-9  # each pulse counts for 2 / pi of its length
        phases = 2 * np.pi * device._drift.detuning(0, times) * seconds
        assert near(flipped, np.mean(1 + np.sin(phases)) / 2)


def test_qubits_are_refused_only_if_too_many_are_joined():
    circuit = QuantumCircuit(40)
    circuit.x(range(0, 40, 2))
    circuit.cx(range(0, 40, 2), range(1, 40, 2))
    circuit.measure_all()
    device = eagle_like(40, gate="cx", **only())
    assert device.run(circuit, shots=20).result().get_counts() == {"1" * 40: 20}
    joined = device.with_values(zz=dict.fromkeys(device.values["zz"], 1e3))
    with pytest.raises(TNNoiseError, match="join 40 of"):
        LocalSampler(joined).run([circuit])
    assert joined.clock == device.clock


def test_a_ring_of_twelve_qubits_holds_a_ghz_state():
    device = heron_like(CouplingMap.from_ring(12), **only())
    circuit = QuantumCircuit(12)
    circuit.h(0)
    circuit.cx(range(11), range(1, 12))
    circuit.measure_all()
    isa = generate_preset_pass_manager(1, device).run(circuit)
    assert set(device.run(isa, shots=64).result().get_counts()) == {"0" * 12, "1" * 12}


@pytest.mark.filterwarnings("ignore::qiskit_tn_noise.TNNoiseWarning")
def test_noise_is_learned_and_mitigated_at_default_settings():
    device = heron_like(2, seed=1)
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    isa = transpile_to_chain(circuit, device)
    estimator = TEMEstimator(device, learn_noise([isa], device, seed=1), seed=1)
    observable = SparsePauliOp("XX").apply_layout(isa.layout)
    data = estimator.run([(isa, observable)], precision=0.004).result()[0].data
    assert abs(data.evs - 1) < 4 * data.stds < 0.03


def run(*instructions, **options):
    circuit = QuantumCircuit(4, 1)
    for name, *arguments in instructions:
        getattr(circuit, name)(*arguments)
    circuit.measure(0, 0)
    return eagle_like(3, seed=1).run(circuit, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: heron_like(0), "number of qubits"),
        (lambda: heron_like([(0, 0)]), "coupling must"),
        (lambda: heron_like("line"), "coupling must"),
        (lambda: heron_like(2, seed=-1), "seed must"),
        (lambda: heron_like(2, crosstalk=1), "no effect 'crosstalk'"),
        (lambda: heron_like(2, zz=-1), "zz must"),
        (lambda: heron_like(2, drift=np.nan), "drift must"),
        (lambda: eagle_like(2, gate="cz"), "gate must"),
        (lambda: TransmonSimulator.from_backend("ibm_fez"), "BackendV2"),
        (lambda: TransmonSimulator.from_backend(AerSimulator()), "must list the qubits"),
        (lambda: heron_like(2).with_values(t3={0: 1}), "no value 't3'"),
        (lambda: heron_like(2).with_values(t1={0: 0}), "positive time"),
        (lambda: heron_like(2).with_values(t1=1e-4), "use scaled"),
        (lambda: heron_like(3).with_values(zz={(0, 2): 1}), "no zz at"),
        (lambda: setattr(heron_like(2), "clock", "noon"), "clock must"),
        (lambda: run(("h", 0)), "no 'h' on"),
        (lambda: run(("ecr", 1, 0)), r"no 'ecr' on qubits \[1, 0\]"),
        (lambda: run(("reset", 0)), "resets"),
        (lambda: run(("x", 3)), "has 3"),
        (lambda: run(("measure", 0, 0), ("x", 0)), "after it is measured"),
        (lambda: run(("rz", np.nan, 0)), "angle of rz"),
        (lambda: run(("rz", Parameter("a"), 0)), "Bind the parameters"),
        (lambda: run(("delay", 100, 0, "s")), "time steps"),
        (lambda: run(shots=0), "shots must"),
        (lambda: run(meas_level=1), "bits only"),
        (lambda: run(noise_model=NoiseModel()), "no noise_model"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(TNNoiseError, match=message):
        call()


def test_an_unknown_option_draws_a_warning():
    with pytest.warns(TNNoiseWarning, match="rep_delay"):
        run(rep_delay=1e-3)
