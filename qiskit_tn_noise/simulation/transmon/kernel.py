"""Quantum trajectories, ``LANES`` shots at a time.

The shots of a block share the gates of one binding and nothing else: each has its own
preparation, detunings, time on the clock, jumps and leaked qubits.

Every rotation is split into a turn about an axis in the XY plane, and a Z rotation that is carried
on to the qubit's next turn, as a device does with ``rz``. The nodes and the measurement commute
with it, and no jump's statistics depend on it. This halves the arithmetic.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from .jumps import compiled, jump
from .lanes import LANES, empty_rows, load, multiply_add, spread, store
from .noise import Noise
from .steps import NODE, PHASE_11, TURN, ZX, ZZ, Steps

inlined = njit(cache=True, nogil=True, error_model="numpy", inline="always")

# Up to this size of exponent, four terms of the exponential's series are exact in float32.
SMALL_EXPONENT = 0.03
# The numbers that describe one operation; see _bind.
SCALE, UPPER, LOWER = range(3)


class Workspace(NamedTuple):
    """Arrays ``(rows, 2, LANES)`` that the kernel writes to.

    Attributes:
        state: A row for each basis state.
        exponents: For each site, how its 1 evolves without a jump: -1 / (2 T1) - i detuning.
        factors: Products of the sites' factors at a node, as :func:`_fill_factors` makes them.
        matrix: The numbers of the operation at hand.
    """

    state: np.ndarray
    exponents: np.ndarray
    factors: np.ndarray
    matrix: np.ndarray

    @classmethod
    def for_sites(cls, sites: int) -> "Workspace":
        factors = 2 ** (sites // 2) + 2 ** (sites - sites // 2)
        return cls(empty_rows(2**sites), empty_rows(sites), empty_rows(factors), empty_rows(3))


@compiled
def run_shots(
    steps: Steps,
    noise: Noise,
    angles: np.ndarray,
    epochs: np.ndarray,
    work: Workspace,
    rng: np.random.Generator,
) -> np.ndarray:
    """The basis state in which each shot ends, with 1 for a leaked qubit.

    Args:
        angles: ``(bindings, columns)``: the swept angles.
        epochs: ``(bindings, shots)``: the epoch of each shot.
    """
    bindings, shots = epochs.shape
    outcomes = np.empty((bindings, shots), dtype=np.int32)
    matrices = np.empty((len(steps.operations), 3), dtype=np.complex64)
    lane_epochs = np.empty(LANES, dtype=np.int64)
    lane_outcomes = np.empty(LANES, dtype=np.int32)
    for binding in range(bindings):
        _bind(steps, angles[binding], len(work.exponents), matrices)
        for first in range(0, shots, LANES):
            for lane in range(LANES):
                lane_epochs[lane] = epochs[binding, min(first + lane, shots - 1)]
            _prepare(noise, lane_epochs, work, rng)
            _evolve(steps, noise, matrices, lane_epochs, work, rng)
            _measure(work.state, lane_outcomes, rng)
            for lane in range(min(LANES, shots - first)):
                outcomes[binding, first + lane] = lane_outcomes[lane]
    return outcomes


@compiled
def _products(steps: Steps, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``a`` and ``b`` of each operation's whole rotation ``[[a, -conj(b)], [b, conj(a)]]``."""
    indices, rotations = steps.rotation_indices, steps.rotations
    a = np.ones(len(steps.operations), dtype=np.complex128)
    b = np.zeros(len(steps.operations), dtype=np.complex128)
    for row in range(len(rotations)):
        index = indices[row, 0]
        half = (rotations[row, 0] + rotations[row, 1] * angles[indices[row, 1]]) / 2
        x = rotations[row, 2]
        y = rotations[row, 3]
        z = rotations[row, 4]
        new_a = complex(np.cos(half), -z * np.sin(half))
        new_b = complex(y, -x) * np.sin(half)
        old_a = a[index]
        old_b = b[index]
        a[index] = new_a * old_a - np.conj(new_b) * old_b
        b[index] = new_b * old_a + np.conj(new_a) * old_b
    return a, b


@compiled
def _bind(steps: Steps, angles: np.ndarray, sites: int, matrices: np.ndarray) -> None:
    """Write each operation's three numbers ``(scale, upper, lower)``.

    A turn is ``scale * [[1, upper], [lower, 1]]``, and so is ``ZX`` where the control is 0.
    The diagonal operations have their phase in ``scale``. No turn comes near pi, so ``a`` is not 0.
    """
    a, b = _products(steps, angles)
    # The Z rotation that each site is still owed is diag(carried, conj(carried)).
    carried = np.ones(sites, dtype=np.complex128)
    for index in range(len(a)):
        kind = steps.operations[index, 0]
        target = steps.operations[index, 2]
        if kind in (TURN, ZX):
            scale = np.sqrt(a[index].real ** 2 + a[index].imag ** 2)
            owed = carried[target]
            carried[target] = owed * a[index] * (1 / scale)
            lower = b[index] * owed * carried[target] * (1 / scale)
            matrices[index, SCALE] = scale
            matrices[index, UPPER] = -np.conj(lower)
            matrices[index, LOWER] = lower
        else:
            matrices[index, SCALE] = np.conj(a[index]) ** 2


