"""The phases of the pulses that carry out one-qubit gates.

A gate runs as ``rz(a) sx rz(b) sx rz(c)``. The ``sx`` pulses turn a little too far, or about a
tilted axis, and the angles carry that error around. So it depends on the gate, which no channel of
a layer can describe. The angles ``(a + pi, -b, c + pi)`` give the same gate with both pulses
reversed, and so with the opposite error. Two *twins*, circuits with the same gates and opposite
phases throughout, cancel the error to first order. With phases drawn at random, what is left is
weak Pauli noise that is the same in learning and in mitigation.
"""

import numpy as np


def with_phases(values: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """The angles of the same gates, with the pulses reversed where ``phases`` is set.

    Args:
        values: Shape ``(settings, 3 * gates)``: each gate's three angles in time order.
        phases: 0 or 1 for each setting and gate, in any shape that keeps that order.
    """
    angles = values.reshape(*phases.shape, 3)
    opposite = angles * [1, -1, 1] - np.copysign([np.pi, 0, np.pi], angles)
    return np.where(phases[..., None], opposite, angles).reshape(values.shape)


def twin_phases(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Random phases, of which each odd row is the opposite of the row before it."""
    count, *gates = shape
    drawn = rng.integers(2, size=((count + 1) // 2, *gates), dtype=np.uint8)
    phases = np.repeat(drawn, 2, axis=0)[:count]
    phases[1::2] ^= 1
    return phases
