"""The noise of a twirled circuit as rates of Pauli errors, and as errors of its gates' angles.

A twirl turns all noise into Pauli errors, but for a rotation such as ``rzz`` that turns too far.
No drawn Pauli amplifies that, so it is taken out of the angle that is sent.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap
from scipy.linalg import expm

from ...channels.channel import Channel
from ...channels.lindblad import rates_from_marginals
from ...channels.marginals import marginals
from ...errors import TNNoiseError
from ...layers import Layer
from ...layers.twirl import passing_paulis
from ...numerics.bricks import Brick, merge
from ...numerics.graph import Sites
from ...numerics.pauli import LETTERS, commutation
from ..measurement.amplification import ErrorRates
from ..observable.circuit_noise import CircuitNoise

#: 1 where two Paulis of a place anticommute, and else 0.
ANTICOMMUTES = (1 - commutation(2)) / 2

# Gates that turn about one Pauli. A device without rzz runs it with an rz between Clifford gates.
_ROTATIONS = ("rzz", "rxx", "ryy", "rzx", "rz")
# The step of a derivative by an angle.
_SMALL_ANGLE = 1e-6
# No fit resolves less, and a gate that is sent as it was written is easier to recognize.
_LEAST_ANGLE = 1e-7
# A path that meets this once is lost for good.
_LEAST_FIDELITY = 1e-4


class Rotation(NamedTuple):
    """A gate that is not Clifford.

    Attributes:
        operation: Its index among the layer's operations.
        generator: That of the rotation after the layer which the twirl leaves, for each radian.
        sign: Whether a larger angle of the gate adds that rotation, or its opposite.
    """

    operation: int
    sites: Sites
    generator: np.ndarray
    sign: float


def why_not_amplified(layers: Sequence[Layer]) -> str | None:
    """Why twirls cannot turn the noise of these layers into Pauli errors, or None if they can."""
    for layer in layers:
        turned = {rotation.sites for rotation in rotations_of(layer)}
        for brick in layer.bricks:
            if brick.sites not in turned and not passing_paulis(brick).all():
                names = sorted(
                    {op.name for op, at in layer.operations if set(at) <= {*brick.sites}}
                )
                return (
                    "Noise can be amplified only in layers of Clifford gates and rzz, and one has "
                    f"{', '.join(names)}. Transpile the circuit for the backend first."
                )
    return None


@lru_cache(maxsize=32)
def rotations_of(layer: Layer) -> list[Rotation]:
    """The layer's rotations that are not Clifford, and that share no site with another gate."""
    alone = [brick for brick in layer.bricks if brick.width == 2 and brick.sites in layer.blocks]
    found = (_rotation_in(layer, brick) for brick in alone if passing_paulis(brick).sum() == 8)
    return [rotation for rotation in found if rotation is not None]


def _rotation_in(layer: Layer, brick: Brick) -> Rotation | None:
    """The gate whose angle turns about the one Pauli that commutes with the whole twirl."""
    twirl = commutation(2)[passing_paulis(Brick(brick.sites, brick.ptm.T))]
    survives = twirl.T @ twirl == len(twirl)
    for index, (operation, sites) in enumerate(layer.operations):
        if operation.name in _ROTATIONS and set(sites) <= set(brick.sites):
            (moved,) = _with_shifts(layer, {index: _SMALL_ANGLE}, brick.sites).bricks
            generator = np.rint((moved.ptm @ brick.ptm.T - np.eye(16)) / _SMALL_ANGLE)
            if generator.any() and not generator[~survives].any():
                sign = -generator[generator != 0][0]  # which makes it that of rzz itself
                return Rotation(index, brick.sites, sign * generator, sign)
    return None


@lru_cache(maxsize=2)
def error_rates(noise: CircuitNoise) -> ErrorRates:
    """Of a twirled circuit. A rate can be a little below 0."""
    width = noise.graph.num_sites
    turns = list(map(dict, map(_angle_errors, noise.layers, noise.channels_as_run)))
    channels = map(_turned_back, noise.channels_as_run, noise.layers, turns)
    terms = [_as_rates(channel).to_sparse_list() for channel in channels]
    pairs = {tuple(sorted(sites)) for own in terms for _, sites, _ in own if len(sites) == 2}
    pairs.update(noise.graph.couplers)
    places = [*((site, width) for site in range(width)), *sorted(pairs)]
    index_of = {place: index for index, place in enumerate(places)}
    rates = np.zeros((1 + len(terms), len(places), 16))
    angles = np.zeros((len(terms), len(places)))
    # A qubit that starts in 1 has met an X.
    rates[0, :width, 4] = [-np.log(abs(brick.ptm[3, 3])) / 2 for brick in noise.preparation]
    for layer, own in enumerate(terms):
        for letters, sites, rate in own:
            (a, first), (b, second) = sorted([*zip(sites, letters, strict=True), (width, "I")])[:2]
            rates[1 + layer, index_of[a, b], 4 * LETTERS.index(first) + LETTERS.index(second)] = (
                rate
            )
        for sites, angle in turns[layer].items():
            angles[layer, index_of[sites]] = angle
    return ErrorRates(np.array(places), rates, angles)


