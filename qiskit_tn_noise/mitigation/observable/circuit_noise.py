"""The noise that one circuit meets: its layers' channels, twirled or not, and SPAM."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from operator import is_
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...channels.channel import Channel
from ...channels.parameters import Parameters
from ...channels.profile import NoiseProfile
from ...channels.spam import SPAM
from ...layers import Cut, Layer
from ...layers.twirl import Twirl
from ...numerics.bricks import SMALLEST_SINGULAR_VALUE, Brick, are_weak, invert, merge, on_each_site
from ...numerics.graph import Graph
from .assembly import Donors, Recipe
from .dead_places import DEAD_FIDELITY, revived
from .derived_channels import is_pauli, twirled
from .noisy_steps import SparseStep, Step, WideStep, gate_step, layer_steps, noise_step

# A variational loop meets the same channels in every call.
_TWIRLED: WeakKeyDictionary[Channel, dict[bytes, Channel]] = WeakKeyDictionary()


class Readout(NamedTuple):
    """How to read Paulis off the detectors. The arrays are indexed by site and Pauli.

    With the sign +1 or -1 of an outcome, ``(sign - offsets) / scales`` has the mean
    ``axes @ (1, x, y, z)``. The axes are the identity unless a detector is tilted.
    """

    offsets: np.ndarray
    scales: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, spam: SPAM, processed_as: Readout | None = None) -> Readout:
        """The readout of ``spam``, by default with the offsets and scales that suit it."""
        signs = np.tile(np.eye(4), (spam.num_qubits, 1, 1))
        signs[:, 1:] = spam.povms[:, :, 0] - spam.povms[:, :, 1]
        if processed_as is None:
            offsets = signs[:, :, 0] * [0, 1, 1, 1]
            scales = np.einsum("qpp->qp", signs).copy()
        else:
            offsets, scales, _ = processed_as
        signs[:, :, 0] -= offsets
        scales = np.where(np.abs(scales) < SMALLEST_SINGULAR_VALUE, SMALLEST_SINGULAR_VALUE, scales)
        readout = cls(offsets, scales, signs / scales[:, :, None])
        readout.axes[readout.is_blind] = np.eye(4)
        return readout

    @property
    def is_blind(self) -> np.ndarray:
        """Which sites' outcomes say next to nothing of their states."""
        return np.abs(self.scales).min(axis=1) < DEAD_FIDELITY

    def steps(self) -> list[Step]:
        tilted = np.abs(self.axes - np.eye(4)).max(axis=(1, 2)) > 1e-12
        return [noise_step(brick) for brick in on_each_site(self.axes) if tilted[brick.sites]]

    def variances(self, paulis: np.ndarray) -> np.ndarray:
        """The variance of one shot's estimate of each Pauli, in a maximally mixed state."""
        by_site = (1 - self.offsets**2) / self.scales**2
        return by_site[np.arange(paulis.shape[1]), paulis].prod(axis=1) * paulis.any(axis=1)


