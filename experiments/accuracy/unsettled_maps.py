"""The bars of maps that do not settle, against exact values, on circuits that scramble.

The bars' constants were set on other circuits and other noise, except that the three 16-qubit
Floquet circuits were among those, under another seed.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from qiskit import QuantumCircuit

from qiskit_tn_noise import TEM, TNNoiseError, TNNoiseWarning
from qiskit_tn_noise.transpiler import cut_circuit

from .. import trajectories
from ..circuits import Case, exact_value, on
from ..harness import Run, rms, table
from ..scrambling_circuits import (
    FLOQUET_PIECES,
    chain,
    floquet,
    grid,
    kicked_ising,
    loschmidt_echo,
    pauli_noise,
    pauli_rates,
    random_mirror,
)

SEED = 101
PER_GATE, PER_IDLE_QUBIT = 3e-3, 0.0
SHOTS = 100_000
# By width. Their scatter counts as error, and no bar knows of it.
TRAJECTORIES = {8: 16_000, 12: 1600, 13: 1280, 14: 960, 16: 400}
BONDS = {"sparse": (64, 128, 256), "mpo": (4, 16)}


def along_y(cycles: int) -> Case:
    circuit, observable = floquet(cycles, FLOQUET_PIECES[14])
    circuit.rx(np.pi / 2, circuit.qubits)
    return circuit, observable


CIRCUITS: dict[str, dict[str, Callable[[], Case]]] = {
    "Floquet": {
        **{f"16 qubits, {k} cycles": partial(floquet, k, FLOQUET_PIECES[16]) for k in (10, 16, 30)},
        "14 qubits, 20 cycles": partial(floquet, 20, FLOQUET_PIECES[14]),
        "14 qubits, 7 cycles of cz": partial(floquet, 7, FLOQUET_PIECES[14], "cz"),
    },
    "Floquet along Y, near zero": {f"{k} cycles": partial(along_y, k) for k in (8, 13)},
    "Kicked Ising": {
        "chain": partial(kicked_ising, chain(14), 18, x=0.65),
        "ladder": partial(kicked_ising, grid(2, 7), 10, x=0.75, zz=0.8),
    },
    "Mirrors and echoes": {
        "mirror on a chain": partial(random_mirror, chain(14), 40, SEED),
        "mirror on a grid": partial(random_mirror, grid(3, 4), 48, SEED),
        "echo on a chain": partial(loschmidt_echo, chain(13), 6, "cz", turn=1.2),
    },
}


def counts_of(circuit: QuantumCircuit) -> dict[str, int]:
    width = circuit.num_qubits
    cut = cut_circuit(circuit, physical_qubits=range(width))
    rates = pauli_rates(cut.layers, SEED, PER_GATE, PER_IDLE_QUBIT)
    noise = [rates[layer] for layer in cut.sequence]
    chances = trajectories.probabilities(circuit, noise, TRAJECTORIES[width], SEED)
    counts = np.random.default_rng(SEED).multinomial(SHOTS, chances)
    return {f"{k:0{width}b}": int(counts[k]) for k in np.flatnonzero(counts)}


def mitigated(case: Case, counts: Callable[[], dict], method: str, bond: int) -> list[list]:
    """The error, the bar and whether the map settled, for the magnetization and for one Z."""
    circuit, magnetization = case
    noise = pauli_noise(circuit, SEED, PER_GATE, PER_IDLE_QUBIT)
    tem = TEM(circuit, noise, twirl=True, method=method, max_bond=bond, progress=False)
    found = []
    for observable in (magnetization, on(circuit.num_qubits, "Z", circuit.num_qubits // 2)):
        try:
            with warnings.catch_warnings(action="ignore", category=TNNoiseWarning):
                result = tem.mitigate(counts(), observable)
        except TNNoiseError as refusal:
            if "spreads over" not in str(refusal):
                raise
            continue
        error = result.data.evs - exact_value(circuit, observable)
        found.append([error, result.data.stds, result.metadata["settled"], len(observable) > 1])
    return found


def summary(values: list[list]) -> list:
    errors, bars, *_ = np.transpose(values)
    worst = np.abs(errors / bars).max()
    return [len(values), rms(errors), rms(bars), rms(bars) / rms(errors), float(worst)]


def main() -> None:
    run = Run("unsettled_maps", __doc__)
    circuits, bonds = CIRCUITS, BONDS
    if run.quick:
        circuits = {"Mirror": {"chain": partial(random_mirror, chain(8), 8, SEED)}}
        bonds = {"sparse": (16,), "mpo": (2,)}
    sweep = [(method, bond) for method, own in bonds.items() for bond in own]
    groups, piece = defaultdict(list), defaultdict(list)
    for family, members in circuits.items():
        for name, make in members.items():
            case = make()
            counts = cache(partial(counts_of, case[0]))
            for method, bond in sweep:
                work = partial(mitigated, case, counts, method, bond)
                values = run.case(f"{family} {name} {method} {bond}", work)
                groups[method, family, bond] += values
                if name.startswith("16") and bond == bonds[method][-1]:
                    piece[name] += [
                        f"{e:+.3f}, {bar:.3f}" for e, bar, _, is_sum in values if is_sum
                    ]
    rows = []
    for method in bonds:
        own = {key[1:]: values for key, values in groups.items() if key[0] == method and values}
        rows += [[method, *key, *summary(values)] for key, values in own.items()]
        rows.append([method, "**All**", None, *summary([v for vs in own.values() for v in vs])])
    values = [value for own in groups.values() for value in own]
    header = ["Method", "Circuits", "`max_bond`", "Values", "Error, rms", "Bar, rms"]
    run.write(
        table([*header, "Bar over error", "Largest error over its bar"], rows),
        f"The magnetization and one qubit's Z, on 12 to 16 qubits under known Pauli noise of "
        f"{PER_GATE:.1%} a gate, from {SHOTS:,} shots in Z. Of these {len(values)} maps, "
        f"{sum(settled for _, _, settled, _ in values)} settled. Lists that were refused as too "
        "short are left out. The error and the bar of the Floquet circuit's magnetization:",
        table(
            ["Circuit", *(f"{method}, {own[-1]}" for method, own in bonds.items())],
            [[name, *cells] for name, cells in piece.items()],
        ),
    )


if __name__ == "__main__":
    main()
