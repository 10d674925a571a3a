"""Time and memory to save, load and fit 1e6 and 1e7 shots on 100 qubits."""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from qiskit_tn_noise import TomographyData, fit
from qiskit_tn_noise.simulation import brickwork_layers, kyiv_noise, simulate_tomography

from ..harness import Run, peak_gigabytes, table


def measure(width: int, settings: int, shots: int) -> dict[str, float]:
    truth = kyiv_noise(brickwork_layers(width)[0], seed=1)
    warm = kyiv_noise(brickwork_layers(10)[0], seed=1)
    fit(simulate_tomography(warm, num_settings=50, shots=50, depths=(1,), seed=1), model="local")
    clock = [time.perf_counter()]
    data = simulate_tomography(truth, num_settings=settings, shots=shots, depths=(1,), seed=2)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.npz"
        clock.append(time.perf_counter())
        data.save(path)
        clock.append(time.perf_counter())
        del data
        data, size = TomographyData.load(path), path.stat().st_size
        clock.append(time.perf_counter())
    profile = fit(data, seed=3)
    clock.append(time.perf_counter())
    stages = ("sample", "save", "load", "fit")
    return {
        **{name: clock[k + 1] - clock[k] for k, name in enumerate(stages)},
        "total": clock[-1] - clock[1],
        "file": size / 1e6,
        "memory": peak_gigabytes(),
        "delta": profile.channels[0].distance(truth.channels[0]),
    }


def in_new_process(*sizes: int) -> dict[str, float]:
    """So that the peak memory is this case's own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, *sizes).result()


def main() -> None:
    run = Run("speed_files", __doc__)
    width, settings, counts = (4, 50, (20, 200)) if run.quick else (100, 1000, (1000, 10_000))
    compute = measure if run.quick else in_new_process
    cases = [run.case(f"shots={n}", lambda n=n: compute(width, settings, n)) for n in counts]
    names = ("sample", "save", "load", "fit", "file", "memory", "delta")
    header = ("shots", "sample (s)", "save (s)", "load (s)", "fit (s)", "file (MB)", "peak (GB)")
    rows = [
        (f"{settings * n:,}", *(case[name] for name in names))
        for n, case in zip(counts, cases, strict=True)
    ]
    run.write(
        f"{width} qubits with Kyiv-like rates, {settings:,} SIC settings at depth 1, default fit, "
        "kernels compiled:",
        table((*header, "Delta"), rows),
        f"Saving, loading and fitting ten times the shots takes "
        f"{cases[1]['total'] / cases[0]['total']:.1f} times as long.",
        timed=True,
    )


if __name__ == "__main__":
    main()
