"""One-job TEM beside ZNE and PEC at equal device time, on transmons that change between calls."""

from functools import partial

import numpy as np

from qiskit_tn_noise.execution.local import LocalSampler
from qiskit_tn_noise.simulation import TransmonSimulator, brickwork_layers

from ..circuits import exact_value
from ..devices.drifting import CHANGES, FIRST_SEED, PRECISION, cases_for, one_call
from ..devices.transmons import transpiled
from ..harness import Run, rms, table
from .mitigators import WIDTH, Peers, are_peers_missing
from .pauli_learner import execute

DEPTH = 30
DEVICES = 8
# The shots that qiskit-noise-learning takes on these two layers for each of its randomizations.
SHOTS_PER_RANDOMIZATION = 13_824
# For each method: its function, and how many of the two calls it learns the noise before.
PEERS = {
    "ZNE": ("zne", 0),
    "PEC, learned once": ("pec", 1),
    "PEC, learned for each call": ("pec", 2),
}


def ours(change: str, cases: list, precision: float, seed: int) -> tuple[dict, int, int]:
    """The result, and the shots of both calls: those for the noise, and all."""
    drift, between = CHANGES[change]
    device = TransmonSimulator.heron_like(WIDTH, seed=seed, drift=drift)
    first, noise = one_call(cases, device, None, seed, precision)
    second, _ = one_call(cases, between(device), noise, seed + 1000, precision, track_drift=True)
    learning = first["learning shots"] + second["learning shots"]
    found = {
        "errors": [first["error"], second["error"]],
        "seconds": first["seconds"] + second["seconds"],
    }
    return found, learning, learning + first["shots"] + second["shots"]


def peer(change: str, cases: list, name: str, learning: int, total: int, seed: int) -> dict:
    drift, between = CHANGES[change]
    method, times_learned = PEERS[name]
    device = TransmonSimulator.heron_like(WIDTH, seed=seed, drift=drift)
    rng = np.random.default_rng(seed)

    def run(program: object) -> object:
        own = int(rng.integers(2**31))
        return execute(program, LocalSampler(device, own), own)

    peers = Peers(run)
    randomizations = max(2, round(learning / SHOTS_PER_RANDOMIZATION / max(times_learned, 1)))
    left = total - times_learned * randomizations * SHOTS_PER_RANDOMIZATION
    shots = max(left // (2 * len(cases)), 1000)
    errors, seconds = [], 0.0
    for call in range(2):
        device = between(device) if call else device
        start = device.clock
        if call < times_learned:
            peers.learn(brickwork_layers(WIDTH, "cz"), device, randomizations)
        values = [getattr(peers, method)(*pub, shots)[0] for pub in transpiled(cases, device)]
        errors.append(np.array(values) - [exact_value(*case) for case in cases])
        seconds += device.clock - start
    return {"errors": errors, "seconds": seconds}


def measure(change: str, depth: int, each: int, precision: float, seed: int) -> dict:
    cases = cases_for(WIDTH, depth, each, seed)
    found, learning, total = ours(change, cases, precision, seed)
    return {"TEM": found} | {
        name: peer(change, cases, name, learning, total, seed) for name in PEERS
    }


def main() -> None:
    run, rows = Run("drift_peers", __doc__), []
    if are_peers_missing():
        return
    devices, sizes = (1, (4, 1, 0.05)) if run.quick else (DEVICES, (DEPTH, 2, PRECISION))
    for change in list(CHANGES)[: 1 if run.quick else 2]:
        seeds = range(FIRST_SEED, FIRST_SEED + devices)
        runs = [run.case(f"{change} {s}", partial(measure, change, *sizes, s)) for s in seeds]
        for name in runs[0]:
            # By device, call, kind of circuit, and circuit.
            errors = np.reshape([own[name]["errors"] for own in runs], (devices, 2, 2, -1))
            by_kind = [rms(errors[:, call, kind]) for call in range(2) for kind in range(2)]
            rows.append([change, name, *by_kind, np.mean([own[name]["seconds"] for own in runs])])
    calls = [f"{call}, {kind}" for call in ("First", "Second") for kind in ("Clifford", "Ising")]
    run.write(
        table(["Device", "Method", *calls, "Device seconds"], rows),
        f"Rms errors in each of two calls, on the first {devices} 4-qubit devices and the circuits "
        "of the table on tracking. All methods get the shots that TEM took in both calls, learning "
        "included, and the seconds are read off the simulator's clock. ZNE (gate folding by 1, 3 "
        "and 5, exponential fit) and PEC (16 shots a draw) are from `qiskit-mitigation`, with "
        "twirls and TREX. PEC spends as many shots on `qiskit-noise-learning` as TEM does on its "
        "noise, and runs straight after it, with no queue in between.",
    )


if __name__ == "__main__":
    main()
