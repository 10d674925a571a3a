"""The vector instructions behind the compiled kernels: weighted sums of short rows.

numba's optimizer unrolls loops of 4 or 16 steps into scalar code, so the vectors are spelled out.
All arrays are contiguous float64 and are indexed flat, with no bounds check. ``lanes`` must be a
compile-time constant.
"""

from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

_INDEX = types.intp
# Untyped, because callers do not pass the typing context.
_intrinsic: Callable[[Callable], Callable[..., None]] = intrinsic(prefer_literal=True)
# The signature and its code generator, or None to ask numba for the literal ``lanes``.
_Typed = tuple[Signature, Callable] | None

# fmt: off


@_intrinsic
def combine(
    typing_context: Context, lanes: Type, out: Type, out_at: Type,
    weights: Type, weights_at: Type, weights_step: Type,
    rows: Type, rows_at: Type, rows_step: Type, count: Type, add: Type,
) -> _Typed:
    """Write a weighted sum of ``count`` rows of ``lanes`` numbers, or add it if ``add``.

    That is ``out[out_at + j] = sum_k weights[weights_at + k * weights_step]
    * rows[rows_at + k * rows_step + j]`` for ``j < lanes``.
    """
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    shared = (out, _INDEX, weights, _INDEX, _INDEX, rows, _INDEX, _INDEX, _INDEX, types.boolean)
    return types.void(lanes, *shared), _generate


@_intrinsic
def combine4(
    typing_context: Context, lanes: Type, out: Type, out_at: Type,
    weights: Type, weights_at: Type, weights_step: Type,
    rows: Type, rows_at: Type, rows_step: Type, count: Type, add: Type,
    out_stride: Type, weights_stride: Type,
) -> _Typed:
    """Four ``combine`` of the same rows, which are loaded once.

    ``out_at`` and ``weights_at`` move on by their strides from each to the next.
    """
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    shared = (out, _INDEX, weights, _INDEX, _INDEX, rows, _INDEX, _INDEX, _INDEX, types.boolean)
    return types.void(lanes, *shared, _INDEX, _INDEX), _generate


# fmt: on


def _generate(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
) -> ir.Value:
    width = signature.args[0].literal_value
    vector = ir.VectorType(ir.DoubleType(), width)
    int32 = ir.IntType(32)
    weights_step, rows_step, count, add = (arguments[k] for k in (5, 8, 9, 10))
    strides = arguments[11:]

    def starts(position: int, stride: ir.Value | None) -> list[ir.Value]:
        array = context.make_array(signature.args[position])(context, builder, arguments[position])
        pointers = [builder.gep(array.data, [arguments[position + 1]])]
        for _ in range(0 if stride is None else 3):
            pointers.append(builder.gep(pointers[-1], [stride]))
        return pointers

    out_stride, weights_stride = strides or (None, None)
    targets = [builder.bitcast(start, vector.as_pointer()) for start in starts(1, out_stride)]
    weights = starts(3, weights_stride)
    (rows,) = starts(6, None)
    totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in targets]
    with builder.if_then(add):
        for target, total in zip(targets, totals, strict=True):
            builder.store(builder.load(target, align=8), total)
    with cgutils.for_range(builder, count) as loop:
        address = builder.gep(rows, [builder.mul(loop.index, rows_step)])
        row = builder.load(builder.bitcast(address, vector.as_pointer()), align=8)
        for start, total in zip(weights, totals, strict=True):
            weight = builder.load(builder.gep(start, [builder.mul(loop.index, weights_step)]))
            single = builder.insert_element(vector(None), weight, int32(0))
            spread = builder.shuffle_vector(single, single, ir.VectorType(int32, width)(None))
            product = builder.fmul(spread, row, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    for target, total in zip(targets, totals, strict=True):
        builder.store(builder.load(total), target, align=8)
    return context.get_dummy_value()
