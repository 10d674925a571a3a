"""A profile from a real device is mitigated on its simulator as it is."""

import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp

from qiskit_tn_noise import NoiseProfile, TEMEstimator, TNNoiseError, io, transpile_to_chain
from qiskit_tn_noise.simulation import ProfileSimulator

pytestmark = pytest.mark.filterwarnings("error::qiskit_tn_noise.TNNoiseWarning")


def imported(device):
    layer = QuantumCircuit(2)
    layer.ecr(1, 0)
    rates = PauliLindbladMap.from_list([("XI", 0.06), ("ZY", 0.02), ("IZ", 0.01)])
    profile = io.from_pauli_lindblad(layer, rates, [7, 4])
    profile.metadata |= {"backend": device, "time": "2024-11-01T00:00:00+00:00"}
    return profile


def test_an_old_profile_of_a_device_runs_on_its_own_simulator(tmp_path):
    imported("ibm_brisbane").save(tmp_path / "noise.npz")
    backend = ProfileSimulator(imported("ibm_brisbane"), engine="numpy")
    bell = QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    isa = transpile_to_chain(bell, backend)
    estimator = TEMEstimator(backend, NoiseProfile.load(tmp_path / "noise.npz"), seed=1)
    data = estimator.run([(isa, SparsePauliOp("ZZ").apply_layout(isa.layout))]).result()[0].data
    assert abs(data.evs - 1) < 4 * data.stds < 0.1


def test_the_simulator_of_another_device_is_refused():
    backend = ProfileSimulator(imported("ibm_kyiv"), engine="numpy")
    with pytest.raises(TNNoiseError, match="learned on the backend 'ibm_brisbane'"):
        TEMEstimator(backend, imported("ibm_brisbane"))
