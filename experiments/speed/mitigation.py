"""The classical time, shots and bias of mitigation on chains, and quimb's stock compression."""

import json
import time
from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from threadpoolctl import threadpool_limits

from qiskit_tn_noise import TEM, NoiseProfile
from qiskit_tn_noise.mitigation.compiled import CompiledCircuit
from qiskit_tn_noise.mitigation.inputs.options import Options
from qiskit_tn_noise.mitigation.inputs.request import Request, coerce_pub
from qiskit_tn_noise.mitigation.methods import networks
from qiskit_tn_noise.mitigation.observable import clifford
from qiskit_tn_noise.mitigation.observable.modified import ModifiedObservable
from qiskit_tn_noise.mitigation.observable.noisy_circuit import NoisyCircuit
from qiskit_tn_noise.mitigation.observable.noisy_steps import into_sheets
from qiskit_tn_noise.mitigation.planner import Goal, make_plan
from qiskit_tn_noise.numerics.pauli_sums import Terms, seen_by_any
from qiskit_tn_noise.simulation import brickwork_layers, kyiv_noise, realistic_noise
from qiskit_tn_noise.transpiler import cut_circuit

from ..circuits import clifford_brickwork, kicked_ising, trotter, trotter_with_cx
from ..harness import Run, data_file, peak_gigabytes, table

PRECISION = 0.01


def prepared(
    circuit: QuantumCircuit, observable: SparsePauliOp, noise: NoiseProfile
) -> tuple[NoisyCircuit, Terms]:
    request = Request.of(coerce_pub((circuit, observable)), noise.physical_qubits)
    maps = CompiledCircuit(circuit, noise, None, Options(progress=False)).maps
    return maps.circuit(request.points[0], True), request.observables[0]


def planned_terms(
    circuit: QuantumCircuit,
    observable: SparsePauliOp,
    noise: NoiseProfile,
    precision: float,
    **options: object,
) -> tuple[ModifiedObservable, np.ndarray]:
    """The modified observable, and which of its terms the planned bases see."""
    request = Request.of(coerce_pub((circuit, observable)), noise.physical_qubits)
    maps = CompiledCircuit(circuit, noise, None, Options(progress=False, **options)).maps
    (found,) = maps.modified(request, True)[0].values()
    bases = make_plan(maps, request, Goal(precision)).plan.bases[0]
    return found, seen_by_any(found.terms.paulis, bases)


def wide(case: tuple, make_noise: object, reference_bond: int, **options: object) -> list:
    """Everything before the shots, and the whole bias by an MPS of a larger bond."""
    circuit, observable = case
    noise = make_noise(cut_circuit(circuit).layers, seed=1)
    start = time.perf_counter()
    tem = TEM(circuit, noise, progress=False, **options)
    cost = tem.dry_run(observable, precision=PRECISION)
    seconds, memory = time.perf_counter() - start, peak_gigabytes()
    found, seen = planned_terms(circuit, observable, noise, PRECISION, **options)
    noisy, terms = prepared(circuit, observable, noise)
    gates = [step._replace(ptm=step.ptm[[0, 0]]) for step in noisy.steps]
    ideal = networks.noisy_value(gates, terms, reference_bond)
    bias = networks.noisy_value(noisy.steps, found.terms.select(seen), reference_bond) - ideal
    method = found.method
    size = f"{method.name}, {method.size:,}" if method.size else method.name
    return [size, seconds, memory, f"{cost.shots:,}", abs(bias), cost.unmeasured]


def with_quimb(noisy: NoisyCircuit, observable: Terms, bond: int) -> float:
    """The observable's own coefficient, from the same steps with quimb's gates and SVD."""
    from quimb.tensor import MatrixProductState, MPS_product_state

    state: MatrixProductState = MPS_product_state([np.eye(4).ravel()] * noisy.num_qubits)
    info: dict = {}
    for level, sheet in enumerate(into_sheets(noisy.steps)):
        for step in sheet[:: -1 if level % 2 else 1]:
            gate = np.kron(step.ideal, np.linalg.inv(step.noisy).T)
            if len(step.sites) == 1:
                state.gate_(gate, step.sites[0], contract=True)
                info.clear()
                continue
            gate = gate.reshape((4,) * 8).transpose(0, 2, 1, 3, 4, 6, 5, 7).reshape(256, 256)
            state.gate_with_auto_swap_(gate, tuple(step.sites), info=info, max_bond=bond, cutoff=0)
    entries = {state.site_ind(site): 5 * int(p) for site, p in enumerate(observable.paulis[0])}
    return float(state.isel(entries).contract()) * observable.coefficients[0]


