"""The differentiable algebra of a free LPDO, in JAX. Call it under ``jax.enable_x64()``.

An LPDO is one complex array ``(sites, left, out, in, kraus, right)``, so every site has the same
shape; both ends of the chain take the bond index 0.

Index legend: q is a site; l, r, m, n are bonds; x, y, u, v are doubled bonds; a, b, c, d are qubit
indices; k is a Kraus index; o, i are Pauli indices; e is an effect.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import OptimizeResult, minimize

from ...numerics.pauli import PAULIS
from .mpo_kernel import TRACE

_BASIS = np.einsum("oca,ibd->oiabcd", PAULIS, PAULIS).reshape(4, 4, 16) / 2
# From the real and imaginary parts of a superoperator to each part of its transfer matrix.
_TO_PAULI = [
    np.concatenate(parts, axis=-1).reshape(4, -1)
    for parts in ((_BASIS.real, -_BASIS.imag), (_BASIS.imag, _BASIS.real))
]
_ADAM = optax.scale_by_adam(b1=0.9, b2=0.999, eps=1e-8)


def stack(tensors: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Site tensors in one array, each padded with zeros to ``shape``."""
    result = np.zeros((len(tensors), *shape), dtype=np.result_type(*tensors))
    for site, tensor in enumerate(tensors):
        result[site][tuple(map(slice, tensor.shape))] = tensor
    return result


def unstack(lpdo: np.ndarray) -> list[np.ndarray]:
    tensors = list(np.array(lpdo))
    tensors[0] = tensors[0][:1]
    tensors[-1] = tensors[-1][..., :1]
    return tensors


def _pack(lpdo: np.ndarray) -> np.ndarray:
    """Real numbers ``(q, ab, l, r, k and then imaginary k)``: XLA is far slower on complex ones."""
    moved = lpdo.transpose(0, 2, 3, 1, 5, 4).reshape(len(lpdo), 4, *lpdo.shape[1::4], -1)
    return np.concatenate([moved.real, moved.imag], axis=-1)


def _unpack(packed: np.ndarray) -> np.ndarray:
    real, imaginary = np.split(packed.reshape(len(packed), 2, 2, *packed.shape[2:]), 2, axis=-1)
    return (real + 1j * imaginary).transpose(0, 3, 1, 2, 5, 4)


