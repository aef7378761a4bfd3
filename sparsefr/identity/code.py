"""A digest of the user's own code, for systems whose numbers cannot show every edit.

It takes in the compiled functions and classes that the system refers to, with the plain numbers
that they read. So comments and layout do not count, nor do installed packages.
"""

import dis
import hashlib
import inspect
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

from sparsefr.stepping.markers import sources_of

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_LARGEST_FILE = 1 << 26  # bytes that are read of a program


def digest_of(system: object) -> dict[str, str]:
    """By the version of Python, since another one compiles to other bytes."""
    digest, seen = hashlib.sha256(), dict[int, Any]()
    for source in sources_of(system):
        for part in _file_or_text(source) if isinstance(source, str) else _parts(source, seen):
            digest.update(part)
    return {str(sys.implementation.cache_tag): digest.hexdigest()}


def _file_or_text(word: str) -> Iterator[bytes]:
    """Of a word in a program's command."""
    if not os.path.isfile(word):
        yield word.encode(errors="replace")
        return
    with suppress(OSError), open(word, "rb") as file:
        yield file.read(_LARGEST_FILE)


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    if isinstance(value, int | float | complex):
        yield repr(value).encode()
    elif id(value) not in seen:
        seen[id(value)] = value
        if isinstance(value, FunctionType) and _is_the_users(value):
            yield from _of_code(value.__code__)
        for each in _referred_to(value):
            yield from _parts(each, seen)


def _referred_to(value: Any) -> list[Any]:
    """Of what can change as the solver runs, such as a list, only the functions count."""
    if isinstance(value, tuple):
        return [*value]
    if isinstance(value, Mapping | list):
        return [*filter(callable, value.values() if isinstance(value, Mapping) else value)]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, MethodType):
        return [value.__func__, type(value.__self__)]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, FunctionType):
        return _read_by(value)
    if isinstance(value, type):
        own = [vars(kind) for kind in value.__mro__ if _is_the_users(kind)]
        return [
            member for each in own for name, member in each.items() if name != "__firstlineno__"
        ]
    return [type(value), inspect.getattr_static(value, "__wrapped__", None)]


def _read_by(function: FunctionType) -> list[Any]:
    codes = [*_nested(function.__code__)]
    steps = [step for code in codes for step in dis.get_instructions(code)]
    changing = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    found = {}
    for name, cell in zip(codes[0].co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it is not set yet
            found[name] = cell.cell_contents
    if not _is_the_users(function):  # a wrapper
        return [*filter(callable, found.values())]
    found |= {
        s.argval: function.__globals__.get(s.argval) for s in steps if s.opname == "LOAD_GLOBAL"
    }
    defaults = [function.__defaults__, *(function.__kwdefaults__ or {}).values()]
    return [value for name, value in found.items() if name not in changing] + defaults


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _of_code(code: CodeType) -> Iterator[bytes]:
    for each in _nested(code):
        numbers = [c for c in each.co_consts if isinstance(c, int | float | complex | tuple)]
        yield each.co_code + repr((each.co_names, numbers)).encode()


def _is_the_users(value: Any) -> bool:
    name = getattr(value, "__module__", None) or ""
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    is_built_in = name.partition(".")[0] in (*sys.stdlib_module_names, "sparsefr")
    return not (is_built_in or file.startswith(_INSTALLED))
