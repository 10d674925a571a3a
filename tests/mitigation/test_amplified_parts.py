"""The rates, draws and weights of amplified noise, each against a calculation of its own."""

import math

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliGate, RZZGate
from qiskit.quantum_info import DensityMatrix, Operator, Pauli, Statevector, random_unitary

from experiments.devices.statevector_device import StatevectorDevice
from experiments.scrambling_circuits import chain, kicked_ising, mean_z
from qiskit_tn_noise import TEM, Channel, NoiseProfile
from qiskit_tn_noise.mitigation import labels
from qiskit_tn_noise.mitigation.amplified.draws import _adjusted_mean
from qiskit_tn_noise.mitigation.amplified.extrapolation import Extrapolation, Levels, Spectrum

EDGES = [(0, 1), (1, 2), (2, 3)]


def between_barriers(circuit):
    parts = [circuit.copy_empty_like()]
    for item in circuit.remove_final_measurements(inplace=False).data:
        if item.name == "barrier":
            parts.append(circuit.copy_empty_like())
        else:
            parts[-1].append(item)
    return parts


def test_the_statevector_device_agrees_with_density_matrices():
    circuit, _ = kicked_ising(chain(4), 3)
    device = StatevectorDevice(4, EDGES, seed=3, angle=0.02)
    device.strength = 8
    (pub,) = TEM(circuit, device.pauli_profile(circuit), twirl=True, seed=1).pubs("ZZZZ", shots=100)
    angles = pub.parameter_values.as_array()[0]
    counts = device.run([(pub.circuit, angles, 60_000)]).result()[0].data.meas.get_int_counts()

    def flipped(state, letters, qubits, chance):
        return (1 - chance) * state + chance * state.evolve(Pauli(letters[::-1]), list(qubits))

    state = DensityMatrix.from_label("0000")
    for qubit, chance in enumerate(device.preparation):
        state = flipped(state, "X", [qubit], chance)
    for index, part in enumerate(between_barriers(pub.circuit.assign_parameters(angles))):
        state = state.evolve(part)
        if index % 2:
            gates = [tuple(part.find_bit(q).index for q in item.qubits) for item in part.data]
            errors = QuantumCircuit(4)
            for pair in gates:
                state = state.evolve(RZZGate(8 * device._zz[pair]), list(pair))
            for letters, qubits, rate in device.terms(gates):
                state = flipped(state, letters, qubits, (1 - np.exp(-2 * rate)) / 2)
            for qubit, angle in enumerate(device._z):
                errors.rz(8 * angle, qubit)
            state = state.evolve(errors)
    confusion = np.eye(1)
    for up, down in device.readout:
        confusion = np.kron([[1 - up, down], [up, 1 - down]], confusion)
    expected = 60_000 * confusion @ state.probabilities()
    found = np.array([counts.get(outcome, 0) for outcome in range(16)])
    assert np.sum((found - expected) ** 2 / expected) < 40  # 15 degrees of freedom


