"""Learning and mitigation agree on what a circuit's layers are."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke
from reference import brick_layer

from qiskit_tn_noise import (
    LayerTomography,
    TEMEstimator,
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


def test_a_dask_cluster_gives_the_same_profile():
    distributed = pytest.importorskip("distributed")
    circuit, backend = brick_layer(2), FakeSherbrooke()
    options = {"num_settings": 40, "depths": (0, 1, 4), "seed": 0}
    cluster = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "protocol": "tcp"}
    with distributed.Client(processes=False, **cluster) as client:
        remote = learn_noise(circuit, backend, executor=client.get_executor(), **options)
    local = learn_noise(circuit, backend, **options)
    np.testing.assert_allclose(remote.parameters.values, local.parameters.values, atol=1e-12)
