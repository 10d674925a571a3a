"""All layers of a whole device, from shots that Stim draws, beside qiskit-noise-learning."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import rustworkx as rx
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeMiami

from qiskit_tn_noise import LayerTomography, NoiseProfile, TEMEstimator, TNNoiseWarning, fit
from qiskit_tn_noise.experiment.records import read_records

from ..devices.stim_device import StimDevice, coloured_layers, random_clifford_case
from ..harness import Run, peak_gigabytes, rms, table
from ..peers.pauli_learner import is_peer_missing, learn_with_peer

# The package's methods and constants were chosen on devices with seeds below this.
FIRST_SEED = 500
STABILIZERS = 30
PRECISION = 0.005


def edges_of(couplers: object) -> list[tuple[int, int]]:
    return sorted({(min(pair), max(pair)) for pair in couplers})


def timed_fit(data: object) -> tuple[NoiseProfile, float, float]:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):
        noise = fit(data)
    return noise, time.perf_counter() - start, peak_gigabytes()


def stabilizers(device: StimDevice, noise: NoiseProfile, depth: int, count: int, seed: int) -> dict:
    circuit, observables = random_clifford_case(noise.layers, depth, count, seed)
    with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):
        estimator = TEMEstimator(None, noise, sampler=device, seed=seed)
        (result,) = estimator.run([(circuit, observables)], precision=PRECISION).result()
    return {
        "raw": result.metadata["evs_unmitigated"] - 1,
        "error": result.data.evs - 1,
        "std": result.data.stds,
        "model": result.metadata["error_budget"]["model"],
        "mitigation shots": result.metadata["shots"],
    }


def ours(width: int, edges: list, depth: int, count: int, seed: int, **options: object) -> dict:
    device = StimDevice(width, edges, seed)
    experiment = LayerTomography(coloured_layers(width, edges), edges=edges, seed=seed, **options)
    results = experiment.run(sampler=device, analysis=None).block_for_results()
    data = read_records(results.data(), results.metadata)
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # whose memory is the fit's alone
        noise, seconds, memory = fresh.submit(timed_fit, data).result()
    costs = {"seconds": seconds, "memory": memory, "shots": data.num_shots}
    return {
        "quality": noise.report.quality,
        **costs,
        **stabilizers(device, noise, depth, count, seed),
    }


def peer(width: int, edges: list, depth: int, count: int, seed: int, randomizations: int) -> dict:
    device = StimDevice(width, edges, seed)
    both_ways = [list(edge[::step]) for edge in edges for step in (1, -1)]
    backend = GenericBackendV2(width, ["rz", "sx", "x", "cz"], coupling_map=both_ways, seed=0)
    layers = coloured_layers(width, edges)
    seconds = []
    noise, shots = learn_with_peer(layers, backend, randomizations, seed, device, seconds)
    costs = {"seconds": sum(seconds), "memory": None, "shots": shots}
    return {"quality": "", **costs, **stabilizers(device, noise, depth, count, seed)}


def row(name: str, method: str, runs: list[dict]) -> list:
    raw, error, std = (np.concatenate([r[key] for r in runs]) for key in ("raw", "error", "std"))
    good = sum(r["quality"] == "good" for r in runs)
    return [
        *(name, method, len(runs), f"{runs[0]['shots']:,}"),
        max(r["seconds"] for r in runs),
        runs[0]["memory"] and max(r["memory"] for r in runs),
        good if runs[0]["quality"] else None,
        *(rms(raw), rms(error), rms(error / std)),
        f"{np.mean([r['mitigation shots'] for r in runs]):,.0f}",
    ]


def main() -> None:
    run = Run("lattice_learning", __doc__)
    if run.quick:
        lattices = {"3x4": (12, edges_of(rx.generators.grid_graph(3, 4).edge_list()), 4)}
        count, repeats, randomizations, options = 2, 1, 2, {"num_settings": 36, "depths": (0, 1, 8)}
    else:
        lattices = {
            "Heavy-hex, 156 qubits": (156, edges_of(FakeFez().coupling_map), 12),
            "Square, 120 qubits": (120, edges_of(FakeMiami().coupling_map), 8),
        }
        count, repeats, randomizations, options = STABILIZERS, 2, 32, {}
    rows = []
    for name, lattice in lattices.items():
        seeds = range(FIRST_SEED, FIRST_SEED + repeats)
        work = partial(ours, *lattice, count, **options)
        rows.append(
            row(name, "this package", [run.case(f"{name} {s}", partial(work, s)) for s in seeds])
        )
        if not is_peer_missing():
            work = partial(peer, *lattice, count, FIRST_SEED, randomizations)
            rows.append(row(name, "qiskit-noise-learning", [run.case(f"{name} peer", work)]))
    header = ["Device", "Learner", "Devices", "Learning shots", "Fit, seconds", "Peak GB", "Good"]
    header += ["Raw error", "Error", "Error over bar", "Mitigation shots"]
    run.write(
        table(header, rows),
        f"Errors are the rms over {count} stabilizers of a random Clifford circuit on each device "
        f"(12 layers on heavy-hex, 8 on the square lattice), at `precision={PRECISION}`. Both "
        "models go through this package's mitigation. The peer's model has no covariance, so its "
        "bars hold shot noise alone. Its seconds are those of designing its experiment and of its "
        "fit.",
        timed=True,
    )


if __name__ == "__main__":
    main()
