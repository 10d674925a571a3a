"""Which method simulates tomography settings, and which a circuit on a ``ProfileSimulator``."""

import warnings
from enum import Enum, auto

from ..channels.channel import are_on_a_chain
from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError, TNNoiseWarning
from ..numerics.bricks import are_weak
from ..numerics.graph import are_along_chain
from ..numerics.pauli import is_diagonal
from .sweep import NoisySweep

# Beyond this width, a dense vector takes longer for a setting than a matrix product does.
WIDEST_DENSE_SETTING = 8
# A density matrix of this width takes 64 MB, and a layer of gates about a second.
WIDEST_DENSE_STATE = 11
# Aer takes about a second for one noisy shot of ten layers at this width.
WIDEST_STATE_VECTOR = 18
# Aer holds a channel that is not made of bricks as one matrix, with 16^n entries.
MAX_SUPEROPERATOR_QUBITS = 4


class Simulator(Enum):
    """The ways to draw shots. Those without a remark are exact."""

    DENSE = auto()  # the whole Pauli vector
    ONE_LAYER_MPO = auto()
    SITE_MPS = auto()  # truncated, with the loss measured
    BLOCK_MPS = auto()  # the same, with a tensor for each gate pair
    TILE_PAIRS = auto()  # as ``lattice.APPROXIMATION`` says
    STIM = auto()  # noise is twirled
    AER_DENSITY_MATRIX = auto()
    AER_TRAJECTORIES = auto()
    PART_BY_PART = auto()  # noise between the parts acts on each side by itself


def for_settings(profile: NoiseProfile, index: int, depth: int, max_bond: int | None) -> Simulator:
    """For settings that apply one layer equally often. A ``max_bond`` asks for an MPS."""
    if max_bond is None and profile.num_qubits <= WIDEST_DENSE_SETTING:
        return Simulator.DENSE
    layer = profile.frozen_layers[index]
    channel = profile.channels[index]
    is_chain = channel.is_chain and are_along_chain(layer.couplers)
    if depth == 0 or (depth == 1 and layer.is_one_sheet and is_chain):
        return Simulator.ONE_LAYER_MPO
    if not layer.is_one_sheet or channel.bricks is None:
        return Simulator.SITE_MPS
    if is_chain:
        return Simulator.BLOCK_MPS
    if max_bond is None and are_weak(channel.bricks):
        return Simulator.TILE_PAIRS
    return Simulator.SITE_MPS


def for_circuit(sweep: NoisySweep, engine: str) -> Simulator:
    """The first method that applies, in the order that ``ProfileSimulator`` states."""
    profile = sweep.profile
    if profile.num_qubits <= WIDEST_DENSE_STATE:
        return Simulator.AER_DENSITY_MATRIX if engine == "aer" else Simulator.DENSE
    if are_on_a_chain(profile.graph, profile.channels) or not _is_local(profile):
        return Simulator.AER_TRAJECTORIES if engine == "aer" else Simulator.SITE_MPS
    return _for_wide_graph(sweep)


def for_part(width: int) -> Simulator:
    """For a group of qubits that runs apart from the others."""
    return Simulator.DENSE if width <= WIDEST_DENSE_STATE else Simulator.AER_TRAJECTORIES


def _for_wide_graph(sweep: NoisySweep) -> Simulator:
    profile, steps = sweep.profile, sweep.steps
    layers = {step.layer for step in steps}
    noise = [brick for layer in layers for brick in profile.channels[layer].bricks or ()]
    is_weak = are_weak(noise)
    is_stabilizer = is_weak and sweep.is_clifford()
    is_tilted = sweep.effects[:, :, 1:3].any()
    widest = max(map(len, sweep.connected_parts()))
    if is_stabilizer and not is_tilted and all(is_diagonal(brick.ptm) for brick in noise):
        return Simulator.STIM
    if is_weak and widest <= 2 and len(set(map(id, steps))) == 1 and not steps[0].after:
        return Simulator.TILE_PAIRS
    if steps and profile.num_qubits <= WIDEST_STATE_VECTOR:
        return Simulator.AER_TRAJECTORIES
    if is_weak and widest <= (WIDEST_DENSE_STATE if is_stabilizer else WIDEST_STATE_VECTOR):
        if steps:
            _warn("noise between qubits that no gates connect acts on each side by itself")
        return Simulator.PART_BY_PART
    if is_stabilizer:
        _warn("the noise is twirled, so its coherent and non-unital parts act as Pauli errors")
        return Simulator.STIM
    raise TNNoiseError(
        f"The circuit is not Clifford with local noise, and its gates connect {widest} qubits of a "
        f"lattice. This backend simulates that on at most {WIDEST_STATE_VECTOR}."
    )


def aer_can_run(profile: NoiseProfile) -> bool:
    return profile.num_qubits <= MAX_SUPEROPERATOR_QUBITS or _is_local(profile)


def _is_local(profile: NoiseProfile) -> bool:
    return all(channel.bricks is not None for channel in profile.channels)


def _warn(approximation: str) -> None:
    warnings.warn(f"At this width, {approximation}.", TNNoiseWarning, stacklevel=5)
