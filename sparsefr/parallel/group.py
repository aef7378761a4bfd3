"""The ranks that share one orbit. This base class is the serial case, on NumPy alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from typing import TypeVar

import numpy as np

from sparsefr.arrays import Array
from sparsefr.errors import SparsefrError

T = TypeVar("T")


class Group:
    """Every method is collective, except `send` and `receive`."""

    rank = 0
    size = 1
    index_limit = np.iinfo(np.int64).max

    def sum(self, values: Array) -> Array:
        return values

    def max(self, value: float) -> float:
        return value

    def sum_on_node(self, value: float) -> float:
        return value

    def broadcast(self, value: T) -> T:
        return value

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and an empty list elsewhere."""
        return [value]

    def gather_everywhere(self, value: T) -> list[T]:
        return self.broadcast(self.gather(value))

    def first(self, value: T | None) -> T | None:
        """The value of the lowest rank that has one."""
        return value

    def send(self, matrix: Array, rank: int) -> None:
        raise NotImplementedError

    def receive(self, rank: int, most_rows: int, columns: int) -> Array:
        raise NotImplementedError

    def block(self, *shape: int) -> Array:
        """Zeros, aligned to a cache line so that results never depend on the address."""
        count = prod(shape)
        memory = np.zeros(count + 8)
        start = -memory.ctypes.data % 64 // 8
        return memory[start : start + count].reshape(shape)

    def release(self, block: Array) -> None:
        """Let go of what `block` returned."""

    @contextmanager
    def agreed(self) -> Iterator[None]:
        """Raise on every rank the error that any rank meets in a body that does not communicate."""
        error = None
        try:
            yield
        except SparsefrError as caught:
            if self.size == 1:
                raise
            error = caught
        if error := self.first(error):
            raise error
