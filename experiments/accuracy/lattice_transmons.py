"""Learning and mitigation on a branch, on rings and on a grid of simulated transmons."""

from functools import partial

import numpy as np
import rustworkx as rx

from qiskit_tn_noise.simulation import TransmonSimulator

from ..circuits import ising, on
from ..devices.transmons import PRECISION, learn, mitigate
from ..harness import Run, rms, table

# The package's methods and constants were chosen on devices with seeds below this.
FIRST_SEED = 600
STEPS = 5
KINDS = ("ZZ at a gate", "ZZ without a gate", "Z rotation")
GRAPHS = {
    "Branch of 5": [(0, 1), (1, 2), (1, 3), (3, 4)],
    "Ring of 6": list(rx.generators.cycle_graph(6).edge_list()),
    "Grid of 2x3": list(rx.generators.grid_graph(2, 3).edge_list()),
}
RING_OF_12 = list(rx.generators.cycle_graph(12).edge_list())


def ising_cases(edges: list, steps: int, count: int, seed: int) -> list:
    rng, width = np.random.default_rng(seed), 1 + int(np.max(edges))
    circuits = (
        ising(width, edges, steps, *rng.uniform([0.1, 0.5], [0.4, 0.9]))[0] for _ in range(count)
    )
    return [(circuit, on(width, "Z", rng.integers(width))) for circuit in circuits]


def dynamics(edges: list, steps: int, count: int, seed: int, precision: float, **options) -> dict:
    device = TransmonSimulator.heron_like(edges, seed=seed)
    cases = ising_cases(edges, steps, count, seed)
    noise = learn(cases, device, seed, **options)
    found = mitigate(cases, device, noise, seed, precision)
    return {
        **found,
        "good": noise.report.quality == "good",
        "learning": noise.report.details["shots"],
    }


def injected(edges: list, seed: int, **options) -> dict:
    """For each kind of angle: the true ones, the errors of the fit, and its bars.

    ZZ and detuning are raised. The other coherent effects are off, for they add to the angles.
    """
    rng = np.random.default_rng(seed)
    device = TransmonSimulator.heron_like(edges, seed=seed, gate_zz=0, gate_angle=0, pulse_errors=0)
    zz = {pair: rng.uniform(20e3, 60e3) for pair in device.values["zz"]}
    detuning = {qubit: rng.uniform(-40e3, 40e3) for qubit in range(device.num_qubits)}
    device = device.with_values(zz=zz, detuning=detuning)
    noise = learn(ising_cases(edges, 1, 1, seed), device, seed, **options)
    qubits, pulse = noise.physical_qubits, device.target["sx"][0,].duration
    found: dict[str, list] = {kind: [] for kind in KINDS}
    for index, layer in enumerate(noise.frozen_layers):
        gates = [tuple(sorted((qubits[a], qubits[b]))) for a, b in layer.couplers]
        seconds = max(device.target["cz"][gate].duration for gate in gates)
        # Of the pulses on either side, the nearest turns Z by up to a right angle. What is left of
        # Z is the mean of the cosine, and of ZZ that of its square. The rest depends on the gate.
        for term in noise.errors().select(layer=index):
            place = tuple(sorted(term.qubits))
            if term.kind == "zz":
                kind, true = KINDS[place not in gates], np.pi * zz[place] * (seconds + pulse)
            elif (term.kind, term.label) == ("rotation", "Z"):
                shift = (
                    detuning[place[0]] + sum(v for pair, v in zz.items() if place[0] in pair) / 2
                )
                kind, true = KINDS[2], -2 * np.pi * shift * (seconds + 4 / np.pi * pulse)
            else:
                continue
            found[kind].append([true, term.value - true, term.std])
    return found


def main() -> None:
    run = Run("lattice_transmons", __doc__)
    graphs, steps, count, precision, options = GRAPHS, STEPS, 6, PRECISION, {}
    wide = {"Ring of 12": RING_OF_12}
    if run.quick:
        graphs, wide, steps, count, precision = {"Star": [(0, 1), (0, 2), (0, 3)]}, {}, 1, 1, 0.1
        options = {"num_settings": 24, "depths": (0, 1, 2), "shots": 50}
    angles, values = [], []
    for name, edges in graphs.items():
        found = run.case(f"angles {name}", partial(injected, edges, FIRST_SEED, **options))
        for kind, rows in found.items():
            true, error, std = np.transpose(rows)
            angles.append([name, kind, len(true), rms(true), rms(error), rms(error / std)])
    for name, edges in ({**graphs, **wide}).items():
        if name in wide:  # whose shots take a hundred times as long
            steps, count, precision, options = 3, 3, 0.02, {"num_settings": 150, "shots": 100}
        if name.startswith("Ring of 6"):
            continue
        work = partial(dynamics, edges, steps, count, FIRST_SEED + 1, precision, **options)
        case = run.case(f"dynamics {name}", work)
        raw, error, std = (np.array(case[key]) for key in ("raw", "error", "std"))
        shots = f"{case['learning']:,} + {np.mean(case['shots']):,.0f}"
        quality = "good" if case["good"] else "bad"
        values.append(
            [name, steps, count, precision, shots, quality, *map(rms, (raw, error, error / std))]
        )
    header = ["Device", "Steps", "Circuits", "Precision", "Shots to learn + for each", "Fit"]
    run.write(
        table(["Device", "Angle", "Count", "True, rad", "Error, rad", "Error over bar"], angles),
        "Rms over all layers of a Heron-like device with 20 to 60 kHz of ZZ and up to 40 kHz of "
        "detuning, learned with the default budget.",
        table([*header, "Raw error", "Error", "Error over bar"], values),
        "Rms error of one Z after Ising dynamics with random angles, on a Heron-like device with "
        "all its usual effects.",
    )


if __name__ == "__main__":
    main()
