"""The few things that the algorithm does with a block, wherever its numbers live."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Self

from sparsefr.arrays import Array


class Block(ABC):
    """This rank's rows of a state (m,), of a block (m, k), or of a stack of blocks (L, m, k).

    A state counts as one column. An array on a device cannot be written in place, so it is the
    handle that a method changes. Small matrices are NumPy's. What sums over the rows is collective.
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def host(self) -> Array:
        """Its numbers, to be read before it next changes."""

    @abstractmethod
    def editing(self) -> AbstractContextManager[Array]:
        """Its numbers on the host, to be changed there. It is for what is seldom done."""

    @abstractmethod
    def set(self, source: "Self | Array") -> None:
        """Copy the numbers of another of the same shape."""

    @abstractmethod
    def columns(self, start: int, stop: int) -> Self:
        """A copy of these, as a block."""

    @abstractmethod
    def set_columns(self, start: int, source: Self) -> None:
        """Replace as many as the source has."""

    @abstractmethod
    def scale_rows(self, factors: Array) -> None: ...

    @abstractmethod
    def scale_columns(self, factors: Array) -> None: ...

    @abstractmethod
    def update(self, formula: Callable[..., Any], *operands: "Self | float") -> None:
        """self <- formula(self, *operands), entry by entry. A state stands for each column.

        The formula may use only arithmetic, and is compiled once on a device.
        """

    @abstractmethod
    def lengths(self) -> Array:
        """Of each column."""

    @abstractmethod
    def inner(self, other: Self) -> Array:
        """self^T other, with a matrix for each block if the other is a stack."""

    @abstractmethod
    def multiply(self, matrix: Array) -> None:
        """self <- self matrix, for a square matrix."""

    @abstractmethod
    def add_product(self, left: Self, matrix: Array) -> None:
        """self += left matrix, on as many columns of `left` as the matrix has rows. A stack takes
        a matrix for each of its blocks."""

    @abstractmethod
    def orthonormalize(self) -> Array:
        """self <- Q, returning R, whose diagonal is not negative."""

    def renormalize(self, v: Self, r: Self, a: Array, R: Array, b: Array, trace: Array) -> bool:
        """Do a whole interface at once, and fill in R, b and the trace as `Interface` describes.

        Returns False, and changes no block, if this back end has no such short cut for them.
        """
        return False
