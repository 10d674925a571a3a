"""This wrote the samples in ``version_2``, with the package as of commit 8c3f9ae.

NEVER RUN IT AGAIN. A later package would write what that package reads, and the tests would no
longer show that users' files open. It is kept to say how the samples came about.
"""

import copy
import gzip
import hashlib
import inspect
import io
import json
import pickle
import sys
from pathlib import Path, PurePath
from unittest.mock import patch

import numpy as np
import qiskit
import qiskit_aer
from execution import rest_api
from files import version_1_programs
from files import version_2_programs as programs
from qiskit.primitives import BaseSamplerV2
from qiskit_experiments.framework import ExperimentEncoder
from qiskit_ibm_runtime import RuntimeEncoder

import qiskit_tn_noise as tn
from qiskit_tn_noise import simulation
from qiskit_tn_noise.execution import cost
from qiskit_tn_noise.execution.local import LocalSampler

#: A low limit on a job's angles splits these calls into several jobs, as on a wide device.
SPLITS = {("given-chain", 1): 8000, ("growing", 2): 8000, ("service-tracked", 1): 3000}


class Recorder(BaseSamplerV2):
    """Keeps each job's circuits, angles and bits. It can spoil those of the first job."""

    def __init__(self, backend, spoils=False):
        self.inner, self.spoils, self.jobs = LocalSampler(backend, 3), spoils, []

    def run(self, pubs, *, shots=None):
        pubs = [pub if isinstance(pub, tuple) else unpacked(pub) for pub in pubs]
        job = self.inner.run(pubs, shots=shots)
        arrays = {}
        for index, (pub, result) in enumerate(zip(pubs, job.result(), strict=True)):
            bits = result.data.meas.array
            if self.spoils and not self.jobs:
                spoil(pub[0], bits)
            arrays[f"gates{index}"] = np.array(programs.gate_list(pub[0]))
            arrays[f"angles{index}"] = np.asarray(pub[1], dtype=np.float32)
            arrays[f"bits{index}"] = bits
        self.jobs.append(arrays)
        return job


def unpacked(pub):
    return pub.circuit, pub.parameter_values.as_array(pub.circuit.parameters), pub.shots


