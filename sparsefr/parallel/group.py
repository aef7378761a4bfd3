"""The ranks that share one orbit. This base class is the serial case, on NumPy alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sparsefr.arrays import Array
from sparsefr.errors import RunError, SparsefrError
from sparsefr.parallel.memory import address_limit, usable_bytes

T = TypeVar("T")


class Group:
    """Every method is collective, except `send` and `receive`."""

    rank = 0
    size = 1

    def __init__(self) -> None:
        self.sharing_node = 1.0  # all groups' ranks on this node, over this group's
        self._usable = usable_bytes()  # read before any group on the node has allocated

    def sum(self, values: Array) -> Array:
        return values

    def max(self, value: float) -> float:
        return value

    def any(self, flags: ArrayLike) -> bool:
        """Whether any of them is true, on any rank."""
        return bool(self.max(float(np.any(flags))))

    def largest(self, values: ArrayLike) -> float:
        """The largest absolute value on any rank."""
        return self.max(float(np.abs(values).max(initial=0.0)))

    def total(self, value: ArrayLike) -> float:
        """`sum`, for one number."""
        return float(self.sum(np.array([value], dtype=float))[0])

    def sum_among(self, kind: int, values: Array) -> Array:
        """Over the ranks that give the same `kind`."""
        return values

    def sum_on_node(self, value: float) -> float:
        return value

    def broadcast(self, value: T) -> T:
        return value

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and an empty list elsewhere."""
        return [value]

    def in_turn(self, value: T) -> Iterator[T]:
        """Every rank's value on rank 0, one at a time. The other ranks yield nothing."""
        yield value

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

    def require_room(self, numbers: float, what: str, cure: str) -> None:
        """Refuse work that needs more memory than the node has. `numbers` is this rank's need."""
        needed, usable = self.sum_on_node(8.0 * numbers) * self.sharing_node, float(self._usable)
        if 8.0 * numbers > address_limit():
            needed, usable = 8.0 * numbers, address_limit()
        with self.agreed():
            if needed > usable:
                raise RunError(
                    f"{what} need {needed / 1e9:,.1f} GB of memory on this node, which has "
                    f"{usable / 1e9:,.1f} GB. {cure}"
                )

    def require_shared(self, error: BaseException) -> None:
        """Call this before going on from a caught error. It ends the job if any rank lacks one."""

    def regroup(self, error: Exception | None, owed: int, idle_steps: Iterator[None]) -> None:
        """Bring the ranks together after a run of the solver, in which any may have met an error.

        The others may then be waiting for this rank inside the solver. So it takes idle steps, up
        to the number that it `owed` them, until they come out. If they never do, the job ends.
        """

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


@dataclass(frozen=True)
class Team:
    """All the ranks of a job. They form `groups` groups, each with its own copy of the system."""

    world: Group
    group: Group  # this rank's
    place: int = 0  # that group's number
    groups: int = 1

    def alone(self) -> "Team":
        """This rank's group, as if it were the whole job."""
        return Team(self.group, self.group)