def _as_rates(channel: Channel) -> PauliLindbladMap:
    """Where a twirl leaves nothing of a Pauli, the rates are those that leave next to nothing."""
    with suppress(TNNoiseError):
        return channel.to_pauli_lindblad()
    places = channel.graph.singles + channel.graph.couplers
    fidelities = (ptm.diagonal().clip(_LEAST_FIDELITY) for ptm in marginals(channel, places))
    return rates_from_marginals(channel.graph, map(Brick, places, map(np.diag, fidelities)))


def by_moment(rates: np.ndarray, sequence: Sequence[int]) -> np.ndarray:
    """From the rates of the preparation and of each layer, those ``(moments, places, 16)``."""
    return rates[[0, *(1 + layer for layer in sequence)]]


def on_places(rates: ErrorRates, places: np.ndarray) -> ErrorRates:
    """The same rates for other places. Those that it lacks have none."""
    index_of = rates.place_indices()
    indices = np.array([index_of.get(tuple(place), -1) for place in places.tolist()])
    is_known = indices >= 0
    return ErrorRates(
        places, rates.rates[:, indices] * is_known[:, None], rates.angles[:, indices] * is_known
    )


def corrected_layers(layers: Sequence[Layer], rates: ErrorRates) -> list[Layer]:
    """The layers to send, so that their rotations turn as far as they should."""
    index_of = rates.place_indices()
    corrected = []
    for layer, angles in zip(layers, rates.angles, strict=True):
        shifts = {
            own.operation: -own.sign * angles[index_of[own.sites]] for own in rotations_of(layer)
        }
        corrected.append(_with_shifts(layer, shifts) if any(shifts.values()) else layer)
    return corrected


def once_corrected(noise: CircuitNoise) -> CircuitNoise:
    """The noise that is left when those layers run."""
    channels = []
    for layer, twirled, plain in zip(
        noise.layers, noise.channels_as_run, noise.channels, strict=True
    ):
        # The channel before the twirl still has its dead places.
        channels.append(_turned_back(plain, layer, dict(_angle_errors(layer, twirled))))
    return replace(noise, learned=channels, sources=range(len(channels)), doubts={})


def _turned_back(channel: Channel, layer: Layer, angles: dict[Sites, float]) -> Channel:
    turns = [
        Brick(own.sites, expm(-angles[own.sites] * own.generator))
        for own in rotations_of(layer)
        if own.sites in angles
    ]
    if not turns or channel.bricks is None:  # what it would change is of second order
        return channel
    return Channel(channel.num_qubits, bricks=merge([*turns, *channel.bricks]))


def _angle_errors(layer: Layer, channel: Channel) -> Iterator[tuple[Sites, float]]:
    rotations = rotations_of(layer)
    ptms = marginals(channel, [own.sites for own in rotations]) if rotations else []
    for (index, sites, generator, sign), ptm in zip(rotations, ptms, strict=True):
        is_turned = generator.any(axis=1)
        error = np.arctan2(np.sum(generator * ptm), ptm.diagonal()[is_turned].sum())
        # Past a multiple of pi/2 a device would run the gate with other pulses.
        angle = sign * float(layer.operations[index].operation.params[0])
        beyond = angle % (np.pi / 2)
        error = np.clip(error, beyond - np.pi / 2 + _LEAST_ANGLE, beyond - _LEAST_ANGLE)
        if abs(error) > _LEAST_ANGLE:
            yield sites, float(error)


def _with_shifts(layer: Layer, shifts: dict[int, float], only: Sites | None = None) -> Layer:
    """The layer with more added to the angles of some operations; or its gates on some sites."""
    circuit: QuantumCircuit = layer.to_circuit().copy_empty_like()
    for index, (operation, sites) in enumerate(layer.operations):
        if index in shifts:
            operation = operation.base_class(float(operation.params[0]) + shifts[index])
        if only is None or set(sites) <= set(only):
            circuit.append(operation, sites)
    return Layer(circuit)
