"""A value's gradient by the fitted parameters."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from ...channels.marginals import from_marginals
from ...channels.parameters import Parameters
from ...numerics import dense
from ...numerics.bricks import Brick, merge, on_each_site
from ...numerics.graph import Sites
from ...numerics.pauli_sums import Terms
from ..observable.assembly import IDLE_SHARE, Recipe
from ..observable.noisy_circuit import NoisyCircuit
from ..observable.propagation import sensitivity
from ..observable.sparse import tape_records

# Relative to a typical term. An error bar is needed to about 10%.
_THRESHOLD = 1e-3
# Sparse Paulis show what a tilt does only if they hold the Paulis that it leans toward. So the
# detectors are tilted by this much more, whose square is below the threshold.
_PROBING_TILT = 0.02
# A truncated value that falls short understates its gradient, which is raised by up to this factor.
_MOST_SHORTFALL = 3.0
# Relative to the terms' norm, the probing tilt alone can move the value by this much.
_VALUE_SLACK = 0.05

# The observables of one circuit share its program.
_PROGRAMS: WeakKeyDictionary[NoisyCircuit, _Program] = WeakKeyDictionary()


@lru_cache(maxsize=2)
def slot_bricks(parameters: Parameters) -> list[Brick]:
    return parameters.bricks()


class _Program:
    """The circuit with each brick of noise by itself.

    Attributes:
        bricks: The distinct bricks.
        order: Their indices in time order.
        num_noisy: How many of the first bricks are noise. The others are gates, or ``readout``.
    """

    def __init__(self, circuit: NoisyCircuit, parameters: Parameters, tilt: float) -> None:
        noise = self._noise = circuit.noise
        self._parameters = parameters
        self.bricks: list[Brick] = []
        self._masks: dict[int, np.ndarray] = {}
        self._slots = defaultdict(list)
        for index, slot in enumerate(parameters.slots):
            self._slots[slot.layer].append(index)
        self._layers = [self._add_layer(layer) for layer in range(len(noise.layers))]
        self._preparation = self._add(noise.preparation())
        self.num_noisy = len(self.bricks)
        self.order = list(self._preparation)
        for sheet, layer in zip(circuit.sheets, noise.sequence, strict=False):
            self.order += self._add(merge([*on_each_site(sheet), *noise.gates[layer]]))
            self.order += self._layers[layer]
        self.order += self._add(on_each_site(circuit.sheets[-1]))
        leaning = tilt * np.outer([0, 1, 1, 1], np.ones(4)) * (1 - np.eye(4))
        self.readout = self._add(on_each_site(noise.readout.axes + leaning))
        self.order += self.readout

    def _add(self, bricks: Sequence[Brick]) -> list[int]:
        self.bricks += bricks
        return list(range(len(self.bricks) - len(bricks), len(self.bricks)))

    def _add_layer(self, layer: int) -> list[int]:
        noise = self._noise
        source = noise.sources[layer]
        if isinstance(source, Recipe):
            indices = self._add(from_marginals(source.tiling, source.marginals(noise.learned)))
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


def dense_gradient(circuit: NoisyCircuit, parameters: Parameters, terms: Terms) -> np.ndarray:
    """Exactly, on a narrow circuit."""
    program = _Program(circuit, parameters, 0.0)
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
    return program.by_parameters(gradients)


def sparse_gradient(
    circuit: NoisyCircuit, parameters: Parameters, terms: Terms, value: float
) -> np.ndarray:
    """On a twirled circuit of any width, whose terms the model expects to sum to ``value``."""
    if circuit not in _PROGRAMS:
        _PROGRAMS[circuit] = _Program(circuit, parameters, _PROBING_TILT)
    program = _PROGRAMS[circuit]
    threshold = _THRESHOLD * np.abs(terms.coefficients).max() / terms.norm
    records = tape_records(circuit.options)
    kept, _, gradients = sensitivity(program.bricks, program.order, terms, threshold, records)
    shortfall = abs(value) / (abs(kept) + _VALUE_SLACK * terms.norm)
    return program.by_parameters(gradients) * float(np.clip(shortfall, 1, _MOST_SHORTFALL))
