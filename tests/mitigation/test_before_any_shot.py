"""What would spoil a value is said before any shot, and by a dry run too."""

import warnings

import numpy as np
import pytest
from mitigation.changing_device import Changing, exact
from qiskit import QuantumCircuit, generate_preset_pass_manager, qasm2
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_tn_noise import TEM, TEMEstimator, TNNoiseError, TNNoiseWarning
from qiskit_tn_noise.execution.local import LocalSampler
from qiskit_tn_noise.simulation import (
    ProfileSimulator,
    TransmonSimulator,
    brickwork_layers,
    realistic_noise,
)
from qiskit_tn_noise.transpiler import cutting, reading


class Closed:
    """A sampler that takes no job, so that a run ends where its submission begins."""

    def run(self, pubs, *, shots=None):
        raise RuntimeError("It is closed.")


def warnings_of(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call(*arguments, **options)
        except TNNoiseError as refusal:
            assert "It is closed" in str(refusal)
    return [str(own.message) for own in caught if own.category is TNNoiseWarning]


def bell_with_a_z(measure, barrier=False):
    """Its XX is -1."""
    circuit = QuantumCircuit(2, 2 * (measure == "measure"))
    circuit.h(0)
    circuit.cx(0, 1)
    if barrier:
        circuit.barrier()
    circuit.z(1)
    if measure == "measure":
        circuit.measure([0, 1], [0, 1])
    elif measure == "measure_all":
        circuit.measure_all()
    return circuit


def transpiled(circuit, backend):
    return generate_preset_pass_manager(2, backend, seed_transpiler=1).run(circuit)


@pytest.mark.parametrize("barrier", [False, True])
@pytest.mark.parametrize("way", ["device", "no layout", "OpenQASM 2"])
def test_gates_that_a_transpiler_dropped_are_warned_of(way, barrier):
    backend = AerSimulator() if way == "no layout" else FakeManilaV2()
    isa = transpiled(bell_with_a_z("measure", barrier), backend)
    x, z = (SparsePauliOp(label).apply_layout(isa.layout) for label in ("XX", "ZZ"))
    if way == "OpenQASM 2":
        isa = qasm2.loads(qasm2.dumps(isa), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)
    assert exact(isa.remove_final_measurements(inplace=False), x) == pytest.approx(1)
    estimator = TEMEstimator(backend)
    (said,) = warnings_of(estimator.dry_run, [(isa, x)])
    assert "remove_final_measurements" in said
    assert not warnings_of(estimator.dry_run, [(isa, z)])


def test_the_result_and_tem_say_it_too():
    noise = realistic_noise(brickwork_layers(2), seed=1)
    circuit = transpiled(bell_with_a_z("measure"), AerSimulator())
    with pytest.warns(TNNoiseWarning, match="remove_final") as said:
        (result,) = TEMEstimator(ProfileSimulator(noise), noise).run([(circuit, "XX")]).result()
    assert len(said) == 1 and "remove_final" in repr(result)
    for call in (TEM(circuit, noise).pubs, TEM(circuit, noise).dry_run):
        assert "remove_final" in warnings_of(call, "XX")[0]
    counts = {"00": 50, "11": 50}
    assert "remove_final" in warnings_of(TEM(circuit, noise).mitigate, counts, "XX", basis="XX")[0]


@pytest.mark.parametrize(
    ("measure", "is_transpiled"), [("measure", False), ("measure_all", True), (None, True)]
)
def test_circuits_that_lost_no_gate_are_not(measure, is_transpiled):
    circuit = bell_with_a_z(measure)
    circuit = transpiled(circuit, AerSimulator()) if is_transpiled else circuit
    assert exact(circuit.remove_final_measurements(inplace=False), "XX") == pytest.approx(-1)
    assert not warnings_of(TEMEstimator(AerSimulator()).dry_run, [(circuit, "XX")])


def scrambling(width, depth):
    rng, circuit = np.random.default_rng(1), QuantumCircuit(width)
    for step in range(depth):
        for qubit in range(width):
            circuit.u(*rng.uniform(0, 2 * np.pi, 3), qubit)
        for qubit in range(step % 2, width - 1, 2):
            circuit.cx(qubit, qubit + 1)
    return circuit


@pytest.mark.parametrize("doubt", ["did not settle", "assembled", "not measured", "hours ago"])
def test_a_dry_run_gives_the_warnings_of_a_run(doubt):
    noise = realistic_noise([*brickwork_layers(5), QuantumCircuit(5)], seed=1)
    circuit, options = scrambling(5, 12), {}
    if doubt == "did not settle":
        options = {"method": "mps", "max_bond": 2}
    elif doubt == "assembled":
        circuit.barrier()
        circuit.cx(0, 1)
    elif doubt == "not measured":
        options = {"twirl": False, "max_bases": 0}
    backend = FakeManilaV2()
    estimator = TEMEstimator(backend, noise, sampler=Closed(), max_shots=1e12, **options)
    if doubt == "hours ago":
        noise.metadata["time"] = "2020-01-01T00:00:00+00:00"
    pubs = [(circuit, "IIZII", None, 0.0025)]
    dry = warnings_of(estimator.dry_run, pubs)
    assert any(doubt in text for text in dry)
    assert warnings_of(estimator.run, pubs) == dry
    tem = TEM(circuit, noise, **options)
    assert warnings_of(tem.dry_run, "IIZII", precision=0.0025) == warnings_of(
        tem.pubs, "IIZII", precision=0.0025
    )


def rzz_step(angle):
    circuit = QuantumCircuit(2)
    for _ in range(3):
        circuit.sx([0, 1])
        circuit.rzz(angle, 0, 1)
    return circuit


@pytest.mark.parametrize("track_drift", [True, False])
def test_a_loop_of_new_angles_stays_level_and_is_replayed(tmp_path, track_drift):
    device = Changing(TransmonSimulator.heron_like(2, seed=1, fractional=True))
    angles = [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.6]

    def loop():
        options = {"sampler": device, "folder": tmp_path, "track_drift": track_drift, "seed": 1}
        estimator = TEMEstimator(device.backend, **options)
        return [estimator.run([(rzz_step(a), "ZI")], precision=0.03).result()[0] for a in angles]

    results = loop()
    for angle, result in zip(angles, results, strict=True):
        assert abs(result.data.evs - exact(rzz_step(angle), "ZI")) < 3.5 * result.data.stds
    assert [len(result.noise.layers) for result in results] == [1, 2] + [3] * 6
    sizes = [(tmp_path / f"call-{k}" / "noise.npz").stat().st_size for k in (2, 6)]
    assert sizes[1] < 1.05 * sizes[0]
    # The last angle was met two steps before, and is still known.
    spent = [result.metadata["learning_shots"] for result in results]
    assert spent[-1] < spent[-2] / 2
    assert [own.data.evs for own in loop()] == [own.data.evs for own in results]
    (tmp_path / "call-5" / "noise.npz").unlink()
    assert loop()[5].data.evs == pytest.approx(results[5].data.evs)
    assert len(device.jobs) == len(angles)


def test_a_call_on_known_layers_reads_and_cuts_its_circuit_once(monkeypatch):
    circuit = rzz_step(0.4)
    circuit.rz(Parameter("angle"), 0)
    estimator = TEMEstimator(TransmonSimulator.heron_like(2, seed=1, fractional=True), seed=1)
    estimator.run([(circuit, "ZI", [0.1])], precision=0.05).result()
    calls = []
    runs, flat = cutting._runs, reading.FlatCircuit
    monkeypatch.setattr(cutting, "_runs", lambda *parts: calls.append("cut") or runs(*parts))
    monkeypatch.setattr(
        reading, "FlatCircuit", lambda *parts: calls.append(len(parts[0])) or flat(*parts)
    )
    estimator.run([(circuit, "ZI", [0.2]), (circuit, "IX", [0.3])], precision=0.05).result()
    assert calls.count("cut") == calls.count(len(circuit)) == 1


def test_a_simulation_in_the_background_hides_no_warning(monkeypatch):
    filters, build = [], NoiseModel.from_backend

    def watched(*arguments, **options):
        filters.append(list(warnings.filters))
        return build(*arguments, **options)

    monkeypatch.setattr(NoiseModel, "from_backend", watched)
    circuit = QuantumCircuit(1)
    circuit.measure_all()
    LocalSampler(FakeManilaV2()).run([circuit]).result()
    assert filters == [warnings.filters]
