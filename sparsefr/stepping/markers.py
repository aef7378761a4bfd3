"""Marks on methods and on systems, and the number of arguments that a user's function takes."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

Method = TypeVar("Method", bound=Callable[..., Any])
Named = TypeVar("Named")
_NAME = "_sparsefr_name"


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


def named(system: Named, source: object) -> Named:
    """Give a system the name that its user knows it by: this text, or this function and its
    file."""
    name = source if isinstance(source, str) else getattr(source, "__name__", "<")
    file = Path(getattr(getattr(source, "__code__", None), "co_filename", ""))
    name = "your system" if name.startswith("<") else name
    setattr(system, _NAME, f"{name} in {file.name}" if file.suffix == ".py" else name)
    return system


def name_of(system: object) -> str:
    return getattr(system, _NAME, type(system).__name__)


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
