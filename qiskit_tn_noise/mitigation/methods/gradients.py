"""A value's gradient by the fitted parameters."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...channels.marginals import from_marginals
from ...numerics import dense
from ...numerics.bricks import Brick, merge, on_each_site
from ...numerics.graph import Sites
from ...numerics.light_cone import past_cone
from ...numerics.pauli import pauli_places
from ...numerics.pauli_sums import Terms
from ..observable.assembly import IDLE_SHARE, Recipe
from ..observable.circuit_noise import slot_bricks
from ..observable.dead_places import revived
from ..observable.noisy_circuit import NoisyCircuit
from .backpropagation import sensitivity

# Relative to a typical term. An error bar is needed to about 10%.
_THRESHOLD = 1e-3
# Sparse Paulis show what a tilt does only if they hold the Paulis that it leans toward. So the
# detectors are tilted by this much more, whose square is below the threshold.
_PROBING_TILT = 0.02

# The observables of one circuit share its program.
_PROGRAMS: WeakKeyDictionary[NoisyCircuit, _BrickProgram] = WeakKeyDictionary()


class Gradient(NamedTuple):
    """A value's derivatives. ``kept`` is what truncation left of the value; None if all of it."""

    by_parameters: np.ndarray
    kept: float | None = None


class _BrickProgram:
    """The circuit with each brick of noise by itself.

    Attributes:
        bricks: The distinct bricks.
        order: Their indices in time order.
        num_noisy: How many of the first bricks are noise. The others are gates, or ``readout``.
    """

    def __init__(self, circuit: NoisyCircuit, tilt: float) -> None:
        noise = self._noise = circuit.noise
        assert noise.parameters is not None
        parameters = self._parameters = noise.parameters
        self.bricks: list[Brick] = []
        self._masks: dict[int, np.ndarray] = {}
        self._slots = defaultdict(list)
        for index, slot in enumerate(parameters.slots):
            self._slots[slot.layer].append(index)
        self._layers = [self._add_layer(layer) for layer in range(len(noise.layers))]
        self._preparation = self._add(noise.preparation)
        self.num_noisy = len(self.bricks)
        self.order = list(self._preparation)
        for sheet, layer in zip(circuit.sheets, noise.sequence, strict=False):
            self.order += self._add(merge([*on_each_site(sheet), *noise.layers[layer].bricks]))
            self.order += self._layers[layer]
        self.order += self._add(on_each_site(circuit.sheets[-1]))
        leaning = tilt * np.outer([0, 1, 1, 1], np.ones(4)) * (1 - np.eye(4))
        self.readout = self._add(on_each_site(noise.readout.axes + leaning))
        self.order += self.readout

    @property
    def noise_bricks(self) -> list[list[int]]:
        """The indices of those of the preparation, and then of each layer."""
        return [self._preparation, *self._layers]

    def _add(self, bricks: Sequence[Brick]) -> list[int]:
        self.bricks += bricks
        return list(range(len(self.bricks) - len(bricks), len(self.bricks)))

    def _add_layer(self, layer: int) -> list[int]:
        noise = self._noise
        source = noise.sources[layer]
        if isinstance(source, Recipe):
            marginals = source.marginals(noise.learned)
            indices = self._add(list(map(revived, from_marginals(source.tiling, marginals))))
        else:
            indices = self._add([slot_bricks(self._parameters)[k] for k in self._slots[source]])
        for index in indices if noise.twirls is not None else ():
            assert noise.twirls is not None
            sites, ptm = self.bricks[index]
            self._masks[index] = noise.twirls[layer].mask(sites)
            self.bricks[index] = Brick(sites, ptm * self._masks[index])
        return indices

    def by_parameters(self, gradients: Sequence[np.ndarray]) -> np.ndarray:
        """The gradient of a number that has these gradients by the bricks."""
        by_slot: dict[int, np.ndarray] = {}
        for source, indices in zip(self._noise.sources, self._layers, strict=True):
            own = [gradients[index] * self._masks.get(index, 1) for index in indices]
            if isinstance(source, Recipe):
                parts = self._of_donors(source, own)
            else:
                parts = zip(self._slots[source], own, strict=True)
            for slot, gradient in parts:
                if gradient.any():
                    by_slot[slot] = by_slot.get(slot, 0) + gradient
        scales = self._noise.readout.scales[:, 1:, None]
        by_sign = np.array([gradients[index][1:] for index in self.readout]) / scales
        return self._parameters.gradient(
            [by_slot.get(slot) for slot in range(len(self._parameters.slots))],
            np.stack([by_sign, -by_sign], axis=2),
            np.array([-2 * np.trace(gradients[index][1:, 1:]) for index in self._preparation]),
        )

    def _of_donors(
        self, recipe: Recipe, gradients: Sequence[np.ndarray]
    ) -> Iterator[tuple[int, np.ndarray]]:
        """To first order, a marginal is the sum of what each slot does on its sites."""
        slots = self._parameters.slots
        for place, donor, gradient in zip(
            recipe.tiling.places, recipe.donors, gradients, strict=True
        ):
            if not gradient.any():
                continue
            parts = [(place, gradient * (IDLE_SHARE if place in recipe.guessed else 1))]
            if recipe.tiling.tile_of[place[0]] != recipe.tiling.tile_of[place[-1]]:
                # A joint is its pair's marginal without those of its two sites.
                parts += [((site,), -_on_site(gradient, place, site)) for site in place]
            for slot in self._slots[donor]:
                for sites, part in parts:
                    if not set(sites).isdisjoint(slots[slot].sites):
                        yield slot, _on_slot(part, sites, slots[slot].sites)