def _tables(packed: jax.Array, outputs: jax.Array) -> jax.Array:
    """The real Pauli-basis MPO joined to ``outputs`` ``(q, e, o)``, as ``(q, e, i, x, y)``."""
    sites, _, bond, _, columns = packed.shape
    plain = packed.reshape(sites, -1, columns)
    turned = plain @ np.kron([[0.0, -1], [1, 0]], np.eye(columns // 2))  # times -i
    gram = jnp.concatenate([plain, turned], axis=1) @ plain.swapaxes(1, 2)
    gram = gram.reshape(sites, 2, 4, bond, bond, 4, bond, bond)  # q, re/im, ab, l, r, cd, m, n
    gram = gram.transpose(0, 1, 2, 5, 3, 6, 4, 7).reshape(sites, 32, -1)
    real, imaginary = (
        ((outputs @ part).reshape(sites, -1, 32) @ gram).reshape(sites, -1, 4, bond, bond, bond**2)
        for part in _TO_PAULI
    )
    # A doubled bond carries a Hermitian matrix, which its real plus its imaginary part determines.
    return (real + imaginary.swapaxes(3, 4)).reshape(sites, -1, 4, bond**2, bond**2)


def _transfer(packed: jax.Array, rows: int = 4) -> jax.Array:
    return _tables(packed, jnp.tile(jnp.eye(4)[:rows], (len(packed), 1, 1)))


def _inner(first: jax.Array, second: jax.Array) -> jax.Array:
    """The inner product of two MPS ``(q, physical, x, y)``."""

    def step(environment: jax.Array, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        half = (environment @ pair[1]).reshape(-1, environment.shape[1])
        return pair[0].reshape(-1, len(environment)).T @ half, None

    edge = jnp.zeros((first.shape[2], second.shape[2])).at[0, 0].set(1)
    wide = second.transpose(0, 2, 1, 3).reshape(len(second), second.shape[2], -1)
    return jax.lax.scan(step, edge, (first.swapaxes(1, 2), wide))[0][0, 0]


def _squared_trace_error(row: jax.Array) -> jax.Array:
    """``|Tr_out Lambda - 1|_F^2 / 2^n``, from the transfer matrix's first row ``(q, i, x, y)``."""
    bond = row.shape[-1]
    # The row minus that of the identity is an MPS with one more bond index.
    both = jnp.pad(row, ((0, 0), (0, 0), (0, 1), (0, 1))).at[:, 0, bond, bond].set(1)
    both = both.at[0, 0, 0, bond].set(1)
    both = both.at[-1, :, :, 0].add(-both[-1, :, :, bond])
    return _inner(both, both)


def _squared_distance(mpo: jax.Array, target: jax.Array, target_norm: jax.Array) -> jax.Array:
    a, b = (x.reshape(len(x), 16, *x.shape[3:]) / 2 for x in (mpo, target))
    return _inner(a, a) - 2 * _inner(a, b) + target_norm


_compiled_tables = jax.jit(_tables)


def tables(lpdo: np.ndarray, effects: jax.Array) -> np.ndarray:
    """What the likelihood kernel needs."""
    return np.asarray(_compiled_tables(_pack(lpdo), effects))


class TrainingState(NamedTuple):
    """An LPDO under training, with the optimizer's state and the kernel's tables."""

    packed: jax.Array
    moments: optax.OptState
    tables: jax.Array

    @property
    def lpdo(self) -> np.ndarray:
        return _unpack(np.asarray(self.packed))


def begin(lpdo: np.ndarray, effects: jax.Array) -> TrainingState:
    array = jnp.asarray(_pack(lpdo))
    return TrainingState(array, _ADAM.init(array), _compiled_tables(array, effects))


@jax.jit
def adam_step(
    state: TrainingState, by_table: jax.Array, effects: jax.Array, knobs: jax.Array
) -> TrainingState:
    """``by_table`` is a batch's gradient. ``knobs`` are its shots, the penalty and the rates."""
    shots = knobs[0]
    linear = knobs[1]
    quadratic = knobs[2]
    rates = knobs[3:]
    squared, by_row = jax.value_and_grad(_squared_trace_error)(state.tables[:, TRACE])
    by_squared = linear / (2 * jnp.sqrt(jnp.maximum(squared, 1e-14))) + quadratic
    by_table = (by_table / shots).at[:, TRACE].add(by_squared * by_row)
    (gradient,) = jax.vjp(lambda x: _tables(x, effects), state.packed)[1](by_table)
    direction, moments = _ADAM.update(gradient, state.moments)
    packed = state.packed - rates.reshape(-1, 1, 1, 1, 1) * direction
    return TrainingState(packed, moments, _tables(packed, effects))


@jax.jit
@jax.value_and_grad
def _trace_objective(packed: jax.Array) -> jax.Array:
    return _squared_trace_error(_transfer(packed, 1)[:, 0])


@jax.jit
@jax.value_and_grad
def _match_objective(
    packed: jax.Array, target: jax.Array, target_norm: jax.Array, weight: jax.Array
) -> jax.Array:
    mpo = _transfer(packed)
    return _squared_distance(mpo, target, target_norm) + weight * _squared_trace_error(mpo[:, 0])


def _descend(
    objective: Callable[[np.ndarray], tuple[jax.Array, jax.Array]],
    lpdo: np.ndarray,
    goal: float,
    steps: int,
) -> tuple[np.ndarray, float]:
    """L-BFGS on a non-negative objective, until it is below ``goal`` or stops falling."""
    start = _pack(lpdo)

    def evaluate(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(flat.reshape(start.shape))
        return float(value), np.asarray(gradient).ravel()

    values: list[float] = []

    def watch(intermediate_result: OptimizeResult) -> None:
        values.append(intermediate_result.fun)
        if values[-1] < goal or (len(values) > 100 and values[-1] > 0.95 * values[-100]):
            raise StopIteration

    options = {"maxiter": steps, "ftol": 0, "gtol": 0}
    found = minimize(
        evaluate, start.ravel(), jac=True, method="L-BFGS-B", callback=watch, options=options
    )
    return _unpack(found.x.reshape(start.shape)), max(0.0, float(found.fun))


def trace_error(lpdo: np.ndarray) -> float:
    """The paper's penalty: the root mean square, over a basis of inputs, of the change in trace."""
    return max(0.0, float(_trace_objective(_pack(lpdo))[0])) ** 0.5


def preserve_trace(lpdo: np.ndarray, goal: float, steps: int = 1000) -> tuple[np.ndarray, float]:
    """Lower the trace error alone toward ``goal``. Returns the LPDO and its trace error."""
    lpdo, squared = _descend(_trace_objective, lpdo, goal**2, steps)
    return lpdo, squared**0.5


def match(
    lpdo: np.ndarray, target: Sequence[np.ndarray], target_norm: float, goal: float, steps: int
) -> np.ndarray:
    """Move an LPDO toward an MPO in Frobenius distance, while it keeps the trace."""
    bond = max(16, *map(len, target))
    padded = jnp.asarray(stack(target, (bond, 4, 4, bond)).transpose(0, 2, 3, 1, 4))
    return _descend(lambda x: _match_objective(x, padded, target_norm, 1.0), lpdo, goal, steps)[0]


def restore_trace(lpdo: np.ndarray, goal: float) -> tuple[np.ndarray, float]:
    """A nearby LPDO with a smaller trace error, and that error.

    The distance is part of the objective, as the trace error alone lets the channel wander.
    """
    if (error := trace_error(lpdo)) <= goal:
        return lpdo, error
    target = _compiled_tables(_pack(lpdo), np.tile(np.eye(4), (len(lpdo), 1, 1)))
    flat = np.asarray(target).reshape(len(lpdo), 16, *target.shape[3:]) / 2
    norm = float(_inner(flat, flat))
    lpdo, _ = _descend(lambda x: _match_objective(x, target, norm, 100.0), lpdo, 0, 300)
    return lpdo, trace_error(lpdo)
