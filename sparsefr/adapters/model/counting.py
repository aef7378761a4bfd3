"""Whether a model depends on something that it counts, such as its time or a dose.

A model that seems to have settled may only be waiting for such a number. Many merely keep one. To
tell them apart, each is swapped for a stand-in that can be added up, and notes any other use.
"""

import io
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from sparsefr.adapters.model.clocks import is_named_as_time
from sparsefr.adapters.model.parts import Path, parts_of
from sparsefr.arrays import Array
from sparsefr.statistics import trends

_EVEN = 1e-6  # the relative difference between two changes, of a number that counts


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


def _numbers(model: Any, before: dict[Path, Array]) -> dict[Path, Array]:
    """A list counts by its length. What has not changed since `before` takes no further memory."""
    found = {}
    for path, value, _ in parts_of(model):
        if isinstance(value, Real | list | np.ndarray):
            array = np.ravel(len(value) if isinstance(value, list) else np.asarray(value))
            if array.dtype.kind in "fiuc":
                is_same = path in before and np.array_equal(before[path], array.real)
                found[path] = before[path] if is_same else array.real.astype(float)
    return found


def watched(model: Any, step: Callable[[], Any]) -> dict[Path, Array]:
    """Its numbers over a few steps, as (steps, entries), of those that change but not in size."""
    seen = [_numbers(model, {})]
    while len(seen) < trends.SAMPLES:
        step()
        seen.append(_numbers(model, seen[-1]))
    kept = (path for path in seen[0] if len({len(each.get(path, ())) for each in seen}) == 1)
    changed = (path for path in kept if seen[0][path] is not seen[-1].get(path))
    return {path: np.array([each[path] for each in seen]) for path in changed if len(seen[0][path])}


def holds_an_iterator(model: Any) -> bool:
    """Such as a generator, or a schedule that it goes through. Its place cannot be seen."""
    values = (part.value for part in parts_of(model))
    return any(isinstance(each, Iterator) and not isinstance(each, io.IOBase) for each in values)


def counts_among(numbers: dict[Path, Array]) -> list[Path]:
    """Those single ones that grow evenly, or that are named as the time."""

    def counts(name: Any, changes: Array) -> bool:
        is_even = np.ptp(changes) <= _EVEN * np.abs(changes).min()
        return bool(changes.all() and (is_even or is_named_as_time(name)))

    single = {path: np.diff(own[:, 0]) for path, own in numbers.items() if own.shape[1] == 1}
    return [path for path, changes in single.items() if path and counts(path[-1], changes)]


def reads(model: Any, counts: list[Path], step: Callable[[], Any]) -> bool:
    """Whether a step uses any of them. The model is of no use afterwards."""
    parts, uses = [part for part in parts_of(model) if part.path in counts], list[None]()
    swapped = [(part.put, part.value) for part in parts if part.put]
    try:
        for put, _ in swapped:
            put(_Tally(uses))
        step()
    except Exception:
        return True
    finally:
        for put, value in swapped:  # other models may share them
            put(value)
    return bool(uses) or len(swapped) < len(counts)
