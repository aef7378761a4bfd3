"""Marks on methods and on systems, and the number of arguments that a user's function takes."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sparsefr.errors import UsageError

Method = TypeVar("Method", bound=Callable[..., Any])
Named = TypeVar("Named")
_NAME, _SOURCES = "_sparsefr_name", "_sparsefr_sources"


def placeholder(method: Method) -> Method:
    """Marks a method that a subclass is expected to replace."""
    method.is_placeholder = True  # type: ignore[attr-defined]
    return method


def made_from(source: str) -> Callable[[Method], Method]:
    """Marks an operator that works only once a subclass has defined `source`."""

    def mark(method: Method) -> Method:
        method.made_from = source  # type: ignore[attr-defined]
        return method

    return mark


def named(system: Named, source: object, *more: object) -> Named:
    """Give a system the name that its user knows it by: this text, or this function and its file.

    `more` is the rest of what the user wrote.
    """
    if more:
        setattr(system, _SOURCES, (source, *more))
    name = source if isinstance(source, str) else getattr(source, "__name__", "<")
    file = Path(getattr(getattr(source, "__code__", None), "co_filename", ""))
    name = "your system" if name.startswith("<") else name
    name = f"{name} in {file.name}" if file.suffix == ".py" else name
    setattr(system, _NAME, name.encode(errors="replace").decode())  # a file's may be no UTF-8
    return system


def name_of(system: object) -> str:
    return getattr(system, _NAME, type(system).__name__)


def sources_of(system: object) -> tuple[object, ...]:
    return getattr(system, _SOURCES, (type(system),))


def required_arguments(function: Callable[..., Any]) -> int | None:
    """One with a default, as the axis of np.mean, does not count. None if it cannot be told."""
    if isinstance(function, np.ufunc):
        return function.nin
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(a.kind in positional and a.default is a.empty for a in arguments)


def takes_time(function: Callable[..., Any], place: int, count: int | None = None) -> bool:
    """Whether it takes the time as its argument at this place from 0, of `count` in all.

    An optional argument counts if it is named t or time, and starts at zero. Anywhere else such an
    argument is refused, since it would stay at zero.
    """
    required, count = required_arguments(function), count or place + 1
    if required is None or isinstance(function, np.ufunc):
        return required == count
    for i, argument in enumerate(inspect.signature(function).parameters.values()):
        default = argument.default
        if argument.name in ("t", "time") and (default is None or _is_zero(default)):
            if i == place and argument.kind != argument.KEYWORD_ONLY:
                return True
            raise UsageError(
                f"{getattr(function, '__name__', 'A function')} has the argument {argument}, "
                f"which would never be given. If that is the time, make it argument {place + 1}, "
                "after the parameters. If not, give it another name."
            )
    return required == count


def _is_zero(value: object) -> bool:
    return isinstance(value, int | float) and value == 0
