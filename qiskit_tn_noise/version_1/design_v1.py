"""The settings that version 1 drew from a seed. An experiment's JSON held only that seed."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from qiskit import QuantumCircuit

from ..channels.layer import is_one_sheet, layer_blocks, sheet_bricks
from ..numerics.graph import Graph
from ..numerics.pauli import STATES, batch_kron
from ..tomography.rotations import FRAME_PTMS
from ..tomography.settings import Settings
from ..transpiler.native import Device
from .cut.reading_v1 import flatten

DEFAULT_DEPTHS = (0, 1, 2, 4, 8, 16, 32)
DEEPEST_CHECK = 16
GUIDED_SHARE = 0.75
MAX_ROUNDS = 6
SETTINGS_PER_PUB = 20


def draw_settings(
    layers: Sequence[QuantumCircuit],
    num_settings: int,
    *,
    states: str | None,
    depths: Sequence[int],
    locality: int | None,
    seed: int,
) -> Settings:
    """Settings with fixed frames, in the order in which they run."""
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
            part = Settings(pairs // 3, pairs % 3, states=states, depths=depth, layer_indices=index)
            if applied != [1]:
                part.frames[:] = _balanced(len(FRAME_PTMS), count, width, rng)
                _guide_bases(part, layer, depth, rng)
            parts.append(part)
    if 0 in depths:
        # Repeats calibrate the detectors too. Without them, calibration limits the accuracy.
        share = 4 if applied == [1] else 10
        parts.append(_calibration(states, len(parts[0]) * len(applied) // share, width, rng))
    settings = Settings.concatenate(parts)
    return _in_rounds(settings.select(rng.permutation(len(settings))), rng)


def default_depths(
    layers: Sequence[QuantumCircuit], chain: Sequence[int], device: Device
) -> tuple[int, ...]:
    """The default depths, without those at which a typical gate pair has lost its signal."""
    if not all(map(is_one_sheet, layers)) or not any(layer.data for layer in layers):
        return (0, 1)
    rates = []
    for layer in layers:
        # A depolarizing error e shrinks Paulis by 2e on one qubit, and by 4e/3 on two.
        decay = np.array([2 * 2 * device.error("sx", (qubit,)) for qubit in chain])
        for operation, sites in flatten(device.translate(layer, chain)).operations:
            error = device.error(operation.name, tuple(chain[site] for site in sites))
            decay[sites[0]] += error * (2 if len(sites) == 1 else 4 / 3)
        rates += [decay[list(block)].sum() for block in layer_blocks(layer) if len(block) == 2]
    typical = np.median(rates) if rates else 0.0
    return tuple(d for d in DEFAULT_DEPTHS if d <= 2 or d * typical <= 1)


def _in_rounds(settings: Settings, rng: np.random.Generator) -> Settings:
    """Reorder settings into rounds, each with one block of every layer and depth.

    Every second round runs backwards, which cancels linear drift between the blocks.
    """
    keys = _keys(settings)
    groups = [np.flatnonzero(keys == key) for key in np.unique(keys)]
    pairs = np.clip(max(map(len, groups)) // (2 * SETTINGS_PER_PUB), 1, MAX_ROUNDS // 2)
    blocks = [np.array_split(group, 2 * pairs) for group in groups]
    order = []
    for pair in range(pairs):
        turns = rng.permutation(len(groups))
        order += [blocks[turn][2 * pair] for turn in turns]
        order += [blocks[turn][2 * pair + 1] for turn in turns[::-1]]
    return settings.select(np.concatenate(order))


def _keys(settings: Settings) -> np.ndarray:
    """Equal for the settings that share a circuit."""
    layers = settings.layer_indices.astype(np.int64) * (settings.depths > 0)
    return layers * (settings.depths.max() + 1) + settings.depths


def _balanced(choices: int, count: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """Independent random columns, in each of which all choices occur equally often."""
    columns = [rng.permutation(np.resize(rng.permutation(choices), count)) for _ in range(width)]
    return np.array(columns).T


def _calibration(states: str, num_settings: int, width: int, rng: np.random.Generator) -> Settings:
    pairs = np.arange(3 * len(STATES[states]))
    if states == "pauli":
        # A state read in its own basis gives the readout error with little shot noise.
        pairs = np.r_[pairs, np.repeat(pairs[pairs // 6 == pairs % 3], 2)]
    count = len(pairs) * max(1, num_settings // len(pairs))
    drawn = pairs[_balanced(len(pairs), count, width, rng)]
    return Settings(drawn // 3, drawn % 3, states=states, depths=0)


def _guide_bases(
    settings: Settings, layer: QuantumCircuit, depth: int, rng: np.random.Generator
) -> None:
    """Redraw most bases, favouring those in which the ideal final state has signal."""
    for brick in sheet_bricks(layer, Graph.path(layer.num_qubits)):
        state, frame = np.ones((len(settings), 1, 1)), np.ones((len(settings), 1, 1))
        for site in brick.sites:
            vectors = STATES[settings.states][settings.preparations[:, site], :, None]
            state = batch_kron(state, vectors)
            frame = batch_kron(frame, FRAME_PTMS[settings.frames[:, site]])
        signal = (np.linalg.matrix_power(brick.ptm @ frame, depth) @ state) ** 2
        signal[:, 0] = 0
        seen = np.c_[np.ones(3), np.eye(3)]  # a basis sees the identity and its own Pauli
        weights = (signal[..., 0] @ (seen if brick.width == 1 else np.kron(seen, seen)).T) ** 2
        drawn = np.argmax(weights / rng.exponential(size=weights.shape), axis=1)
        guided = rng.random(len(settings)) < GUIDED_SHARE
        bases = np.transpose(np.unravel_index(drawn[guided], (3,) * brick.width))
        settings.bases[guided, brick.sites[0] : brick.sites[-1] + 1] = bases
