"""Exact outcome distributions: one layer at any width, and any depth on short chains.

Index legend: l, r are bonds; o, i are Pauli indices; b is a basis, z an outcome and q a site.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ..numerics import mpo
from ..numerics.bricks import Brick, merge
from ..channels.channel import Channel
from ..channels.layer import layer_bricks
from ..numerics.pauli import COMMUTATION, batch_kron
from ..channels.profile import NoiseProfile
from ..tomography.rotations import FRAME_PTMS
from ..tomography.settings import Settings

#: A brick, or a channel that is not made of bricks.
Action = Brick | Channel


def actions_after(
    gates: Sequence[Brick], channel: Channel, last: Sequence[Brick] = ()
) -> list[Action]:
    """The gates, the channel and the last gates, as few actions."""
    if channel.bricks is None:
        return [*gates, channel, *last]
    return [*merge([*gates, *channel.bricks, *last])]


def noisy_layer(profile: NoiseProfile, layer: int) -> list[Action]:
    return actions_after(layer_bricks(profile.layers[layer]), profile.channels[layer])


def noisy_mpo(profile: NoiseProfile, layer: int) -> list[np.ndarray]:
    """The layer and then its channel."""
    gates, channel = layer_bricks(profile.layers[layer]), profile.channels[layer]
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
    actions, batch = noisy_layer(profile, layer), DenseStates.batch_size(profile.num_qubits)
    for start in range(0, len(settings), batch):
        part = settings.select(slice(start, start + batch))
        states = DenseStates(prepared_states(profile, part))
        steps = states.compile(FRAME_PTMS[part.frames], actions)
        twirls = part.by_sheet(part.twirls)
        for repeat in range(depth):
            states.apply_paulis(twirls[:, repeat])
            states.apply(steps)
        states.apply_paulis(twirls[:, depth])
        yield from states.probabilities(profile.spam.povms[range(profile.num_qubits), part.bases])


class DenseStates:
    """A batch of Pauli vectors, from product states ``(batch, sites, 4)``."""

    def __init__(self, states: np.ndarray) -> None:
        self.vectors = np.ones((len(states), 1))
        for state in states.transpose(1, 0, 2):
            self.vectors = (self.vectors[:, :, None] * state[:, None]).reshape(len(states), -1)

    @staticmethod
    def batch_size(num_qubits: int) -> int:
        """As many states as stay in the processor's cache."""
        return max(1, 2**16 // 4 ** max(num_qubits, 4))

    @staticmethod
    def compile(sheet: np.ndarray, actions: Sequence[Action]) -> list[tuple[int, Any]]:
        """Steps that apply a sheet ``(batch, sites, 4, 4)`` and then the actions.

        Each matrix of the sheet is folded into the first brick on its site.
        """
        waiting = dict(enumerate(sheet.transpose(1, 0, 2, 3)))
        steps: list[tuple[int, Any]] = []
        for action in actions:
            if isinstance(action, Channel):
                steps += [*waiting.items(), (0, action.to_arrays())]
                waiting = {}
                continue
            ptm = action.ptm[None]
            if any(site in waiting for site in action.sites):
                ptm = ptm @ reduce(batch_kron, [waiting.pop(q, np.eye(4)) for q in action.sites])
            steps.append((action.site, ptm))
        return [*waiting.items(), *steps]

    def apply(self, steps: Sequence[tuple[int, Any]]) -> None:
        for site, step in steps:
            if isinstance(step, list):
                self.vectors = np.array([_apply_mpo(step, vector) for vector in self.vectors])
            else:
                self.vectors = _apply(step, self.vectors, 4**site)

    def apply_paulis(self, paulis: np.ndarray) -> None:
        """Apply a Pauli ``(batch, sites)`` to each state."""
        if paulis.any():
            # A Pauli's signs are a product over the sites, as a product state's entries are.
            self.vectors = self.vectors * DenseStates(COMMUTATION[paulis]).vectors

    def probabilities(self, effects: np.ndarray) -> np.ndarray:
        """Rows with site 0 least significant, from effects ``(batch, sites, 2, 4)``."""
        vectors, width = self.vectors, effects.shape[1]
        for site in range(width):
            vectors = _apply(effects[:, site], vectors, 2**site)
        split = vectors.reshape(-1, *(2,) * width)
        return split.transpose(0, *range(width, 0, -1)).reshape(len(vectors), -1)


def _apply(matrices: np.ndarray, vectors: np.ndarray, before: int) -> np.ndarray:
    """Apply one matrix, or one for each vector, to the index that ``before`` values precede."""
    split = vectors.reshape(len(vectors), before, matrices.shape[2], -1)
    if split.shape[3] == 1:
        return (split[..., 0] @ matrices.transpose(0, 2, 1)).reshape(len(vectors), -1)
    return (matrices[:, None] @ split).reshape(len(vectors), -1)


def _apply_mpo(tensors: list[np.ndarray], vector: np.ndarray) -> np.ndarray:
    for site, tensor in enumerate(tensors):
        matrix = tensor.transpose(1, 3, 0, 2).reshape(4 * tensor.shape[3], -1)
        vector = matrix @ vector.reshape(4**site, matrix.shape[1], -1)
    return vector.ravel()
