"""The noise that one circuit meets: its layers' channels, twirled or not, and SPAM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from qiskit import QuantumCircuit

from ...channels.channel import Channel
from ...channels.layer import layer_bricks, layer_couplers
from ...channels.parameters import Parameters
from ...channels.profile import NoiseProfile
from ...channels.spam import SPAM
from ...channels.twirl import Twirl
from ...errors import TNNoiseError
from ...numerics.bricks import SMALLEST_SINGULAR_VALUE, Brick, SingularNoise, merge, on_each_site
from ...numerics.graph import Graph, Sites
from ...transpiler import LayeredCircuit
from .derived_channels import Recipe, find_recipe, is_pauli, twirled
from .noisy_steps import Step, WideStep, are_weak, gate_step, layer_steps, noise_step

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
    def of(
        cls, spam: SPAM, processed_as: Readout | None = None, chain: Sequence[int] | None = None
    ) -> Readout:
        """The readout of ``spam``, by default with the offsets and scales that suit it.

        A refusal names the physical qubits of ``chain``.
        """
        signs = np.tile(np.eye(4), (spam.num_qubits, 1, 1))
        signs[:, 1:] = spam.povms[:, :, 0] - spam.povms[:, :, 1]
        if processed_as is None:
            offsets = signs[:, :, 0] * [0, 1, 1, 1]
            scales = np.einsum("qpp->qp", signs).copy()
        else:
            offsets, scales, _ = processed_as
        if (blind := np.abs(scales).min(axis=1) < SMALLEST_SINGULAR_VALUE).any():
            qubits = np.array(chain or range(spam.num_qubits))[blind].tolist()
            raise TNNoiseError(
                f"The readout of qubits {qubits} says nothing about the state, so it cannot be "
                "undone. Choose a chain that avoids them."
            )
        signs[:, :, 0] -= offsets
        return cls(offsets, scales, signs / scales[:, :, None])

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
        twirls: Each layer's twirl, or None if the circuit runs as it is.
        is_replica: Whether this is a draw from the model's uncertainty.
        physical_qubits: The chain, for refusals to name.
    """

    layers: Sequence[QuantumCircuit]
    sequence: Sequence[int]
    sources: Sequence[int | Recipe]
    learned: Sequence[Channel]
    spam: SPAM
    readout: Readout
    parameters: Parameters | None
    graph: Graph
    twirls: Sequence[Twirl] | None = None
    is_replica: bool = False
    physical_qubits: Sequence[int] | None = None

    @classmethod
    def of(cls, circuit: LayeredCircuit, profile: NoiseProfile) -> CircuitNoise:
        sources = [
            _recipe(layer, profile) if index is None else index
            for layer, index in zip(circuit.layers, circuit.known, strict=True)
        ]
        spam = profile.spam
        return cls(
            circuit.layers,
            circuit.sequence,
            sources,
            profile.channels,
            spam,
            Readout.of(spam, chain=profile.physical_qubits),
            profile.parameters,
            profile.graph,
            physical_qubits=profile.physical_qubits,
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

    @property
    def num_assembled(self) -> int:
        return sum(isinstance(source, Recipe) for source in self.sources)

    @cached_property
    def channels(self) -> list[Channel]:
        """Each layer's channel before any twirl."""
        return [
            source.channel(self.learned) if isinstance(source, Recipe) else self.learned[source]
            for source in self.sources
        ]

    @cached_property
    def is_pauli(self) -> bool:
        return all(map(is_pauli, self.channels))

    @cached_property
    def gates(self) -> list[list[Brick]]:
        return [layer_bricks(layer) for layer in self.layers]

    @cached_property
    def _layer_steps(self) -> list[list[Step | WideStep]]:
        channels = self.channels
        if self.twirls is not None:
            channels = list(map(self._twirled, channels, self.layers, self.twirls))
        try:
            return list(map(layer_steps, self.gates, channels))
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
        shrunk = 1 - 2 * self.spam.preparation_errors
        return on_each_site(np.diag([1, s, s, s]) for s in shrunk)

    def steps(self, sheets: np.ndarray) -> list[Step | WideStep]:
        """The circuit up to the detectors, from the transfer matrices of its one-qubit gates."""
        steps: list[Step | WideStep] = [noise_step(brick) for brick in self.preparation()]
        for time, sheet in enumerate(sheets):
            if time:
                steps += self._layer_steps[self.sequence[time - 1]]
            steps += map(gate_step, on_each_site(sheet))
        return merge(steps)


def _recipe(layer: QuantumCircuit, profile: NoiseProfile) -> Recipe:
    def physical(places: Sequence[Sites]) -> list[tuple[int, ...]]:
        return [tuple(profile.physical_qubits[site] for site in sites) for sites in places]

    recipe = find_recipe(layer, profile.layers, profile.graph)
    if not isinstance(recipe, Recipe) and (gates := [b for b in recipe if len(b) > 1]):
        cause = f"has its gates on {physical(gates)}"
    elif not isinstance(recipe, Recipe) or all(map(layer_couplers, profile.layers)):
        cause = "is without gates, which would give the noise of idle qubits"
    else:
        return recipe
    raise TNNoiseError(
        "The circuit has a layer that the profile lacks, with gates on "
        f"{physical(layer_couplers(layer))}. It cannot be assembled either, "
        f"because no learned layer {cause}. Learn the noise for this circuit with "
        "learn_noise([circuit], backend)."
    )
