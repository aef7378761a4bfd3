"""Eight doubles at a time, for kernels whose inner loop runs across a block's columns.

Those loops are too short for the compiler's own vectoriser, which spends longer on its alias and
remainder checks than on the arithmetic. LLVM maps a `Lanes` value onto whatever registers the
processor has. It adds, subtracts and multiplies with other lanes and with floats.
"""

import operator
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)

WIDTH = 8
# Numba then counts no references to arrays, which would cost more than a stencil's arithmetic.
NO_ALLOCATION: dict[str, Any] = {"_nrt": False}
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))


def _pointer(
    context: Any, builder: Any, signature: Any, arguments: Any, is_inside: bool = False
) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]], inbounds=is_inside)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(_pointer(context, builder, signature, arguments), _VECTOR.as_pointer())


def _masked(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(
        builder.module, kind, f"llvm.masked.{name}.v{WIDTH}f64.p0"
    )
    return builder.call(function, arguments)


def _mask(builder: Any, count: Any) -> Any:
    places = ir.Constant(ir.VectorType(count.type, WIDTH), list(range(WIDTH)))
    return builder.icmp_signed("<", places, _spread(builder, count))


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """array.flat[index : index + WIDTH] of a C-ordered array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.intp), emit


@intrinsic
def load_number(typing: Any, array: Any, index: Any) -> Any:
    """array.flat[index], for code that serves both numbers and lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments, True))

    return types.float64(array, types.intp), emit


@intrinsic
def store_number(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """array.flat[index] = value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments, True))

    return types.void(array, types.intp, types.float64), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, _LANES), emit


def _is_whole(builder: Any, count: Any) -> Any:
    """Whole lanes go unmasked, since masks can be ten times slower on AMD processors."""
    return builder.icmp_signed(">=", count, count.type(WIDTH))


@intrinsic
def load_first(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """Like `load`, but touches only the first `count` numbers. The other lanes are zero."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        lanes = cgutils.alloca_once(builder, _VECTOR)
        with builder.if_else(_is_whole(builder, arguments[2]), likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=8), lanes)
            with part:
                given = [address, _INDEX(8), _mask(builder, arguments[2]), _VECTOR(None)]
                builder.store(_masked(builder, "load", _VECTOR, given), lanes)
        return builder.load(lanes)

    return _LANES(array, types.intp, types.intp), emit


@intrinsic
def store_first(typing: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        with builder.if_else(_is_whole(builder, arguments[2]), likely=True) as (whole, part):
            with whole:
                builder.store(arguments[3], address, align=8)
            with part:
                mask = _mask(builder, arguments[2])
                _masked(builder, "store", ir.VoidType(), [arguments[3], address, _INDEX(8), mask])

    return types.void(array, types.intp, types.intp, _LANES), emit


@intrinsic
def zero(typing: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR(None)


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, half = arguments[0], WIDTH
        while half := half // 2:
            places = ir.Constant(ir.VectorType(_INDEX, WIDTH), [i ^ half for i in range(WIDTH)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, places))
        return builder.extract_element(value, _INDEX(0))

    return types.float64(_LANES), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start fetching array.flat[index] into the second cache. Harmless beyond the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(
            _pointer(context, builder, signature, arguments), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, types.intp), emit


@intrinsic
def add_in_any_order(typing: Any, left: Any, right: Any) -> Any:
    """For a sum that may be vectorised, in a kernel whose other arithmetic must keep its order."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=["reassoc", "nsz"])

    return types.float64(types.float64, types.float64), emit


@register_jitable
def aligned(count: int) -> Any:
    """Zeros that start on a cache line, so that no load of whole lanes straddles two.

    Called from Python, NumPy makes them, and asks for huge pages.
    """
    memory = np.zeros(count + WIDTH)
    start = (WIDTH - np.intp(memory.ctypes.data) // 8 % WIDTH) % WIDTH
    return memory[start : start + count]


def _define(symbol: Any, instruction: str) -> None:
    def result(left: Any, right: Any) -> Any:
        return _LANES if _LANES in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = [a if a.type == _VECTOR else _spread(builder, a) for a in arguments]
        return getattr(builder, instruction)(*lanes, flags=["contract"])

    type_callable(symbol)(lambda context: result)
    for pair in ((_Lanes, _Lanes), (_Lanes, types.float64), (types.float64, _Lanes)):
        lower_builtin(symbol, *pair)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


class Pool:
    """Aligned memory that is made on first use, and kept, since fresh pages are slow to touch."""

    def __init__(self) -> None:
        self._memory = np.empty(0)

    def take(self, *shape: int) -> Any:
        if len(self._memory) < (size := prod(shape)):
            self._memory = np.empty(0)  # frees the old before the new is made
            self._memory = aligned(size)
        return self._memory[:size].reshape(shape)
