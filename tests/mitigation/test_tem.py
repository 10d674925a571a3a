"""TEM for those who run the sampler: planned PUBs, and their own fixed basis."""

import io
import json

import numpy as np
import pytest
from mitigation.dense_device import Device, ideal
from qiskit import ClassicalRegister, QuantumCircuit, qpy, transpile
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import BackendSamplerV2, SamplerPubResult
from qiskit.quantum_info import Pauli, SparsePauliOp

from qiskit_tn_noise import TEM, TNNoiseError, TNNoiseWarning
from qiskit_tn_noise.execution import resolve

DEVICE = Device.random(3, 0, strength=1)
PROFILE = DEVICE.profile


def entangled():
    circuit = QuantumCircuit(3)
    circuit.ry(0.9, 0), circuit.x(2), circuit.cx(0, 1), circuit.ry(0.3, 2), circuit.cx(1, 2)
    return circuit


def run(pubs):
    return resolve(DEVICE.backend, seed=0)[1].run(pubs).result()


def run_own(circuit, values=None):
    backend = DEVICE.backend
    isa = transpile(circuit, backend, initial_layout=[0, 1, 2], optimization_level=1)
    sampler = BackendSamplerV2(backend=backend, options={"seed_simulator": 1})
    return sampler.run([(isa, values, 20_000)]).result()


def close(result, exact):
    return (np.abs(result.data.evs - exact) < 4 * result.data.stds).all() and (
        result.data.stds < 0.025
    ).all()


def test_pubs_travel_and_another_tem_mitigates_other_observables():
    circuit, values = (
        real_amplitudes(3, reps=1, entanglement="linear"),
        np.linspace(0, 3, 12).reshape(2, 6),
    )
    (pub,) = TEM(circuit, PROFILE, seed=0, twirl=True).pubs("ZZX", values)
    buffer = io.BytesIO()
    qpy.dump(pub.circuit, buffer)
    (loaded,) = qpy.load(io.BytesIO(buffer.getvalue()))
    assert loaded.metadata == json.loads(json.dumps(pub.circuit.metadata))
    result = run([(loaded, pub.parameter_values.as_array(), pub.shots)])
    found = TEM(circuit, PROFILE).mitigate(result, [["ZZX"], ["IZX"]])
    exact = [
        [ideal(circuit.assign_parameters(v), Pauli(p)) for v in values] for p in ("ZZX", "IZX")
    ]
    assert close(found, exact) and found.metadata["twirled"]
    assert "unmitigated" in repr(found) and found._repr_html_().count("<tr>") == 5
    with pytest.raises(TNNoiseError, match="other parameter values"):
        TEM(circuit, PROFILE).mitigate(result, "ZZX", values + 1)
    circuit.x(0)
    with pytest.raises(TNNoiseError, match="another circuit"):
        TEM(circuit, PROFILE).mitigate(result, "ZZX")


def test_a_sampler_may_drop_the_metadata():
    tem = TEM(entangled(), PROFILE, seed=0, twirl=True, max_bases=0)
    results = [
        SamplerPubResult(run(tem.pubs(label, shots=6000))[0].data) for label in ("XXX", "IIZ")
    ]
    for result, label in zip(results, ("XXX", "IIZ"), strict=True):
        assert close(tem.mitigate(result, label), ideal(entangled(), Pauli(label)))
    with pytest.raises(TNNoiseError, match="several calls"):
        tem.mitigate(results[0], "ZZZ")
    with pytest.raises(TNNoiseError, match="96 settings"):
        TEM(entangled(), PROFILE).mitigate(results[0], "XXX")


def test_a_budget_of_shots_is_kept():
    for twirl in (False, True):
        cost = TEM(entangled(), PROFILE, twirl=twirl).dry_run(["XXX", "ZZI"], shots=50_000)
        assert 49_000 < cost.shots <= 50_000


