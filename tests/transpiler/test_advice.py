"""Refusals name the true cause, and following their advice works."""

import re
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.quantum_info import (
    PTM,
    Operator,
    Pauli,
    SparseObservable,
    SparsePauliOp,
    Statevector,
)
from qiskit.transpiler.passes import UnrollForLoops
from qiskit_aer import AerSimulator
from transpiler.test_cutting import checked_cut, fake, layers_for

from qiskit_tn_noise import (
    SPAM,
    TEM,
    Channel,
    LayerTomography,
    NoiseProfile,
    TEMEstimator,
    TNNoiseError,
    TNNoiseWarning,
    best_chain,
    learn_noise,
    transpile_to_chain,
)
from qiskit_tn_noise.simulation import ProfileSimulator, brickwork_layers, realistic_noise

NOISE = realistic_noise(brickwork_layers(2), seed=1)
BACKEND = ProfileSimulator(NOISE, engine="numpy", seed_simulator=1)
ANGLE = Parameter("t")


def pair(angle=0.6):
    circuit = QuantumCircuit(2)
    circuit.ry(angle, 0)
    circuit.cx(0, 1)
    return circuit


def estimate(*pub, precision=0.02):
    return TEMEstimator(BACKEND, NOISE, seed=1).run([pub], precision=precision).result()[0]


def assert_near(result, expected):
    assert np.all(abs(result.data.evs - expected) <= 4 * result.data.stds)
    assert np.all(result.data.stds < 0.05 * np.abs(expected).max())


@pytest.mark.parametrize(
    "zero",
    [
        SparsePauliOp("ZI", 0),
        SparsePauliOp(["XY", "XY"], [1, -1]),
        SparseObservable.zero(2),
        {"ZZ": 0},
    ],
)
def test_a_zero_observable_has_the_value_zero(zero):
    alone, listed = estimate(pair(), zero), estimate(pair(), ["IZ", zero])
    assert (alone.data.evs, alone.data.stds) == (0, 0)
    assert_near(listed, [np.cos(0.6), 0])


@pytest.mark.parametrize(
    ("observable", "factor"),
    [
        (SparsePauliOp("ZI", 1 + 1e-12j), 1),
        (SparsePauliOp(["ZI", "XY"], [1e4, 1e-7j]), 1e4),
        ({Pauli("-ZI"): 2}, -2),
        (SparsePauliOp("ZI", np.array([ANGLE])).assign_parameters([3.0]), 3),
    ],
)
def test_rounding_in_coefficients_is_ignored(observable, factor):
    assert_near(estimate(pair(), observable, precision=0.02 * abs(factor)), factor * np.cos(0.6))


def test_an_observable_in_small_units_keeps_its_terms():
    circuit = pair().measure_all(inplace=False)
    counts = BACKEND.run(circuit, shots=4000).result().get_counts()
    observable = SparsePauliOp(["ZI", "ZZ"], [2e-8, 5e-9])
    assert_near(TEM(circuit, NOISE).mitigate(counts, observable), 2e-8 * np.cos(0.6) + 5e-9)


OPERATOR = SparsePauliOp(["ZI", "XX"], [1, 1j])
MATRIX = Operator(Pauli("ZI"))
SYMBOLIC = SparsePauliOp("ZI", np.array([ANGLE]))


@pytest.mark.parametrize(
    ("wrong", "cause", "mended", "expected"),
    [
        (
            (pair(), OPERATOR),
            r"not Hermitian.*op - op.adjoint\(\)\) / 2j",
            (pair(), [(OPERATOR + OPERATOR.adjoint()) / 2, (OPERATOR - OPERATOR.adjoint()) / 2j]),
            [np.cos(0.6), np.sin(0.6)],
        ),
        (
            (pair(), MATRIX),
            "not Operator.*from_operator",
            (pair(), SparsePauliOp.from_operator(MATRIX)),
            np.cos(0.6),
        ),
        (
            (pair(), SYMBOLIC),
            "coefficients have unbound.*assign_parameters",
            (pair(), SYMBOLIC.assign_parameters([1])),
            np.cos(0.6),
        ),
        ((pair(), "zi"), "capitals", (pair(), "ZI"), np.cos(0.6)),
        ((pair(), "Z"), "1 qubits.*a letter for each", (pair(), "IZ"), np.cos(0.6)),
        ((pair(), [["ZZ"], "ZI"]), "ragged.*one list", (pair(), ["ZZ", "ZI"]), [1, np.cos(0.6)]),
        ((pair(ANGLE), "ZI"), r"\['t'\].*one real value", (pair(ANGLE), "ZI", [0.3]), np.cos(0.3)),
        (
            (pair(ANGLE), ["ZZ", "ZI"], [[0], [1], [2]]),
            "do not broadcast.*list of its own",
            (pair(ANGLE), [["ZZ"], ["ZI"]], [[0], [1], [2]]),
            [[1, 1, 1], np.cos([0, 1, 2])],
        ),
        (
            (pair(1 / ANGLE), "ZI", [0]),
            "not finite",
            (pair(1 / ANGLE), "ZI", [2]),
            np.cos(0.5),
        ),
    ],
)
def test_advice_on_pubs(wrong, cause, mended, expected):
    with pytest.raises(TNNoiseError, match=cause):
        estimate(*wrong)
    assert_near(estimate(*mended), np.array(expected))


