"""The noise model's share of the error at 30 layers, by design, beside the Cramer-Rao bound."""

from dataclasses import replace
from functools import partial

import numpy as np

from qiskit_tn_noise import NoiseProfile
from qiskit_tn_noise.channels.parameters import Parameters
from qiskit_tn_noise.fitting.likelihood.tile_windows import Window
from qiskit_tn_noise.fitting.likelihood.window_likelihood import WindowLikelihood
from qiskit_tn_noise.fitting.solver.layout import families
from qiskit_tn_noise.simulation import simulate_tomography
from qiskit_tn_noise.tomography.design import DEFAULT_DEPTHS

from ..circuits import clifford_brickwork
from ..devices.synthetic import device, learn
from ..harness import Run, rms, table
from ..infinite_shots import infinite_shots

DESIGNS = {
    "depths 0 and 1, SIC states": {"depths": (0, 1), "settings": 800},
    "repeats, SIC states": {"states": "sic"},
    "repeats, Pauli states (default)": {},
}


def errors(true: NoiseProfile, learned: NoiseProfile, seed: int, circuits: int) -> dict:
    """Errors of twirled circuits mitigated with infinitely many shots, and their error bars."""
    limits = [
        infinite_shots(
            *clifford_brickwork(true.num_qubits, 30, 50 * seed + k), true, learned, twirl=True
        )
        for k in range(circuits)
    ]
    return {"errors": [x.value - 1 for x in limits], "stds": [x.model_std for x in limits]}


def measure(width: int, options: dict, shots: int, circuits: int, seed: int) -> dict:
    true = device(width, seed)
    return errors(true, learn(true, 200 + seed, shots=shots, **options), seed, circuits)


def cramer_rao(settings: int, circuits: int, seed: int) -> list[float]:
    """The bound on 4 qubits, from finite differences of every setting's whole distribution."""
    true = device(4, seed)
    data = simulate_tomography(true, num_settings=settings, depths=DEFAULT_DEPTHS, seed=200 + seed)
    learned = learn(true, 200 + seed, settings=settings, shots=1000)
    layers = [
        WindowLikelihood(
            data.select((data.depths > 0) & (data.settings.layer_indices == k)), k, np.zeros(1)
        )
        for k in range(2)
    ]
    calibration = data.select(data.depths == 0)

    def distributions(parameters: Parameters) -> np.ndarray:
        spam, sites = parameters.spam(), np.arange(4)
        states = spam.prepared_states(data.states)[sites, calibration.preparations]
        parts = [np.einsum("sqop,sqp->sqo", spam.povms[sites, calibration.bases], states)]
        for layer in layers:
            for _, batch in layer.batches(layer.noise(parameters), spam):
                parts.append(batch.outcomes(Window.of(layer.tiling, range(len(layer.tiles)))))
        return np.concatenate([part.ravel() for part in parts])

    fitted, step = learned.parameters, 1e-7
    centre = distributions(fitted)
    moves = fitted.values + step * np.eye(len(fitted.values))
    jacobian = np.array([distributions(replace(fitted, values=v)) - centre for v in moves]) / step
    fisher = 1000 * (jacobian / centre) @ jacobian.T
    # The data cannot fix the gauge, and mitigated values do not depend on it.
    fisher += np.diag(np.where(families(fitted) == "preparation", 1e6, 1.0))
    bound = replace(fitted, factor=np.linalg.inv(np.linalg.cholesky(fisher)))
    ideal = NoiseProfile(learned.layers, learned.channels, spam=learned.spam, parameters=bound)
    return errors(true, ideal, seed, circuits)["stds"]


def main() -> None:
    run = Run("repeated_accuracy", __doc__)
    widths, devices, circuits = ((3,), 1, 2) if run.quick else ((4, 6), 6, 20)
    rows = []
    for width in widths:
        for name, options in DESIGNS.items():
            options = options | ({"settings": 60} if run.quick else {})
            compute = partial(measure, width, options, 1000, circuits)
            cases = [run.case(f"{width} {name} {s}", partial(compute, s)) for s in range(devices)]
            rows.append(
                [width, name, *(rms([c[key] for c in cases]) for key in ("errors", "stds"))]
            )
    compute = partial(cramer_rao, 12 if run.quick else 900, circuits)
    bounds = [run.case(f"bound {s}", partial(compute, s)) for s in range(min(3, devices))]
    rows.append([4, "Cramer-Rao bound of the default", rms(bounds), None])
    run.write(
        table(["Qubits", "Design", "Error, rms", "Reported error bar, rms"], rows),
        f"Over {devices} devices x {circuits} random 30-layer Clifford circuits, twirled, with 1e6 "
        f"learning shots a layer and infinitely many mitigation shots ({len(bounds)} devices for "
        "the bound).",
    )


if __name__ == "__main__":
    main()