@dataclass(frozen=True, eq=False)
class CircuitNoise:
    """A profile's noise, arranged for one circuit.

    Attributes:
        layers: The circuit's distinct layers.
        sequence: The layer of each step.
        sources: For each layer, the index of its learned channel, or how to assemble one.
        learned: The profile's channels.
        doubts: For each assembled layer, its ``Donors.doubts``.
        twirls: Each layer's twirl, or None if the circuit runs as it is.
        is_replica: Whether this is a draw from the model's uncertainty.
        added_decays: For some layers of a replica, further depolarizing noise on each site.
    """

    layers: Sequence[Layer]
    sequence: Sequence[int]
    sources: Sequence[int | Recipe]
    learned: Sequence[Channel]
    spam: SPAM
    readout: Readout
    parameters: Parameters | None
    graph: Graph
    doubts: Mapping[int, np.ndarray]
    twirls: Sequence[Twirl] | None = None
    is_replica: bool = False
    added_decays: Mapping[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, circuit: Cut, profile: NoiseProfile) -> CircuitNoise:
        layers = circuit.layers
        sources: list[int | Recipe] = [index for index in circuit.known if index is not None]
        doubts = {}
        if None in circuit.known:
            donors = Donors(profile)
            missing = [k for k, index in enumerate(circuit.known) if index is None]
            recipes = [donors.recipe(layers[k]) for k in missing]
            doubts = dict(zip(missing, donors.doubts(recipes), strict=True))
            for k, recipe in zip(missing, recipes, strict=True):
                sources.insert(k, recipe)
        return cls(
            layers,
            circuit.sequence,
            sources,
            profile.channels,
            profile.spam,
            Readout.of(profile.spam),
            profile.parameters,
            profile.graph,
            doubts,
        )

    def with_twirls(self) -> CircuitNoise:
        return replace(self, twirls=[layer.twirl(self.graph) for layer in self.layers])

    def replica(self, parameters: Parameters) -> CircuitNoise:
        """A device with other parameters, whose shots are processed as this one's are."""
        spam = parameters.spam()
        readout = Readout.of(spam, self.readout)
        return replace(
            self, learned=parameters.channels(), spam=spam, readout=readout, is_replica=True
        )

    def doubted(self) -> list[CircuitNoise]:
        """Replicas with this noise, and with either of the errors that assembly may have made."""
        own = replace(self, is_replica=True)
        sides = ({k: doubt[side] for k, doubt in self.doubts.items()} for side in range(2))
        return [own, *(replace(own, added_decays=decays) for decays in sides)]

    @property
    def num_assembled(self) -> int:
        return sum(isinstance(source, Recipe) for source in self.sources)

    @cached_property
    def channels(self) -> list[Channel]:
        """Each layer's channel before any twirl."""
        channels = [
            source.channel(self.learned) if isinstance(source, Recipe) else self.learned[source]
            for source in self.sources
        ]
        for layer, decays in self.added_decays.items():
            bricks = [*(channels[layer].bricks or ()), *_depolarizing(1 - decays)]
            channels[layer] = Channel(len(decays), bricks=merge(bricks))
        return channels

    @cached_property
    def is_pauli(self) -> bool:
        return all(map(is_pauli, self.channels))

    @property
    def is_local(self) -> bool:
        """Whether all the noise is made of bricks, as sparse Paulis need."""
        return all(channel.bricks is not None for channel in self.channels_as_run)

    @cached_property
    def has_twirled_bricks(self) -> bool:
        """Whether the circuit is twirled, and the fitted bricks may be twirled one by one."""
        return self.twirls is not None and are_weak(slot_bricks(self.parameters))

    @cached_property
    def channels_as_run(self) -> list[Channel]:
        """Each layer's channel after any twirl, with its dead places :func:`revived`."""
        channels = list(map(_revived_channel, self.channels))
        if self.twirls is None:
            return channels
        return list(map(self._twirled, channels, self.layers, self.twirls))

    @cached_property
    def erasures(self) -> list[list[Brick]]:
        """For each layer and then the preparation, what reviving added to its dead bricks."""
        groups = [*(channel.bricks or () for channel in self.channels), self._raw_preparation]
        erasures: list[list[Brick]] = [[] for _ in groups]
        for index, bricks in enumerate(groups):
            for brick in bricks:
                if (alive := revived(brick)) is not brick:
                    erasures[index].append(Brick(brick.sites, alive.ptm - brick.ptm))
        for index, twirl in enumerate(self.twirls or ()):
            erasures[index] = [Brick(at, ptm * twirl.mask(at)) for at, ptm in erasures[index]]
        return erasures

    @cached_property
    def _layer_steps(self) -> list[list[Step | WideStep]]:
        pairs = zip(self.layers, self.channels_as_run, strict=True)
        return [layer_steps(layer.bricks, channel) for layer, channel in pairs]

    def _twirled(self, channel: Channel, layer: Layer, twirl: Twirl) -> Channel:
        bricks = channel.bricks
        if self.is_replica and bricks is not None and are_weak(bricks):
            # Close enough for an error bar, and far quicker.
            return Channel(channel.num_qubits, bricks=twirl.each_brick(bricks))
        if is_pauli(channel):
            return channel
        known = _TWIRLED.setdefault(channel, {})
        key = twirl.after.tobytes()
        if key not in known:
            known[key] = twirled(channel, layer, twirl)
        return known[key]

    @cached_property
    def _raw_preparation(self) -> list[Brick]:
        """The preparation error, as the depolarizing map that the fit takes it for."""
        return _depolarizing(1 - 2 * self.spam.preparation_errors)

    @cached_property
    def preparation(self) -> list[Brick]:
        return list(map(revived, self._raw_preparation))

    def steps(self, sheets: np.ndarray) -> list[Step | WideStep]:
        """The circuit up to the detectors, from the transfer matrices of its one-qubit gates."""
        steps: list[Step | WideStep] = [noise_step(brick) for brick in self.preparation]
        for time, sheet in enumerate(sheets):
            if time:
                steps += self._layer_steps[self.sequence[time - 1]]
            steps += map(gate_step, on_each_site(sheet))
        return merge(steps)

    def sparse_steps(self, sheets: np.ndarray) -> list[SparseStep]:
        """The same and then the detectors' tilt. Noise that is not made of bricks is left out."""
        steps = [SparseStep([], self.preparation, invert(self.preparation))]
        for sheet, layer in zip(sheets, self.sequence, strict=False):
            channel = self.channels_as_run[layer]
            gates = merge([*_turns(sheet), *self.layers[layer].bricks])
            steps.append(SparseStep(gates, channel.bricks or (), channel.inverse().bricks or ()))
        tilts = [Brick(step.sites, step.noisy) for step in self.readout.steps()]
        return [*steps, SparseStep(_turns(sheets[-1]), tilts, invert(tilts))]


@lru_cache(maxsize=2)
def slot_bricks(parameters: Parameters) -> list[Brick]:
    """The fitted bricks, :func:`revived`."""
    return list(map(revived, parameters.bricks()))


def _revived_channel(channel: Channel) -> Channel:
    bricks = list(map(revived, channel.bricks or ()))
    is_alive = all(map(is_, bricks, channel.bricks or ()))
    return channel if is_alive else Channel(channel.num_qubits, bricks=bricks)


def _depolarizing(fidelities: np.ndarray) -> list[Brick]:
    return on_each_site(np.diag([1, f, f, f]) for f in fidelities)


def _turns(sheet: np.ndarray) -> list[Brick]:
    is_turned = np.abs(sheet - np.eye(4)).max(axis=(1, 2)) > 1e-14
    return [brick for brick in on_each_site(sheet) if is_turned[brick.sites]]
