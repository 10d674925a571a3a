"""The fitted parameters behind a profile, and their uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from ..numerics.bricks import Brick
from ..numerics.graph import Sites
from .channel import Channel
from .generators import exponential_derivatives, generators, support
from .spam import SPAM, povms_from_flips

#: The parameters of one site's SPAM. ``flip`` is shared by the bases, ``extra`` adds to it in one
#: basis, and ``tilt`` leans a basis's axis toward another.
SPAM_TERMS = (
    "preparation",
    "flip:0",
    "flip:1",
    *(f"extra:{basis}{bit}" for basis in "XYZ" for bit in "01"),
    *(f"tilt:{pair}" for pair in ("XY", "XZ", "YX", "YZ", "ZX", "ZY")),
)


class Slot(NamedTuple):
    """The place of one noise brick, and the terms of its generator."""

    layer: int
    sites: Sites
    terms: tuple[str, ...]

    @property
    def width(self) -> int:
        return len(self.sites)

    def sites_of(self, term: str) -> Sites:
        """The sites that one of the terms acts on."""
        return tuple(self.sites[offset] for offset in support(term))

    def brick(self, values: np.ndarray) -> Brick:
        return Brick(self.sites, expm(self._total(values)))

    def derivatives(self, values: np.ndarray, terms: tuple[str, ...] | None = None) -> np.ndarray:
        """The derivative of the brick by each of ``terms``; by default, by its own."""
        directions = generators(self.terms if terms is None else terms, self.width)
        return exponential_derivatives(self._total(values), directions)

    def pull_back(self, values: np.ndarray, by_brick: np.ndarray) -> np.ndarray:
        """The gradient by ``values`` of a quantity whose gradient by the brick is given."""
        by_total = exponential_derivatives(self._total(values).T, by_brick)
        return np.tensordot(generators(self.terms, self.width), by_total, 2)

    def _total(self, values: np.ndarray) -> np.ndarray:
        return np.tensordot(values, generators(self.terms, self.width), 1)


@dataclass(frozen=True, eq=False, repr=False)
class Parameters:
    """Values for the terms of every noise brick and for SPAM, with their covariance.

    Attributes:
        slots: The bricks of all layers, each layer's in time order.
        values: Each slot's values in turn, then ``SPAM_TERMS`` site by site if SPAM was fitted.
        fixed_spam: The SPAM model where it was given and not fitted.
        factor: Shape ``(rank, len(values))``; the covariance is ``factor.T @ factor``.
    """

    num_qubits: int
    num_layers: int
    slots: tuple[Slot, ...]
    values: np.ndarray
    fixed_spam: SPAM | None
    factor: np.ndarray

    @cached_property
    def spans(self) -> list[slice]:
        """Where each slot's values lie."""
        ends = np.cumsum([0, *(len(slot.terms) for slot in self.slots)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @property
    def spam_span(self) -> slice:
        return slice(self.spans[-1].stop if self.slots else 0, len(self.values))

    @property
    def covariance(self) -> np.ndarray:
        return self.factor.T @ self.factor

    @property
    def stds(self) -> np.ndarray:
        return np.linalg.norm(self.factor, axis=0)

    def bricks(self) -> list[Brick]:
        """One brick for each slot."""
        return [
            slot.brick(self.values[span]) for slot, span in zip(self.slots, self.spans, strict=True)
        ]

    def channels(self) -> list[Channel]:
        """One channel a layer, whose bricks are that layer's slots in order."""
        pairs = list(zip(self.slots, self.bricks(), strict=True))
        return [
            Channel(self.num_qubits, bricks=[brick for slot, brick in pairs if slot.layer == layer])
            for layer in range(self.num_layers)
        ]

    def spam(self) -> SPAM:
        if self.fixed_spam is not None:
            return self.fixed_spam
        values = self.values[self.spam_span].reshape(self.num_qubits, -1)
        return SPAM(povms_from_values(values), values[:, 0], validate=False)

    def povm_derivatives(self) -> np.ndarray:
        """Shape ``(sites, SPAM_TERMS, basis, outcome, 4)``, for fitted SPAM."""
        values = self.values[self.spam_span].reshape(self.num_qubits, 1, -1)
        # A complex step is exact to rounding, because the effects are analytic in the values.
        return povms_from_values(values + 1e-20j * np.eye(len(SPAM_TERMS))).imag * 1e20

    def draw(self, rng: np.random.Generator, scale: float = 1.0) -> Parameters:
        """Values moved by ``scale`` times a random error. They need not be physical."""
        shift = rng.standard_normal(len(self.factor)) @ self.factor
        return replace(self, values=self.values + scale * shift)

    def gradient(
        self,
        brick_gradients: Sequence[np.ndarray | None],
        povm_gradient: np.ndarray | None = None,
        preparation_gradient: np.ndarray | None = None,
    ) -> np.ndarray:
        """The gradient of a quantity by ``values``.

        Args:
            brick_gradients: By the transfer matrix of each slot's brick; None for zero.
            povm_gradient: By ``SPAM.povms``.
            preparation_gradient: By ``SPAM.preparation_errors``.
        """
        gradient = np.zeros(len(self.values))
        for slot, span, by_brick in zip(self.slots, self.spans, brick_gradients, strict=True):
            if by_brick is not None:
                gradient[span] = slot.pull_back(self.values[span], by_brick)
        if self.fixed_spam is None:
            by_site = gradient[self.spam_span].reshape(self.num_qubits, -1)
            if povm_gradient is not None:
                by_site += np.einsum("qtbop,qbop->qt", self.povm_derivatives(), povm_gradient)
            if preparation_gradient is not None:
                by_site[:, 0] += preparation_gradient
        return gradient

    def std_of(
        self,
        brick_gradients: Sequence[np.ndarray | None],
        povm_gradient: np.ndarray | None = None,
        preparation_gradient: np.ndarray | None = None,
    ) -> float:
        """The standard error of a quantity, from the arguments of :meth:`gradient`."""
        gradient = self.gradient(brick_gradients, povm_gradient, preparation_gradient)
        return float(np.linalg.norm(self.factor @ gradient))


def povms_from_values(values: np.ndarray) -> np.ndarray:
    """Effects ``(..., basis, outcome, 4)`` from values ``(..., SPAM_TERMS)``."""
    shape = values.shape[:-1]
    flips = values[..., None, 1:3] + values[..., 3:9].reshape(*shape, 3, 2)
    axes = np.ones((*shape, 3, 3), dtype=values.dtype)
    axes[..., ~np.eye(3, dtype=bool)] = values[..., 9:]
    return povms_from_flips(flips, axes / np.sqrt((axes * axes).sum(axis=-1, keepdims=True)))
