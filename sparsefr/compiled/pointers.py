"""Calling a kernel by its address, so that the caller is compiled once for all such kernels."""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types
from numba.extending import intrinsic, overload


def interface(*arguments: Any) -> tuple[Callable[[Any], int], Callable[[Any, Any], None]]:
    """Two functions, for kernels that take these Numba types and return nothing.

    `address_of(kernel)` compiles one. `call(kernel, arguments)` calls it, and takes its address in
    compiled code. Both go by the same types, so Numba refuses a call with any others.
    """

    @cache
    def address_of(kernel: Any) -> int:
        kernel.compile(arguments)
        compiled = kernel.overloads[arguments]
        return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)

    def call(kernel: Any, given: Any) -> None:
        kernel(*given)

    @intrinsic
    def call_at(typing: Any, address: Any, given: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            kind = context.call_conv.get_function_type(types.void, arguments)
            function = builder.inttoptr(values[0], kind.as_pointer())
            parts = [builder.extract_value(values[1], i) for i in range(len(arguments))]
            context.call_conv.call_function(builder, function, types.void, arguments, parts)

        return types.void(types.intp, types.Tuple(arguments)), emit

    @overload(call, inline="always", strict=False)
    def in_compiled_code(kernel: Any, given: Any) -> Any:
        return lambda kernel, given: call_at(kernel, given)

    return address_of, call
