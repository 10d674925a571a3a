"""The inverse of a general MPO, by least-squares sweeps and then variational refinement.

Both stages lower the residual ``|A X - 1|_F^2 / 4^n`` over MPOs X of a given bond. The residual is
quadratic in each tensor of X, with coefficients from two environments on either side of it: one
of ``X^T A^T A X`` and one of ``A X``.

Index legend: a, b, c, d are bonds of A; x, y, u, v are bonds of X; o, i, j, k are Pauli indices.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg

from ..errors import TNNoiseError, TNNoiseWarning
from . import mpo
from .bricks import SMALLEST_SINGULAR_VALUE, SingularNoise

#: The residual for each site at which the bond stops growing.
DEFAULT_TOLERANCE = 2e-9
DEFAULT_MAX_BOND = 32
#: Above this residual for each site the inverse draws a warning, and above the next a refusal.
DOUBTFUL_RESIDUAL = 1e-7
USELESS_RESIDUAL = 1e-4

# Where these do not suffice at one bond, the next bond gains more than further steps would.
_MAX_SWEEPS = 8
_REFINEMENT_STEPS = 15


class _Environment(NamedTuple):
    square: np.ndarray  # (x, a, c, u)
    linear: np.ndarray  # (a, x)


_EDGE = _Environment(np.ones((1, 1, 1, 1)), np.ones((1, 1)))


def invert_mpo(
    tensors: Sequence[np.ndarray],
    *,
    tolerance: float | None = None,
    max_bond: int = DEFAULT_MAX_BOND,
) -> tuple[list[np.ndarray], float]:
    """The inverse and its residual. The bond grows until the residual is within ``tolerance``."""
    tolerance = DEFAULT_TOLERANCE * len(tensors) if tolerance is None else tolerance
    # What this drops is far below the tolerance, and it makes every later step cheaper.
    forward = mpo.compress(tensors, 0.03 * (tolerance / len(tensors)) ** 0.5)
    if len(forward) <= mpo.WIDEST_DENSE_MATRIX and max(map(len, forward)) > max_bond:
        inverse = mpo.from_dense(np.linalg.pinv(mpo.to_dense(forward)))
    else:
        inverse = _refine(forward, _grow(forward, tolerance, max_bond), tolerance)
    error = residual(tensors, inverse)
    _check(forward, inverse, error, tolerance)
    return inverse, error


def residual(forward: Sequence[np.ndarray], inverse: Sequence[np.ndarray]) -> float:
    """``|A X - 1|_F^2 / 4^n``."""
    if len(forward) <= mpo.WIDEST_DENSE_MATRIX:
        product = mpo.to_dense(forward) @ mpo.to_dense(inverse)
        return float(((product - np.eye(len(product))) ** 2).sum() / len(product))
    return _value(_environments(forward, inverse)[-1])


def _value(whole: _Environment) -> float:
    return max(0.0, whole.square.item() - 2 * whole.linear.item() + 1)


def _grow(forward: list[np.ndarray], tolerance: float, max_bond: int) -> list[np.ndarray]:
    # The seed only picks the new bond directions, which the sweeps then turn.
    rng = np.random.default_rng(0)
    inverse = mpo.identity(len(forward))
    error = np.inf
    bond = 2
    while True:
        before = error
        bond = min(2 * bond, max_bond)
        inverse = _widen(inverse, bond, rng)
        last = error
        for _ in range(_MAX_SWEEPS):
            inverse, error = _sweep(forward, inverse, tolerance)
            inverse, error = _sweep(_mirror(forward), _mirror(inverse), tolerance)
            inverse = _mirror(inverse)
            if error <= tolerance or error > 0.5 * last:
                break
            last = error
        # A singular channel shows as a residual that a larger bond does not lower, or a huge gain.
        gain = max(np.linalg.norm(block, 2) for block in mpo.marginals(inverse, 1))
        singular = error > 0.99 * before or gain * SMALLEST_SINGULAR_VALUE > 1
        if error <= tolerance or bond == max_bond or singular:
            return inverse


def _widen(tensors: list[np.ndarray], bond: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Nearly the same MPO at a larger bond, orthonormal from the right."""
    width = len(tensors)
    bonds = [min(bond, 16 ** min(cut, width - cut)) for cut in range(width + 1)]
    result = []
    for site, tensor in enumerate(tensors):
        wide = 1e-6 * rng.standard_normal((bonds[site], 4, 4, bonds[site + 1]))
        wide[: len(tensor), :, :, : tensor.shape[-1]] = tensor
        result.append(wide)
    result = _mirror(result)
    for site in range(width - 1):
        _shift_centre(result, site)
    return _mirror(result)