def spoil(circuit, bits):
    """Errors that no channel gives: at depth 1 on qubit 0, and late in the job on qubit 1."""
    rng = np.random.default_rng(len(bits))
    if circuit.count_ops().get("cz") == 1:
        bits ^= rng.random(bits.shape) < 0.1
    late = bits[:, bits.shape[1] // 2 :]
    late ^= 2 * (rng.random(late.shape) < 0.1).astype(np.uint8)


class Pickler(pickle.Pickler):
    """Makes paths relative, and notes the package's names that a pickle needs."""

    def __init__(self, file, root):
        super().__init__(file)
        self.root, self.names = root, set()

    def reducer_override(self, value):
        if isinstance(value, PurePath) and value.is_absolute():
            return Path, (str(value.relative_to(self.root)),)
        is_named = inspect.isclass(value) or inspect.isfunction(value)
        if is_named and value.__module__.startswith("qiskit_tn_noise"):
            self.names.add(f"{value.__module__}.{value.__qualname__}")
        return NotImplemented


class Writer:
    def __init__(self, root):
        self.root, self.profiles = root, {}
        self.expected = {"profiles": {}, "data": {}, "calls": {}, "tem": {}, "pickles": {}}

    def dump(self, name, value, **options):
        (self.root / f"{name}.json").write_text(json.dumps(value, **options) + "\n")

    def keep_job(self, name, arrays):
        (self.root / "sent").mkdir(exist_ok=True)
        np.savez_compressed(self.root / "sent" / f"{name}.npz", **arrays)

    def keep_profile(self, name, profile):
        profile.save(self.root / f"noise-{name}.npz")
        self.profiles[name] = tn.NoiseProfile.load(self.root / f"noise-{name}.npz")
        self.expected["profiles"][name] = programs.profile_summary(self.profiles[name])

    def keep_data(self, name, data):
        data.save(self.root / f"data-{name}.npz")
        digest = hashlib.sha256(repr(programs.data_rows(data)).encode()).hexdigest()
        self.expected["data"][name] = digest

    def experiment(self, name, experiment, recorder, sampler):
        folder = self.root / f"experiment-{name}"
        results = experiment.run(sampler=sampler, analysis=None, folder=folder).block_for_results()
        self.keep_job(folder.name, recorder.jobs[-1])
        data = tn.LayerTomography.from_folder(folder).saved_data()
        self.keep_data(name, data)
        self.keep_profile(name, tn.fit(data, model=programs.MODELS[name]))
        return results

    def experiments(self):
        for name, make in programs.EXPERIMENTS.items():
            recorder = Recorder(programs.device())
            kind = name.removeprefix("experiment-")
            results = self.experiment(kind, make(programs.device()), recorder, recorder)
            self.dump(f"{name}-data", results, cls=ExperimentEncoder)
        made = {
            "chain": programs.chain_experiment(programs.device()),
            "lattice": programs.lattice_experiment(programs.device()),
            "decoupled": tn.LayerTomography(
                programs.chain_layers(),
                programs.device(),
                programs.CHAIN,
                num_settings=12,
                depths=(0, 1, 2),
                dynamical_decoupling=True,
            ),
            "check": tn.NoiseCheck(self.profiles["chain"], programs.device(), num_settings=12),
        }
        for name, experiment in made.items():
            experiment.set_experiment_options(max_circuits=None)
            experiment.set_run_options(shots=2)
            self.dump(f"config-{name}", experiment, cls=ExperimentEncoder)
            recorder = Recorder(programs.device())
            experiment.run(sampler=recorder, analysis=None).block_for_results()
            self.keep_job(f"config-{name}", *recorder.jobs)

    def free_lpdo(self):
        true = simulation.realistic_noise(simulation.brickwork_layers(3)[:1], pauli=3, seed=1)
        data = simulation.simulate_tomography(true, num_settings=150, shots=100, seed=1)
        options = {"bond_dim": 2, "kraus_dim": 4, "max_epochs": 1}
        self.keep_profile("lpdo", tn.fit(data, model="lpdo", **options))

    def estimator(self, name, program, backend, recorder, sampler):
        given = self.profiles.get(program.given)
        folder = self.root / f"estimator-{name}"
        estimator = tn.TEMEstimator(
            backend, given, sampler=sampler, folder=folder, **program.options
        )
        values = []
        for pubs in program.calls:
            limit = SPLITS.get((name, len(values)), cost.MAX_VALUES)
            with patch.object(cost, "MAX_VALUES", limit):
                values.append(list(map(programs.result_summary, estimator.run(pubs).result())))
        self.keep_job(folder.name, recorder.jobs[-1])
        noise = programs.profile_summary(estimator.noise)
        self.expected["calls"][name] = {"values": values, "noise": noise}
        return estimator

    def estimators(self):
        for name, program in programs.ESTIMATORS.items():
            recorder = Recorder(programs.device(), spoils=name == "doubtful")
            estimator = self.estimator(name, program, programs.device(), recorder, recorder)
            if name == "doubtful":
                self.keep_profile("tracked", estimator.noise)

    def on_service(self):
        """Each folder has its own service. Its last job is kept as the service got it."""
        queued = {}
        for name in ["experiment-pair", *programs.ESTIMATORS_ON_SERVICE]:
            api = rest_api.Api().install()
            api.device.gate_noise = 0.02
            recorder = Recorder(api.device.simulator())
            with patch.object(rest_api, "LocalSampler", lambda *_, own=recorder, **__: own):
                if program := programs.ESTIMATORS_ON_SERVICE.get(name):
                    self.estimator(name, program, api.backend(), recorder, None)
                    name = f"estimator-{name}"
                else:
                    experiment = programs.pair_experiment(api.backend())
                    self.experiment("pair", experiment, recorder, None)
            queued[name] = {"number": len(api.jobs) - 1, "payload": api.jobs[-1].payload}
        self.dump("queued", queued)

    def own_sampler(self):
        for name, (circuit, observables, values, precision) in programs.OWN_SAMPLER.items():
            tem = tn.TEM(circuit, self.profiles[name], backend=programs.device(), twirl=True)
            pubs = tem.pubs(observables, values, precision=precision)
            result = LocalSampler(programs.device(), 4).run(pubs).result()
            self.dump(f"tem-{name}", result, cls=RuntimeEncoder)
            self.expected["tem"][name] = programs.result_summary(tem.mitigate(result, observables))

    def pickles(self):
        true = simulation.realistic_noise(simulation.brickwork_layers(2, "cz"), pauli=3, seed=1)
        backend = simulation.ProfileSimulator(true, engine="numpy")
        pubs = [programs.pair(0.4)]
        learned = tn.TEMEstimator(backend, seed=1)
        fresh = copy.deepcopy(learned)
        job = learned.run(pubs)
        (result,) = job.result()
        noise = learned.noise
        tems = {}
        for method in ("auto", "sparse", "mps", "mpo"):
            tem = tn.TEM(pubs[0][0], noise, backend=backend, twirl=True, method=method, seed=1)
            shots = LocalSampler(backend, 5).run(tem.pubs(pubs[0][1], precision=0.05)).result()
            shots[0].metadata.clear()  # now only the TEM that planned them can read them
            tems[method] = tem, shots
        mitigated = {
            method: programs.result_summary(tem.mitigate(shots, pubs[0][1]))
            for method, (tem, shots) in tems.items()
        }
        folder = self.root / "estimator-pickled"
        with_folder = tn.TEMEstimator(backend, noise, folder=folder)
        before_call = copy.deepcopy(with_folder)
        stored = with_folder.run(pubs).result()[0]
        refused = tn.TEMEstimator(backend, noise, sampler=Failing()).run(pubs)
        values = {
            "fresh estimator": fresh,
            "learned estimator": learned,
            "given estimator": tn.TEMEstimator(backend, noise, seed=2),
            "tracking estimator": tn.TEMEstimator(backend, noise, track_drift=True, seed=3),
            "estimator with folder": before_call,
            "job": job,
            "failed job": refused,
            "result": result,
            "tem": tems,
            "profile": self.profiles["tracked"],
            "lpdo profile": self.profiles["lpdo"],
            "data": tn.TomographyData.load(self.root / "data-lattice.npz"),
            "report": self.profiles["tracked"].report,
            "errors": (noise.errors(), noise.fidelities()),
            "cost": learned.dry_run(pubs)[0],
            "experiment": programs.pair_experiment(None),
            "experiment cost": programs.pair_experiment(backend).estimate(),
            "transmons": simulation.TransmonSimulator.heron_like(2, seed=1),
        }
        names = {}
        (self.root / "pickles").mkdir()
        for name, value in values.items():
            pickler = Pickler(buffer := io.BytesIO(), self.root)
            pickler.dump(value)
            names[name] = sorted(pickler.names)
            path = self.root / "pickles" / f"{name.replace(' ', '-')}.pickle.gz"
            path.write_bytes(gzip.compress(buffer.getvalue(), mtime=0))
        self.expected["pickles"] = {
            "versions": [qiskit.__version__, qiskit_aer.__version__],
            "names": names,
            "result": programs.result_summary(result),
            "stored": programs.result_summary(stored),
            "tem": mitigated,
            "noise": programs.profile_summary(noise),
            "largest error": list(noise.errors()[0]),
            "cost": vars(values["cost"]),
            "experiment shots": values["experiment cost"].shots,
        }

    def interface(self):
        public = [getattr(tn, name) for name in tn.__all__]
        public += [getattr(simulation, name) for name in simulation.__all__]
        self.dump(
            "interface",
            {
                "signatures": version_1_programs.signatures(),
                "flags": version_1_programs.flags(),
                # Pickles and the JSON of experiments name a class by its module.
                "homes": {own.__name__: own.__module__ for own in public if inspect.isclass(own)},
            },
        )


class Failing(BaseSamplerV2):
    def run(self, pubs, *, shots=None):
        return self

    def result(self):
        raise RuntimeError("The fridge warmed up.")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    writer = Writer(Path(sys.argv[1]).absolute())
    writer.experiments()
    writer.free_lpdo()
    writer.estimators()
    writer.own_sampler()
    writer.pickles()
    writer.on_service()
    writer.interface()
    writer.dump("expected", writer.expected)
    for lock in writer.root.rglob("lock"):
        lock.unlink()
