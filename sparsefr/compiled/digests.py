"""A digest of everything that Numba freezes into a kernel.

Numba watches only the file that defines a kernel. The kernels that it calls and the constants that
it reads are compiled into it too, so after an edit or an upgrade it would run the old ones.
"""

import hashlib
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = ("numpy", "numba", "scipy", "llvmlite")  # which change with Numba's version
_SOURCE = "_sparsefr_source"  # the attribute in which a function keeps its file's digest


def digest(function: FunctionType) -> str:
    total = hashlib.sha256()
    for part in _parts(function, set(), set()):
        total.update(part)
    return total.hexdigest()


def _parts(value: Any, names: set[str], seen: set[Any]) -> Iterator[bytes]:
    """`names` are those that the calling code mentions, and so may look up in a module."""
    if isinstance(value, ModuleType):
        visit = (value.__name__, frozenset(names))
        if value.__name__.partition(".")[0] not in _LIBRARIES and visit not in seen:
            seen.add(visit)
            for name in sorted(names & set(vars(value))):
                yield from _parts(vars(value)[name], names, seen)
    elif isinstance(value, np.ndarray):
        yield value.tobytes()
    elif isinstance(value, tuple):
        for item in value:
            yield from _parts(item, names, seen)
    elif isinstance(value, int | float | complex | str | np.generic):
        yield repr(value).encode()
    elif (function := _python_function(value)) is not None and function not in seen:
        seen.add(function)
        yield source_of(function)
        names = set(_mentioned(function.__code__))
        read = [function.__globals__[name] for name in sorted(names & set(function.__globals__))]
        read += [cell.cell_contents for cell in function.__closure__ or ()]
        yield from _parts((*read, *(function.__defaults__ or ())), names, seen)


def _python_function(value: Any) -> FunctionType | None:
    """What a kernel, an intrinsic or a ufunc was compiled from."""
    if type(value).__module__.startswith("numba"):
        value = getattr(value, "_dispatcher", value)
        value = getattr(value, "py_func", None) or getattr(value, "_defn", None)
    home = getattr(value, "__module__", None) or ""
    is_ours = isinstance(value, FunctionType) and not home.startswith(_LIBRARIES)
    return value if is_ours else None


def _mentioned(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _mentioned(constant)


def source_of(function: FunctionType) -> bytes:
    """A digest of its file, as that was at the first call. For a kernel that is its definition,
    so an edit during a run is not taken for the code that runs."""
    if _SOURCE not in vars(function):
        try:
            path = function.__code__.co_filename
            vars(function)[_SOURCE] = _file_digest(path, os.stat(path).st_ctime_ns)
        except OSError:
            return b""
    return bytes(vars(function)[_SOURCE])


@cache
def _file_digest(path: str, changed_at: int) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()
