"""Exact windows against lattice windows, on the same shots of chains and small graphs.

The lattice windows count as good enough if, in the geometric mean of each table, their errors and
the model's part of their bars are at most 1.1 times as large, their errors over bars are at most
0.15 further from 1, their coverage is at most 2 points lower, and at most one more verdict is
wrong.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from qiskit.circuit.library import CXGate, RZZGate
from qiskit.quantum_info import Kraus, Pauli
from scipy.stats import gmean

from qiskit_tn_noise import (
    Channel,
    LayerTomography,
    NoiseProfile,
    TNNoiseWarning,
    TomographyData,
    fit,
    simulation,
)
from qiskit_tn_noise.experiment.records import read_records
from qiskit_tn_noise.fitting.diagnostics import crosstalk
from qiskit_tn_noise.fitting.likelihood import window_likelihood
from qiskit_tn_noise.fitting.update.update import update
from qiskit_tn_noise.tomography.design import DEFAULT_DEPTHS

from ..circuits import clifford_brickwork
from ..devices.transmons import FAMILIES, draw_cases, gather, mitigate, transpiled
from ..harness import Run, rms, table
from ..infinite_shots import infinite_shots
from .lattice_transmons import ising_cases

# No method or constant was chosen on devices with seeds from this on.
FIRST_SEED = 910
DEVICES = 3
# Of each kind. Their shots take most of the time.
TRANSMON_DEVICES = 2
SCHEMES = ("exact", "lattice")
QUICK_SETTINGS = 60
BRANCH = [(0, 1), (1, 2), (1, 3), (3, 4)]
# The family, its qubits or couplers, the factor on its ZZ, and the circuits' two-qubit layers.
TRANSMONS = {
    "Heron-like, chain of 4": ("Heron-like", 4, 1, 40),
    "Heron-like, chain of 6, ZZ x 5": ("Heron-like", 6, 5, 20),
    "Heron-like, branch of 5": ("Heron-like", BRANCH, 1, 30),
    "Eagle-like, chain of 4": ("Eagle-like", 4, 1, 20),
    "Eagle-like, chain of 6": ("Eagle-like", 6, 1, 12),
}


class Learning(NamedTuple):
    """A chain with known channels, how it is learned, and the layers of the circuits that follow.

    Attributes:
        coherent: The factor on rotations and ZZ of 0.02 rad.
        updates: How often the noise is then tracked.
    """

    width: int
    coherent: float = 1
    updates: int = 0
    depths: tuple[int, ...] = DEFAULT_DEPTHS
    settings: int = 900
    shots: int = 250
    layers: int = 40


USUAL = Learning(6)
CHANNELS = {
    "Chain of 4": Learning(4),
    "Chain of 4, after 4 updates": Learning(4, updates=4),
    "Chain of 6": Learning(6),
    "Chain of 6, 0.1 rad": Learning(6, coherent=5),
}
APPLIED_ONCE = {f"Chain of {n}, depth 1": Learning(n, depths=(0, 1)) for n in (4, 6)}
FEW_SHOTS = {
    f"{settings:,} x {shots}, to depth {depths[-1]}": Learning(
        4, depths=depths, settings=settings, shots=shots, layers=max(4, depths[-1])
    )
    for settings, shots, depths in [
        (120, 100, (0, 1, 4, 16)),
        (1000, 10, (0, 1, 4, 16)),
        (3000, 1, (0, 1, 4, 16)),
        (2000, 10, (0, 1)),
        (5000, 1, (0, 1)),
    ]
}
FLIPS = Kraus([0.997**0.5 * np.eye(4), 0.003**0.5 * Pauli("XX").to_matrix()])


def zz_during_gate(angle: float) -> list:
    """What makes a CX run in four slices, while its target turns with the next qubit."""
    nudge = (RZZGate(angle / 8), [1, 2])
    return [(CXGate(), [0, 1]), *[nudge, (CXGate().power(1 / 4), [0, 1]), nudge] * 4]


# What the model lacks on a chain of 6 with gates on 0-1, 2-3 and 4-5, and the depths to see it by.
FAULTS = {
    "ZZ of 0.02 rad on 0 and 2": ([(RZZGate(0.02), [0, 2])], DEFAULT_DEPTHS),
    "ZZ of 0.04 rad on 0 and 2": ([(RZZGate(0.04), [0, 2])], DEFAULT_DEPTHS),
    "ZZ of 0.02 rad on 0 and 5": ([(RZZGate(0.02), [0, 5])], DEFAULT_DEPTHS),
    "ZZ of 0.04 rad on 0 and 5": ([(RZZGate(0.04), [0, 5])], DEFAULT_DEPTHS),
    "XX of 0.3% on 1 and 4": ([(FLIPS, [1, 4])], DEFAULT_DEPTHS),
    "ZZ of 0.04 rad during a gate, depth 1": (zz_during_gate(0.04), (0, 1)),
    "ZZ of 0.1 rad during a gate, depth 1": (zz_during_gate(0.1), (0, 1)),
}


@contextmanager
def fitting_with(scheme: str) -> Iterator[None]:
    """Both schemes seek rotations between all pairs, which only a large lattice cannot afford."""
    with (
        patch.object(window_likelihood, "is_lattice", return_value=scheme == "lattice"),
        patch.object(crosstalk, "_LATTICE_REACH", np.inf),
        warnings.catch_warnings(action="ignore", category=TNNoiseWarning),
    ):
        yield


def by_scheme(
    data: TomographyData,
    judge: Callable[[NoiseProfile], dict],
    later: Sequence[TomographyData] = (),
) -> dict:
    """Each scheme's verdict, and what ``judge`` says of its profile after ``later`` updates."""
    found = {}
    for scheme in SCHEMES:
        with fitting_with(scheme):
            noise = fit(data, model="local")
            for few_shots in later:
                noise = update(noise, few_shots, may_drift=True)
        verdict = {"bad": noise.report.quality == "bad", "problems": noise.report.problems}
        found[scheme] = verdict | judge(noise)
    return found


