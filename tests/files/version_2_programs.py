"""The programs whose work is stored in ``version_2``, and that must still open it.

They use public names only. The samples are never written again, so nothing that they depend on may
change here.
"""

from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap, InstructionProperties

import qiskit_tn_noise as tn

#: The device is a T, with qubit 1 at its junction.
COUPLERS = [(0, 1), (1, 2), (1, 3), (3, 4)]
CHAIN = [4, 3, 1]
DT = 4e-9
SECONDS = {"dt": DT, "ns": 1e-9, "us": 1e-6, "s": 1}


def device():
    """Its errors differ on every qubit and coupler."""
    coupling = CouplingMap(COUPLERS)
    coupling.make_symmetric()
    gates = ["cz", "rzz", "rz", "sx", "x"]
    backend = GenericBackendV2(5, gates, coupling_map=coupling, dt=DT, seed=1)
    target = backend.target
    target.qubit_properties = [QubitProperties(2e-4 + 2e-5 * k, 1.5e-4, 5e9) for k in range(5)]
    typical = {"cz": 4e-3, "rzz": 3e-3, "sx": 2e-4, "x": 2e-4, "measure": 1e-2}
    for name, error in typical.items():
        for qubits in target[name]:
            properties = InstructionProperties(8 * DT * len(qubits), error * (1 + sum(qubits) / 5))
            target.update_instruction_properties(name, qubits, properties)
    return backend


def brickwork(pairs, width=5, angle=0.4):
    """Twice, a rotation of every qubit and then a layer for each pair."""
    circuit = QuantumCircuit(width)
    for _ in range(2):
        for place, qubit in enumerate(sorted({qubit for pair in pairs for qubit in pair})):
            circuit.ry(angle * (1 + place / 2), qubit)
        for pair in pairs:
            circuit.cz(*pair)
    return circuit


def ising():
    circuit, coupling = QuantumCircuit(2), Parameter("coupling")
    for _ in range(2):
        circuit.rx(0.5, 0)
        circuit.rx(0.8, 1)
        circuit.rzz(coupling, 0, 1)
    return circuit


def waiting():
    circuit = QuantumCircuit(2)
    circuit.ry(0.7, 0)
    circuit.cz(0, 1)
    circuit.barrier()
    circuit.delay(2, 0, unit="us")
    circuit.barrier()
    circuit.cz(0, 1)
    return circuit


def chain_layers():
    first, second = QuantumCircuit(3), QuantumCircuit(3)
    first.cz(0, 1)
    second.rzz(0.7, 1, 2)
    return [first, second]


def on_chain(angle):
    circuit = QuantumCircuit(5)
    for _ in range(2):
        circuit.ry(angle, CHAIN)
        circuit.cz(4, 3)
        circuit.rzz(0.7, 3, 1)
    return circuit


def pair(angle, precision=0.05):
    return brickwork([(0, 1)], 2, angle), ["IZ", "XZ"], None, precision


ENERGY = SparsePauliOp(["IIIII", "ZZIII", "IXIXI", "YIIYI"], [2, 1, -0.5, 0.3])
SWEPT = (on_chain(Parameter("a")), [[ENERGY], ["IIIZI"]], [[0.3], [2.0]], 0.1)
BOUND = (on_chain(0.3), "ZIIZI", None, 0.05)
STAR = (brickwork(COUPLERS[:3]), ["IIIZZ", "IZIXI"], None, 0.05)
ONE_LAYER = (brickwork([(4, 3)]), "ZIIII", None, 0.05)
ONE_LAYER[0].ry(0.3, 1)  # so that the first profile has all three qubits
TWO_LAYERS = (brickwork([(4, 3), (3, 1)]), ["ZZIII", "IIIZI"], None, 0.05)


class Calls(NamedTuple):
    """What filled an estimator's folder: the name of a given profile, options, and each call."""

    given: str | None
    options: dict
    calls: list


