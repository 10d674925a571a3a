"""Small runs whose right shots and values are known."""

import numpy as np
from qiskit import QuantumCircuit

from qiskit_tn_noise import Channel, NoiseProfile
from qiskit_tn_noise.execution import Destination, resolve
from qiskit_tn_noise.execution.folder import Folder
from qiskit_tn_noise.runs import Item, Role, Run
from qiskit_tn_noise.runs.items import workload_of
from qiskit_tn_noise.transpiler import Template

WIDTH, SHOTS = 10, 5
BITS = np.random.default_rng(0).integers(2, size=(2, 6, WIDTH))


class PlainWork:
    """Some PUBs as the work of a run."""

    def __init__(self, pubs, binding_shots=None):
        self.pubs, self.binding_shots = pubs, binding_shots

    def items(self, backend):
        return [Item(Role.CIRCUIT, *pub) for pub in self.pubs]

    def workload(self, items, destination):
        where = destination.backend, destination.rep_delay
        return workload_of(items, *where, binding_shots=self.binding_shots)


def run_of(pubs, backend, sampler, folder=None, binding_shots=None):
    files = None if folder is None else Folder(folder)
    return Run(PlainWork(pubs, binding_shots), Destination(backend, sampler), files)


def run_pubs(pubs, backend, sampler, folder=None):
    run = run_of(pubs, backend, sampler, folder)
    run.submit()
    run.wait()
    return run.shots(Role.CIRCUIT)


def bit_pubs(shots=(SHOTS, SHOTS)):
    """Two PUBs of six settings, each of which reads its own bit string."""
    template = Template([], range(WIDTH))
    flips = np.array([np.eye(2), [[0, 1], [1, 0]]])[BITS[:, :, None]]
    return [(template.circuit, *pub) for pub in zip(template.bind(flips), shots, strict=True)]


def assert_bits(measured, shots=(SHOTS, SHOTS)):
    for bits, part, count in zip(BITS, measured, shots, strict=True):
        read = np.unpackbits(part.rows, axis=1, count=WIDTH, bitorder="little")
        np.testing.assert_array_equal(read, np.repeat(bits, count, axis=0))


def run_bits(backend, folder=None, sampler=None):
    """Run :func:`bit_pubs`, and check that every setting got its own shots."""
    assert_bits(run_pubs(bit_pubs(), *resolve(backend, sampler), folder))


def cz_layer():
    layer = QuantumCircuit(2)
    layer.cz(0, 1)
    return layer


def no_noise():
    return NoiseProfile(cz_layer(), Channel.from_local(2, []))


def cosine_pub(angle, precision=0.05):
    """An estimator's PUB on :func:`cz_layer`, whose value is ``cos(angle)``."""
    circuit = QuantumCircuit(2)
    circuit.ry(angle, 0)
    circuit.cz(0, 1)
    return circuit, "IZ", None, precision


def assert_cosine(result, angle):
    """Within five standard errors, since the tests make about a hundred such unseeded checks."""
    assert 0 < result.data.stds < 0.1
    assert abs(result.data.evs - np.cos(angle)) < 5 * result.data.stds


def decaying_pub():
    """An estimator's PUB with eight of :func:`cz_layer`, whose value is 1."""
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    for _ in range(8):
        circuit.cz(0, 1)
        circuit.barrier()
    return circuit, "XX"
