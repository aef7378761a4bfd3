"""Telling the methods that a system's author wrote from those that it inherits."""

from collections.abc import Callable
from typing import Any, TypeVar

Method = TypeVar("Method", bound=Callable[..., Any])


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
