"""C's mathematical functions, and a choice without a branch, for both floats and lanes."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sparsefr.compiled.lanes import LANES, VECTOR, WIDTH, spread

_INSTRUCTIONS = {"sqrt", "floor", "fabs"}  # which the processor takes of all the lanes at once


def _typed(*given: Any) -> Any:
    kinds = [LANES if kind == LANES else types.float64 for kind in given]
    return (LANES if LANES in kinds else types.float64)(*kinds)


def _call(builder: Any, name: str, arguments: list[Any]) -> Any:
    kind = arguments[0].type
    if name in _INSTRUCTIONS:
        name = f"llvm.{name}.{f'v{WIDTH}' if kind == VECTOR else ''}f64"
    elif kind == VECTOR:
        found = VECTOR(None)
        for lane in map(ir.IntType(32), range(WIDTH)):
            numbers = [builder.extract_element(argument, lane) for argument in arguments]
            found = builder.insert_element(found, _call(builder, name, numbers), lane)
        return found
    signature = ir.FunctionType(kind, [kind] * len(arguments))
    return builder.call(cgutils.insert_pure_function(builder.module, signature, name), arguments)


def _alike(builder: Any, signature: Any, arguments: Any) -> list[Any]:
    if signature.return_type == LANES:
        return [spread(builder, argument) for argument in arguments]
    return list(arguments)


def _function(name: str, count: int = 1) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, name, _alike(builder, signature, arguments))

    if count == 1:
        return intrinsic(lambda typing, x: (_typed(x), emit))
    return intrinsic(lambda typing, x, y: (_typed(x, y), emit))


sin, cos, tan, asin, acos, atan = map(_function, ("sin", "cos", "tan", "asin", "acos", "atan"))
sinh, cosh, tanh = map(_function, ("sinh", "cosh", "tanh"))
asinh, acosh, atanh = map(_function, ("asinh", "acosh", "atanh"))
exp, log, sqrt, floor, fabs = map(_function, ("exp", "log", "sqrt", "floor", "fabs"))
atan2, power = _function("atan2", 2), _function("pow", 2)


@intrinsic
def where(typing: Any, test: Any, if_positive: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        test, *choices = _alike(builder, signature, arguments)
        return builder.select(builder.fcmp_ordered(">", test, test.type(None)), *choices)

    return _typed(test, if_positive, otherwise), emit
