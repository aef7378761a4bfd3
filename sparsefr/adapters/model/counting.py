"""Whether a model depends on something that it counts, such as its time or a dose.

A model that seems to have settled may only be waiting for such a number. Many merely keep one. To
tell them apart, each is swapped for a stand-in that can be added up, and notes any other use.
"""

from collections.abc import Callable, Iterator, MutableMapping
from contextlib import suppress
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from sparsefr.adapters.model.clocks import is_named_as_time

_EVEN = 1e-6  # the relative difference between two changes, of a number that counts
Key = tuple[int, Any]  # the place of one of the `_homes`, and a name in it


class _Tally:
    """What is computed from it by arithmetic is one too."""

    __array_ufunc__ = None  # so NumPy leaves an operator to this class

    def __init__(self, uses: list[None]) -> None:
        self._uses = uses

    def _computed(self, other: Any) -> "_Tally":
        return self if isinstance(other, Real | _Tally) else self._used()

    def _used(self, *arguments: Any, **keywords: Any) -> NoReturn:
        self._uses.append(None)  # the model may catch the exception
        raise TypeError

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _computed
    __float__ = __index__ = __bool__ = __array__ = _used
    __eq__ = __hash__ = _used


def _homes(model: Any) -> Iterator[MutableMapping[Any, Any]]:
    """The dicts that hold the model's attributes, and those of its parts."""

    def of(owner: Any) -> Any:
        return owner if isinstance(owner, dict) else getattr(owner, "__dict__", {})

    yield (own := of(model))
    yield from (of(part) for part in own.values() if not callable(part))


def _numbers(model: Any) -> dict[Key, float]:
    """An array stands for itself by its sum."""
    return {
        (place, name): float(np.asarray(value).sum().real)
        for place, home in enumerate(_homes(model))
        for name, value in home.items()
        if isinstance(value, Real) or (isinstance(value, np.ndarray) and value.dtype.kind in "fiuc")
    }


def counts_of(model: Any, step: Callable[[], Any]) -> list[Key]:
    """Take three steps, to find the numbers that grow evenly in them."""
    seen = [_numbers(model)]
    for _ in range(3):
        step()
        seen.append(_numbers(model))

    def counts(key: Key) -> bool:
        changes = np.diff(values := [numbers.get(key, np.nan) for numbers in seen])
        is_even = np.ptp(changes) <= _EVEN * abs(changes[0])
        return bool(
            (is_even or is_named_as_time(key[1])) and abs(changes[0]) > 1e-9 * abs(values[0])
        )

    return [*filter(counts, seen[0])]


def reads(model: Any, counts: list[Key], step: Callable[[], Any]) -> bool:
    """Whether a step uses any of them. The model is of no use afterwards."""
    homes, uses = [*_homes(model)], list[None]()
    for place, name in counts:
        homes[place][name] = _Tally(uses)
    with suppress(Exception):
        step()
        return bool(uses)
    return True
