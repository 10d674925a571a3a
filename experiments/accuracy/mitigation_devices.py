"""Circuits that people write, through learn_noise and TEMEstimator at default settings."""

from functools import partial

from qiskit.circuit.library import RZZGate
from qiskit.transpiler import CouplingMap, generate_preset_pass_manager

from qiskit_tn_noise import TEMEstimator, learn_noise, transpile_to_chain
from qiskit_tn_noise.simulation import ProfileSimulator, brickwork_layers, realistic_noise

from ..circuits import ansatz, exact_value, ghz, routed, trotter
from ..harness import Run, table

WIDTH = 4
CIRCUITS = {
    "GHZ ladder": ghz(WIDTH),
    "routed": routed(WIDTH),
    "ansatz": ansatz(WIDTH),
    "Trotter with rzz": trotter(WIDTH, 3),
}
DEVICES = ("non-Pauli simulator", "FakeTorino", "FakeSherbrooke")


def measure(device: str, name: str, seed: int, **learning: int) -> list:
    circuit, observable = CIRCUITS[name]
    if device == DEVICES[0]:
        layers = brickwork_layers(WIDTH, RZZGate(0.5) if "rzz" in name else "cz")
        backend = ProfileSimulator(realistic_noise(layers, seed=seed), engine="numpy")
        isa = generate_preset_pass_manager(
            1,
            basis_gates=["rz", "sx", "x", "rzz" if "rzz" in name else "cz"],
            coupling_map=CouplingMap.from_line(WIDTH),
            seed_transpiler=seed,
        ).run(circuit)
    else:
        from qiskit_ibm_runtime import fake_provider

        backend = getattr(fake_provider, device)()
        isa = transpile_to_chain(circuit, backend)
    noise = learn_noise([isa], backend, seed=seed, progress=False, **learning)
    pub = (isa, observable.apply_layout(isa.layout))
    (result,) = TEMEstimator(backend, noise, seed=seed, progress=False).run([pub]).result()
    value, std, exact = (
        float(result.data.evs),
        float(result.data.stds),
        exact_value(*CIRCUITS[name]),
    )
    raw = float(result.metadata["evs_unmitigated"])
    return [len(noise.layers), exact, raw, value, std, round((value - exact) / std, 1)]


def main() -> None:
    run = Run("mitigation_devices", __doc__)
    cases = [(device, name) for device in DEVICES for name in CIRCUITS]
    learning = {"num_settings": 120} if run.quick else {}
    rows = [
        [*case, *run.case(" ".join(case), partial(measure, *case, seed, **learning))]
        for seed, case in enumerate(cases[:1] if run.quick else cases)
    ]
    header = [
        "Device",
        "Circuit",
        "Layers",
        "Exact",
        "Raw",
        "Mitigated",
        "Error bar",
        "Off by, in error bars",
    ]
    run.write(table(header, rows), f"One run each on a chain of {WIDTH} qubits.")


if __name__ == "__main__":
    main()
