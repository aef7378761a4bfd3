"""Lists of calls to kernels, which one compiled loop makes in turn.

So a sequence of kernels runs with no Python between them, and without being compiled as a whole.
Such a kernel is an `instruction`. It takes the address of its arguments, which are whole numbers
and the addresses of arrays, and reads them with `words`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sparsefr.compiled.kernels import kernel
from sparsefr.compiled.lanes import NO_ALLOCATION

# An entry of the list is a kernel's address or one of these, then its length, then its arguments.
_PAUSE, _COUNT_DOWN, _JUMP = range(3)
_WORD = ir.IntType(64)

instruction = kernel(no_cpython_wrapper=True, fastmath={"contract"}, **NO_ALLOCATION)


def _word_at(builder: Any, address: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(address, _WORD.as_pointer()), [index])


@intrinsic
def word(typing: Any, address: Any, index: Any) -> Any:
    """An entry of the array of whole numbers at this address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_word_at(builder, *arguments))

    return types.intp(types.intp, types.intp), emit


@intrinsic(prefer_literal=True)
def words(typing: Any, address: Any, count: Any) -> Any:
    """The first entries of such an array, as a tuple."""
    kind = types.UniTuple(types.intp, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = (_word_at(builder, arguments[0], _WORD(i)) for i in range(len(kind)))
        return context.make_tuple(builder, kind, [builder.load(place) for place in places])

    return kind(types.intp, count), emit


@intrinsic
def set_word(typing: Any, address: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _word_at(builder, *arguments[:2]))

    return types.void(types.intp, types.intp, types.intp), emit


@intrinsic
def address_of(typing: Any, array: Any) -> Any:
    """Of an array in C order. Numba refuses any other."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.ptrtoint(data, _WORD)

    return (types.intp(array), emit) if array.layout == "C" else None


@intrinsic
def _call(typing: Any, function: Any, given: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = context.call_conv.get_function_type(types.void, [types.intp])
        pointer = builder.inttoptr(arguments[0], kind.as_pointer())
        context.call_conv.call_function(builder, pointer, types.void, [types.intp], arguments[1:])

    return types.void(types.intp, types.intp), emit


@kernel(nogil=True, **NO_ALLOCATION)
def _run_from(code: int, at: int) -> int:
    """Returns the place of the next pause."""
    while word(code, at) != _PAUSE:
        head, length = word(code, at), word(code, at + 1)
        if head == _COUNT_DOWN:
            counter = word(code, at + 2)
            left = word(counter, 0)
            set_word(counter, 0, left - 1)
            length = 3 if left > 0 else length
        elif head != _JUMP:
            _call(head, code + 8 * (at + 2))
        at += length
    return at


@cache
def _entry_of(function: Any) -> int:
    function.compile((types.intp,))
    compiled = function.overloads[(types.intp,)]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


class Code:
    """It keeps alive the arrays that it is given. Any thread may run it."""

    def __init__(self) -> None:
        self._words: list[int] = []
        self._arrays: list[Any] = []
        self._pauses: dict[int, Callable[[], object]] = {}
        self._start = 0

    def address(self, array: Any) -> int:
        self._arrays.append(array)
        return array.ctypes.data

    def table(self, *given: Any) -> Any:
        """An array of these whole numbers, and of the addresses of these arrays."""
        numbers = [self.address(each) if isinstance(each, np.ndarray) else each for each in given]
        return np.array(numbers, dtype=np.int64)

    def add(self, function: Any, *arguments: Any) -> None:
        """Call an instruction."""
        self._words += [_entry_of(function), 2 + len(arguments), *self.table(*arguments).tolist()]

    def pause_for(self, function: Callable[[], object]) -> None:
        """Call a Python function."""
        self._pauses[len(self._words)] = function
        self._words.append(_PAUSE)

    @contextmanager
    def repeated(self, counter: Any) -> Iterator[None]:
        """What is added within is repeated as often as `counter[0]` says when it is reached."""
        start = len(self._words)
        self._words += [_COUNT_DOWN, 0, self.address(counter)]
        yield
        self._words += [_JUMP, start - len(self._words)]
        self._words[start + 1] = len(self._words) - start

    def finish(self) -> "Code":
        self._start = self.address(np.array([*self._words, _PAUSE], dtype=np.int64))
        _run_from(self._start, len(self._words))  # compiles, before any other thread needs it
        return self

    def run(self) -> None:
        at = _run_from(self._start, 0)
        while at in self._pauses:
            self._pauses[at]()
            at = _run_from(self._start, at + 1)
