"""The errors from the map's truncation, and from its terms that were not measured."""

from __future__ import annotations

import numpy as np

from ..methods.interface import MOST_LOST_TO_SETTLE
from ..observable.modified import ModifiedObservable, extrapolated
from ..observable.noisy_circuit import NoisyCircuit
from .covariance import Error, combined

# Terms that a list lost are heavier than the kept ones, and decay faster. While it loses little,
# the share of the noise's effect that is wrong is about this multiple of the lost norm's square.
_HEAVIER = 4.0
# The next four were set on Floquet, kicked Ising, mirror and echo circuits of 12 and 16 qubits.
# experiments/accuracy/unsettled_maps.py tests them on others.
# A list decays as its norm does, and the value as the few Paulis do that carry it. Where the norm
# is all lost, the two effects of the noise differ by 0.1 to 0.4 of either, even in a long list.
_NORM_FOR_VALUE = 0.3
# A value near zero may be a difference of parts that decay at different rates. They are taken to be
# at least this share of the observable's largest value.
_LEAST_SIGNAL = 0.15
# The lightest of the lost terms come back first, so a value's course flattens as a list grows. It
# ends at about this share of a straight line's reach, and of the light cone's gain.
_SHARE_OF_REACH = 0.6
# An MPO takes an error that it drops to scramble the value, though many leave it alone. So it
# overshoots, by 0.1 to 0.75 of its own correction, and cannot by more than all of it.
_OVERSHOOT = 0.45


def needed_gain(modified: ModifiedObservable) -> float:
    """The gain that the observable may need, if what the map lost met all the noise in its cone.

    A mirror circuit is the worst case: there the lost share of the squared norm is also the lost
    share of the value. A map that settled has the gain that it needs.
    """
    truncation, gain = modified.truncation, modified.gain
    if (bound := truncation.gain_bound) is None:
        return gain
    kept = 1 - min(truncation.lost, 1)
    if truncation.gain_of_lost is None:
        return min(bound, max(gain, 1) / kept) if kept else bound
    return 1 / (kept / gain + (1 - kept) / max(bound, gain)) if gain > 0 else bound


def truncation_error(modified: ModifiedObservable, means: np.ndarray, shots_std: float) -> Error:
    """Given the terms' measured values, and the error that shots leave in their weighted sum."""
    truncation, observable = modified.truncation, modified.observable
    values = [each @ means for each in (modified.terms.coefficients, *truncation.coarser)]
    changes = -np.diff(values)
    by_change = np.copysign(extrapolated(changes.tolist()), changes[:1].sum())
    errors = [Error.of("truncation", -by_change), Error(truncation.known_error)]
    if truncation.gain_of_lost is not None:
        wrong = _HEAVIER * min(truncation.lost, MOST_LOST_TO_SETTLE) ** 2
        errors.append(Error(wrong * abs(truncation.gain_of_lost - 1) * observable.norm))
    if truncation.gain_bound is not None:
        # The signal may be as large as shots allow.
        parts = observable.coefficients * means[modified.is_own]
        signal = max(abs(parts.sum()), float(np.linalg.norm(parts)))
        signal += shots_std * observable.norm / max(modified.terms.norm, 1e-12)
        if truncation.ideals:
            bias = _of_unsettled_list(modified, values, signal, shots_std)
        else:
            bias = _of_unsettled_network(modified, signal)
        errors.append(Error.of("truncation", bias * np.copysign(1, parts.sum())))
    error = max(errors, key=lambda error: error.std)
    # The true value lies within the observable's bounds, which limits how far off this one is.
    return error.at_most(_largest_value(modified) + abs(values[0]))


def _of_unsettled_list(
    modified: ModifiedObservable, values: list[float], signal: float, shots_std: float
) -> float:
    """How far the value's size may be off; negative if it is more likely too small.

    As a list grows, the mitigated value and the ideal value that the list gives by itself must
    meet. The first has yet to move as it did so far, for each part of their gap that was closed. A
    list that explains none of the value, as in an echo, leaves only the bound of the light cone.
    """
    lost, ideals = modified.truncation.lost, modified.truncation.ideals
    parts = max(signal, _LEAST_SIGNAL * _largest_value(modified))
    in_any_case = _NORM_FOR_VALUE * lost * abs(modified.gain - 1) * parts
    gap = np.hypot(values[0] - ideals[0], shots_std)
    # Short lists that explain little of the value may agree by chance.
    by_chance = in_any_case * gap / max(gap, abs(values[0]), 1e-12)
    moved = max(np.abs(np.diff(values)).sum(), by_chance)
    closed = abs(ideals[0] - ideals[-1])
    reach = (needed_gain(modified) - modified.gain) * signal
    if moved * gap < reach * closed:
        reach = moved * gap / closed
    room = max(_largest_value(modified) - abs(values[0]), 0)
    return -float(np.hypot(in_any_case, min(_SHARE_OF_REACH * reach, room)))


def _of_unsettled_network(modified: ModifiedObservable, signal: float) -> float:
    """The same for a tensor train, which lacks what it lost or, as an MPO, overshoots."""
    gain, needed = modified.gain, needed_gain(modified)
    shortfall = (gain - needed) * min(signal, _largest_value(modified) / needed)
    overshoot = _OVERSHOOT * modified.truncation.unresolved * max(gain - 1, 0) * signal
    return max(shortfall, overshoot, key=abs)


def _largest_value(modified: ModifiedObservable) -> float:
    return float(np.abs(modified.observable.coefficients).sum())


def unmeasured_error(
    circuit: NoisyCircuit, modified: ModifiedObservable, measured: np.ndarray
) -> Error:
    """The bias from leaving out all but the ``measured`` terms.

    Where the noisy circuit can be simulated, this is the model's prediction. Elsewhere it is the
    2-norm of what is left out.
    """
    missed, doubt = modified.method.unmeasured(circuit, modified, measured)
    error = combined(Error.of("unmeasured", -missed), Error(doubt))
    # What the model predicts for the observable's own terms is no substitute for measuring them.
    unseen = modified.terms.select(modified.is_own & ~measured).norm
    return error._replace(std=max(error.std, unseen))
