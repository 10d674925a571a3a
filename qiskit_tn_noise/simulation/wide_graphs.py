"""Which method runs a circuit on a graph that is no chain, and too wide for a density matrix."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from qiskit import QuantumCircuit

from ..channels.channel import Channel, are_on_a_chain
from ..channels.profile import NoiseProfile
from ..channels.spam import SPAM
from ..errors import TNNoiseError, TNNoiseWarning
from ..numerics.bricks import Brick, are_weak
from ..numerics.graph import Graph, Sites
from ..numerics.pauli import is_diagonal
from ..numerics.tile_pairs import Circuits
from ..numerics.unitaries import transfer_matrices
from ..numerics.weak_bricks import NearMarginals
from .engines import WIDEST_DENSE_STATE, WIDEST_STATE_VECTOR, run_on_aer, run_on_numpy
from .lattice import draw_repeats
from .layer_finder import NoisyLayer
from .stabilizers import is_clifford, run_on_stim


def is_wide_graph(profile: NoiseProfile) -> bool:
    is_chain = are_on_a_chain(profile.graph, profile.channels)
    is_local = all(channel.bricks is not None for channel in profile.channels)
    return profile.num_qubits > WIDEST_DENSE_STATE and is_local and not is_chain


def run_on_wide_graph(
    profile: NoiseProfile,
    steps: Sequence[NoisyLayer],
    sheets: np.ndarray,
    shots: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """As the other engines. The methods are tried in the order that ``ProfileSimulator`` states."""
    arguments = (profile, steps, sheets, shots, rng)
    layers = {step.layer for step in steps}
    noise = [brick for layer in layers for brick in profile.channels[layer].bricks or ()]
    is_weak = are_weak(noise)
    is_stabilizer = is_weak and is_clifford(steps, sheets)
    is_tilted = profile.spam.povms[:, 2, :, 1:3].any()
    gates = [gate.sites for step in steps for gate in step.before if gate.width == 2]
    parts = Graph(profile.num_qubits, gates).pieces()
    widest = max(map(len, parts))
    if is_stabilizer and not is_tilted and all(is_diagonal(brick.ptm) for brick in noise):
        return run_on_stim(*arguments)
    if is_weak and widest <= 2 and len(set(map(id, steps))) == 1 and not steps[0].after:
        return _repeats(*arguments)
    if steps and profile.num_qubits <= WIDEST_STATE_VECTOR:
        return run_on_aer(*arguments)
    if is_weak and widest <= (WIDEST_DENSE_STATE if is_stabilizer else WIDEST_STATE_VECTOR):
        if steps:
            _warn("noise between qubits that no gates connect acts on each side by itself")
        return _part_by_part(parts, *arguments)
    if is_stabilizer:
        _warn("the noise is twirled, so its coherent and non-unital parts act as Pauli errors")
        return run_on_stim(*arguments)
    raise TNNoiseError(
        f"The circuit is not Clifford with local noise, and its gates connect {widest} qubits of a "
        f"lattice. This backend simulates that on at most {WIDEST_STATE_VECTOR}."
    )


def _warn(approximation: str) -> None:
    warnings.warn(f"At this width, {approximation}.", TNNoiseWarning, stacklevel=4)


def _repeats(
    profile: NoiseProfile,
    steps: Sequence[NoisyLayer],
    sheets: np.ndarray,
    shots: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    turns = transfer_matrices(sheets)
    start = profile.spam.prepared_states("pauli")[:, 4]
    circuits = Circuits(
        np.broadcast_to(start, (len(turns), *start.shape)),
        turns[:, :-1].swapaxes(1, 2),
        profile.spam.povms[:, 2] @ turns[:, -1],
    )
    return draw_repeats(steps[0].before, profile.channels[steps[0].layer], circuits, shots, rng)


def _part_by_part(
    parts: Sequence[Sites],
    profile: NoiseProfile,
    steps: Sequence[NoisyLayer],
    sheets: np.ndarray,
    shots: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    channels = [NearMarginals(channel.bricks or ()) for channel in profile.channels]
    packed = np.zeros((len(sheets), shots, (profile.num_qubits + 7) // 8), dtype=np.uint8)
    for part in parts:
        sites = list(part)
        own = NoiseProfile(
            [QuantumCircuit(len(part))] * len(channels),
            [Channel(len(part), bricks=_renumbered(c.within(part), part)) for c in channels],
            spam=SPAM(
                profile.spam.povms[sites], profile.spam.preparation_errors[sites], validate=False
            ),
        )
        cut = {
            id(step): NoisyLayer(
                _renumbered(step.before, part), step.layer, _renumbered(step.after, part)
            )
            for step in steps
        }
        engine = run_on_numpy if len(part) <= WIDEST_DENSE_STATE else run_on_aer
        rows = np.array(
            list(engine(own, [cut[id(s)] for s in steps], sheets[:, :, sites], shots, rng))
        )
        for index, site in enumerate(part):
            packed[..., site // 8] |= (rows[..., index // 8] >> index % 8 & 1) << site % 8
    return iter(packed)


def _renumbered(bricks: Sequence[Brick], part: Sites) -> list[Brick]:
    return [Brick(tuple(map(part.index, sites)), ptm) for sites, ptm in bricks if sites[0] in part]