def deep(width: int, depth: int, bond: int, how: str, seeds: int) -> list:
    """A Clifford circuit under Pauli noise, whose exact map is a known rescaling."""
    path = data_file("rates_kyiv_50q.json")
    rates = json.loads(path.read_text())["terms"] if path else None
    noise, seconds, errors = kyiv_noise(brickwork_layers(width), rates=rates, seed=1), [], []
    if how == "quimb":  # its first call compiles
        with_quimb(*prepared(*clifford_brickwork(width, 2, 0), noise), 2)
    for seed in range(seeds):
        noisy, terms = prepared(*clifford_brickwork(width, depth, seed), noise)
        start = time.perf_counter()
        if how == "quimb":
            with threadpool_limits(1):  # with more, its two BLAS libraries slow each other
                coefficient = with_quimb(noisy, terms, bond)
        else:
            train = networks.middle_out(noisy.steps, terms, bond, focus=how == "weighted")
            coefficient = train.coefficients(terms.paulis)[0]
        seconds.append(time.perf_counter() - start)
        errors.append(coefficient * np.prod(clifford.trace_back(noisy.body, terms.paulis)) - 1)
    return [f"mpo, {bond}", float(np.median(seconds)), f"{np.abs(errors).max():.3%}"]


def main() -> None:
    run = Run("speed_mitigation", __doc__)
    quick = run.quick
    ising = kicked_ising(*((12, 3) if quick else (24, 12)), 0.1)
    local = trotter(*((12, 2) if quick else (100, 10)), 0.6, 0.8)
    narrow, deep_one = (trotter_with_cx(n, 2 if quick else 10, 0.4, 0.6) for n in (10, 20))
    size, low, high, seeds = ((4, 4), 4, 8, 1) if quick else ((10, 30), 64, 200, 3)
    fine = 32 if quick else 256
    wide(local if quick else narrow, kyiv_noise, 8, method="sparse")  # loads the compiled kernels
    plans = {
        "Kicked Ising, 24 qubits, 12 periods, `kyiv_noise`": partial(wide, ising, kyiv_noise, fine),
        "The same under `realistic_noise`": partial(wide, ising, realistic_noise, fine),
        "Trotter, 10 qubits, 40 CX layers": partial(wide, narrow, realistic_noise, fine),
        "The same on 20 qubits": partial(wide, deep_one, realistic_noise, fine),
        "Trotter, 100 qubits, 20 `rzz` layers": partial(wide, local, realistic_noise, fine),
    }
    maps = {
        "Clifford, 10 qubits, 30 layers": partial(deep, *size, high, "weighted", seeds),
        "The same, general map": partial(deep, *size, high, "plain", seeds),
        "The same, low bond": partial(deep, *size, low, "plain", 1),
        "The same, low bond, quimb on one thread": partial(deep, *size, low, "quimb", 1),
    }
    first, second = (
        [[name, *run.case(name, work)] for name, work in c.items()] for c in (plans, maps)
    )
    header = [
        "Case",
        "Method, size",
        "Seconds",
        "Peak GB so far",
        "Shots",
        "Bias",
        "Predicted bias",
    ]
    run.write(
        table(header, first),
        f"All that `TEM` does before the shots, at `precision={PRECISION}`. The bias is the whole "
        f"one of the planned bases, truncation and unmeasured terms together, by an MPS of bond "
        f"{fine}. The Trotter circuits are under `realistic_noise`.",
        table(["Case", "Method, bond", "Seconds", "Truncation bias"], second),
        "One contraction under Pauli noise at ibm_kyiv's level: the median time and worst bias of "
        f"{seeds} circuits, or of one at the low bond. The general map weighs all its rows alike.",
        timed=True,
    )


if __name__ == "__main__":
    main()
