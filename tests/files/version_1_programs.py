"""The programs that wrote the run folders in ``version_1``, and that must still open them.

Run as a script with release 0.1.0 first on the path, this file wrote those samples. They are never
written again, so nothing that they depend on may change here.
"""

import inspect
import json
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BaseSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap, InstructionProperties

import qiskit_tn_noise as tn
from qiskit_tn_noise import simulation

CHAIN = [3, 2, 1]
LEARNING = {"num_settings": 45, "depths": (0, 1, 2, 4), "seed": 5}
RETURNED_TYPES = [
    "channels.report.FitReport",
    "channels.report.FitCheck",
    "channels.account.ErrorAccount",
    "channels.account.ErrorTerm",
    "channels.account.Fidelity",
    "channels.parameters.Parameters",
    "experiment.program.Cost",
    "mitigation.result.Cost",
]


def device():
    """It lacks cx and rzz, and its errors are large enough to shorten the default depths."""
    backend = GenericBackendV2(
        4, ["cz", "rz", "sx", "x"], coupling_map=CouplingMap.from_line(4), seed=1
    )
    for bond in backend.target["cz"]:
        backend.target.update_instruction_properties("cz", bond, InstructionProperties(1e-7, 0.06))
    return backend


def layers():
    first, second = QuantumCircuit(3), QuantumCircuit(3)
    first.cx(0, 1)
    second.rzz(0.7, 1, 2)
    return [first, second]


