"""Time and memory of the default fit, and its kernel beside a plain per-shot JAX contraction."""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from qiskit_tn_noise import TomographyData, fit, simulation
from qiskit_tn_noise.fitting.likelihood.depth_one import DepthOneLikelihood
from qiskit_tn_noise.fitting.likelihood.window_likelihood import WindowLikelihood
from qiskit_tn_noise.numerics import lpdo
from qiskit_tn_noise.tomography.design import DEFAULT_DEPTHS
from qiskit_tn_noise.tomography.rotations import BASIS_UNITARIES, PREPARATION_UNITARIES

from ..harness import HERE, Run, peak_gigabytes, table


def true_noise(width: int, repeated: bool):
    make = simulation.realistic_noise if repeated else simulation.kyiv_noise
    return make(simulation.brickwork_layers(width)[0], seed=0)


def data_path(folder: Path, width: int, repeated: bool, settings: int) -> Path:
    """Simulated shots, kept because simulating repeats takes longer than fitting them."""
    path = folder / f"{width}-{repeated}.data"
    if not path.exists():
        shots, depths = (250, DEFAULT_DEPTHS) if repeated else (1000, (1,))
        folder.mkdir(parents=True, exist_ok=True)
        simulation.simulate_tomography(
            true_noise(width, repeated), num_settings=settings, shots=shots, depths=depths, seed=1
        ).save(path)
    return path


def time_fit(path: Path, repeats: int) -> dict:
    data, seconds = TomographyData.load(path), []
    for _ in range(repeats):
        start = time.perf_counter()
        learned = fit(data)
        seconds.append(time.perf_counter() - start)
    true = true_noise(data.num_qubits, data.depths.max() > 1).fidelities()[0]
    found = learned.fidelities()[0]
    fidelity = f"{found.value:.4f} +- {found.std:.4f} ({true.value:.4f})"
    return {"seconds": seconds, "row": [peak_gigabytes(), fidelity, learned.report.quality]}


def in_new_process(path: Path, repeats: int, cold: bool = False) -> dict:
    """A fresh process shows the fit's own memory; an empty numba cache, the compile time."""
    with tempfile.TemporaryDirectory() as empty:
        if cold:
            os.environ["NUMBA_CACHE_DIR"] = empty
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            result = pool.submit(time_fit, path, repeats).result()
        os.environ.pop("NUMBA_CACHE_DIR", None)
    return result


def time_passes(path: Path, baseline_shots: int) -> dict:
    """Seconds for 1e6 shots of loss and gradient, by the kernel and by the paper's method.

    Index legend: s shot; l, r, m, n bonds; o, i qubit indices; k Kraus.
    """
    import jax
    import jax.numpy as jnp

    data = TomographyData.load(path)
    fitted, width = fit(data).parameters, data.num_qubits
    tensors = lpdo.from_bricks(width, [*data.frozen_layers[0].bricks, *fitted.bricks()])

    def plain(tensors: list, states: jax.Array, effects: jax.Array) -> jax.Array:
        environment = jnp.ones((len(states), 1, 1))
        for site, tensor in enumerate(tensors):
            amplitude = jnp.einsum("loikr,si,so->slkr", tensor, states[:, site], effects[:, site])
            environment = jnp.einsum("slm,slkr,smkn->srn", environment, amplitude, amplitude.conj())
        return -jnp.log(environment.real).sum()

    def seconds(call, repeats: int) -> float:
        call()
        start = time.perf_counter()
        for _ in range(repeats):
            call()
        return (time.perf_counter() - start) / repeats

    def kernel(part: TomographyData):
        likelihood = DepthOneLikelihood(WindowLikelihood(part, 0, np.zeros(len(part), dtype=int)))
        return lambda: likelihood.loss_and_gradient(replace(fitted))

    few = data.select(slice(baseline_shots // 1000))
    states = np.repeat(PREPARATION_UNITARIES["sic"][few.preparations, :, 0], 1000, axis=0)
    effects = BASIS_UNITARIES[few.bases[:, None], few.outcomes].reshape(-1, width, 2)
    with jax.enable_x64(True):
        step = jax.jit(jax.value_and_grad(plain))
        batches = list(zip(*(np.split(x, len(few)) for x in (states, effects)), strict=True))

        def one_pass() -> float:
            return sum(float(jax.block_until_ready(step(tensors, *batch))[0]) for batch in batches)

        np.testing.assert_allclose(one_pass(), kernel(few)()[0], rtol=1e-8)
        theirs = seconds(one_pass, 2) * 1e6 / baseline_shots
    return {"kernel": seconds(kernel(data), 10) * 1e6 / data.num_shots, "plain": theirs}


def main() -> None:
    run = Run("speed_fit", __doc__)
    jobs = [(20, False, "6 s"), (100, False, "60 s, 2 GB"), (6, True, "30 s")]
    jobs += [(20, True, "2 min"), (100, True, "10 min, 4 GB")]
    with tempfile.TemporaryDirectory() as scratch:
        folder, rows = Path(scratch) if run.quick else HERE / ".cache" / "speed_fit", []
        for width, repeated, goal in [(3, False, "")] if run.quick else jobs:
            path = data_path(
                folder, width, repeated, 30 if run.quick else 900 if repeated else 1000
            )
            case = run.case(path.stem, partial(in_new_process, path, 1 if width > 20 else 2))
            design = "900 x 250, to depth 32" if repeated else "1,000 x 1,000, depth 1"
            rows.append([width, design, case["seconds"][-1], goal, *case["row"]])
        path = data_path(folder, 3 if run.quick else 20, False, 1000)
        cold = run.case("cold", partial(in_new_process, path, 1, not run.quick))["seconds"][0]
        passes = run.case("passes", partial(time_passes, path, 2000 if run.quick else 20_000))
    header = ["Qubits", "Settings x shots", "Seconds", "Goal", "Peak GB"]
    run.write(
        table([*header, "Layer fidelity (true)", "Quality"], rows),
        "One layer, with compiled kernels. The first 20-qubit fit after installing, which "
        f"compiles them, takes {cold:.0f} s.",
        f"One pass of likelihood and gradient over 1e6 shots on 20 qubits takes "
        f"{passes['kernel']:.3f} s. A jitted per-shot JAX contraction of the same LPDO gives the "
        f"same loss and takes {passes['plain']:.0f} s (scaled from 20,000 shots), which is "
        f"{passes['plain'] / passes['kernel']:,.0f} times as long.",
        timed=True,
    )


if __name__ == "__main__":
    main()
