"""How much of an observable the dead places in its past erase."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ...numerics.bricks import Brick, are_weak
from ...numerics.graph import Sites
from ...numerics.pauli_sums import Terms
from ...numerics.sparse_paulis import SparsePaulis
from ..observable.noisy_circuit import NoisyCircuit
from .backpropagation import backward
from .interface import MOST_LOST_TO_SETTLE
from .sparse import RoughList


def erased_shares(circuit: NoisyCircuit, observable: Terms) -> dict[Sites, float]:
    """For each dead place in the light cone, the share of the observable's norm that it erases.

    The observable goes back through the ideal circuit. Once much of it is lost, it may be anywhere
    in its light cone.
    """
    noise = circuit.noise
    if not any(noise.erasures):
        return {}
    shares: dict[Sites, float] = defaultdict(float)
    reached = set(np.flatnonzero(observable.paulis.any(axis=0)).tolist())
    rough = RoughList(observable, circuit.options)
    # The preparation comes first and is listed last, and the last sheet has no noise of a layer.
    erasures = [noise.erasures[layer] for layer in (-1, *noise.sequence)]
    for step, own in reversed(list(zip(circuit.sparse_steps, [*erasures, []], strict=True))):
        # Strong bricks of noise turn Paulis into others on the way to a dead one.
        turned = {site for brick in step.noise if not are_weak([brick]) for site in brick.sites}
        is_lost = rough.current.lost > MOST_LOST_TO_SETTLE * observable.norm**2
        for erasure in own:
            if not turned.isdisjoint(erasure.sites):
                shares[erasure.sites] += not reached.isdisjoint({*turned, *erasure.sites})
            elif not reached.isdisjoint(erasure.sites):
                share = _norm_after(rough.current, erasure) / observable.norm
                shares[erasure.sites] += 1.0 if is_lost else share
        rough.evolve(backward(step.gates))
        for gate in reversed(step.gates):
            if not reached.isdisjoint(gate.sites):
                reached.update(gate.sites)
    return shares


def _norm_after(paulis: SparsePaulis, brick: Brick) -> float:
    most = len(brick.ptm) * len(paulis.values) + 1
    return paulis.evolved(backward([brick]), 0.0, most).norm