def test_own_z_basis_shots_in_every_form():
    circuit, labels = entangled(), ["IIZ", "IZI", "ZII", "ZIZ"]
    result = run_own(circuit.measure_all(inplace=False))
    bits, tem = result[0].data.meas, TEM(circuit, PROFILE)
    found = tem.mitigate(result, labels)
    assert close(found, [ideal(circuit, Pauli(label)) for label in labels])
    assert found.metadata["evs_unmitigated"] == pytest.approx(bits.expectation_values(labels))
    assert (found.metadata["unmeasured_weight"] > 0).all()
    for form in (result[0], bits, bits.get_counts(), bits.get_int_counts()):
        assert tem.mitigate(form, labels).data.evs == pytest.approx(found.data.evs)
    with pytest.warns(TNNoiseWarning, match="do not see"):
        partly = tem.mitigate(result, SparsePauliOp(["IIZ", "XXX"], [0.6, 0.8]))
    assert partly.metadata["unmeasured_weight"] == pytest.approx(0.64, abs=0.03)
    assert partly.data.stds > 0.8


def test_readout_only_value_is_mthrees():
    import mthree

    circuit, matrices = entangled(), []
    counts = run_own(circuit.measure_all(inplace=False))[0].data.meas.get_counts()
    for (up, down), p in zip(
        PROFILE.spam.readout_errors, PROFILE.spam.preparation_errors, strict=True
    ):
        matrices.append(np.array([[1 - up, down], [up, 1 - down]]) @ [[1 - p, p], [p, 1 - p]])
    mitigator = mthree.M3Mitigation()
    mitigator.cals_from_matrices(matrices)
    expected = mitigator.apply_correction(counts, [0, 1, 2]).expval(["IIZ", "ZZI"])
    found = TEM(circuit, PROFILE).mitigate(counts, ["IIZ", "ZZI"])
    assert found.metadata["evs_readout_only"] == pytest.approx(expected, abs=1e-5)


def test_own_basis_with_shuffled_registers_and_an_unread_qubit():
    circuit, turned = entangled(), entangled()
    turned.h(2)
    for each in (circuit, turned):
        each.add_register(ClassicalRegister(2, "a"), ClassicalRegister(1, "b"))
        each.measure([2, 0], [0, 2])
    result, tem = run_own(turned), TEM(circuit, PROFILE)
    labels = ["XII", "IIZ", "XIZ"]
    assert close(
        tem.mitigate(result, labels, basis="XIZ"), [ideal(entangled(), Pauli(p)) for p in labels]
    )
    with pytest.warns(TNNoiseWarning, match="do not see"):
        tem.mitigate(result, "IZI", basis="XIZ")
    with pytest.raises(TNNoiseError, match="registers"):
        TEM(entangled(), PROFILE).mitigate(result, "IIZ")


def test_own_sweep():
    circuit, values = (
        real_amplitudes(3, reps=1, entanglement="linear"),
        np.linspace(0, 3, 12).reshape(2, 6),
    )
    found = TEM(circuit, PROFILE).mitigate(
        run_own(circuit.measure_all(inplace=False), values), "ZIZ", values
    )
    assert close(found, [ideal(circuit.assign_parameters(v), Pauli("ZIZ")) for v in values])


@pytest.mark.parametrize(
    ("result", "basis", "message"),
    [
        (None, None, "sampler's result"),
        ([{"000": 1}] * 2, None, "one PUB"),
        ({"00": 5}, None, "registers"),
        ({"000": 0.5}, None, "numbers of shots"),
        ({"000": 3, "01": 1}, None, "length"),
        ({}, None, "numbers of shots"),
        ({"000": 5}, "ZZ", "basis"),
    ],
)
def test_bad_results_are_refused(result, basis, message):
    with pytest.raises(TNNoiseError, match=message):
        TEM(entangled(), PROFILE).mitigate(result, "ZZZ", basis=basis)
