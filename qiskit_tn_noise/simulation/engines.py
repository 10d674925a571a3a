"""The ways to run a sweep. Each yields the packed rows of one binding after another."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from qiskit import QuantumCircuit

from ..channels.channel import Channel
from ..channels.profile import NoiseProfile
from ..channels.spam import SPAM
from ..numerics import dense
from ..numerics.bricks import Brick
from ..numerics.graph import Sites
from ..numerics.tile_pairs import Circuits
from ..numerics.unitaries import transfer_matrices
from ..numerics.weak_bricks import NearMarginals
from .aer_engine import run_on_aer
from .chain import SITE_BOND, evolve_sites, warn_of_truncation
from .choice import Simulator, aer_can_run, for_part
from .draw import draw_dense, draw_rows
from .exact import after_sheets, batch_size
from .lattice import draw_repeats
from .layer_finder import NoisyLayer
from .stabilizers import run_on_stim
from .sweep import NoisySweep


def _run_dense(sweep: NoisySweep) -> Iterator[np.ndarray]:
    start, actions = sweep.start, sweep.actions()
    batch = batch_size(len(start))
    for first in range(0, len(sweep.sheets), batch):
        turns = transfer_matrices(sweep.sheets[first : first + batch])
        vectors = dense.product_state(np.broadcast_to(start, (len(turns), *start.shape)))
        for position, step in enumerate(actions):
            vectors = dense.evolve(after_sheets(turns[:, position], step), vectors)
        for row in dense.probabilities(sweep.effects @ turns[:, -1], vectors):
            yield draw_dense(row, sweep.shots, sweep.rng)


def _run_on_mps(sweep: NoisySweep) -> Iterator[np.ndarray]:
    start, actions = sweep.start, sweep.actions()
    losses = []
    for turns in map(transfer_matrices, sweep.sheets):
        steps = zip(turns[:-1], actions, strict=True)
        measured, loss = evolve_sites(steps, SITE_BOND, start, sweep.effects @ turns[-1])
        losses.append(loss)
        yield draw_rows(measured, sweep.shots, sweep.rng)
    other_engine = ', or engine="aer"' if aer_can_run(sweep.profile) else ""
    warn_of_truncation(max(losses, default=0), f"Use fewer qubits or layers{other_engine}.")


def _run_repeats(sweep: NoisySweep) -> Iterator[np.ndarray]:
    turns = transfer_matrices(sweep.sheets)
    states = np.broadcast_to(sweep.start, (len(turns), *sweep.start.shape))
    circuits = Circuits(states, turns[:, :-1].swapaxes(1, 2), sweep.effects @ turns[:, -1])
    gates, layer, _ = sweep.steps[0]
    return draw_repeats(gates, sweep.profile.channels[layer], circuits, sweep.shots, sweep.rng)


def _run_part_by_part(sweep: NoisySweep) -> Iterator[np.ndarray]:
    size = (sweep.profile.num_qubits + 7) // 8
    packed = np.zeros((len(sweep.sheets), sweep.shots, size), dtype=np.uint8)
    channels = [NearMarginals(channel.bricks or ()) for channel in sweep.profile.channels]
    for part in sweep.connected_parts():
        rows = np.array(list(ENGINES[for_part(len(part))](_on_part(sweep, channels, part))))
        for index, site in enumerate(part):
            packed[..., site // 8] |= (rows[..., index // 8] >> index % 8 & 1) << site % 8
    return iter(packed)


def _on_part(sweep: NoisySweep, channels: Sequence[NearMarginals], part: Sites) -> NoisySweep:
    def inside(bricks: Sequence[Brick]) -> list[Brick]:
        return [Brick(tuple(map(part.index, at)), ptm) for at, ptm in bricks if at[0] in part]

    sites = list(part)
    spam = sweep.profile.spam
    profile = NoiseProfile(
        [QuantumCircuit(len(part))] * len(channels),
        [Channel(len(part), bricks=inside(channel.within(part))) for channel in channels],
        spam=SPAM(spam.povms[sites], spam.preparation_errors[sites], validate=False),
    )
    steps = sweep.for_each_step(lambda s: NoisyLayer(inside(s.before), s.layer, inside(s.after)))
    return sweep._replace(profile=profile, steps=steps, sheets=sweep.sheets[:, :, sites])


ENGINES: dict[Simulator, Callable[[NoisySweep], Iterator[np.ndarray]]] = {
    Simulator.DENSE: _run_dense,
    Simulator.SITE_MPS: _run_on_mps,
    Simulator.TILE_PAIRS: _run_repeats,
    Simulator.STIM: run_on_stim,
    Simulator.AER_DENSITY_MATRIX: partial(run_on_aer, is_dense=True),
    Simulator.AER_TRAJECTORIES: partial(run_on_aer, is_dense=False),
    Simulator.PART_BY_PART: _run_part_by_part,
}
