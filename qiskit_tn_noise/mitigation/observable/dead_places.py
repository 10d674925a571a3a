"""Places whose noise cannot be undone, and what to tell a user whose values depend on them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.bricks import Brick, made_invertible
from ...numerics.graph import Sites
from ...numerics.pauli import is_diagonal

# Undoing a map that keeps less of a Pauli than this multiplies a variance by more than 400.
DEAD_FIDELITY = 0.05


class DeadPlaces(NamedTuple):
    """Sites that keep a value from being mitigated.

    Attributes:
        erasing: The places whose noise erases a part of the observable.
        blind: Its sites whose outcomes say next to nothing of their states.
        faded: Its sites, if the signal is lost to many errors and to no single place.
    """

    erasing: frozenset[Sites] = frozenset()
    blind: frozenset[int] = frozenset()
    faded: frozenset[int] = frozenset()


def describe(places: Iterable[DeadPlaces], physical_qubits: Sequence[int]) -> str:
    """Name all the places at once, with the remedy."""
    erasing, blind, faded = (sorted(frozenset().union(*own)) for own in zip(*places, strict=True))

    def named(sites: Iterable[int]) -> str:
        return str([physical_qubits[site] for site in sites])

    sentences = []
    if erasing:
        where = " and ".join(map(named, erasing))
        sentences.append(f"The noise is too near to singular on qubits {where} (it erases Paulis).")
    if blind:
        sentences.append(f"The readout of qubits {named(blind)} says nothing about the state.")
    if sentences:
        sentences.append("That cannot be undone. Choose a layout that avoids them.")
    if faded:
        sentences.append(
            f"The noise leaves too little of the signal on qubits {named(faded)} for any number "
            "of shots to recover it. Use a shallower circuit or better qubits."
        )
    return " ".join(sentences)


def revived(brick: Brick) -> Brick:
    """The brick, with whatever it erases left untouched instead; itself if it erases nothing.

    A map needs an inverse of all the noise, and a value that meets nothing erased is the same
    under either. Inverting the brick as it is would amplify rounding errors without bound.
    """
    identity = np.eye(len(brick.ptm))
    if np.linalg.norm(brick.ptm - identity) < 1 - DEAD_FIDELITY:
        return brick
    if is_diagonal(brick.ptm):
        values, directions = np.abs(brick.ptm.diagonal()), identity
    else:
        _, values, directions = np.linalg.svd(brick.ptm)
    erased = directions[values < DEAD_FIDELITY]
    if not len(erased):
        return brick
    ptm = brick.ptm + (identity - brick.ptm) @ erased.T @ erased
    return made_invertible(Brick(brick.sites, ptm))
