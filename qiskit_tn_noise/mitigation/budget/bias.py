"""The errors from the map's truncation, and from its terms that were not measured."""

from __future__ import annotations

import numpy as np

from ..observable.modified import ModifiedObservable, extrapolated
from ..observable.noisy_circuit import NoisyCircuit
from .covariance import Error, combined

# Terms that a list lost are heavier than the kept ones, and decay faster. The share of the noise's
# effect that is wrong is about the lost norm times this multiple of it, and at most the lost norm.
_HEAVIER = 4.0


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
        lost = truncation.lost
        wrong = min(lost, _HEAVIER * lost**2) if truncation.coarser else 1
        errors.append(Error(wrong * abs(truncation.gain_of_lost - 1) * observable.norm))
    if truncation.gain_bound is not None:
        # The signal may be as large as shots allow, but no value passes the observable's norm.
        parts = observable.coefficients * means[modified.is_own]
        signal = max(abs(parts.sum()), float(np.linalg.norm(parts)))
        signal += shots_std * observable.norm / max(modified.terms.norm, 1e-12)
        needed = needed_gain(modified)
        signal = min(signal, np.abs(observable.coefficients).sum() / needed)
        missing = (modified.gain - needed) * np.copysign(signal, parts.sum())
        errors.append(Error.of("truncation", missing))
    return max(errors, key=lambda error: error.std)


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
