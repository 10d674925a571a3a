"""Exact outcome distributions: one layer at any width, and any depth on short chains.

Index legend: l, r are bonds; o, i are Pauli indices; b is a basis, z an outcome and q a site.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..channels.channel import Channel
from ..channels.profile import NoiseProfile
from ..numerics import dense, mpo
from ..numerics.bricks import Brick, Wide, merge, on_each_site
from ..numerics.pauli import COMMUTATION
from ..tomography.rotations import FRAME_PTMS
from ..tomography.settings import Settings

Action = Brick | Wide


def actions_after(
    gates: Sequence[Brick], channel: Channel, last: Sequence[Brick] = ()
) -> list[Action]:
    """The gates, the channel and the last gates, as few actions."""
    noise = [Wide(channel.to_arrays())] if channel.bricks is None else channel.bricks
    return merge([*gates, *noise, *last])


def noisy_layer(profile: NoiseProfile, layer: int) -> list[Action]:
    return actions_after(profile.frozen_layers[layer].bricks, profile.channels[layer])


def noisy_mpo(profile: NoiseProfile, layer: int) -> list[np.ndarray]:
    """The layer and then its channel."""
    gates = profile.frozen_layers[layer].bricks
    channel = profile.channels[layer]
    if channel.bricks is not None:
        return mpo.from_bricks(profile.num_qubits, merge([*gates, *channel.bricks]))
    ideal = mpo.from_bricks(profile.num_qubits, gates)
    return mpo.compress(mpo.multiply(channel.to_arrays(), ideal))


def prepared_states(profile: NoiseProfile, settings: Settings) -> np.ndarray:
    """Vectors ``(settings, sites, 4)``."""
    pool = profile.spam.prepared_states(settings.states)
    return pool[np.arange(profile.num_qubits), settings.preparations]


def shallow_distributions(
    profile: NoiseProfile, settings: Settings, layer: int, depth: int
) -> Iterator[list[np.ndarray]]:
    """For each setting of depth 0 or 1, the tensor ``(z, l, r)`` of each site."""
    tensors = noisy_mpo(profile, layer) if depth else mpo.identity(profile.num_qubits)
    tables = [
        np.ascontiguousarray(np.einsum("bzo,loir->bzlri", povm, tensor))
        for povm, tensor in zip(profile.spam.povms, tensors, strict=True)
    ]
    for states, frames, bases in zip(
        prepared_states(profile, settings), settings.frames, settings.bases, strict=True
    ):
        if depth:
            states = np.einsum("qoi,qi->qo", FRAME_PTMS[frames], states)
        yield [
            (table[basis].reshape(-1, 4) @ state).reshape(table.shape[1:-1])
            for table, basis, state in zip(tables, bases, states, strict=True)
        ]


def dense_distributions(
    profile: NoiseProfile, settings: Settings, layer: int, depth: int
) -> Iterator[np.ndarray]:
    """For each setting, all its probabilities, with site 0 least significant."""
    sites = range(profile.num_qubits)
    actions = noisy_layer(profile, layer)
    batch = batch_size(profile.num_qubits)
    for start in range(0, len(settings), batch):
        part = settings.select(slice(start, start + batch))
        repeat = after_sheets(FRAME_PTMS[part.frames], actions)
        vectors = dense.product_state(prepared_states(profile, part))
        for time, paulis in enumerate(part.by_sheet(part.twirls).swapaxes(0, 1)):
            if time:
                vectors = dense.evolve(repeat, vectors)
            if paulis.any():
                # A Pauli's signs are a product over the sites, as a product state's entries are.
                vectors = vectors * dense.product_state(COMMUTATION[paulis])
        yield from dense.probabilities(profile.spam.povms[sites, part.bases], vectors)


def after_sheets(sheets: np.ndarray, actions: Sequence[Action]) -> list[Action]:
    """The maps that apply one-qubit gates ``(batch, sites, 4, 4)`` and then the actions."""
    return merge([*on_each_site(sheets.swapaxes(0, 1)), *actions])


def batch_size(num_qubits: int) -> int:
    """As many dense states as stay in the processor's cache."""
    return max(1, 2**16 // 4 ** max(num_qubits, 4))