def test_results_of_backend_run_and_advice_on_others():
    circuit = pair().measure_all(inplace=False)
    tem, job = TEM(circuit, NOISE), BACKEND.run(circuit, shots=2000, memory=True)
    with pytest.raises(TNNoiseError, match=r"pass job.result\(\)"):
        tem.mitigate(job, "ZI")
    assert_near(tem.mitigate(job.result(), "ZI"), np.cos(0.6))
    assert_near(tem.mitigate(job.result().get_memory(), "ZI"), np.cos(0.6))
    both = BACKEND.run([circuit, circuit], shots=2000).result()
    with pytest.raises(TNNoiseError, match=r"not of 2.*get_counts\(index\)"):
        tem.mitigate(both, "ZI")
    assert_near(tem.mitigate(both.get_counts(1), "ZI"), np.cos(0.6))
    mitigated = estimate(circuit, "ZI")
    with pytest.raises(TNNoiseError, match=r"its \.samples"):
        tem.mitigate(mitigated, "ZI")
    assert tem.mitigate(mitigated.samples, "ZI").data.evs == pytest.approx(mitigated.data.evs)
    with pytest.raises(TNNoiseError, match="Multiply probabilities"):
        tem.mitigate({"00": 0.5, "11": 0.5}, "ZI")
    with pytest.raises(TNNoiseError, match="outcome 9 does not fit"):
        tem.mitigate({9: 5}, "ZI")


def test_hopeless_qubits_are_named_as_on_the_device():
    layer, chain = QuantumCircuit(3), [12, 7, 9]
    layer.cz(0, 1)
    circuit, label = QuantumCircuit(13).compose(layer, chain), "Z" * 13
    erased = Channel.from_local(3, [(PTM(np.diag([1, 0, 0, 0])), [2])])
    for channel in (erased, Channel(3, mpo_tensors=erased.to_arrays())):
        with pytest.raises(TNNoiseError, match=r"singular on qubits \[9\] \("):
            TEM(circuit, NoiseProfile(layer, channel, physical_qubits=chain)).dry_run(label)
    blind = SPAM.from_readout_errors([[0, 0], [0.5, 0.5], [0, 0]])
    noise = NoiseProfile(layer, Channel.from_local(3, []), spam=blind, physical_qubits=chain)
    with pytest.raises(TNNoiseError, match=r"readout of qubits \[7\] says"):
        TEM(circuit, noise).dry_run(label)


def test_advice_on_a_circuit_that_was_routed_off_a_chain():
    backend, star = fake("FakeGuadalupeV2"), QuantumCircuit(4)
    star.cx(0, [1, 2, 3])
    isa = transpile(star, backend, initial_layout=[1, 0, 2, 4])
    assert LayerTomography.for_circuits(isa, backend).physical_qubits == (0, 1, 2, 4)
    with pytest.raises(TNNoiseError, match=r"already transpiled.*as it was before"):
        transpile_to_chain(isa, backend)
    checked_cut(transpile_to_chain(star, backend), backend=backend)
    chain = best_chain(backend, 4)
    with pytest.raises(TNNoiseError, match=r"not among.*initial_layout"):
        checked_cut(transpile(pair(), backend, initial_layout=[0, 1]), physical_qubits=chain)
    checked_cut(transpile_to_chain(pair(), backend, physical_qubits=chain), physical_qubits=chain)


