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
from sparsefr.arrays import Array
from sparsefr.statistics import trends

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

    def append(self, item: Any) -> None:
        """It may stand for a history."""

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _computed
    __len__ = __float__ = __index__ = __bool__ = __array__ = _used
    __eq__ = __hash__ = _used


def _homes(model: Any) -> Iterator[MutableMapping[Any, Any]]:
    """The dicts that hold the model's attributes, and those of its parts."""

    def of(owner: Any) -> Any:
        return owner if isinstance(owner, dict) else getattr(owner, "__dict__", {})

    yield (own := of(model))
    yield from (of(part) for part in own.values() if not callable(part))


def _numbers(model: Any) -> dict[Key, Array]:
    """A list counts by its length."""
    found = {}
    for place, home in enumerate(_homes(model)):
        for name, value in home.items():
            if isinstance(value, Real | list | np.ndarray):
                array = np.ravel(len(value) if isinstance(value, list) else np.asarray(value))
                if array.dtype.kind in "fiuc":
                    found[place, name] = array.real.astype(float)
    return found


def watched(model: Any, step: Callable[[], Any]) -> dict[Key, Array]:
    """Its numbers over a few steps, as (steps, entries), of those that keep their size."""
    seen = [_numbers(model)]
    while len(seen) < trends.SAMPLES:
        step()
        seen.append(_numbers(model))
    kept = (key for key in seen[0] if len({len(each.get(key, ())) for each in seen}) == 1)
    return {key: np.array([each[key] for each in seen]) for key in kept}


def counts_among(numbers: dict[Key, Array]) -> list[Key]:
    """Those single ones that grow evenly, or that are named as the time."""

    def counts(name: Any, changes: Array) -> bool:
        is_even = np.ptp(changes) <= _EVEN * np.abs(changes).min()
        return bool(changes.all() and (is_even or is_named_as_time(name)))

    single = {key: np.diff(own[:, 0]) for key, own in numbers.items() if own.shape[1] == 1}
    return [key for key, changes in single.items() if counts(key[1], changes)]


def reads(model: Any, counts: list[Key], step: Callable[[], Any]) -> bool:
    """Whether a step uses any of them. The model is of no use afterwards."""
    homes, uses = [*_homes(model)], list[None]()
    for place, name in counts:
        homes[place][name] = _Tally(uses)
    with suppress(Exception):
        step()
        return bool(uses)
    return True
