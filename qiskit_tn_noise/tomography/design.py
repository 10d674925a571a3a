"""Which settings to run."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..channels.report import CALIBRATION
from ..errors import TNNoiseError, require_integer
from ..layers import Layer, graph_of, require_chain
from ..layers.twirl import BLOCK, Twirl
from ..numerics.bricks import Brick
from ..numerics.graph import Graph
from ..numerics.pauli import STATES, batch_kron
from .pulses import twin_phases
from .rotations import FRAME_PTMS
from .settings import MAX_DEPTH, Settings, check_states

# Each depth doubles the last. The deepest is near the depth of the circuits that are mitigated.
DEFAULT_DEPTHS = (0, 1, 2, 4, 8, 16, 32)

# The share of gate pairs measured where the ideal state has signal. The others get random bases,
# which see the errors that turn the state out of its ideal axes.
GUIDED_SHARE = 0.75
# Up to this depth a frame repeats as it is, so that coherent errors add up and are measured well.
# Deeper, errors that the model lacks would add up too and pass for decay, so repeats are twirled.
DEEPEST_UNTWIRLED = 4
# Twins halve the number of different settings, which a depth with fewer than this cannot spare.
FEWEST_FOR_TWINS = 24
# Their angles alone would take tens of gigabytes.
_MOST_SETTINGS = 1e9


class Group(NamedTuple):
    """The settings that apply one layer equally often."""

    layer: int
    depth: int


CALIBRATION_GROUP = Group(CALIBRATION, 0)
#: A calibration with Pauli states has a multiple of this many settings.
CALIBRATION_SET = 30


def design_settings(
    layers: Sequence[Layer],
    num_settings: int,
    *,
    states: str,
    depths: Iterable[int],
    graph: Graph | None = None,
    locality: int | None = None,
    seed: int | np.random.Generator | None = None,
) -> Settings:
    """Settings for all layers and depths, shuffled so that drift cannot pass for decay.

    Args:
        layers: Checked layers of one width.
        num_settings: The settings of each layer, shared among its non-zero depths. Depth 0 adds
            about a tenth as many (a quarter if no layer repeats), once for all layers.
        states: ``"sic"`` or ``"pauli"``.
        depths: With a depth above 1, every setting gets a random frame, deep ones get fresh twirls
            at each repeat, and settings come as twins with opposite pulse phases.
        graph: The couplers; by default a chain, or those of the gates.
        locality: 1, 2 or 3 for the local strategy: every setting of that many neighbours, repeated
            along the chain. It fixes the number of settings, and needs depths of at most 1.
        seed: Seeds the draw.
    """
    depths = check_depths(depths, layers)
    rng = np.random.default_rng(seed)
    pool = len(STATES[check_states(states)])
    width = layers[0].num_qubits
    graph = graph or graph_of(layers, None)
    applied = [depth for depth in depths if depth]
    num_settings = require_integer("num_settings", num_settings, len(applied), _MOST_SETTINGS)
    if locality is not None and (locality not in (1, 2, 3) or applied != [1]):
        raise TNNoiseError(
            f"locality must be 1, 2 or 3 and needs depths=(0, 1); got {locality!r} and {depths}."
        )
    if locality in (2, 3):
        require_chain(layers, "locality repeats its settings along a chain", "Leave it out.")
    parts = []
    for index, layer in enumerate(layers):
        for position, depth in enumerate(applied):
            count = (num_settings + position) // len(applied)
            if applied != [1]:
                part = _repeats(layer, graph, depth, count, states, rng)
            elif locality is None:
                part = _from_pairs(_balanced(3 * pool, count, width, rng), states, depth, rng)
            else:
                tile = np.array(list(product(range(3 * pool), repeat=locality)))
                part = _from_pairs(tile[:, np.arange(width) % locality], states, depth, rng)
            part.layer_indices[:] = index
            parts.append(part)
    if 0 in depths:
        # Repeats calibrate the detectors too. Without them, calibration limits the accuracy.
        share = 4 if applied == [1] else 10
        parts.append(_calibration(states, len(parts[0]) * len(applied) // share, width, rng))
    return _shuffled(Settings.concatenate(parts), rng)


def settings_by_count(
    layers: Sequence[Layer],
    graph: Graph,
    counts: Mapping[Group, int],
    rng: np.random.Generator,
) -> Settings:
    """So many settings of each group. The calibration's are rounded to whole sets of states."""
    parts = []
    for (layer, depth), count in counts.items():
        if depth:
            parts.append(_repeats(layers[layer], graph, depth, count, "pauli", rng))
            parts[-1].layer_indices[:] = layer
        else:
            parts.append(_calibration("pauli", count, graph.num_sites, rng))
    return _shuffled(Settings.concatenate(parts), rng)