def test_advice_on_loops_angles_and_stretches():
    backend, looped, swept, stretched = fake("FakeManilaV2"), pair(), pair(), pair()
    with looped.for_loop(range(2)):
        looped.cx(1, 0)
    with pytest.raises(TNNoiseError, match="UnrollForLoops"):
        checked_cut(looped)
    assert len(checked_cut(UnrollForLoops()(looped)).sequence) == 3
    swept.crz(ANGLE, 0, 1)
    with pytest.raises(TNNoiseError, match=r"'crz' has an unbound.*transpile_to_chain"):
        checked_cut(swept, [0.3])
    isa = transpile_to_chain(swept, backend, physical_qubits=[0, 1])
    checked_cut(isa, [0.3], backend)
    assert Statevector(isa.assign_parameters([0.3])).equiv(
        Statevector(QuantumCircuit(5).compose(swept.assign_parameters([0.3])))
    )
    stretched.delay(stretched.add_stretch("s"), 0)
    for build in (LayerTomography, LayerTomography.for_circuits):
        with pytest.raises(TNNoiseError, match="stretch"):
            build(stretched, backend)


def opaque():
    circuit = QuantumCircuit(2)
    circuit.append(Gate("mystery", 2, []), [0, 1])
    return circuit


def pair_and(method, *arguments):
    circuit = pair()
    getattr(circuit, method)(*arguments)
    return circuit


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda b: transpile_to_chain(pair(), b, physical_qubits=2), "physical_qubits must"),
        (lambda b: transpile_to_chain(pair(), b, optimization_level=7), "optimization_level"),
        (lambda b: transpile_to_chain(pair(), b, seed="a"), "seed must"),
        (lambda b: transpile_to_chain(opaque(), b), "'mystery' has no matrix"),
        (lambda b: LayerTomography(pair(), b, [[0], [1, 2]]), "physical_qubits must"),
        (lambda b: Channel.from_local(2, None), "list of pairs"),
        (lambda b: ProfileSimulator(NOISE, nonsense=1), "nonsense"),
        (lambda b: transpile_to_chain(pair_and("delay", ANGLE, 0), b), "unbound duration"),
        (lambda b: NoiseProfile(pair_and("add_var", "a", True), NOISE.channels[0]), "'store'"),
        (lambda b: BACKEND.run(pair_and("save_statevector")), "not 'save_statevector'. Remove"),
        (lambda b: BACKEND.run(pair_and("reset", 0)), "'reset' on a used qubit"),
        (lambda b: BACKEND.run(pair(np.nan)), "'ry' has a parameter that is not finite"),
        (lambda b: BACKEND.run(None), "circuits must"),
        (lambda b: BACKEND.run(opaque()), "'mystery' has no matrix"),
        (lambda b: BACKEND.run(pair(ANGLE), parameter_binds=[{ANGLE: 1}]), "list of numbers"),
    ],
)
def test_no_foreign_exception_escapes(call, cause):
    with pytest.raises(TNNoiseError, match=cause):
        call(fake("FakeManilaV2"))


def test_an_estimator_s_user_can_learn_more_layers_than_it_would():
    circuit = QuantumCircuit(2)
    for angle in np.linspace(0.1, 0.7, 7):
        circuit.rzz(angle, 0, 1)
    backend = AerSimulator(seed_simulator=1)
    with pytest.raises(TNNoiseError, match="learn_noise") as refusal:
        TEMEstimator(backend, seed=1).run([(circuit, "ZZ")]).result()
    advised = int(re.search(r"max_layers=(\d+)", str(refusal.value))[1])
    options = {"num_settings": 40, "depths": (0, 1), "shots": 100, "seed": 1}
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):  # of so few shots
        noise = learn_noise(circuit, backend, max_layers=advised, **options)
        (result,) = TEMEstimator(backend, noise, seed=1).run([(circuit, "ZZ")]).result()
    assert abs(result.data.evs - 1) < 4 * result.data.stds + 1e-9


def test_delays_that_were_left_out_for_lack_of_layers_can_be_kept():
    circuit = QuantumCircuit(3)
    for duration in range(100, 800, 100):
        circuit.cz(0, 1)
        circuit.delay(duration, 2)
        circuit.barrier()
    sites = {"physical_qubits": range(3)}
    with pytest.warns(TNNoiseWarning, match="max_layers"):
        checked_cut(circuit, known_layers=layers_for(circuit, **sites)[0], **sites)
    cut = checked_cut(circuit, known_layers=layers_for(circuit, max_layers=7, **sites)[0], **sites)
    assert [layer.count_ops()["delay"] for layer in cut.steps] == [1] * 7
