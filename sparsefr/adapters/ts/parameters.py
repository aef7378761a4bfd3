"""The dict that a TS's callbacks read, and which of its entries are parameters."""

import zlib
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np

from sparsefr.adapters.objectives import Parameters
from sparsefr.errors import UsageError


class Shared:
    """Collective. The dict may hold other things too, as `vars(solver)` does."""

    def __init__(self, given: Any, comm: Any, rows: int) -> None:
        if not isinstance(given, MutableMapping):
            raise UsageError("parameters must be the dict that the TS's callbacks read.")
        self._given = given
        numbers = {n: v for n, v in given.items() if isinstance(n, str) and _is_numeric(v)}
        marks = {
            name: (np.shape(value) == (rows,), zlib.crc32(np.array(value, float).tobytes()))
            for name, value in numbers.items()
        }
        ranks = gathered(comm, marks)
        names = [name for name in ranks[0] if all(name in own for own in ranks)]
        self.by_row = [n for n in names if comm is not None and all(own[n][0] for own in ranks)]
        shared = [n for n in names if n not in self.by_row]
        self.left_out = [n for n in shared if len({own[n][1] for own in ranks}) > 1]
        self.values = {name: numbers[name] for name in names if name not in self.left_out}

    @contextmanager
    def at(self, p: Parameters) -> Iterator[None]:
        """An array is written into, since a callback may hold it, or a Vec that shares it."""
        before = {name: self._swap(name, p[name]) for name in self.values}
        try:
            yield
        finally:
            for name, value in before.items():
                self._swap(name, value)

    def _swap(self, name: str, value: Any) -> Any:
        old = self._given[name]
        if isinstance(old, np.ndarray) and old.dtype == np.float64 and old.flags.writeable:
            old, self._given[name][...] = old.copy(), value
        else:
            self._given[name] = value
        return old


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(entry, Real) for entry in value)
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "fiu"
    return isinstance(value, Real) and not isinstance(value, bool)


def gathered(comm: Any, value: Any) -> list[Any]:
    """Every rank's value, on every rank. Collective."""
    if comm is None:
        return [value]
    from sparsefr.parallel.mpi_group import as_mpi_comm  # a serial TS needs no mpi4py

    return as_mpi_comm(comm).allgather(value)