ESTIMATORS = {
    "given-chain": Calls("chain", {"twirl": True}, [[BOUND], [SWEPT, BOUND]]),
    "given-lattice": Calls("lattice", {"seed": 1}, [[STAR]]),
    "given-tracked": Calls("chain", {"track_drift": True}, [[BOUND]]),
    "lattice-tracked": Calls("lattice", {"track_drift": True}, [[STAR]]),
    # It learns, learns a further layer, and tracks both in several jobs.
    "growing": Calls(None, {}, [[ONE_LAYER], [TWO_LAYERS], [ONE_LAYER, TWO_LAYERS]]),
    "lattice": Calls(None, {"seed": 2}, [[STAR]]),
    "untracked": Calls(None, {"track_drift": False}, [[pair(0.4)], [pair(0.9)]]),
    "angles": Calls(None, {}, [[(ising(), "YZ", [angle], 0.05)] for angle in (0.5, 0.7)]),
    "delay": Calls(None, {}, [[(waiting(), "IX", None, 0.05)]]),
    # The first call's fit is bad, and the second call inherits its findings.
    "doubtful": Calls(None, {}, [[pair(0.4)], [pair(0.9)]]),
}
ESTIMATORS_ON_SERVICE = {
    "service-given": Calls("pair", {}, [[pair(0.4), pair(0.9, 0.1)]]),
    "service-tracked": Calls(None, {}, [[pair(0.4)], [pair(0.9)]]),
    "service-delay": Calls(None, {}, [[(waiting(), "IX", None, 0.05)]]),
}


def chain_experiment(backend):
    options = {"num_settings": 45, "depths": (0, 1, 2, 4), "seed": 5}
    experiment = tn.LayerTomography(chain_layers(), backend, CHAIN, **options)
    experiment.set_experiment_options(max_circuits=50)
    experiment.set_run_options(shots=40)
    return experiment


def lattice_experiment(backend):
    """Default depths and states, and a seed that only the folder knows."""
    experiment = tn.LayerTomography.for_circuits(STAR[0], backend, num_settings=60)
    experiment.set_experiment_options(max_circuits=120)
    experiment.set_run_options(shots=40)
    return experiment


def pair_experiment(backend):
    experiment = tn.LayerTomography.for_circuits(pair(0.4)[0], backend, num_settings=60)
    experiment.set_experiment_options(max_circuits=40)
    experiment.set_run_options(shots=40)
    return experiment


EXPERIMENTS = {"experiment-chain": chain_experiment, "experiment-lattice": lattice_experiment}
MODELS = {"chain": "local", "lattice": "pauli", "pair": "local"}
#: For each result of ``TEM.pubs``, its profile and its PUB.
OWN_SAMPLER = {"chain": SWEPT, "lattice": STAR}


def gate_list(circuit):
    """Every instruction with its qubits and fixed parameters. A delay's is in seconds."""
    words = []
    for item in circuit.data:
        fixed = [] if item.is_parameterized() else item.params
        scale = SECONDS[item.operation.unit] if item.name == "delay" else 1
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        words.append(f"{item.name}{qubits}" + "".join(f"({p * scale:.6g})" for p in fixed))
    return " ".join(words)


def result_summary(result):
    return {
        "evs": result.data.evs.tolist(),
        "stds": result.data.stds.tolist(),
        "unmitigated": result.metadata["evs_unmitigated"].tolist(),
        "counts": [result.metadata.get(name) for name in ("shots", "settings", "learning_shots")],
        "twirled": result.metadata["twirled"],
    }


def profile_summary(profile):
    width, report = profile.num_qubits, profile.report
    preparation, basis = "0+r1"[:width], "XZYZ"[:width]
    fidelities = profile.fidelities()
    return {
        "sites": [list(profile.physical_qubits), [list(edge) for edge in profile.edges]],
        "layers": [gate_list(layer) for layer in profile.layers],
        "probabilities": [
            profile.probabilities(preparation, basis, layer).tolist()
            for layer in range(len(profile.layers))
        ],
        "fidelities": [entry.value for entry in fidelities],
        "stds": [entry.std or 0 for entry in fidelities],
        "verdict": [report.model, report.quality, list(report.problems)],
        "misfits": [list(misfit) for misfit in report.misfits],
    }


def data_rows(data):
    """Each setting with its shots, in whatever order their jobs ran."""
    columns = [data.preparations, data.bases, data.depths, data.outcomes]
    return sorted(np.hstack([column.reshape(len(data), -1) for column in columns]).tolist())
