"""Eight doubles at a time, for kernels whose inner loop runs across a block's columns.

Those loops are too short for the compiler's own vectoriser, which spends longer on its alias and
remainder checks than on the arithmetic. LLVM maps a `Lanes` value onto whatever registers the
processor has. It does arithmetic with other lanes and with floats.

Wherever a function here takes an array, it also takes the address of one.
"""

import operator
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
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


def spread(builder: Any, value: Any) -> Any:
    """An LLVM number in every lane. Lanes stay as they are."""
    if value.type == VECTOR:
        return value
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))


def _pointer(
    context: Any, builder: Any, signature: Any, arguments: Any, is_inside: bool = False
) -> Any:
    if isinstance(signature.args[0], types.Integer):
        data = builder.inttoptr(arguments[0], ir.DoubleType().as_pointer())
    else:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]], inbounds=is_inside)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(_pointer(context, builder, signature, arguments), VECTOR.as_pointer())


def _masked(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(
        builder.module, kind, f"llvm.masked.{name}.v{WIDTH}f64.p0"
    )
    return builder.call(function, arguments)


def _mask(builder: Any, count: Any) -> Any:
    places = ir.Constant(ir.VectorType(count.type, WIDTH), list(range(WIDTH)))
    return builder.icmp_signed("<", places, spread(builder, count))


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """array.flat[index : index + WIDTH] of a C-ordered array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return LANES(array, types.intp), emit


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

    return types.void(array, types.intp, LANES), emit


def _is_whole(builder: Any, count: Any) -> Any:
    """Whole lanes go unmasked, since masks can be ten times slower on AMD processors."""
    return builder.icmp_signed(">=", count, count.type(WIDTH))


@intrinsic
def load_first(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """Like `load`, but touches only the first `count` numbers. The other lanes are zero."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        lanes = cgutils.alloca_once(builder, VECTOR)
        with builder.if_else(_is_whole(builder, arguments[2]), likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=8), lanes)
            with part:
                given = [address, _INDEX(8), _mask(builder, arguments[2]), VECTOR(None)]
                builder.store(_masked(builder, "load", VECTOR, given), lanes)
        return builder.load(lanes)

    return LANES(array, types.intp, types.intp), emit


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

    return types.void(array, types.intp, types.intp, LANES), emit


@intrinsic
def zero(typing: Any) -> Any:
    return LANES(), lambda *_: VECTOR(None)


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, half = arguments[0], WIDTH
        while half := half // 2:
            places = ir.Constant(ir.VectorType(_INDEX, WIDTH), [i ^ half for i in range(WIDTH)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, places))
        return builder.extract_element(value, _INDEX(0))

    return types.float64(LANES), emit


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
def leading(typing: Any, value: Any, count: Any) -> Any:
    """The first `count` lanes of lanes or of a float. The others are zero."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kept = _mask(builder, arguments[1])
        return builder.select(kept, spread(builder, arguments[0]), VECTOR(None))

    return LANES(value, types.intp), emit


@intrinsic
def stream(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Like `store`, to a whole cache line, which is neither fetched first nor kept."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        mark = builder.module.add_metadata([_INDEX(1)])
        builder.store(arguments[2], address, align=8 * WIDTH).set_metadata("nontemporal", mark)

    return types.void(array, types.intp, LANES), emit


@intrinsic
def end_streams(typing: Any) -> Any:
    """After this, other ranks can see what was streamed."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.fence("seq_cst")

    return types.void(), emit


def whole_lanes(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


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
        return LANES if LANES in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = [spread(builder, argument) for argument in arguments]
        return getattr(builder, instruction)(*lanes, flags=["contract"])

    type_callable(symbol)(lambda context: result)
    for pair in ((_Lanes, _Lanes), (_Lanes, types.float64), (types.float64, _Lanes)):
        lower_builtin(symbol, *pair)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
