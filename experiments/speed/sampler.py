"""Time a tomography run on a fake backend: the default sampler beside Runtime's."""

import time

from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino

from qiskit_tn_noise import LayerTomography, best_chain
from qiskit_tn_noise.simulation import brickwork_layers

from ..harness import Run, table


def seconds(backend, width, num_settings, runtime, depths):
    layer = brickwork_layers(width, gate="cz")[0]
    start = time.perf_counter()
    experiment = LayerTomography(
        layer, backend, best_chain(backend, width), num_settings=num_settings, depths=depths, seed=0
    )
    sampler = SamplerV2(backend) if runtime else None
    results = experiment.run(sampler=sampler, analysis=None).block_for_results()
    if results.errors():
        raise RuntimeError(results.errors())
    return time.perf_counter() - start


def main():
    run = Run("speed_sampler", __doc__)
    backend = FakeManilaV2() if run.quick else FakeTorino()
    # Runtime's sampler pays for the whole device's noise at every PUB, so it gets a small design.
    cases = (
        [(2, 6, True)] if run.quick else [(6, 60, True), *((n, 900, False) for n in (6, 20, 40))]
    )
    depths = (1,) if run.quick else None
    rows = []
    for width, num_settings, compare in cases:
        times = [
            run.case(
                f"n={width} settings={num_settings} runtime={runtime}",
                lambda args=(backend, width, num_settings, runtime): seconds(*args, depths),
            )
            for runtime in (False, True)[: 1 + compare]
        ]
        rows.append([width, num_settings, *times, None][:4])
    run.write(
        f"Seconds to design and sample one layer on `{backend.name}`, at 250 shots a setting.",
        table(["Qubits", "Settings", "Default sampler", "Runtime's `SamplerV2`"], rows),
        timed=True,
    )


if __name__ == "__main__":
    main()
