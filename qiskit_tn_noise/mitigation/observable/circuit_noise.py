"""The noise that one circuit meets: its layers' channels, twirled or not, and SPAM."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from qiskit import QuantumCircuit

from ...channels.channel import Channel
from ...channels.layer import layer_bricks
from ...channels.parameters import Parameters
from ...channels.profile import NoiseProfile
from ...channels.spam import SPAM
from ...channels.twirl import Twirl
from ...errors import TNNoiseError
from ...numerics.bricks import (
    SMALLEST_SINGULAR_VALUE,
    Brick,
    SingularNoise,
    are_weak,
    invert,
    made_invertible,
    merge,
    on_each_site,
)
from ...numerics.graph import Graph
from ...transpiler import LayeredCircuit
from .assembly import Donors, Recipe
from .derived_channels import is_pauli, twirled
from .noisy_steps import Step, WideStep, gate_step, layer_steps, noise_step
from .propagation import Stage

# A variational loop meets the same channels in every call.
_TWIRLED: WeakKeyDictionary[Channel, dict[bytes, Channel]] = WeakKeyDictionary()
# Undoing a readout of less contrast than this multiplies a variance by more than 400.
_BLIND_CONTRAST = 0.05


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
        return np.abs(self.scales).min(axis=1) < _BLIND_CONTRAST

    def require_sight(self, needed: np.ndarray, physical_qubits: Sequence[int]) -> None:
        if (blind := needed & self.is_blind).any():
            raise TNNoiseError(
                f"The readout of qubits {np.array(physical_qubits)[blind].tolist()} says nothing "
                "about the state, so it cannot be undone. Choose a layout that avoids them."
            )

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
        physical_qubits: For refusals to name.
        doubts: For each assembled layer, its ``Donors.doubts``.
        twirls: Each layer's twirl, or None if the circuit runs as it is.
        is_replica: Whether this is a draw from the model's uncertainty.
        added_decays: For some layers of a replica, further depolarizing noise on each site.
    """

    layers: Sequence[QuantumCircuit]
    sequence: Sequence[int]
    sources: Sequence[int | Recipe]
    learned: Sequence[Channel]
    spam: SPAM
    readout: Readout
    parameters: Parameters | None
    graph: Graph
    physical_qubits: Sequence[int]
    doubts: Mapping[int, np.ndarray]
    twirls: Sequence[Twirl] | None = None
    is_replica: bool = False
    added_decays: Mapping[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, circuit: LayeredCircuit, profile: NoiseProfile) -> CircuitNoise:
        sources: list[int | Recipe] = [index for index in circuit.known if index is not None]
        doubts = {}
        if None in circuit.known:
            donors = Donors(profile)
            missing = [k for k, index in enumerate(circuit.known) if index is None]
            recipes = [donors.recipe(circuit.layers[k]) for k in missing]
            doubts = dict(zip(missing, donors.doubts(recipes), strict=True))
            for k, recipe in zip(missing, recipes, strict=True):
                sources.insert(k, recipe)
        spam = profile.spam
        readout = Readout.of(spam)
        if profile.graph.is_chain:
            readout.require_sight(np.ones(spam.num_qubits, dtype=bool), profile.physical_qubits)
        return cls(
            circuit.layers,
            circuit.sequence,
            sources,
            profile.channels,
            spam,
            readout,
            profile.parameters,
            profile.graph,
            profile.physical_qubits,
            doubts,
        )

    def with_twirls(self) -> CircuitNoise:
        return replace(self, twirls=[Twirl.of(layer, self.graph) for layer in self.layers])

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

    @cached_property
    def gates(self) -> list[list[Brick]]:
        return [layer_bricks(layer) for layer in self.layers]

    @cached_property
    def channels_as_run(self) -> list[Channel]:
        """Each layer's channel after any twirl.

        On a lattice, what a dead coupler erases is kept just large enough to be undone, since it
        need not lie in an observable's way.
        """
        channels = self.channels
        if self.twirls is not None:
            channels = list(map(self._twirled, channels, self.layers, self.twirls))
        return [
            channel
            if self.graph.is_chain or channel.bricks is None
            else Channel(channel.num_qubits, bricks=map(made_invertible, channel.bricks))
            for channel in channels
        ]

    @cached_property
    def _layer_steps(self) -> list[list[Step | WideStep]]:
        try:
            for channel in self.channels_as_run:
                if channel.bricks is not None:
                    channel.inverse()  # refuses noise that cannot be undone
            return list(map(layer_steps, self.gates, self.channels_as_run))
        except SingularNoise as error:
            raise SingularNoise.on(error.sites, error.smallest, self.physical_qubits) from None

    def _twirled(self, channel: Channel, layer: QuantumCircuit, twirl: Twirl) -> Channel:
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

    def preparation(self) -> list[Brick]:
        """The preparation error, as the depolarizing map that the fit takes it for."""
        return _depolarizing(1 - 2 * self.spam.preparation_errors)

    def steps(self, sheets: np.ndarray) -> list[Step | WideStep]:
        """The circuit up to the detectors, from the transfer matrices of its one-qubit gates."""
        steps: list[Step | WideStep] = [noise_step(brick) for brick in self.preparation()]
        for time, sheet in enumerate(sheets):
            if time:
                steps += self._layer_steps[self.sequence[time - 1]]
            steps += map(gate_step, on_each_site(sheet))
        return merge(steps)

    def stages(self, sheets: np.ndarray) -> list[Stage]:
        """The same and then the detectors' tilt, if all channels are bricks."""
        preparation = self.preparation()
        stages = [Stage([], preparation, invert(preparation))]
        for sheet, layer in zip(sheets, self.sequence, strict=False):
            channel = self.channels_as_run[layer]
            gates = merge([*_turns(sheet), *self.gates[layer]])
            stages.append(Stage(gates, channel.bricks or (), channel.inverse().bricks or ()))
        tilts = [Brick(step.sites, step.noisy) for step in self.readout.steps()]
        return [*stages, Stage(_turns(sheets[-1]), tilts, invert(tilts))]


def _depolarizing(fidelities: np.ndarray) -> list[Brick]:
    return on_each_site(np.diag([1, f, f, f]) for f in fidelities)


def _turns(sheet: np.ndarray) -> list[Brick]:
    is_turned = np.abs(sheet - np.eye(4)).max(axis=(1, 2)) > 1e-14
    return [brick for brick in on_each_site(sheet) if is_turned[brick.sites]]