@pytest.mark.parametrize("gate", ["cz", "rzz"])
def test_every_setting_is_the_circuit_with_the_errors_on_record(gate):
    circuit, _ = kicked_ising(chain(4), 2, gate)
    for qubit in range(4):
        circuit.unitary(random_unitary(2, seed=qubit), qubit)
    device = StatevectorDevice(4, EDGES, seed=1, angle=0)
    device.strength = 10
    tem = TEM(circuit, device.pauli_profile(circuit), method="amplified", seed=2)
    (pub,) = tem.pubs(["XYZX", "ZZZZ"], precision=0.1)
    plan = labels.plan_in(pub.circuit.metadata)
    source, is_amplified, errors = plan.insertions
    errors = np.split(errors, np.cumsum(plan.errors_of_settings(0)))
    bases = np.repeat(plan.bases[0], plan.repeats[0], axis=0)
    order = plan.running_order(0)
    assert len(set(plan.errors_of_settings(0)[order[:40]])) == len(plan.error_counts) > 1
    for row in range(0, plan.num_settings, 9):
        setting = order[row]
        drawn = list(
            zip(*np.unravel_index(errors[setting], (*is_amplified.shape, 16)), strict=True)
        )
        expected, moment = QuantumCircuit(5), 0
        for part in [None, *between_barriers(circuit)]:
            if part is not None:
                expected.compose(part, range(4), inplace=True)
                if not part.count_ops().get(gate):
                    continue
            for _, place, pauli in (own for own in drawn if own[0] == moment):
                expected.append(
                    PauliGate("IXYZ"[pauli % 4] + "IXYZ"[pauli // 4]), [*source.places[place]]
                )
            moment += 1
        ran = pub.circuit.assign_parameters(pub.parameter_values.as_array()[row])
        ran = Statevector(ran.remove_final_measurements(inplace=False))
        for qubit, letter in enumerate(bases[setting]):
            sign = 1 - 2.0 * plan.flips[setting % len(plan.flips), qubit]
            wanted = Statevector(expected).expectation_value(Pauli("IXYZ"[letter]), [qubit])
            assert sign * ran.expectation_value(Pauli("Z"), [qubit]) == pytest.approx(wanted)


def rotation(kind):
    layer = QuantumCircuit(2)
    if kind == "between cx":
        layer.cx(0, 1)
        layer.rz(0.7, 1)
        layer.cx(0, 1)
    elif kind == "flipped":
        layer.x(0)
        layer.rzz(0.7, 0, 1)
        layer.x(0)
    else:
        layer.rzz(kind, 0, 1)
    return layer


@pytest.mark.parametrize("kind", [0.7, -0.7, 2.0, "flipped", "between cx"])
def test_an_angle_error_is_taken_out_of_the_gate(kind):
    layer, error = rotation(kind), Operator(RZZGate(0.03))
    noise = NoiseProfile(layer, Channel.from_local(2, [(error, [0, 1])]))
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.barrier()
    circuit.compose(layer, inplace=True)
    circuit.barrier()
    (pub,) = TEM(circuit, noise, method="amplified", seed=1).pubs("XI", precision=0.1)
    sent = between_barriers(pub.circuit)[1]
    assert Operator(sent).compose(error).equiv(Operator(layer))
    assert labels.plan_in(pub.circuit.metadata).insertions.source.rates.sum() < 1e-9


def measured(levels, paths):
    """The values of paths, each an ideal value and a decay, with inserted errors."""
    kept = [(1 - decay / levels.mean_errors) ** levels.counts for _, decay in paths]
    return sum(
        value * np.exp(-decay) * own for (value, decay), own in zip(paths, kept, strict=True)
    )


KNOWN = Spectrum(least=0.1, likely=0.3, scrambled=0.6, spread=0.2, norm=1.0, bound=1.0)


@pytest.mark.parametrize(
    "paths",
    [
        [(0.6, 0.45)],
        [(0.3, 0.2), (0.4, 0.5)],
        [(0.3, 0.2), (-0.3, 0.45)],  # 0 without noise
        [(0.3, 0.15), (-0.36, 0.4)],  # it changes sign
        [(0.0, 0.3)],
    ],
)
def test_the_extrapolation_is_within_its_own_error(paths):
    levels = Levels(np.array([0, 3, 8]), 4.0)
    values = measured(levels, paths)
    model = Extrapolation.fitted(levels, values, np.full(3, 1e-4**2), KNOWN)
    error = model.weights(0) @ values - sum(value for value, _ in paths)
    assert abs(error) <= 2 * model.error(0) + 1e-9 < 0.02
    assert model.weights(1) @ values == pytest.approx(values[0], abs=1e-4)


def test_few_errors_get_the_weights_of_signed_cancellation():
    levels = Levels(np.arange(3), 0.1)
    known = KNOWN._replace(least=0.05, likely=0.1, scrambled=0.1)
    weights = Extrapolation.of(levels, np.full(3, 1e-12), known, 0.1, 0.9).weights(0)
    signed = [np.exp(0.1) * (-0.1) ** count / math.factorial(count) for count in range(3)]
    assert weights == pytest.approx(signed, abs=1e-4)


def test_regression_lowers_the_scatter_and_reports_what_is_left():
    rng = np.random.default_rng(0)
    found = []
    for _ in range(400):
        features = np.c_[rng.exponential(size=(48, 2)) - 1, np.full(48, 0.3)]
        mean, deviations = _adjusted_mean(2 + features[:, 0] + rng.normal(0, 0.3, 48), features)
        found.append((mean - 2, np.linalg.norm(deviations)))
    errors, bars = np.transpose(found)
    assert abs(errors.mean()) < 0.008
    assert errors.std() < 0.06  # without regression, 0.15
    assert np.sqrt(np.mean(bars**2)) == pytest.approx(errors.std(), rel=0.12)


def test_a_small_light_cone_gets_all_the_errors():
    circuit, _ = kicked_ising(chain(12), 1)
    device = StatevectorDevice(12, [(q, q + 1) for q in range(11)], seed=1, angle=0)
    tem = TEM(circuit, device.pauli_profile(circuit), method="amplified", seed=1)
    for observable, sites in (("I" * 11 + "X", {0, 1, 2}), (mean_z(12), set(range(12)))):
        plan = labels.plan_in(tem.pubs(observable, precision=0.003)[0].circuit.metadata)
        source, is_amplified, errors = plan.insertions
        place = np.unravel_index(errors, (*is_amplified.shape, 16))[1]
        assert {0, max(sites) - 1} <= set(source.places[place].ravel()) - {12} <= sites
