"""The 127-qubit kicked Ising circuits of Kim et al., Nature 618, 500, beside qiskit-addon-pna.

IBM's pauli-prop is the referee of both. It shares no code with this package.
"""

import os
import signal
import sys
import time
from contextlib import redirect_stdout
from functools import partial
from importlib.util import find_spec
from itertools import product
from multiprocessing import get_context
from queue import Empty

import numpy as np
import pauli_prop
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp
from qiskit.transpiler import CouplingMap
from qiskit_aer.noise import PauliLindbladError
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

from qiskit_tn_noise import SPAM, TEM, NoiseProfile, io
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.mitigation.budget.bias import truncation_error
from qiskit_tn_noise.mitigation.measurement.bases import allocate
from qiskit_tn_noise.mitigation.methods.sparse import SparseMethod
from qiskit_tn_noise.mitigation.observable.circuit_noise import Readout
from qiskit_tn_noise.mitigation.observable.modified import ModifiedObservable
from qiskit_tn_noise.numerics.pauli_sums import Terms, seen_by_any, union

from ..accuracy.lattice_learning import edges_of
from ..devices.stim_device import coloured_layers
from ..harness import Run, peak_gigabytes, table
from .mitigation import planned_terms

PRECISION = 0.01
PNA_TERMS = (10_000, 300)
PNA_SECONDS = 60
PNA_BASES = 32
WEIGHT_10 = {"X": [13, 29, 31], "Y": [9, 30], "Z": [8, 12, 17, 28, 32]}
WEIGHT_17 = {
    "X": [37, 41, 52, 56, 57, 58, 62, 79],
    "Y": [75],
    "Z": [38, 40, 42, 63, 72, 80, 90, 91],
}
# The observable, the steps, the angle, and the smallest coefficient that the referee keeps.
ROWS = {
    "Z62, 5, 0.7": ({"Z": [62]}, 5, 0.7, 3e-5),
    "weight 10, 5, 1.4": (WEIGHT_10, 5, 1.4, 1e-4),
    "weight 10, 5, 1.2": (WEIGHT_10, 5, 1.2, 3e-4),
    "weight 17, 5, 1.4": (WEIGHT_17, 5, 1.4, 3e-4),
    "Z62, 20, 0.3": ({"Z": [62]}, 20, 0.3, 1e-4),
    "Z62, 20, 0.6": ({"Z": [62]}, 20, 0.6, None),
}


class Problem:
    """The circuit, with Pauli noise of about 0.3% on each gate and 0.1% on each idle qubit."""

    def __init__(self, edges: list, letters: dict, steps: int, angle: float) -> None:
        self.width, self.steps, self.angle = 1 + int(np.max(edges)), steps, angle
        self.gates = [list(Layer(layer).couplers) for layer in coloured_layers(self.width, edges)]
        term = (
            "".join(p * len(at) for p, at in letters.items()),
            np.concatenate(list(letters.values())),
            1,
        )
        self.observable = SparsePauliOp.from_sparse_list([term], self.width)
        rng = np.random.default_rng(0)
        self.errors = []
        for gates in self.gates:
            idle = set(range(self.width)).difference(*gates)
            places = [*((gate, 3e-3) for gate in gates), *(((qubit,), 1e-3) for qubit in idle)]
            self.errors.append({})
            for place, size in places:
                labels = ["".join(p) for p in product("IXYZ", repeat=len(place))][1:]
                rates = size * rng.lognormal(0, 0.4) * rng.dirichlet(np.ones(len(labels)))
                self.errors[-1][place] = list(zip(labels, rates, strict=True))

    def circuit(self, noisy: bool, support: np.ndarray, all_gates: bool = False) -> QuantumCircuit:
        """Only what lies in the past of some qubits, or else that noise and all gates."""
        reached = set(support.tolist())
        circuit = QuantumCircuit(self.width)
        for _ in range(self.steps):
            needed = set(reached)  # a step's gates commute, so they spread a Pauli by one coupler
            for gates, errors in zip(self.gates[::-1], self.errors[::-1], strict=True):
                for place, terms in errors.items() if noisy else ():
                    if reached.intersection(place):
                        labels, rates = zip(*terms, strict=True)
                        circuit.append(PauliLindbladError(list(labels), rates), place[::-1])
                for gate in gates:
                    if needed.intersection(gate):
                        reached.update(gate)
                    if needed.intersection(gate) or all_gates:
                        circuit.rzz(-np.pi / 2, *gate)
            circuit.rx(self.angle, range(self.width) if all_gates else sorted(reached))
        return circuit.reverse_ops()

    def circuit_and_noise(self) -> tuple[QuantumCircuit, NoiseProfile]:
        layers, maps = [], []
        for gates, errors in zip(self.gates, self.errors, strict=True):
            layers.append(QuantumCircuit(self.width))
            layers[-1].rzz(-np.pi / 2, *np.transpose(gates).tolist())
            terms = [(p, place, rate) for place, own in errors.items() for p, rate in own]
            maps.append(PauliLindbladMap.from_sparse_list(terms, self.width))
        circuit = QuantumCircuit(self.width)
        for _ in range(self.steps):
            circuit.rx(self.angle, circuit.qubits)
            for layer in layers:
                circuit.compose(layer, inplace=True)
        return circuit, io.from_pauli_lindblad(layers, maps)

    def referee(self, terms: Terms, noisy: bool, smallest: float) -> float:
        labels = ["".join("IXYZ"[p] for p in row[::-1]) for row in terms.paulis]
        circuit = self.circuit(noisy, np.flatnonzero(terms.paulis.any(axis=0)))
        operator = SparsePauliOp(labels, terms.coefficients)
        found, _ = pauli_prop.propagate_through_circuit(operator, circuit, 3_000_000, smallest, "h")
        return float(found.coeffs[~found.paulis.x.any(axis=1)].real.sum())


