"""Time of the simulator, and its error on repeated layers against a dense calculation."""

import time

import numpy as np

from qiskit_tn_noise.simulation import brickwork_layers, exact, realistic_noise, simulate_tomography
from qiskit_tn_noise.simulation.blocks import BlockChain
from qiskit_tn_noise.tomography.design import DEFAULT_DEPTHS, design_settings
from qiskit_tn_noise.tomography.rotations import FRAME_PTMS

from ..harness import Run, table


def timed(width: int, depths: tuple[int, ...], settings: int, shots: int) -> list:
    truth = realistic_noise(brickwork_layers(width)[0], seed=1)
    start = time.perf_counter()
    data = simulate_tomography(truth, num_settings=settings, shots=shots, depths=depths, seed=2)
    seconds = time.perf_counter() - start
    return [width, max(depths), f"{len(data):,} x {shots:,}", seconds, data.metadata["truncation"]]


def truncation_errors(width: int, count: int) -> list:
    truth, depth = realistic_noise(brickwork_layers(width)[0], seed=1), 32
    settings = design_settings(truth.frozen_layers, count, states="pauli", depths=(depth,), seed=2)
    dense = list(exact.dense_distributions(truth, settings, 0, depth))
    blocks, rows = [brick.sites for brick in truth.frozen_layers[0].tile_bricks(truth.graph)], []
    for bond in (8, 16, 24):
        chain, worst = BlockChain(blocks, exact.noisy_layer(truth, 0), bond), np.zeros(2)
        for k, states in enumerate(exact.prepared_states(truth, settings)):
            effects = truth.spam.povms[range(width), settings.bases[k]]
            frames, twirls = FRAME_PTMS[settings.frames[k]], settings.by_sheet(settings.twirls)[k]
            tensors, loss = chain.distribution(states, frames, twirls, effects)
            vector = np.ones((1, 1))
            for tensor in tensors:
                vector = (vector @ tensor).reshape(-1, tensor.shape[2])
            distance = np.abs(vector[:, 0] / vector.sum() - dense[k]).sum() / 2
            worst = np.maximum(worst, [loss, distance])
        rows.append([bond, *worst.tolist()])
    return rows


def main() -> None:
    run = Run("speed_simulation", __doc__)
    timed(10, (1, 2), 2, 10)  # compiles the kernel
    cases = [(20, (1,), 1000, 1000), (20, DEFAULT_DEPTHS, 900, 250), (100, DEFAULT_DEPTHS, 90, 250)]
    if run.quick:
        cases = [(10, (0, 1, 2), 10, 10)]
    width, count = (6, 1) if run.quick else (10, 10)
    run.write(
        "`simulate_tomography` of `realistic_noise`, on one thread:",
        table(
            ("qubits", "largest depth", "settings x shots", "seconds", "truncation"),
            [run.case(str(case), lambda case=case: timed(*case)) for case in cases],
        ),
        f"Against a dense run, the worst of {count} settings at depth 32 on {width} qubits:",
        table(
            ("max_bond", "truncation", "total-variation distance"),
            run.case("errors", lambda: truncation_errors(width, count)),
        ),
        timed=True,
    )


if __name__ == "__main__":
    main()
