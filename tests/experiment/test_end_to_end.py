"""Learning and mitigation agree on what a circuit's layers are."""

import numpy as np
import pytest
from execution.stand_in import Sampler, Service
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke
from reference import brick_layer

from qiskit_tn_noise import (
    Channel,
    LayerTomography,
    NoiseProfile,
    TEMEstimator,
    TNNoiseError,
    learn_noise,
)


def test_written_layers_with_decoupling_mitigate_a_transpiled_circuit():
    backend, chain = FakeSherbrooke(), [3, 2, 1]
    layers = [brick_layer(3), brick_layer(3, 1)]
    experiment = LayerTomography(
        layers,
        backend,
        chain,
        num_settings=400,
        depths=(0, 1, 4, 12),
        dynamical_decoupling=True,
        seed=0,
    )
    experiment.analysis.set_options(plot=False)
    noise = experiment.run().block_for_results().artifacts("noise").data
    circuit = QuantumCircuit(3)
    for time in range(10):
        circuit.ry(0.1 * time, time % 3)
        circuit.compose(layers[time % 2], inplace=True)
    observable = SparsePauliOp(["IIZ", "IZI", "ZII"])
    exact = Statevector(circuit).expectation_value(observable).real
    isa = transpile(circuit, backend, initial_layout=chain, optimization_level=1)
    job = TEMEstimator(backend, noise, seed=0).run(
        [(isa, observable.apply_layout(isa.layout))], precision=0.005
    )
    (result,) = job.result()
    assert (
        abs(result.data.evs - exact)
        < 4 * result.data.stds
        < abs(result.metadata["evs_unmitigated"] - exact)
    )


def test_mitigation_resumes_without_paying_twice(tmp_path):
    backend, circuit = AerSimulator(), brick_layer(2)
    noise = NoiseProfile(circuit, Channel.from_local(2, []))
    circuit.ry(1.0, 0)

    def estimate(fates):
        service = Service(tmp_path / "service", backend, fates)
        estimator = TEMEstimator(backend, noise, sampler=Sampler(service), folder=tmp_path / "run")
        result = estimator.run([(circuit, "IZ", None, 0.02), (circuit, "IX", None, 0.05)]).result()
        return [float(pub.data.evs) for pub in result], len(service.submitted())

    with pytest.raises(TNNoiseError, match="1 of 1 jobs"):
        estimate({0: "failed"})
    values, jobs = estimate({})
    assert values == pytest.approx([np.cos(1), np.sin(1)], abs=0.2)
    assert jobs == 2
    assert estimate({}) == (values, 2)


def test_a_dask_cluster_gives_the_same_profile():
    distributed = pytest.importorskip("distributed")
    circuit, backend = brick_layer(2), FakeSherbrooke()
    options = {"num_settings": 40, "depths": (0, 1, 4), "seed": 0}
    cluster = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "protocol": "tcp"}
    with distributed.Client(processes=False, **cluster) as client:
        remote = learn_noise(circuit, backend, executor=client.get_executor(), **options)
    local = learn_noise(circuit, backend, **options)
    np.testing.assert_allclose(remote.parameters.values, local.parameters.values, atol=1e-12)
