"""Draw the errors and twirls of an amplified plan, and turn them into the template's angles.

Every setting has its own twirl, errors and pulse phases. All are Paulis beside a one-qubit gate, so
a gate has few variants, and a setting is one byte for each gate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...execution.angles import TabulatedAngles
from ...layers.twirl import BLOCK
from ...numerics.pauli import PAULIS
from ...numerics.unitaries import euler_angles
from ...tomography.pulses import with_phases
from ...tomography.rotations import BASIS_UNITARIES
from ..inputs.request import Request
from ..measurement.amplification import Insertions
from ..measurement.plan import Plan
from ..observable.circuit_noise import CircuitNoise
from .outlook import Amplifier

# A gate's variant is ``phase + 2 * (Pauli before it) + 8 * (Pauli after it) + 32 * basis``, where
# only the last sheet has a basis.
_BEFORE, _AFTER, _BASIS = 2, 8, 32
_PAULI_Z = 3


def draw_amplified(
    amplifier: Amplifier, request: Request, plan: Plan, rng: np.random.Generator
) -> tuple[Plan, TabulatedAngles]:
    """The plan with its insertions, and the angles of its settings in the order they run."""
    noise = amplifier.noise
    source = amplifier.rates._replace(rates=amplifier.rates.rates.clip(0))
    is_amplified = amplifier.places_to_amplify(request)
    rates = (amplifier.by_moment.clip(0) * is_amplified[:, :, None]).ravel()
    sheets = amplifier.maps.cut.sheets(request.points)
    variants = np.empty((plan.num_settings, *sheets.shape[1:3]), dtype=np.uint8)
    ends = np.cumsum([repeats.sum() for repeats in plan.repeats])
    errors = []
    for point, own in enumerate(np.split(variants, ends[:-1])):
        counts = plan.errors_of_settings(point)
        errors.append(_drawn_errors(rates, counts.sum(), rng))
        drawn = _twirls_and_readout(noise, plan, point, rng)
        _insert(drawn, np.repeat(np.arange(len(counts)), counts), errors[-1], source.places)
        own[:] = drawn[plan.running_order(point), :, :-1]
    table, starts = _variant_table(sheets)
    points = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
    insertions = Insertions(source, is_amplified, np.concatenate(errors))
    angles = TabulatedAngles(table, starts, points, variants.reshape(len(points), -1))
    return replace(plan, insertions=insertions), angles


def _drawn_errors(rates: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    cumulative = np.cumsum(rates)
    return np.searchsorted(cumulative, rng.random(count) * cumulative[-1], "right").astype(np.int32)


def _twirls_and_readout(
    noise: CircuitNoise, plan: Plan, point: int, rng: np.random.Generator
) -> np.ndarray:
    """The variants ``(settings, sheets, sites + 1)`` of a point's gates, without errors."""
    assert noise.twirls is not None and plan.flips is not None
    count, width = int(plan.repeats[point].sum()), noise.graph.num_sites
    padded = rng.integers(2, size=(count, len(noise.sequence) + 1, width + 1), dtype=np.uint8)
    variants = padded[:, :, :-1]
    for time, layer in enumerate(noise.sequence):
        before, after = noise.twirls[layer].draw(-(-count // BLOCK), rng)
        variants[:, time] += _AFTER * before.reshape(-1, width)[:count]
        variants[:, time + 1] += _BEFORE * after.reshape(-1, width)[:count]
    # A random Z before the readout averages out a detector's tilt, for which a map adds bases.
    turns = _PAULI_Z * rng.integers(2, size=(count, width), dtype=np.uint8)
    flips = plan.flips[np.arange(count) % len(plan.flips)]
    bases = np.repeat(plan.bases[point], plan.repeats[point], axis=0)
    variants[:, -1] += _AFTER * (flips ^ turns) + _BASIS * (bases - 1)
    return padded


def _insert(
    variants: np.ndarray, settings: np.ndarray, errors: np.ndarray, places: np.ndarray
) -> None:
    """An error comes after its layer, and so before the next sheet."""
    moment, place, pauli = np.unravel_index(errors, (variants.shape[1], len(places), 16))
    for sites, letters in zip(places[place].T, np.divmod(pauli, 4), strict=True):
        np.bitwise_xor.at(variants, (settings, moment, sites), (_BEFORE * letters).astype(np.uint8))


def _variant_table(sheets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The angles of every variant of every gate, and for each point where each gate's begin."""
    gates = sheets.reshape(len(sheets), -1, 2, 2)
    width = sheets.shape[2]
    # One gate for each basis stands for each gate of the last sheet.
    turned = (BASIS_UNITARIES @ sheets[:, -1, :, None]).reshape(len(sheets), -1, 2, 2)
    unitaries = np.concatenate([gates[:, :-width], turned], axis=1)
    dressed = PAULIS[:, None] @ unitaries[:, :, None, None] @ PAULIS
    angles = np.repeat(euler_angles(dressed).reshape(-1, 3), 2, axis=0)
    table = with_phases(angles, np.arange(len(angles))[:, None] % 2)
    firsts = np.r_[np.arange(gates.shape[1] - width), gates.shape[1] - width + 3 * np.arange(width)]
    return table, _BASIS * (firsts + unitaries.shape[1] * np.arange(len(sheets))[:, None])
