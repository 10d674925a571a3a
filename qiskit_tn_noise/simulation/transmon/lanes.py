"""A numba type for one complex number in each of 16 shots, which is held in SIMD registers.

LLVM splits these vectors to fit any processor. Plain loops over the shots would pay for a test
of overlapping arrays at every amplitude.

In memory, the numbers are a row of a contiguous float32 array ``(rows, 2, LANES)``: the real
parts, then the imaginary parts. Rows are not checked against the array's bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, overload, register_model

from ...numerics.lanes import FUSE, LANES, VECTOR, llvm_instruction, zero_rows

_PAIR = ir.LiteralStructType([VECTOR, VECTOR])
_ROWS = types.Array(types.float32, 3, "C")


class _ComplexLanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="ComplexLanes")


_LANES = _ComplexLanes()


@register_model(_ComplexLanes)
class _ComplexLanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _ComplexLanes) -> None:
        super().__init__(manager, lanes, _PAIR)


def empty_rows(rows: int) -> np.ndarray:
    """Room for ``rows`` numbers in every lane. It starts on a cache line, which is faster."""
    return zero_rows(2 * rows).reshape(rows, 2, LANES)


def _split(builder: Any, number: Any) -> list[Any]:
    return [builder.extract_value(number, part) for part in range(2)]


def _join(builder: Any, real: Any, imaginary: Any) -> Any:
    pair = builder.insert_value(ir.Constant(_PAIR, ir.Undefined), real, 0)
    return builder.insert_value(pair, imaginary, 1)


def _addresses(context: Any, builder: Any, array: Any, row: Any) -> list[Any]:
    data = context.make_array(_ROWS)(context, builder, array).data
    vectors = builder.bitcast(data, VECTOR.as_pointer())
    first = builder.add(row, row)
    return [builder.gep(vectors, [builder.add(first, row.type(part))]) for part in range(2)]


@llvm_instruction
def load(typing: Any, array: Any, row: Any) -> Any:
    """``array[row]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, *arguments)
        return _join(builder, *(builder.load(at, align=4, typ=VECTOR) for at in addresses))

    return _LANES(_ROWS, types.intp), generate


@llvm_instruction
def store(typing: Any, array: Any, row: Any, number: Any) -> Any:
    """``array[row] = number``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        addresses = _addresses(context, builder, *arguments[:2])
        for part, address in zip(_split(builder, arguments[2]), addresses, strict=True):
            builder.store(part, address, align=4)

    return types.void(_ROWS, types.intp, _LANES), generate


@llvm_instruction
def spread(typing: Any, number: Any) -> Any:
    """The same complex number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index = ir.IntType(32)
        from_first = ir.Constant(ir.VectorType(index, LANES), None)
        blank = ir.Constant(VECTOR, ir.Undefined)
        parts = [builder.insert_element(blank, p, index(0)) for p in _split(builder, arguments[0])]
        return _join(builder, *(builder.shuffle_vector(p, blank, from_first) for p in parts))

    return _LANES(types.complex64), generate


@llvm_instruction
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """``left * right + addend``, in four fused instructions."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (a, b), (c, d), (real, imaginary) = (_split(builder, number) for number in arguments)
        real = builder.fadd(real, builder.fmul(a, c, flags=FUSE), flags=FUSE)
        real = builder.fsub(real, builder.fmul(b, d, flags=FUSE), flags=FUSE)
        imaginary = builder.fadd(imaginary, builder.fmul(a, d, flags=FUSE), flags=FUSE)
        imaginary = builder.fadd(imaginary, builder.fmul(b, c, flags=FUSE), flags=FUSE)
        return _join(builder, real, imaginary)

    return _LANES(_LANES, _LANES, _LANES), generate


@llvm_instruction
def _multiply(typing: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (a, b), (c, d) = (_split(builder, number) for number in arguments)
        ac, bd, ad, bc = (builder.fmul(*p, flags=FUSE) for p in ((a, c), (b, d), (a, d), (b, c)))
        return _join(builder, builder.fsub(ac, bd, flags=FUSE), builder.fadd(ad, bc, flags=FUSE))

    return _LANES(_LANES, _LANES), generate


@overload(operator.mul)
def _overload_product(left: Any, right: Any) -> Callable | None:
    def product(left: Any, right: Any) -> Any:
        return _multiply(left, right)

    return product if left == _LANES and right == _LANES else None