def shots_of(true: NoiseProfile, how: Learning, seed: int, quick: bool) -> TomographyData:
    settings = min(how.settings, QUICK_SETTINGS) if quick else how.settings
    return simulation.simulate_tomography(
        true, num_settings=settings, shots=how.shots, depths=how.depths, seed=seed
    )


def on_transmons(case: tuple, seed: int, quick: bool) -> dict:
    family, qubits, zz, depth = case
    settings = QUICK_SETTINGS if quick else USUAL.settings
    if quick:
        qubits, depth = 3, 4
    device = FAMILIES[family](qubits, seed=seed, zz=zz)
    if isinstance(qubits, int):
        kinds = ("Clifford", "Ising")
        cases = [case for kind in kinds for case in draw_cases(kind, qubits, depth, 2, seed)]
    else:
        cases = ising_cases(qubits, depth // 6, 4, seed)
    circuits = [circuit for circuit, _ in transpiled(cases, device)]
    experiment = LayerTomography.for_circuits(circuits, device, num_settings=settings, seed=seed)
    results = experiment.run(analysis=None).block_for_results()
    data = read_records(results.data(), results.metadata)
    return by_scheme(data, lambda noise: mitigate(cases, device, noise, seed))


def on_channels(how: Learning, seed: int, quick: bool) -> dict:
    layers = simulation.brickwork_layers(how.width)
    device = partial(simulation.realistic_noise, layers, coherent=how.coherent, seed=seed)
    true = device()
    data, later = shots_of(true, how, seed, quick), []
    tracking = how._replace(settings=how.settings // 10)
    for step in range(1, how.updates + 1):
        true = device(pauli=1.1**step)
        later.append(shots_of(true, tracking, 100 * seed + step, quick))
    truth = {term[:4]: term.value for term in true.errors()}
    cases = [clifford_brickwork(how.width, how.layers, 100 * seed + k) for k in range(8)]
    cases = cases[: 1 if quick else None]

    def judge(noise: NoiseProfile) -> dict:
        limits = [infinite_shots(*case, true, noise, twirl=True) for case in cases]
        terms = [term for term in noise.errors() if term.std]
        return {
            "error": [limit.value - 1 for limit in limits],
            "std": [limit.model_std for limit in limits],
            "model": [limit.model_std for limit in limits],
            "covered": [abs(t.value - truth.get(t[:4], 0)) < 1.96 * t.std for t in terms],
        }

    return by_scheme(data, judge, later)


def with_fault(case: tuple, seed: int, quick: bool) -> dict:
    fault, depths = case
    layer = simulation.brickwork_layers(6)[0]
    sound = simulation.realistic_noise(layer, seed=seed)
    channel = Channel(6, bricks=[*Channel.from_local(6, fault).bricks, *sound.channels[0].bricks])
    true = NoiseProfile(layer, channel, spam=sound.spam, edges=sound.edges)
    return by_scheme(shots_of(true, USUAL._replace(depths=depths), seed, quick), lambda noise: {})


def figures(runs: list[dict]) -> dict[str, float]:
    """Those of one scheme on one kind of device."""
    found: dict[str, float] = {}
    if "error" in runs[0]:
        error, std, model = (gather(runs, key) for key in ("error", "std", "model"))
        found = {"Error": rms(error), "Model's bar": rms(model), "Error / bar": rms(error / std)}
    if "covered" in runs[0]:
        found["Terms covered, %"] = 100 * float(gather(runs, "covered").mean())
    return found | {"Marked bad": sum(run["bad"] for run in runs)}


def comparison(
    run: Run, title: str, measure: Callable[..., dict], cases: dict, devices: int
) -> str:
    """A row for each case and one for all. A cell has the exact scheme's figure, then the other."""
    seeds = range(FIRST_SEED, FIRST_SEED + (1 if run.quick else devices))
    found = {}
    for name, case in list(cases.items())[: 1 if run.quick else None]:
        runs = [run.case(f"{name} {s}", partial(measure, case, s, run.quick)) for s in seeds]
        both = [figures([own[scheme] for own in runs]) for scheme in SCHEMES]
        found[name] = {key: [own[key] for own in both] for key in both[0]}
    keys = list(both[0])
    found["All"] = {
        key: (np.sum if key == "Marked bad" else gmean)([row[key] for row in found.values()], 0)
        for key in keys
    }
    rows = [
        [name, *(f"{exact:.3g}, {lattice:.3g}" for exact, lattice in row.values())]
        for name, row in found.items()
    ]
    return table([title, *keys], rows)


def main() -> None:
    run = Run("window_schemes", __doc__)
    run.write(
        "Each cell has the exact windows' figure and then the lattice windows', from the same "
        'shots. "All" is the geometric mean, or the sum of the fits that are marked bad.',
        comparison(run, "Known channels", on_channels, CHANNELS, DEVICES),
        comparison(run, "Layers applied once", on_channels, APPLIED_ONCE, DEVICES),
        f"Rms over 8 twirled Clifford circuits of 40 layers on each of {DEVICES} devices, learned "
        "with 900 settings of 250 shots a layer and mitigated with infinitely many. Terms are "
        "covered by their 95% intervals. An update has a tenth of the shots, after the Pauli rates "
        "grew by a tenth.",
        comparison(run, "Settings x shots", on_channels, FEW_SHOTS, DEVICES),
        "The same on a chain of 4, with circuits of 16 layers, or of 4 where the depth is 1.",
        comparison(run, "Outside the model", with_fault, FAULTS, DEVICES),
        f"A chain of 6 on {DEVICES} devices. A sharper test marks more of them bad.",
        comparison(run, "Transmons", on_transmons, TRANSMONS, TRANSMON_DEVICES),
        f"Rms over 4 circuits of 12 to 40 layers on each of {TRANSMON_DEVICES} devices, mitigated "
        "with real shots at `precision=0.007`. The error is over the whole bar.",
    )


if __name__ == "__main__":
    main()
