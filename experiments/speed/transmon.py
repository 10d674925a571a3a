"""Time the transmon simulator on swept circuits, and on the default learning experiment."""

import time

import numpy as np

from qiskit_tn_noise import LayerTomography
from qiskit_tn_noise.execution.local import LocalSampler
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.simulation import TransmonSimulator, brickwork_layers
from qiskit_tn_noise.transpiler.template import Template

from ..harness import Run, table

FAMILIES = {
    "Heron-like": (TransmonSimulator.heron_like, "cz"),
    "Eagle-like": (TransmonSimulator.eagle_like, "ecr"),
}


def sweep_seconds(family, width, depth, bindings, shots):
    make, gate = FAMILIES[family]
    device = make(width, seed=0)
    layers = list(map(Layer, brickwork_layers(width, gate=gate)))
    circuit = Template([layers[step % 2] for step in range(depth)], range(width), device).circuit
    values = np.random.default_rng(0).uniform(-np.pi, np.pi, (bindings, circuit.num_parameters))
    start = time.process_time()
    LocalSampler(device, seed=0).run([(circuit, values)], shots=shots).result()
    return time.process_time() - start


def experiment_seconds(width):
    device = TransmonSimulator.heron_like(width, seed=0)
    start = time.process_time()
    experiment = LayerTomography(brickwork_layers(width, gate="cz")[0], device, seed=0)
    results = experiment.run(analysis=None).block_for_results()
    if results.errors():
        raise RuntimeError(results.errors())
    return time.process_time() - start


def main():
    run = Run("speed_transmon", __doc__)
    sweep_seconds("Heron-like", 4, 1, 1, 1)  # numba compiles, or loads its cache
    sizes = [(4, 40, 128, 1000), (6, 100, 128, 300), (8, 40, 32, 500), (12, 20, 8, 256)]
    rows = []
    for family in FAMILIES:
        for size in [(4, 2, 4, 16)] if run.quick else [*sizes, (16, 10, 2, 64)]:
            seconds = run.case(f"{family} {size}", lambda f=family, s=size: sweep_seconds(f, *s))
            rows.append([family, *size, seconds, 1e6 * seconds / np.prod(size[1:])])
    width = 3 if run.quick else 4
    learning = run.case(f"experiment {width}", lambda: experiment_seconds(width))
    header = ["Device", "Qubits", "Layers", "Bindings", "Shots", "CPU seconds"]
    run.write(
        "One swept PUB on one core, with every effect but drift.",
        table([*header, "Microseconds a shot and layer"], rows),
        f"The default experiment for one layer on {width} qubits is designed and sampled in "
        f"{learning:.1f} CPU seconds.",
        timed=True,
    )


if __name__ == "__main__":
    main()