def _mirror(tensors: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [tensor.transpose(3, 1, 2, 0) for tensor in reversed(tensors)]


def _shift_centre(tensors: list[np.ndarray], site: int) -> None:
    q, r = np.linalg.qr(tensors[site].reshape(-1, tensors[site].shape[-1]))
    tensors[site] = 2 * q.reshape(*tensors[site].shape[:-1], -1)
    tensors[site + 1] = np.tensordot(r / 2, tensors[site + 1], 1)


def _half_square(square: np.ndarray, a: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The left environment joined to all of a site but ``X^T``, as ``(u, i, y, b, k, d)``."""
    joined = np.tensordot(square, x, (0, 0))  # a c u j i y
    joined = np.tensordot(joined, a, ((0, 3), (0, 2)))  # c u i y o b
    return np.tensordot(joined, a, ((0, 4), (0, 1))) / 4


def _half_linear(linear: np.ndarray, a: np.ndarray) -> np.ndarray:
    """The left environment joined to a site of A, as ``(x, j, i, b)``."""
    return np.einsum("ax,aijb->xjib", linear, a) / 4


def _extend(left: _Environment, a: np.ndarray, x: np.ndarray) -> _Environment:
    return _Environment(
        np.tensordot(_half_square(left.square, a, x), x, ((0, 4, 1), (0, 1, 2))),
        np.tensordot(_half_linear(left.linear, a), x, ((0, 1, 2), (0, 1, 2))),
    )


def _environments(
    forward: Sequence[np.ndarray], inverse: Sequence[np.ndarray]
) -> list[_Environment]:
    """The environment of the first 0, 1, ... n sites."""
    result = [_EDGE]
    for a, x in zip(forward, inverse, strict=True):
        result.append(_extend(result[-1], a, x))
    return result


def _normal(left: _Environment, a: np.ndarray, x: np.ndarray, right: _Environment) -> np.ndarray:
    """The matrix of a site's normal equations, applied to ``x``."""
    joined = np.tensordot(_half_square(left.square, a, x), right.square, ((2, 3, 5), (0, 1, 2)))
    return joined.transpose(0, 2, 1, 3)


def _solve_site(
    left: _Environment, a: np.ndarray, x: np.ndarray, right: _Environment, tolerance: float
) -> np.ndarray:
    operator = LinearOperator(
        (x.size, x.size), lambda v: _normal(left, a, v.reshape(x.shape), right).ravel(), dtype=float
    )
    target = _half_linear(left.linear, a) @ right.linear
    found, _ = cg(operator, target.ravel(), x.ravel(), rtol=0.03 * tolerance**0.5, maxiter=40)
    return found.reshape(x.shape)


def _sweep(
    forward: list[np.ndarray], inverse: list[np.ndarray], tolerance: float
) -> tuple[list[np.ndarray], float]:
    """Solve for each site from left to right. ``inverse`` is orthonormal from the right."""
    inverse = list(inverse)
    rights = _environments(_mirror(forward[1:]), _mirror(inverse[1:]))
    left = _EDGE
    for site, a in enumerate(forward):
        inverse[site] = _solve_site(left, a, inverse[site], rights.pop(), tolerance)
        if rights:
            _shift_centre(inverse, site)
        left = _extend(left, a, inverse[site])
    return inverse, _value(left)


def _refine(
    forward: list[np.ndarray], inverse: list[np.ndarray], tolerance: float
) -> list[np.ndarray]:
    """Lower the residual by L-BFGS over all tensors at once."""
    inverse = mpo.compress(inverse, 1e-9)
    start = residual(forward, inverse)
    if start < 1e-13:
        return inverse
    ends = np.cumsum([tensor.size for tensor in inverse])[:-1]
    origin = np.concatenate([tensor.ravel() for tensor in inverse])
    step = start**0.5

    def unpack(shift: np.ndarray) -> list[np.ndarray]:
        parts = np.split(origin + step * shift, ends)
        return [part.reshape(x.shape) for part, x in zip(parts, inverse, strict=True)]

    def objective(shift: np.ndarray) -> tuple[float, np.ndarray]:
        trial = unpack(shift)
        lefts = _environments(forward, trial)
        rights = _environments(_mirror(forward[1:]), _mirror(trial[1:]))[::-1]
        slopes = [
            (_normal(left, a, x, right) - _half_linear(left.linear, a) @ right.linear).ravel()
            for left, a, x, right in zip(lefts[:-1], forward, trial, rights, strict=True)
        ]
        return _value(lefts[-1]) / start, 2 * np.concatenate(slopes) / step

    options = {"maxiter": _REFINEMENT_STEPS if start > tolerance else 1, "ftol": 1e-3}
    found = minimize(objective, 0 * origin, jac=True, method="L-BFGS-B", options=options)
    return unpack(found.x) if found.fun < 1 else inverse


def _check(
    forward: list[np.ndarray], inverse: list[np.ndarray], error: float, tolerance: float
) -> None:
    """Refuse an inverse that fails, or that amplifies some Pauli beyond use."""
    width = len(forward)
    failed = error > max(tolerance, USELESS_RESIDUAL * width)
    smallest = {}
    for size in range(1, min(width, 3) + 1):
        gains = [np.linalg.norm(block, 2) for block in mpo.marginals(inverse, size)]
        values = [np.linalg.svd(m, compute_uv=False)[-1] for m in mpo.marginals(forward, size)]
        for site, (gain, value) in enumerate(zip(gains, values, strict=True)):
            smallest[range(site, site + size)] = value if failed else 1 / max(float(gain), 1)
        worst = [sites for sites, value in smallest.items() if value < SMALLEST_SINGULAR_VALUE]
        if worst:
            raise SingularNoise.on(sorted(set().union(*worst)), min(smallest.values()))
    if error > max(tolerance, DOUBTFUL_RESIDUAL * width):
        message = (
            f"The channel's inverse leaves a squared residual of {error:.1e} x 4^n. The noise is "
            f"strongest on qubits {list(min(smallest, key=smallest.__getitem__))} of the chain. "
            'Choose a chain that avoids them, or fit with model="local", whose noise is inverted '
            "exactly. If you called Channel.inverse yourself, raise its max_bond."
        )
        if failed:
            raise TNNoiseError(message)
        warnings.warn(message, TNNoiseWarning, stacklevel=4)