@compiled
def _prepare(noise: Noise, epochs: np.ndarray, work: Workspace, rng: np.random.Generator) -> None:
    state, exponents = work.state, work.exponents
    for index in range(len(state)):
        store(state, index, spread(0j))
    for lane in range(LANES):
        prepared = 0
        for site in range(len(exponents)):
            if rng.random() < noise.preparation_errors[site]:
                prepared |= 1 << site
            offset = noise.detuning_noise[site] * rng.standard_normal()
            exponents[site, 0, lane] = -noise.decay_rates[epochs[lane], site] / 2
            exponents[site, 1, lane] = -(noise.detunings[epochs[lane], site] + offset)
        state[prepared, 0, lane] = 1


@compiled
def _evolve(
    steps: Steps,
    noise: Noise,
    matrices: np.ndarray,
    epochs: np.ndarray,
    work: Workspace,
    rng: np.random.Generator,
) -> None:
    state, matrix, factors = work.state, work.matrix, work.factors
    operations, zz_phases = steps.operations, steps.zz_phases
    leaked = np.zeros(LANES, dtype=np.int64)
    leaked_anywhere = 0
    next_jumps = np.empty(LANES, dtype=np.int64)
    for lane in range(LANES):
        next_jumps[lane] = _next_jump(noise.hazards, 0.0, rng)
    jump_node = _first_node(noise.jumps, next_jumps)
    fastest = np.abs(work.exponents).max()
    factor_seconds = -1.0
    scale = spread(1 + 0j)  # of the turns since the last node, which the next one applies
    for index in range(len(operations)):
        kind = operations[index, 0]
        site = operations[index, 1]
        partner = operations[index, 2]
        if kind == NODE:
            node = site
            row = steps.node_phases[node]
            if node == jump_node:
                _jump_at(node, noise, next_jumps, epochs, state, leaked, zz_phases[row], rng)
                jump_node = _first_node(noise.jumps, next_jumps)
                leaked_anywhere = 0
                for lane in range(LANES):
                    leaked_anywhere |= leaked[lane]
            if steps.node_seconds[node] != factor_seconds:
                factor_seconds = steps.node_seconds[node]
                _fill_factors(factors, work.exponents, factor_seconds, fastest)
            _apply_node(state, factors, zz_phases[row], scale, len(work.exponents) // 2)
            scale = spread(1 + 0j)
            continue
        for entry in range(3):
            store(matrix, entry, spread(matrices[index, entry]))
        sites = 1 << site | 1 << partner
        if leaked_anywhere & sites:
            _skip_leaked(matrix, leaked, sites)
        if kind == ZZ:
            _apply_zz(state, matrix, 1 << site, 1 << partner)
        elif kind == PHASE_11:
            _apply_phase_11(state, matrix, sites)
        else:
            scale = scale * load(matrix, SCALE)
            if kind == TURN:
                _apply_turn(state, matrix, 1 << site)
            else:
                _apply_zx(state, matrix, 1 << site, 1 << partner)


@compiled
def _next_jump(hazards: np.ndarray, passed: float, rng: np.random.Generator) -> int:
    return int(np.searchsorted(hazards, passed + rng.standard_exponential(), side="right"))


@compiled
def _first_node(jumps: np.ndarray, next_jumps: np.ndarray) -> int:
    first = next_jumps.min()
    return jumps[first, 0] if first < len(jumps) else -1


@compiled
def _jump_at(
    node: int,
    noise: Noise,
    next_jumps: np.ndarray,
    epochs: np.ndarray,
    state: np.ndarray,
    leaked: np.ndarray,
    zz_phases: np.ndarray,
    rng: np.random.Generator,
) -> None:
    jumps = noise.jumps
    for lane in range(LANES):
        while next_jumps[lane] < len(jumps) and jumps[next_jumps[lane], 0] == node:
            event = jumps[next_jumps[lane]]
            if rng.random() < noise.acceptance[epochs[lane], event[4]]:
                jump(state, leaked, lane, event, zz_phases, rng)
            next_jumps[lane] = _next_jump(noise.hazards, noise.hazards[next_jumps[lane]], rng)


@inlined
def _skip_leaked(matrix: np.ndarray, leaked: np.ndarray, sites: int) -> None:
    """A drive does nothing in the shots in which one of its qubits has leaked."""
    for lane in range(LANES):
        if leaked[lane] & sites:
            for entry in range(3):
                matrix[entry, 0, lane] = 1 if entry == SCALE else 0
                matrix[entry, 1, lane] = 0


@inlined
def _fill_factors(
    factors: np.ndarray, exponents: np.ndarray, seconds: float, fastest: float
) -> None:
    """What detuning and decay do to each state of the lower sites, then of the upper sites."""
    sites = len(exponents)
    one = spread(1 + 0j)
    for half in range(2):
        lowest = half * (sites // 2)
        offset = half << (sites // 2)
        store(factors, offset, one)
        for site in range(lowest, sites if half else sites // 2):
            filled = 1 << (site - lowest)
            if fastest * seconds < SMALL_EXPONENT:
                factor = one
                for order in (3.0, 2.0, 1.0):
                    term = load(exponents, site) * spread(complex(seconds / order))
                    factor = multiply_add(term, factor, one)
            else:
                for lane in range(LANES):
                    exponent = complex(exponents[site, 0, lane], exponents[site, 1, lane])
                    exact = np.exp(seconds * exponent)
                    factors[offset + filled, 0, lane] = exact.real
                    factors[offset + filled, 1, lane] = exact.imag
                factor = load(factors, offset + filled)
            for index in range(offset, offset + filled):
                store(factors, index + filled, factor * load(factors, index))


@inlined
def _apply_node(
    state: np.ndarray, factors: np.ndarray, zz_phases: np.ndarray, scale: Any, lower_sites: int
) -> None:
    lower_states = 1 << lower_sites
    for upper in range(len(state) >> lower_sites):
        upper_factor = scale * load(factors, lower_states + upper)
        for lower in range(lower_states):
            index = upper * lower_states + lower
            factor = upper_factor * load(factors, lower) * spread(zz_phases[index])
            store(state, index, factor * load(state, index))


@inlined
def _apply_turn(state: np.ndarray, matrix: np.ndarray, mask: int) -> None:
    upper = load(matrix, UPPER)
    lower = load(matrix, LOWER)
    for pair in range(len(state) // 2):
        index = pair + (pair & -mask)  # a 0 is put in at the site's bit
        _turn_pair(state, index, index + mask, upper, lower)


@inlined
def _apply_zx(state: np.ndarray, matrix: np.ndarray, control: int, target: int) -> None:
    upper = load(matrix, UPPER)
    lower = load(matrix, LOWER)
    reversed_upper = upper * spread(-1 + 0j)
    reversed_lower = lower * spread(-1 + 0j)
    index = 0
    while index < len(state):
        _turn_pair(state, index, index + target, upper, lower)
        _turn_pair(state, index + control, index + control + target, reversed_upper, reversed_lower)
        index = _next_without(index, control | target)


@inlined
def _turn_pair(state: np.ndarray, first: int, second: int, upper: Any, lower: Any) -> None:
    ground = load(state, first)
    excited = load(state, second)
    store(state, first, multiply_add(upper, excited, ground))
    store(state, second, multiply_add(lower, ground, excited))


@inlined
def _apply_zz(state: np.ndarray, matrix: np.ndarray, first: int, second: int) -> None:
    """A phase on the states in which the two bits differ."""
    phase = load(matrix, SCALE)
    index = 0
    while index < len(state):
        store(state, index + first, phase * load(state, index + first))
        store(state, index + second, phase * load(state, index + second))
        index = _next_without(index, first | second)


@inlined
def _next_without(index: int, bits: int) -> int:
    """The next index in which ``bits`` are 0."""
    return ((index | bits) + 1) & ~bits


@inlined
def _apply_phase_11(state: np.ndarray, matrix: np.ndarray, sites: int) -> None:
    phase = load(matrix, SCALE)
    index = 0
    while index < len(state):
        store(state, index + sites, phase * load(state, index + sites))
        index = _next_without(index, sites)


@compiled
def _measure(state: np.ndarray, outcomes: np.ndarray, rng: np.random.Generator) -> None:
    """Draw a basis state in each lane."""
    remaining = np.zeros(LANES)
    for index in range(len(state)):
        for lane in range(LANES):
            remaining[lane] += state[index, 0, lane] ** 2 + state[index, 1, lane] ** 2
    for lane in range(LANES):
        remaining[lane] *= rng.random()
        outcomes[lane] = 0
    for index in range(len(state) - 1):
        for lane in range(LANES):
            remaining[lane] -= state[index, 0, lane] ** 2 + state[index, 1, lane] ** 2
            outcomes[lane] += remaining[lane] >= 0