def _shuffled(settings: Settings, rng: np.random.Generator) -> Settings:
    # Twins stay together, so that they meet the same noise.
    units = np.cumsum(~settings.twins()) - 1
    places = np.argsort(rng.permutation(units[-1] + 1))
    return settings.select(np.argsort(places[units], kind="stable"))


def check_depths(depths: Iterable[int], layers: Sequence[Layer]) -> tuple[int, ...]:
    """The depths in ascending order, once they are known to suit the layers."""
    if not isinstance(depths, Iterable):
        raise TNNoiseError(f"depths must be a list of integers such as (0, 1), not {depths!r}.")
    checked = tuple(sorted({require_integer("A depth", depth, 0) for depth in depths}))
    if not checked or not 0 < checked[-1] <= MAX_DEPTH:
        raise TNNoiseError(f"The largest depth must be from 1 to {MAX_DEPTH}; got {checked}.")
    for index, layer in enumerate(layers):
        if checked[-1] > 1 and not layer.is_one_sheet:
            raise TNNoiseError(
                f"Layer {index} joins more than two neighbours, so its repeats cannot be fitted. "
                "Use depths=(0, 1), or cut it into layers whose gates do not overlap."
            )
    return checked


def _balanced(choices: int, count: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """Independent random columns, in each of which all choices occur equally often."""
    columns = [rng.permutation(np.resize(rng.permutation(choices), count)) for _ in range(width)]
    return np.array(columns).T


def _from_pairs(pairs: np.ndarray, states: str, depth: int, rng: np.random.Generator) -> Settings:
    """Settings from ``3 * preparation + basis`` of each site, with random pulse phases."""
    # Phases do not change the gates, so they leave the stream that draws the gates alone.
    (stream,) = rng.spawn(1)
    phases = stream.integers(2, size=(len(pairs) * (depth + 1), pairs.shape[1]), dtype=np.uint8)
    return Settings(pairs // 3, pairs % 3, states=states, depths=depth, phases=phases)


def _calibration(states: str, num_settings: int, width: int, rng: np.random.Generator) -> Settings:
    pairs = np.arange(3 * len(STATES[states]))
    if states == "pauli":
        # A state read in its own basis gives the readout error with little shot noise.
        pairs = np.r_[pairs, np.repeat(pairs[pairs // 6 == pairs % 3], 2)]
    count = len(pairs) * max(1, num_settings // len(pairs))
    return _from_pairs(pairs[_balanced(len(pairs), count, width, rng)], states, 0, rng)


def _repeats(
    layer: Layer,
    graph: Graph,
    depth: int,
    count: int,
    states: str,
    rng: np.random.Generator,
) -> Settings:
    """Settings that repeat a random frame and the layer."""
    copies = 2 if count >= FEWEST_FOR_TWINS else 1
    distinct = -(-count // copies)
    width = layer.num_qubits
    pairs = _balanced(3 * len(STATES[states]), distinct, width, rng)
    settings = _from_pairs(pairs, states, depth, rng)
    settings.frames[:] = _balanced(len(FRAME_PTMS), distinct, width, rng)
    _guide_bases(settings, layer.tile_bricks(graph), depth, rng)
    if depth > DEEPEST_UNTWIRLED:
        _draw_twirls(settings, layer.twirl(graph), rng)
    if copies == 2:
        settings = settings.select(np.arange(count) // 2)
        phases = settings.by_sheet(settings.phases)
        phases[:] = twin_phases(phases.shape, rng)
    return settings


def _draw_twirls(settings: Settings, twirl: Twirl, rng: np.random.Generator) -> None:
    """Put around each repeat of the layer the Paulis that mitigation would."""
    count, width = settings.frames.shape
    twirls = settings.by_sheet(settings.twirls)
    # For each frame and Pauli behind it, the Pauli that does the same ahead of it.
    ahead = np.abs(FRAME_PTMS).argmax(axis=2).astype(np.uint8)
    for repeat in range(settings.depths[0]):
        drawn = twirl.draw(-(-count // BLOCK), rng)
        before, after = (paulis.reshape(-1, width)[:count] for paulis in drawn)
        twirls[:, repeat] ^= ahead[settings.frames, before]
        twirls[:, repeat + 1] ^= after


def _guide_bases(
    settings: Settings, tiles: Sequence[Brick], depth: int, rng: np.random.Generator
) -> None:
    """Redraw most bases, favouring those in which the ideal final state has signal."""
    for brick in tiles:
        state = np.ones((len(settings), 1, 1))
        frame = np.ones((len(settings), 1, 1))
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
        settings.bases[np.flatnonzero(guided)[:, None], brick.sites] = bases
