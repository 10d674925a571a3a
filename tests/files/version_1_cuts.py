"""Layers that the other version-1 samples lack: folded, reversed, decoupled, deep and unified.

Run as a script with release 0.1.0 first on the path, this file wrote the estimator folders in
``version_1/cuts``. Never run it again.
"""

import json
import sys
from pathlib import Path

from files.version_1_programs import Recorder, summary
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_tn_noise as tn


def device(gates):
    """Couplers with one direction, or one of IBM's devices, which take rzz angles up to pi/2."""
    if gates != RZZ:
        coupling = CouplingMap.from_line(3, bidirectional=False)
        return GenericBackendV2(3, gates, coupling_map=coupling, seed=1, noise_info=False)
    backend = FakeManilaV2()
    backend.target.add_instruction(RZZGate(Parameter("a")), dict.fromkeys(backend.target["cx"]))
    return backend


def circuit_of(*gates, name=None):
    circuit = QuantumCircuit(3, name=name)
    for gate, *arguments in gates:
        getattr(circuit, gate)(*arguments)
    return circuit


def twice(layer):
    circuit = QuantumCircuit(3)
    for angle in (0.4, 0.9):
        circuit.ry(angle, range(3))
        circuit.barrier()
        circuit.compose(layer, inplace=True)
        circuit.barrier()
    return circuit


CZ, ECR, CX, RZZ = ["cz", "rz", "sx", "x"], ["ecr", "rz", "sx", "x"], ["cx", "u"], ["rzz"]
ECHO = [("delay", 16, 2), ("x", 2), ("delay", 32, 2), ("x", 2), ("delay", 16, 2)]
DEEP = circuit_of(("cx", 0, 1), ("rz", 0.3, 1), ("cx", 0, 1), ("h", 1), ("cx", 1, 2))
#: The backend's gates, the profile's layer, and the circuit's if that is another.
CASES = {
    "folded": (RZZ, circuit_of(("rzz", 2.5, 0, 1)), None),
    "reversed": (ECR, circuit_of(("ecr", 2, 1)), None),
    "decoupled": (CZ, circuit_of(("cz", 0, 1), *ECHO), None),
    "deep": (CX, DEEP, None),
    "unified": (CZ, circuit_of(("cz", 0, 1), name="unified_layer"), circuit_of(("cx", 1, 0))),
}


def run(name, samples, folder, sampler):
    gates, layer, own = CASES[name]
    noise = tn.NoiseProfile.load(samples / f"noise-{name}.npz")
    estimator = tn.TEMEstimator(device(gates), noise, sampler=sampler, folder=folder, twirl=True)
    return estimator.run([(twice(layer if own is None else own), "ZXZ", None, 0.1)]).result()[0]


if __name__ == "__main__":
    root, expected = Path(sys.argv[1]), {}
    root.mkdir()
    for name, (gates, layer, _) in CASES.items():
        tn.simulation.realistic_noise(layer, seed=1).save(root / f"noise-{name}.npz")
        expected[name] = summary(run(name, root, root / name, Recorder(device(gates))))
    (root / "expected.json").write_text(json.dumps(expected) + "\n")
    for lock in root.rglob("lock"):
        lock.unlink()