def as_terms(operator: SparsePauliOp) -> Terms:
    letters = np.array([[0, 3], [1, 2]], dtype=np.uint8)
    return Terms(letters[1 * operator.paulis.x, 1 * operator.paulis.z], operator.coeffs.real)


def ours(problem: Problem) -> dict:
    # The compiled kernels load on their first call.
    small = Problem(edges_of(CouplingMap.from_ring(12)), {"Z": [0]}, 6, 0.4)
    TEM(*small.circuit_and_noise(), progress=False).dry_run(small.observable)
    start = time.perf_counter()
    circuit, noise = problem.circuit_and_noise()
    cost = TEM(circuit, noise, progress=False).dry_run(problem.observable, precision=PRECISION)
    seconds = time.perf_counter() - start
    found, seen = planned_terms(circuit, problem.observable, noise, PRECISION)
    truncation = truncation_error(found, found.prediction.means * seen, 0.0).std
    return {
        "terms": list(found.terms.select(seen)),
        "allowed": np.hypot(cost.unmeasured, truncation),
        "settled": found.settled,
        "shots": cost.shots,
        "seconds": seconds,
        "memory": peak_gigabytes(),
    }


def _run_pna(problem: Problem, terms: int, results: object) -> None:
    from qiskit_addon_pna import generate_noise_mitigating_observable

    os.setpgid(0, 0)  # so that its own workers can be stopped with it
    support = np.flatnonzero(as_terms(problem.observable).paulis[0])
    circuit = problem.circuit(True, support, all_gates=True)
    start = time.perf_counter()
    with redirect_stdout(sys.stderr):
        modified = generate_noise_mitigating_observable(
            circuit,
            problem.observable,
            max_err_terms=terms,
            max_obs_terms=terms,
            mp_start_method="fork",
        )
    results.put((as_terms(modified), time.perf_counter() - start))


def with_pna(problem: Problem, terms: int, extra_bases: int) -> dict | None:
    """PNA's observable, in bases that are chosen by its coefficients; None if it is too slow."""
    context = get_context("spawn")
    results = context.Queue()
    process = context.Process(target=_run_pna, args=(problem, terms, results))
    process.start()
    try:
        modified, seconds = results.get(timeout=PNA_SECONDS)
    except Empty:
        os.killpg(process.pid, signal.SIGKILL)
        return None
    finally:
        process.join()
    own = as_terms(problem.observable)
    paulis, (_, places) = union(own.paulis, modified.paulis)
    terms = Terms(paulis, np.bincount(places, modified.coefficients))
    found = ModifiedObservable(own, terms, 0.0, SparseMethod())
    plan = allocate(
        [found], Readout.of(SPAM.ideal(problem.width)), extra_bases, precision=PRECISION
    )
    return {
        "terms": list(found.terms.select(seen_by_any(paulis, plan.bases))),
        "shots": round(plan.variance / PRECISION**2),
        "seconds": seconds,
    }


def bias(problem: Problem, terms: list, smallest: float) -> float:
    """The referee's error in the two values is nearly the same, and largely cancels."""
    measured = Terms(np.array(terms[0], dtype=np.uint8), np.array(terms[1]))
    ideal = problem.referee(as_terms(problem.observable), False, smallest)
    return problem.referee(measured, True, smallest) - ideal


def main() -> None:
    run = Run("speed_sparse", __doc__)
    edges, rows = edges_of(FakeSherbrooke().coupling_map), ROWS
    if run.quick:
        edges, rows = edges_of(CouplingMap.from_ring(12)), {"Z0": ({"Z": [0]}, 2, 0.7, 1e-3)}
    problems = {name: Problem(edges, *row[:3]) for name, row in rows.items()}
    # All that is timed comes first.
    found = {name: [run.case(name, partial(ours, problem))] for name, problem in problems.items()}
    for name, problem in problems.items() if find_spec("qiskit_addon_pna") else ():
        for terms in PNA_TERMS if rows[name][3] else ():
            work = partial(with_pna, problem, terms, PNA_BASES)
            if case := run.case(f"{name} pna {terms}", work):
                found[name].append({**case, "limit": terms})
                break
    lines = []
    for name, (own, *peer) in found.items():
        smallest = rows[name][3]
        biases = [
            smallest
            and run.case(f"{name} bias {k}", partial(bias, problems[name], c["terms"], smallest))
            for k, c in enumerate([own, *peer])
        ]
        line = [name, biases[0], own["allowed"], "yes" if own["settled"] else "no, with a warning"]
        line += [f"{own['shots']:,}", own["seconds"], own["memory"]]
        if peer:
            line += [
                f"{peer[0]['limit']:,}",
                biases[1],
                f"{peer[0]['shots']:,}",
                peer[0]["seconds"],
            ]
        else:
            line += [None, None, None, smallest and f"over {PNA_SECONDS}"]
        lines.append(line)
    header = ["Observable, steps, angle", "Bias", "Bias allowed for", "Settled", "Shots", "Seconds"]
    header += ["Peak GB so far", "PNA: terms", "PNA: bias", "PNA: shots", "PNA: seconds"]
    run.write(
        table(header, lines),
        f"The bias is that of the terms in the bases planned for `precision={PRECISION}`, by "
        "`pauli-prop`, which does not converge on the last row. Seconds are all that comes before "
        f"the shots. PNA gets the most of {PNA_TERMS} terms with which it ends within "
        f"{PNA_SECONDS} s, only the noise in the observable's past, and up to {PNA_BASES} further "
        "bases.",
        timed=True,
    )


if __name__ == "__main__":
    main()
