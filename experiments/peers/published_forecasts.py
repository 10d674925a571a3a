"""What ``dry_run`` forecasts for circuits that others have run on IBM's devices.

These are forecasts from the errors that the fake devices report. Nothing runs, here or on a device.
"""

import time
import warnings
from collections import Counter
from collections.abc import Callable
from itertools import islice

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate
from qiskit.providers import BackendV2
from qiskit.transpiler import InstructionProperties, generate_preset_pass_manager
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeKingston

from qiskit_tn_noise import TEMEstimator, TNNoiseWarning

from ..circuits import Case
from ..harness import Run, table
from ..scrambling_circuits import FLOQUET_PIECES, chain, floquet, kicked_ising, mean_z

_MOST_LAYOUTS = 100_000
# The patch of QESEM's tutorial, in a Heron's own numbers.
KICKED_COLOURS = [
    [(6, 7), (10, 11), (16, 23), (24, 25), (17, 27), (28, 29), (18, 31), (36, 41), (42, 43),
     (37, 45), (46, 47), (38, 49)],
    [(3, 4), (5, 6), (7, 8), (9, 10), (21, 22), (23, 24), (25, 26), (27, 28), (29, 30), (43, 44),
     (45, 46), (47, 48)],
    [(3, 16), (7, 17), (11, 18), (22, 23), (26, 27), (30, 31), (21, 36), (25, 37), (29, 38),
     (41, 42), (44, 45), (48, 49), (4, 5), (8, 9)],
]  # fmt: skip


def kicked(steps: int) -> Case:
    qubits = sorted({qubit for pairs in KICKED_COLOURS for pair in pairs for qubit in pair})
    colours = [[(qubits.index(a), qubits.index(b)) for a, b in own] for own in KICKED_COLOURS]
    return kicked_ising(colours, steps)


def ising_mirror(width: int = 30, steps: int = 10) -> Case:
    """That of the tutorial of IBM's PNA add-on."""
    half = QuantumCircuit(width)
    for _ in range(steps):
        half.rx(np.pi / 8, range(width))
        for pairs in chain(width):
            half.sdg([qubit for pair in pairs for qubit in pair])
            half.barrier()
            half.cz(*zip(*pairs, strict=True))
            half.barrier()
    return half.compose(half.inverse()), mean_z(width)


def with_rzz(backend: BackendV2) -> BackendV2:
    """The fake Herons report their ``rzz`` gates, and leave them out of their targets."""
    reported = {
        tuple(gate.qubits): {own.name: own.value for own in gate.parameters}
        for gate in backend.properties().gates
        if gate.gate == "rzz"
    }
    properties = {
        pair: InstructionProperties(own["gate_length"] * 1e-9, own["gate_error"])
        for pair, own in reported.items()
    }
    backend.target.add_instruction(RZZGate(Parameter("angle")), properties)
    return backend


def best_layout(circuit: QuantumCircuit, backend: BackendV2) -> list[int]:
    """The one with the least reported error in the circuit's gates and readout."""
    gates = Counter(
        (item.name, *(circuit.find_bit(qubit).index for qubit in item.qubits))
        for item in circuit.data
        if item.name in ("cz", "rzz")
    )
    wanted = rx.PyGraph(multigraph=False)
    wanted.extend_from_edge_list([(a, b) for _, a, b in gates])
    device = backend.coupling_map.graph.to_undirected(multigraph=False)
    found = rx.vf2_mapping(device, wanted, subgraph=True, induced=False, id_order=False)
    layouts = (sorted(own, key=own.__getitem__) for own in islice(found, _MOST_LAYOUTS))
    target = backend.target

    def error(layout: list[int]) -> float:
        of_gates = (
            n * target[name][layout[a], layout[b]].error for (name, a, b), n in gates.items()
        )
        return sum(of_gates) + sum(target["measure"][qubit,].error for qubit in layout)

    return min(layouts, key=error)


def forecast(case: Case, backend: BackendV2, precision: float) -> list:
    circuit, observable = case
    layout = best_layout(circuit, backend)
    ran = generate_preset_pass_manager(1, backend, initial_layout=layout).run(circuit)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):
        pubs = [(ran, observable.apply_layout(ran.layout))]
        (cost,) = TEMEstimator(backend).dry_run(pubs, precision=precision)
    assert cost.refusal is None, cost.refusal
    seconds = time.process_time() - start
    shots = f"{cost.shots:,} ({cost.learning_shots:,})"
    return [cost.method, f"{cost.error:.4f}", round(cost.device_seconds), shots, round(seconds)]


def boston() -> BackendV2:
    return with_rzz(FakeBoston())


def kingston() -> BackendV2:
    return with_rzz(FakeKingston())


# Each has its circuit, its fake device, the precision, and what was published for a real device.
CASES: list[tuple[str, Callable[[], Case], Callable[[], BackendV2], float, str]] = [
    ("Floquet, 4 cycles", lambda: floquet(4), boston, 0.006, "0.007 in 12 s"),
    ("Floquet, 10 cycles", lambda: floquet(10), boston, 0.008, "0.014 in 274 s; 0.004* in 217 s"),
    ("Floquet, 16 cycles", lambda: floquet(16), boston, 0.008, "0.021 in 4,857 s; 0.006* in 476 s"),
    ("Floquet, 16 cycles", lambda: floquet(16), boston, 0.004, "the same"),
    ("Floquet, 30 cycles", lambda: floquet(30), boston, 0.006, "0.007* in 1,724 s"),
    ("Kicked Ising, 5 steps", lambda: kicked(5), kingston, 0.008, "0.013 in 300 s"),
    ("Kicked Ising, 7 steps", lambda: kicked(7), kingston, 0.008, "0.027 in 300 s"),
    ("Kicked Ising, 9 steps", lambda: kicked(9), kingston, 0.008, "0.074 in 300 s"),
    ("Ising mirror, 40 layers", ising_mirror, FakeKingston, 0.008, "off by 0.025; 393,216 shots"),
]


def main() -> None:
    run = Run("published_forecasts", __doc__)
    small = [("Small", lambda: floquet(1, FLOQUET_PIECES[12]), boston, 0.05, "")]
    rows = []
    for name, case, backend, precision, published in small if run.quick else CASES:
        found = run.case(
            f"{name} {precision}",
            lambda args=(case, backend, precision): forecast(args[0](), args[1](), args[2]),
        )
        rows.append([name, precision, *found, published])
    header = ["Circuit", "`precision`", "Method", "Forecast bar", "Forecast device seconds"]
    header += [
        "Forecast shots (for learning)",
        "CPU seconds to plan",
        "Published, on a real device",
    ]
    run.write(
        "Forecasts of `dry_run` for the magnetization, learning included, from the errors that "
        "FakeBoston (Floquet) and FakeKingston report. **No forecast here has run on a device.** "
        "The published bars are QESEM's, and a star marks its extrapolated ones; the last row is "
        "IBM's PNA, read off a plot. Qedma does not say whether its seconds include learning.",
        table(header, rows),
        timed=True,
    )


if __name__ == "__main__":
    main()
