"""A block in this rank's memory. No temporary is as large as the block, unless that is small."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import numpy as np

from sparsefr.arrays import Array
from sparsefr.blocks import fused, small
from sparsefr.blocks.block import Block
from sparsefr.parallel import tiles
from sparsefr.parallel.group import Group
from sparsefr.parallel.tsqr import tsqr

_TILE = 1 << 15  # numbers


class HostBlock(Block):
    """It works on the array that it is given, in place."""

    def __init__(self, group: Group, array: Array) -> None:
        self._group, self._array = group, array
        self._columns = array[:, None] if array.ndim == 1 else array
        rows, columns = self._columns.shape[-2:]
        self._is_small = group.size == 1 and rows * (columns + 1) <= small.LARGEST_BLOCK

    @property
    def shape(self) -> tuple[int, ...]:
        return self._array.shape

    def host(self) -> Array:
        return self._array

    def editing(self) -> AbstractContextManager[Array]:
        return nullcontext(self._array)

    def set(self, source: Self | Array) -> None:
        self._array[...] = source.host() if isinstance(source, Block) else source

    def columns(self, start: int, stop: int) -> Self:
        return type(self)(self._group, self._columns[:, start:stop].copy())

    def set_columns(self, start: int, source: Self) -> None:
        self._columns[:, start : start + source._columns.shape[1]] = source._columns

    def scale_rows(self, factors: Array) -> None:
        self._columns *= factors[:, None]

    def scale_columns(self, factors: Array) -> None:
        self._columns *= factors

    def update(self, formula: Callable[..., Any], *operands: Self | float) -> None:
        size = max(_TILE // max(self._columns.shape[1], 1), 1)
        for first in range(0, len(self._columns), size):
            rows = slice(first, first + size)
            given = (o._columns[rows] if isinstance(o, HostBlock) else o for o in operands)
            self._columns[rows] = formula(self._columns[rows], *given)

    def lengths(self) -> Array:
        return np.sqrt(self._group.sum(np.einsum("ij,ij->j", self._columns, self._columns)))

    def inner(self, other: Self) -> Array:
        left, right = self._columns, other._columns
        if self._is_small or left.shape[1] == 1:
            return self._group.sum(left.T @ right)
        if right.ndim == 2:
            return self._group.sum(tiles.inner(left, right))
        return self._group.sum(np.array([tiles.inner(left, block) for block in right]))

    def multiply(self, matrix: Array) -> None:
        if self._is_small:
            self._columns[...] = self._columns @ matrix
            return
        for block in self._stack(self._columns):
            tiles.multiply(block, np.ascontiguousarray(matrix))

    def add_product(self, left: Self, matrix: Array) -> None:
        if self._is_small and left._is_small:
            self._columns += left._columns[:, : matrix.shape[-2]] @ matrix
            return
        for block, own in zip(self._stack(self._columns), self._stack(matrix), strict=True):
            tiles.add_product(block, left._columns, np.ascontiguousarray(own))

    def orthonormalize(self) -> Array:
        if self._is_small:
            return small.orthonormalize(self._array)
        return tsqr(self._group, self._array)

    def renormalize(self, v: Self, r: Self, a: Array, R: Array, b: Array, trace: Array) -> bool:
        return fused.renormalize(self._group, self._array, v._array, r._array, a, R, b, trace)

    @staticmethod
    def _stack(array: Array) -> Array:
        return array if array.ndim == 3 else array[None]