def _on_site(gradient: np.ndarray, sites: Sites, site: int) -> np.ndarray:
    """The gradient by a map that acts on one of the sites alone."""
    if len(sites) == 1:
        return gradient
    return np.einsum("ojij->oi" if site == sites[0] else "joji->oi", gradient.reshape(4, 4, 4, 4))


def _on_slot(gradient: np.ndarray, sites: Sites, slot: Sites) -> np.ndarray:
    """The gradient by a brick that overlaps the sites of a marginal."""
    if slot == sites:
        return gradient
    (site,) = set(sites).intersection(slot)
    result = np.zeros((4 ** len(slot),) * 2)
    alone = slice(None, None, 4) if len(slot) == 2 and site == slot[0] else slice(4)
    result[alone, alone] = _on_site(gradient, sites, site)
    return result


def dense_gradient(circuit: NoisyCircuit, terms: Terms) -> Gradient:
    """Exactly, on a narrow circuit."""
    program = _BrickProgram(circuit, 0.0)
    bricks = [program.bricks[index] for index in program.order]
    state = dense.evolve(bricks, dense.ground_state(circuit.num_qubits))
    effect = terms.to_vector()
    gradients = [np.zeros_like(brick.ptm) for brick in program.bricks]
    for index, (sites, ptm) in zip(reversed(program.order), reversed(bricks), strict=True):
        # Undoing each brick spares the memory of a stored state for every one.
        state = dense.apply(np.linalg.inv(ptm), sites, state)
        if index < program.num_noisy or index in program.readout:
            gradients[index] += dense.outer(effect, state, sites)
        effect = dense.apply(ptm.T, sites, effect)
    return Gradient(program.by_parameters(gradients))


def sparse_gradient(circuit: NoisyCircuit, terms: Terms) -> Gradient:
    """On a twirled circuit of any width."""
    program = _shared_program(circuit)
    threshold = _THRESHOLD * np.abs(terms.coefficients).max() / terms.norm
    kept, _, found = sensitivity(program.bricks, program.order, terms, threshold, circuit.options)
    return Gradient(program.by_parameters(found), kept)


def scrambled_gradient(circuit: NoisyCircuit, terms: Terms, decay: float) -> np.ndarray:
    """The gradient of a value's logarithm, if the terms spread evenly over their light cone.

    The noise there counts only as far as it takes to lower that logarithm by ``decay``.
    """
    program = _shared_program(circuit)
    support = np.flatnonzero(terms.paulis.any(axis=0)).tolist()
    cone, _ = past_cone([program.bricks[index].sites for index in program.order], support)
    visits = np.bincount(np.array(program.order)[cone], minlength=len(program.bricks))
    visits[program.num_noisy :] = 0
    whole = 0.0
    gradients = [np.zeros_like(brick.ptm) for brick in program.bricks]
    for index in np.flatnonzero(visits).tolist():
        ptm = program.bricks[index].ptm
        gradients[index] += visits[index] * np.eye(len(ptm)) / np.trace(ptm)
        whole -= visits[index] * np.log(abs(np.trace(ptm)) / len(ptm))
    gradients = [own * (decay / whole if whole > decay else 1) for own in gradients]
    weights = terms.coefficients**2 / terms.norm**2
    for index, letters in zip(program.readout, terms.paulis.T, strict=True):
        gradients[index] += np.diag(np.bincount(letters, weights, 4))
    return program.by_parameters(gradients)


def path_gradient(circuit: NoisyCircuit, paulis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The gradient of the mean logarithm of what the noise leaves of some Pauli paths.

    ``paulis`` are those after the preparation and after each layer, ``(moments, paths, sites)``.
    """
    program = _shared_program(circuit)
    gradients = [np.zeros_like(brick.ptm) for brick in program.bricks]
    moments = np.array([-1, *circuit.noise.sequence])
    for layer, indices in enumerate(program.noise_bricks, -1):
        met = paulis[moments == layer]
        for index in indices:
            sites, ptm = program.bricks[index]
            places = pauli_places(met[:, :, list(sites)]).ravel()
            visits = np.bincount(places, np.tile(weights, len(met)), len(ptm))
            gradients[index] = np.diag(visits / ptm.diagonal())
    return program.by_parameters(gradients)


def _shared_program(circuit: NoisyCircuit) -> _BrickProgram:
    if circuit not in _PROGRAMS:
        _PROGRAMS[circuit] = _BrickProgram(circuit, _PROBING_TILT)
    return _PROGRAMS[circuit]