def clifford(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.x(width - 1)
    for _ in range(3):
        circuit.cx(range(0, width - 1, 2), range(1, width, 2))
        circuit.s(1)
        circuit.cx(range(1, width - 1, 2), range(2, width, 2))
    return circuit


def ansatz():
    circuit, a, b = QuantumCircuit(3), Parameter("a"), Parameter("b")
    for _ in range(2):
        circuit.ry(a, [0, 2])
        circuit.cx(0, 1)
        circuit.rx(2 * b, 1)
        circuit.cx(1, 2)
    return circuit


def ising(chain):
    circuit = QuantumCircuit(max(chain) + 1)
    for _ in range(3):
        circuit.rx(0.6, chain)
        circuit.cx(chain[0], chain[1])
        circuit.rzz(0.7, chain[1], chain[2])
    return circuit


def wide():
    circuit = QuantumCircuit(10)
    for _ in range(2):
        circuit.ry(0.5, range(10))
        circuit.cx(range(0, 9, 2), range(1, 10, 2))
        circuit.cx(range(1, 9, 2), range(2, 10, 2))
    return circuit


SWEEP = [[0.3, 1.1], [2.0, -0.4]]
ENERGY = SparsePauliOp(["III", "ZZI", "IXX", "YIY"], [2, 1, -0.5, 0.3])
SWEPT = (ansatz(), [[ENERGY], ["IIZ"]], SWEEP, 0.1)
BOUND = (ansatz().assign_parameters(SWEEP[0]), "ZIZ", None, 0.05)
CLIFFORD = (clifford(3), ["ZZZ", "XXI"], None, 0.04)

#: For each folder: its profile, the estimator's options, and the PUBs of each call.
ESTIMATORS = {
    "twirled": ("cx", {"twirl": True}, [[SWEPT, CLIFFORD], [BOUND], [(ansatz(), "III", SWEEP)]]),
    "untwirled": ("cx", {"twirl": False, "seed": 7}, [[CLIFFORD], [SWEPT, BOUND]]),
    "default": ("cx", {"seed": 8}, [[BOUND, CLIFFORD, SWEPT]]),
    "translated": ("rzz", {"seed": 9, "twirl": True}, [[(ising(CHAIN), "ZIZI", None, 0.05)]]),
    "wide": (
        "wide",
        {},
        [[(wide(), "IIIIZZIIII", None, 0.05), (clifford(10), "Z" * 10, None, 0.1)]],
    ),
    "unfinished": ("cx", {"twirl": True}, [[BOUND], [CLIFFORD, (*BOUND[:3], 0.02)]]),
}


def backend_for(name, noise):
    return device() if name == "rzz" else simulation.ProfileSimulator(noise, engine="numpy")


def signatures():
    """The parameters of every public function and method, and the names of other attributes."""
    public = {name: getattr(tn, name) for name in tn.__all__}
    for module in (tn.io, tn.plotting, tn.simulation):
        prefix = module.__name__.removeprefix("qiskit_tn_noise.")
        public |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    found = {}
    for path, value in (public | {path: lookup(path) for path in RETURNED_TYPES}).items():
        found[path] = None if path in RETURNED_TYPES else parameters(value)
        for base in getattr(value, "__mro__", ()):
            if base.__module__.startswith("qiskit_tn_noise"):
                for name in [*vars(base), *inspect.get_annotations(base)]:
                    if not name.startswith("_"):
                        found[f"{path}.{name}"] = parameters(getattr(value, name, None))
    return found


def lookup(path):
    module, name = f"qiskit_tn_noise.{path}".rsplit(".", 1)
    return getattr(import_module(module), name)


def parameters(function):
    """Each parameter's name and kind, and whether it may be left out. None for a plain value."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, p.default is not p.empty] for p in found]


def flags():
    """For each command, the choices of each of its arguments."""
    parser = import_module("qiskit_tn_noise.cli")._parser()
    commands = next(action.choices for action in parser._actions if action.dest == "command")
    return {
        name: {
            flag: list(action.choices or ())
            for action in command._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, command in {"": parser, **commands}.items()
    }


class Recorder(BaseSamplerV2):
    """Runs every job, but keeps the angles and shots of number ``lose`` to itself."""

    def __init__(self, backend, lose=None):
        self.inner = import_module("qiskit_tn_noise.execution").resolve(backend, seed=3)[1]
        self.lose, self.jobs, self.lost = lose, 0, {}

    def run(self, pubs, *, shots=None):
        job = self.inner.run(pubs, shots=shots)
        self.jobs += 1
        if self.jobs - 1 != self.lose:
            return job
        for index, (pub, result) in enumerate(zip(pubs, job.result(), strict=True)):
            self.lost |= {f"angles{index}": pub[1], f"bits{index}": result.data.meas.array}
            self.lost[f"gates{index}"] = np.array(gate_list(pub[0]))
        raise RuntimeError("The job is lost.")


def gate_list(circuit):
    return " ".join(
        f"{i.name}{[circuit.find_bit(q).index for q in i.qubits]}" for i in circuit.data
    )


def summary(result):
    return {
        "evs": result.data.evs.tolist(),
        "stds": result.data.stds.tolist(),
        "unmitigated": result.metadata["evs_unmitigated"].tolist(),
        **{name: result.metadata[name] for name in ("shots", "settings", "twirled")},
    }


def experiments(profile):
    deep = QuantumCircuit(3)
    deep.cx([0, 1], [1, 2])
    return {
        "default": tn.LayerTomography(layers(), device(), CHAIN, num_settings=130),
        "shallow": tn.LayerTomography(layers(), num_settings=30, depths=(0, 1), seed=1),
        "local": tn.LayerTomography(deep, locality=2, states="pauli"),
        "check": tn.NoiseCheck(profile, device(), num_settings=20),
    }


def learn(folder, sampler):
    """Default depths and states, and a seed that only the folder knows."""
    options = {"num_settings": 60, "shots": 30, "model": "pauli"}
    return tn.learn_noise(ising(CHAIN), device(), sampler=sampler, folder=folder, **options)


def write(folder):
    from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
    from qiskit_ibm_runtime import RuntimeEncoder

    def dump(name, value, **options):
        (folder / f"{name}.json").write_text(json.dumps(value, **options) + "\n")

    profiles = {
        "cx": simulation.realistic_noise(simulation.brickwork_layers(3), pauli=3, seed=1),
        "rzz": simulation.realistic_noise(layers(), physical_qubits=CHAIN, seed=2),
        "wide": simulation.realistic_noise(simulation.brickwork_layers(10), seed=3),
    }
    for name, profile in profiles.items():
        profile.save(folder / f"noise-{name}.npz")
        profiles[name] = tn.NoiseProfile.load(folder / f"noise-{name}.npz")
    expected = {}

    for name, (kind, options, calls) in ESTIMATORS.items():
        noise, backend = profiles[kind], backend_for(kind, profiles[kind])
        if name == "unfinished":
            options = options | {"seed": 10}
        sampler = Recorder(backend, lose=2 if name == "unfinished" else None)
        place = folder / f"estimator-{name}"
        estimator = tn.TEMEstimator(backend, noise, sampler=sampler, folder=place, **options)
        if name == "unfinished":
            for pubs in calls:
                with suppress(tn.TNNoiseError):
                    estimator.run(pubs).result()
            np.savez_compressed(folder / "estimator-missing.npz", **sampler.lost)
            estimator = tn.TEMEstimator(backend, noise, sampler=Recorder(backend), **options)
        expected[name] = [list(map(summary, estimator.run(pubs).result())) for pubs in calls]

    for name, lose in (("finished", None), ("unfinished", 2)):
        experiment = tn.LayerTomography(layers(), device(), CHAIN, **LEARNING)
        experiment.set_experiment_options(max_circuits=50)
        sampler = Recorder(device(), lose)
        results = experiment.run(
            sampler=sampler, analysis=None, shots=40, folder=folder / f"learning-{name}"
        ).block_for_results()
        if lose is None:
            dump("experiment-data", results, cls=ExperimentEncoder)
            saved = tn.LayerTomography.from_folder(folder / "learning-finished").saved_data()
            saved.save(folder / "learning-data.npz")
        else:
            np.savez_compressed(folder / "learning-missing.npz", **sampler.lost)

    learn(folder / "learning-call", Recorder(device()))

    settings = {}
    for name, experiment in experiments(profiles["rzz"]).items():
        dump(f"experiment-{name}", experiment, cls=ExperimentEncoder)
        text = (folder / f"experiment-{name}.json").read_text()
        for where, made in (("", json.loads(text, cls=ExperimentDecoder)), ("-device", experiment)):
            for field in ("preparations", "bases", "frames", "depths", "layer_indices"):
                settings[f"{name}{where}/{field}"] = getattr(made._settings(), field)
    np.savez_compressed(folder / "experiment-settings.npz", **settings)

    tem = tn.TEM(ansatz(), profiles["cx"], twirl=True, seed=4)
    pubs = tem.pubs(*SWEPT[1:3], precision=0.1)
    result = Recorder(backend_for("cx", profiles["cx"])).run(pubs).result()
    dump("tem-result", result, cls=RuntimeEncoder)
    expected["tem"] = summary(tem.mitigate(result, SWEPT[1]))

    dump("expected", expected)
    dump("interface", {"signatures": signatures(), "flags": flags()})
    for lock in folder.rglob("lock"):
        lock.unlink()


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    write(Path(sys.argv[1]))
