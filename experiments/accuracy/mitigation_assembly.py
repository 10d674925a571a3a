"""What it costs to assemble partial layers from full and idle ones, in place of learning them."""

from functools import partial

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import CouplingMap

from qiskit_tn_noise import Channel, NoiseProfile
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.numerics.bricks import Brick, merge
from qiskit_tn_noise.simulation import brickwork_layers, realistic_noise
from qiskit_tn_noise.transpiler import cut_circuit

from ..circuits import exact_value, ghz, routed
from ..harness import Run, rms, table
from ..infinite_shots import infinite_shots


def channel(layer: Layer, spectators: float, seed: int) -> Channel:
    """Each gate, idle qubit and bond has its own noise, and a gate may dephase its neighbours."""
    width, bricks = layer.num_qubits, []

    def drawn(size: int, site: int, kind: int, scale: float) -> list[Brick]:
        rng = np.random.default_rng([seed, kind, site])
        scales = dict.fromkeys(("pauli", "coherent", "relaxation"), scale)
        noise = realistic_noise(QuantumCircuit(size), seed=rng, **scales).channels[0]
        return [Brick(tuple(site + k for k in sites), ptm) for sites, ptm in noise.bricks]

    for block in layer.blocks:
        bricks += drawn(len(block), block[0], len(block), 1.0 if len(block) == 2 else 0.3)
    for site in range(width - 1):
        bricks += drawn(2, site, 0, 0.1)
    dephasing = np.diag([1, 1 - 2 * spectators, 1 - 2 * spectators, 1])
    for block in layer.blocks:
        near = [site for site in (block[0] - 1, block[-1] + 1) if 0 <= site < width]
        bricks += [Brick((site,), dephasing) for site in near if len(block) == 2]
    return Channel(width, bricks=merge(bricks))


def measure(make: object, width: int, spectators: float, devices: int) -> list:
    circuit, observable = make(width)
    line, gates = CouplingMap.from_line(width), ["rz", "sx", "x", "cz"]
    isa = transpile(
        circuit,
        None,
        gates,
        line,
        initial_layout=range(width),
        optimization_level=1,
        seed_transpiler=0,
    )
    learned_layers = list(map(Layer, [*brickwork_layers(width, "cz"), QuantumCircuit(width)]))
    layers = cut_circuit(isa, physical_qubits=range(width), known_layers=learned_layers).layers
    values, bars = [], []
    for seed in range(devices):
        true, learned = (
            NoiseProfile(each, [channel(layer, spectators, seed) for layer in each])
            for each in (layers, learned_layers)
        )
        found = infinite_shots(isa, observable.apply_layout(isa.layout), true, learned, twirl=True)
        values.append([found.noisy, found.value])
        bars.append(found.model_std)
    raw, assembled = (np.array(values) - exact_value(circuit, observable)).T
    return [len(layers), rms(raw), rms(assembled), rms(bars)]


def main() -> None:
    run = Run("mitigation_assembly", __doc__)
    width, devices, rows = (4, 1, []) if run.quick else (8, 5, [])
    for name, make in {"GHZ ladder": ghz, "routed": routed}.items():
        for spectators in (0.0, 0.001):
            compute = partial(measure, make, width, spectators, devices)
            rows.append([name, f"{spectators:.1%}", *run.case(f"{name} {spectators}", compute)])
    header = [
        "Circuit",
        "Dephasing beside a gate",
        "Distinct layers",
        "Raw error",
        "Error when assembled",
        "Allowed for",
    ]
    run.write(
        table(header, rows),
        f"Rms over {devices} devices of {width} qubits, with infinite shots and the exact noise of "
        "the even, odd and idle layers. With every layer's own noise the error would be zero.",
    )


if __name__ == "__main__":
    main()
