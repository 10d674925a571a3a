"""A numba type for one real number in each of 16 circuits, which is held in SIMD registers.

LLVM splits these vectors to fit any processor. In memory, the numbers are a row of a contiguous
float32 array ``(rows, LANES)``. Rows are not checked against the array's bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

#: Circuits that are evolved together: one AVX-512 register of float32.
LANES = 16

VECTOR = ir.VectorType(ir.FloatType(), LANES)
_ROWS = types.Array(types.float32, 2, "C")
# Lets LLVM fuse a product and a sum into one instruction.
FUSE = ("contract",)
_CACHE_LINE = 64
# Callers leave out an intrinsic's first argument, which numba's annotations do not express.
llvm_instruction: Any = intrinsic


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="RealLanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, VECTOR)


def zero_rows(rows: int) -> np.ndarray:
    """Room for ``rows`` numbers in every lane. It starts on a cache line, which is faster."""
    memory = np.zeros(rows * LANES + _CACHE_LINE, dtype=np.float32)
    start = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    return memory[start : start + rows * LANES].reshape(rows, LANES)


def as_rows(values: np.ndarray) -> np.ndarray:
    """An array ``(circuits, ...)`` as rows. Lanes beyond its circuits repeat the last one."""
    rows = zero_rows(values[0].size)
    rows[:, : len(values)] = values.reshape(len(values), -1).T
    rows[:, len(values) :] = values[-1].reshape(-1, 1)
    return rows


def _address(context: Any, builder: Any, array: Any, row: Any) -> Any:
    data = context.make_array(_ROWS)(context, builder, array).data
    return builder.gep(builder.bitcast(data, VECTOR.as_pointer()), [row])


@llvm_instruction
def load(typing: Any, array: Any, row: Any) -> Any:
    """``array[row]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, *arguments), align=4, typ=VECTOR)

    return _LANES(_ROWS, types.intp), generate


@llvm_instruction
def store(typing: Any, array: Any, row: Any, number: Any) -> Any:
    """``array[row] = number``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, *arguments[:2]), align=4)

    return types.void(_ROWS, types.intp, _LANES), generate


@llvm_instruction
def spread(typing: Any, number: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index = ir.IntType(32)
        blank = ir.Constant(VECTOR, ir.Undefined)
        single = builder.insert_element(blank, arguments[0], index(0))
        return builder.shuffle_vector(single, blank, ir.Constant(ir.VectorType(index, LANES), None))

    return _LANES(types.float32), generate


def _define(operation: Callable, name: str) -> None:
    """Let a Python operator stand for one of LLVM's instructions."""

    @llvm_instruction
    def instruction(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, name)(*arguments, flags=FUSE)

        return _LANES(_LANES, _LANES), generate

    def implementation(left: Any, right: Any) -> Any:
        return instruction(left, right)

    @overload(operation, inline="always")
    def choose(left: Any, right: Any) -> Callable | None:
        return implementation if left == _LANES and right == _LANES else None


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
