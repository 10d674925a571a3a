"""The random part of the evolution: each shot's own conditions, and where it may jump."""

from typing import NamedTuple

import numpy as np

from .calibration import coupler
from .drift import Drift
from .values import T1_DIP_FACTOR, Values, shortest_t1

# Kinds of jump.
RELAX, DEPHASE, SEEP, DEPOLARIZE, LEAK = range(5)
# Keeps the hazard of a certain jump finite.
MAX_PROBABILITY = 1 - 1e-12


class Noise(NamedTuple):
    """Arrays for the kernel. An *epoch* is a part of a job in which the device does not drift.

    Jumps are rare, so a shot draws how far away its next one is. That uses each jump's largest
    probability in the job, and a jump that is drawn happens with the chance ``acceptance``.

    Attributes:
        jumps: ``(jumps, 5)``, in time order: node, kind, two sites, and column of ``acceptance``.
        hazards: The running sum of ``-log(1 - probability)`` over the jumps.
        acceptance: ``(epochs, columns)``.
        decay_rates: ``(epochs, sites)``: 1 / T1.
        detunings: ``(epochs, sites)``, in radians a second.
        detuning_noise: ``(sites,)``: the rms from shot to shot, in radians a second.
        preparation_errors: ``(sites,)``.
    """

    jumps: np.ndarray
    hazards: np.ndarray
    acceptance: np.ndarray
    decay_rates: np.ndarray
    detunings: np.ndarray
    detuning_noise: np.ndarray
    preparation_errors: np.ndarray


class DrivenGate(NamedTuple):
    """A gate's last node, where its jumps happen, and what multiplies its depolarizing."""

    node: int
    qubits: tuple[int, ...]
    noise_factor: float


def build_noise(
    qubits: list[int],
    node_seconds: np.ndarray,
    gates: list[DrivenGate],
    *,
    values: Values,
    drift: Drift,
    times: np.ndarray,
) -> Noise:
    """The noise of ``qubits``, with one epoch for each of ``times`` on the device's clock.

    A qubit whose T1 has dips is in one throughout, until :func:`draw_t1_dips` ends them.
    """
    steady = np.ones(len(times))
    acceptance: list[np.ndarray] = []
    jumps: list[np.ndarray] = []
    probabilities: list[np.ndarray] = []

    def add(
        kind: int, where: tuple[int, ...], nodes: np.ndarray, peak: np.ndarray, factor: np.ndarray
    ) -> None:
        row = (0, kind, qubits.index(where[0]), qubits.index(where[-1]), len(acceptance))
        jumps.append(np.tile(row, (len(nodes), 1)))
        jumps[-1][:, 0] = nodes
        probabilities.append(np.broadcast_to(peak, len(nodes)))
        acceptance.append(factor / factor.max())

    def within(lifetime: float) -> np.ndarray:
        return -np.expm1(-node_seconds / lifetime)

    every_node = np.arange(len(node_seconds))
    decay_rates = []
    for qubit in qubits:
        faster = drift.factor("t1", qubit, times)
        t1 = shortest_t1(values, qubit)
        decay_rates.append(faster / t1)
        add(RELAX, (qubit,), every_node, within(t1 / faster.max()), faster)
        add(DEPHASE, (qubit,), every_node, within(values["t_phi"][qubit]) / 2, steady)
        add(SEEP, (qubit,), every_node, within(values["seepage_time"][qubit]), steady)
    gates_on: dict[tuple[int, ...], list[DrivenGate]] = {}
    for gate in gates:
        gates_on.setdefault(gate.qubits, []).append(gate)
    for where, listed in gates_on.items():
        nodes = np.array([gate.node for gate in listed])
        noise_factors = np.array([gate.noise_factor for gate in listed])
        name = "pulse_noise" if len(where) == 1 else "gate_noise"
        place = where[0] if len(where) == 1 else coupler(where)
        larger = drift.factor(name, place, times)
        # A random Pauli, the identity included, gives an average infidelity of 1 - 1 / dimension.
        probability = values[name][place] / (1 - 0.5 ** len(where))
        capped = np.minimum(probability * larger, 1.0)
        if probability:
            add(DEPOLARIZE, where, nodes, noise_factors * capped.max(), capped)
        for qubit in where if len(where) == 2 else ():
            add(LEAK, (qubit,), nodes, np.array(values["leakage"][place] / 2), steady)
    table = np.concatenate(jumps)
    order = np.argsort(table[:, 0], kind="stable")
    ordered = np.minimum(np.concatenate(probabilities)[order], MAX_PROBABILITY)
    detunings = [values["detuning"][qubit] + drift.detuning(qubit, times) for qubit in qubits]
    return Noise(
        jumps=table[order].astype(np.int64),
        hazards=np.cumsum(-np.log1p(-ordered)),
        acceptance=np.column_stack(acceptance),
        decay_rates=np.column_stack(decay_rates),
        detunings=2 * np.pi * np.column_stack(detunings),
        detuning_noise=2 * np.pi * np.array([values["detuning_noise"][q] for q in qubits]),
        preparation_errors=np.array([values["preparation_error"][q] for q in qubits], dtype=float),
    )


def draw_t1_dips(
    noise: Noise, epochs: np.ndarray, chances: np.ndarray, rng: np.random.Generator
) -> tuple[Noise, np.ndarray]:
    """Decide for each shot which sites are in a dip, and split the epochs accordingly.

    Args:
        noise: From :func:`build_noise`.
        epochs: The epoch of each shot.
        chances: For each site, the probability of a dip.
        rng: Draws the dips.
    """
    sites = np.flatnonzero(chances)
    if not len(sites):
        return noise, epochs
    in_dip = rng.random((epochs.size, len(sites))) < chances[sites]
    cases, case_of_shot = np.unique(np.c_[epochs.ravel(), in_dip], axis=0, return_inverse=True)
    split = noise._replace(
        acceptance=noise.acceptance[cases[:, 0]],
        decay_rates=noise.decay_rates[cases[:, 0]],
        detunings=noise.detunings[cases[:, 0]],
    )
    _, kinds, places, _, columns = noise.jumps.T
    for site, dips in zip(sites, cases[:, 1:].T, strict=True):
        slower = np.where(dips, 1, 1 / T1_DIP_FACTOR)[:, None]
        split.decay_rates[:, [site]] *= slower
        split.acceptance[:, np.unique(columns[(kinds == RELAX) & (places == site)])] *= slower
    return split, case_of_shot.reshape(epochs.shape)
