"""``model="auto"`` on ZZ crosstalk during a CX, an error on three qubits."""

import time

from qiskit.circuit.library import CXGate, RZZGate

from qiskit_tn_noise import Channel, NoiseProfile, fit, simulation

from ..harness import Run, table
from .cases import no_noise

SLICES = 4


def learn(run: Run, angle, data_set):
    width, settings = (4, 60) if run.quick else (6, 1000)
    layer = simulation.brickwork_layers(width)[0]
    # The target of the gate on 0-1 turns with qubit 2 while the gate runs, in time slices.
    nudge = (RZZGate(angle / SLICES / 2), [1, 2])
    pulse = [nudge, (CXGate().power(1 / SLICES), [0, 1]), nudge] * SLICES
    crosstalk = Channel.from_local(width, [(CXGate(), [0, 1]), *pulse])
    background = simulation.kyiv_noise(layer, seed=data_set).channels[0]
    true = Channel(width, bricks=[*crosstalk.bricks, *background.bricks])
    data = simulation.simulate_tomography(
        NoiseProfile(layer, true), num_settings=settings, depths=(1,), seed=data_set
    )
    local, start = fit(data, model="local", progress=False), time.process_time()
    auto = fit(data, progress=False)
    return [
        *(no_noise(true), local.channels[0].distance(true), local.report.quality),
        *(auto.report.model, auto.report.details.get("bond_dim"), auto.channels[0].distance(true)),
        *(auto.report.quality, auto.report.reduced_chi_squared, time.process_time() - start),
    ]


def main():
    run = Run("three_qubit_noise", __doc__)
    cases = [(0.0, 0)] if run.quick else [(0.0, 0), (0.04, 1), (0.08, 2), (0.16, 3)]
    rows = [[a, *run.case(f"angle{a}", lambda a=a, k=k: learn(run, a, k))] for a, k in cases]
    header = ["ZZ angle", "No noise", "Local", "Its quality", "Auto chose", "Bond", "Auto"]
    run.write(
        table([*header, "Its quality", "Chi-squared / dof", "CPU s"], rows),
        "Delta on 6 qubits with Kyiv-like Pauli noise and crosstalk on one bond, from 1,000 "
        "settings of 1,000 shots. Each row is one data set.",
        timed=True,
    )


if __name__ == "__main__":
    main()
