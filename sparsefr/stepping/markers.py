"""Finding out what a user has written: which methods, with how many arguments, under which name."""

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


def written_as(system: object, name: str) -> str:
    """The method that a system's author writes for an operator: `rhs` for a RungeKutta's `step`."""
    return getattr(getattr(system, name), "made_from", name)


def provides(system: object, name: str) -> bool:
    method = getattr(system, written_as(system, name))
    return method is not None and not getattr(method, "is_placeholder", False)


def transpose_of(operator: str) -> str:
    return "objective_gradient" if operator == "apply_gradient" else f"{operator}_transpose"


def transposes(system: object, operator: str) -> bool:
    """Whether the system has this operator's transpose.

    One that a subclass inherits does not count if the subclass has replaced the operator itself.
    """
    if not provides(system, transposed := transpose_of(operator)):
        return False
    return is_as_new(system, written_as(system, transposed), written_as(system, operator))


def is_as_new(system: object, name: str, other: str) -> bool:
    """Whether no subclass has replaced the `other` method since this one was written."""
    return _depth(system, name) <= _depth(system, other)


def _depth(system: object, name: str) -> int:
    homes = [system, *type(system).__mro__]
    return next(depth for depth, home in enumerate(homes) if name in vars(home))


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
