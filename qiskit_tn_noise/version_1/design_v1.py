"""The settings that version 1 drew from a seed. An experiment's JSON held only that seed."""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from .algebra import PREPARATIONS, STATES, joined_sites, merged_gates, product_on, ptm_of
from .cut.native_v1 import DeviceV1
from .cut.reading_v1 import flatten

DEFAULT_DEPTHS = (0, 1, 2, 4, 8, 16, 32)
DEEPEST_CHECK = 16
GUIDED_SHARE = 0.75
MAX_ROUNDS = 6
SETTINGS_PER_PUB = 20
#: The 24 one-qubit Cliffords: ``S^k``, and then the rotation to +Z, -Z, +X, -X, +Y or -Y.
FRAMES = np.array([u @ np.diag([1, 1j**k]) for u in np.roll(PREPARATIONS, 2, 0) for k in range(4)])
FIELDS = ("preparations", "bases", "frames", "depths", "layer_indices")


def drawn_settings(
    layers: Sequence[QuantumCircuit],
    num_settings: int,
    *,
    states: str | None,
    depths: Sequence[int],
    locality: int | None,
    seed: int,
) -> tuple[str, dict[str, np.ndarray]]:
    """The pool of states, and the settings' arrays by name, in the order in which they run."""
    rng = np.random.default_rng(seed)
    applied = sorted(set(depths) - {0})
    states = states or ("sic" if applied == [1] else "pauli")
    pool, width = len(STATES[states]), layers[0].num_qubits
    parts = []
    for index, layer in enumerate(layers):
        for position, depth in enumerate(applied):
            count = (num_settings + position) // len(applied)
            if locality is None:
                pairs = _balanced(3 * pool, count, width, rng)
            else:
                tile = np.array(list(product(range(3 * pool), repeat=locality)))
                pairs = tile[:, np.arange(width) % locality]
            preparations, bases, frames = pairs // 3, pairs % 3, np.zeros_like(pairs)
            if applied != [1]:
                frames = _balanced(len(FRAMES), count, width, rng)
                _guide_bases(bases, STATES[states][preparations], frames, layer, depth, rng)
            parts.append((preparations, bases, frames, [depth] * len(pairs), [index] * len(pairs)))
    if 0 in depths:
        # Repeats calibrate the detectors too. Without them, calibration limits the accuracy.
        share = 4 if applied == [1] else 10
        pairs = _calibration(states, len(parts[0][0]) * len(applied) // share, width, rng)
        parts.append((pairs // 3, pairs % 3, 0 * pairs, [0] * len(pairs), [0] * len(pairs)))
    arrays = dict(zip(FIELDS, map(np.concatenate, zip(*parts, strict=True)), strict=True))
    # Settings with the same key share a circuit.
    keys = arrays["layer_indices"] * (applied[-1] + 1) + arrays["depths"]
    shuffled = rng.permutation(len(keys))
    order = shuffled[_in_rounds(keys[shuffled], rng)]
    return states, {name: array[order] for name, array in arrays.items()}


def default_depths(
    layers: Sequence[QuantumCircuit], chain: Sequence[int], backend: BackendV2 | Target | None
) -> tuple[int, ...]:
    """The default depths, without those at which a typical gate pair has lost its signal."""
    is_deep = any(len(sites) > 2 for layer in layers for sites in joined_sites(layer))
    if is_deep or not any(layer.data for layer in layers):
        return (0, 1)
    device, rates = DeviceV1(backend, chain), []
    for layer in layers:
        # A depolarizing error e shrinks Paulis by 2e on one qubit, and by 4e/3 on two.
        decay = np.array([2 * 2 * device.error("sx", [site]) for site in range(len(chain))])
        for operation, sites in flatten(device.translate(layer)).operations:
            decay[sites[0]] += device.error(operation.name, sites) * (4 / 3 if sites[1:] else 2)
        rates += [decay[list(sites)].sum() for sites in joined_sites(layer) if len(sites) == 2]
    typical = np.median(rates) if rates else 0.0
    return tuple(d for d in DEFAULT_DEPTHS if d <= 2 or d * typical <= 1)


def _in_rounds(keys: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An order in rounds, each with one block of every key. Every second round runs backwards."""
    groups = [np.flatnonzero(keys == key) for key in np.unique(keys)]
    pairs = np.clip(max(map(len, groups)) // (2 * SETTINGS_PER_PUB), 1, MAX_ROUNDS // 2)
    blocks = [np.array_split(group, 2 * pairs) for group in groups]
    order = []
    for pair in range(pairs):
        turns = rng.permutation(len(groups))
        order += [blocks[turn][2 * pair] for turn in turns]
        order += [blocks[turn][2 * pair + 1] for turn in turns[::-1]]
    return np.concatenate(order)


def _balanced(choices: int, count: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """Independent random columns, in each of which all choices occur equally often."""
    columns = [rng.permutation(np.resize(rng.permutation(choices), count)) for _ in range(width)]
    return np.array(columns).T


def _calibration(states: str, wanted: int, width: int, rng: np.random.Generator) -> np.ndarray:
    pairs = np.arange(3 * len(STATES[states]))
    if states == "pauli":
        # A state read in its own basis gives the readout error with little shot noise.
        pairs = np.r_[pairs, np.repeat(pairs[pairs // 6 == pairs % 3], 2)]
    count = len(pairs) * max(1, wanted // len(pairs))
    return pairs[_balanced(len(pairs), count, width, rng)]


def _guide_bases(
    bases: np.ndarray,
    states: np.ndarray,
    frames: np.ndarray,
    layer: QuantumCircuit,
    depth: int,
    rng: np.random.Generator,
) -> None:
    """Redraw most bases, favouring those in which the ideal final state has signal."""
    tiles: list[range] = []
    for sites in joined_sites(layer):
        if tiles and len(tiles[-1]) == len(sites) == 1:  # idle neighbours make a pair
            sites = range(tiles.pop().start, sites.stop)
        tiles.append(sites)
    gates, frame_ptms = merged_gates(layer), np.array([ptm_of(u).round() for u in FRAMES])
    seen = np.c_[np.ones(3), np.eye(3)]  # a basis sees the identity and its own Pauli
    for tile in tiles:
        state = np.array([reduce(np.kron, own) for own in states[:, tile]])
        frame = np.array([reduce(np.kron, own) for own in frame_ptms[frames[:, tile]]])
        repeated = np.linalg.matrix_power(ptm_of(product_on(tile, gates)) @ frame, depth)
        signal = np.einsum("sab,sb->sa", repeated, state) ** 2
        signal[:, 0] = 0
        weights = (signal @ reduce(np.kron, [seen] * len(tile)).T) ** 2
        drawn = np.argmax(weights / rng.exponential(size=weights.shape), axis=1)
        guided = rng.random(len(bases)) < GUIDED_SHARE
        favoured = np.unravel_index(drawn[guided], (3,) * len(tile))
        bases[guided, tile.start : tile.stop] = np.transpose(favoured)
