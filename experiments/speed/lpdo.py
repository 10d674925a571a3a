"""Wall time of the free LPDO on 20 qubits, at the paper's dimensions, from 1e6 shots."""

import time

from qiskit_tn_noise import fit

from ..harness import Run, table
from ..paper.cases import DIMENSIONS, simulate, true_profile


def timed(run: Run, noise):
    data = simulate(run, true_profile(noise, 2 if run.quick else 20), 0)
    bond, kraus = DIMENSIONS[noise]
    start = time.perf_counter()
    profile = fit(data, model="lpdo", bond_dim=bond, kraus_dim=kraus, progress=False)
    fitted = time.perf_counter()
    profile.channels[0].inverse()
    return [noise, bond, kraus, fitted - start, time.perf_counter() - fitted]


def main():
    run = Run("speed_lpdo", __doc__)
    noises = ("depolarizing",) if run.quick else ("depolarizing", "kyiv")
    rows = [run.case(noise, lambda noise=noise: timed(run, noise)) for noise in noises]
    run.write(
        table(["Noise", "Bond", "Kraus dimension", "Fit, s", "Inverse, s"], rows),
        "20 qubits and 1e6 shots. The fit includes the local fits and JAX's compilation.",
        timed=True,
    )


if __name__ == "__main__":
    main()
