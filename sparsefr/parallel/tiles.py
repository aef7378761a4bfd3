"""Dense algebra on one rank's rows, in place, on tiles that stay in the cache.

Blocks are so tall and thin that BLAS spends as long on packing its operands as on the arithmetic.
These kernels work on the rows as they lie, and fetch the next tile while they compute on this one.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sparsefr.arrays import Array
from sparsefr.compiled.kernels import kernel
from sparsefr.compiled.lanes import (
    NO_ALLOCATION,
    WIDTH,
    load_first,
    load_number,
    prefetch,
    store_first,
    zero,
)

TILE = 48  # rows, so that two tiles of 32 columns fit in the first cache
_LAPACK_NUMBERS = 1 << 14
_SOLVED_TOGETHER = 64  # rows


def tiles(rows: int, columns: int) -> Iterator[slice]:
    """Larger tiles, for calls from Python."""
    height = max(_LAPACK_NUMBERS // max(columns, 1), 8 * columns)
    return (slice(start, start + height) for start in range(0, rows, height))


def inner(left: Array, right: Array) -> Array:
    """left^T right. The wider of the two goes into the lanes."""
    return _inner(left, right) if left.shape[1] <= right.shape[1] else _inner(right, left).T.copy()


@kernel
def _inner(left: Array, right: Array) -> Array:
    total = np.zeros((left.shape[1], right.shape[1]))
    for start in range(0, len(left), TILE):
        add_inner(left[start : start + TILE], right[start : start + TILE], total, False)
    return total


@kernel
def gram(block: Array) -> Array:
    """block^T block."""
    total = np.zeros((block.shape[1], block.shape[1]))
    for start in range(0, len(block), TILE):
        add_inner(block[start : start + TILE], block[start : start + TILE], total, True)
    for i in range(len(total)):
        for j in range(i):
            total[i, j] = total[j, i]
    return total


@kernel
def add_product(block: Array, left: Array, matrix: Array) -> None:
    """block += left[:, :len(matrix)] @ matrix."""
    for start in range(0, len(block), TILE):
        _fetch(left, (start + TILE) * left.shape[1], TILE * left.shape[1] // WIDTH)
        set_product(block[start : start + TILE], True, left[start : start + TILE], matrix, False)


@kernel
def multiply(block: Array, matrix: Array) -> None:
    """block <- block[:, :len(matrix)] @ matrix, in half the time if the matrix is triangular."""
    is_upper, before = True, np.empty((TILE, block.shape[1]))
    for i in range(len(matrix)):
        for j in range(i):
            is_upper &= matrix[i, j] == 0.0
    for start in range(0, len(block), TILE):
        tile = block[start : start + TILE]
        for i in range(0 if is_upper else len(tile)):
            for c in range(tile.shape[1]):
                before[i, c] = tile[i, c]
        set_product(tile, False, tile if is_upper else before, matrix, is_upper)


@kernel(**NO_ALLOCATION)
def add_inner(left: Array, right: Array, total: Array, is_upper: bool) -> None:
    """total += left^T right, on one tile. With `is_upper`, the lower triangle may be left out."""
    (rows, k), width = left.shape, right.shape[1]
    ahead, burst = rows * width, _burst(rows, (k + 3) // 4, is_upper)
    for c in range(0, width, WIDTH):
        count = width - c
        for a in range(0, min(k, c + WIDTH) if is_upper else k, 4):
            ahead = _fetch(right, ahead, burst)
            a1, a2, a3 = min(a + 1, k - 1), min(a + 2, k - 1), min(a + 3, k - 1)
            s0, s1, s2, s3 = zero(), zero(), zero(), zero()
            for i in range(rows):
                lanes = load_first(right, i * width + c, count)
                s0 = s0 + load_number(left, i * k + a) * lanes
                s1 = s1 + load_number(left, i * k + a1) * lanes
                s2 = s2 + load_number(left, i * k + a2) * lanes
                s3 = s3 + load_number(left, i * k + a3) * lanes
            _store_four(total, (a, a1, a2, a3), c, True, s0, s1, s2, s3)


@kernel(**NO_ALLOCATION)
def set_product(tile: Array, adds: bool, left: Array, matrix: Array, is_upper: bool) -> None:
    """tile <- left[:, :len(matrix)] @ matrix, added to what it held if `adds`.

    With an upper triangle, `left` may be the tile itself: the columns go from last to first.
    """
    (rows, width), k = tile.shape, left.shape[1]
    ahead = rows * width
    for i in range(0, rows, 4):
        i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
        for c in range((width - 1) // WIDTH * WIDTH, -1, -WIDTH):
            ahead = _fetch(tile, ahead, 4)
            s0, s1, s2, s3 = zero(), zero(), zero(), zero()
            for a in range(min(len(matrix), c + WIDTH) if is_upper else len(matrix)):
                lanes = load_first(matrix, a * width + c, width - c)
                s0 = s0 + load_number(left, i * k + a) * lanes
                s1 = s1 + load_number(left, i1 * k + a) * lanes
                s2 = s2 + load_number(left, i2 * k + a) * lanes
                s3 = s3 + load_number(left, i3 * k + a) * lanes
            _store_four(tile, (i, i1, i2, i3), c, adds, s0, s1, s2, s3)


@kernel(inline="always")
def _burst(rows: int, calls: int, is_upper: bool) -> int:
    """The cache lines to fetch in each call, so that the next tile has arrived after the last."""
    return (1 + is_upper) * rows // max(calls, 1) + 1


@kernel(inline="always")
def _fetch(array: Array, ahead: int, lines: int) -> int:
    for line in range(lines):
        prefetch(array, ahead + line * WIDTH)
    return ahead + lines * WIDTH


@kernel(inline="always")
def _store_four(
    array: Array, rows: tuple[int, ...], c: int, adds: bool, s0: Any, s1: Any, s2: Any, s3: Any
) -> None:
    """The last rows may repeat, so all four are read before any is written."""
    width = array.shape[1]
    if adds:
        s0 = s0 + load_first(array, rows[0] * width + c, width - c)
        s1 = s1 + load_first(array, rows[1] * width + c, width - c)
        s2 = s2 + load_first(array, rows[2] * width + c, width - c)
        s3 = s3 + load_first(array, rows[3] * width + c, width - c)
    store_first(array, rows[0] * width + c, width - c, s0)
    store_first(array, rows[1] * width + c, width - c, s1)
    store_first(array, rows[2] * width + c, width - c, s2)
    store_first(array, rows[3] * width + c, width - c, s3)


@kernel(fastmath={"contract"})
def solve(tile: Array, R: Array) -> None:
    """tile <- tile R^-1 by substitution, across many rows at once. Twice as fast as dtrsm."""
    k, rows = len(R), range(_SOLVED_TOGETHER)
    X = np.zeros((k, _SOLVED_TOGETHER))
    for start in range(0, len(tile), _SOLVED_TOGETHER):
        part = tile[start : start + _SOLVED_TOGETHER]
        for i in range(len(part)):
            for j in range(k):
                X[j, i] = part[i, j]
        for j in range(k):
            x = X[j]
            for p in range(0, j - 3, 4):
                a, b, c, d = R[p, j], R[p + 1, j], R[p + 2, j], R[p + 3, j]
                for i in rows:
                    x[i] = x[i] - a * X[p, i] - b * X[p + 1, i] - c * X[p + 2, i] - d * X[p + 3, i]
            for p in range(j - j % 4, j):
                a = R[p, j]
                for i in rows:
                    x[i] -= a * X[p, i]
            scale = 1 / R[j, j]
            for i in rows:
                x[i] *= scale
        for i in range(len(part)):
            for j in range(k):
                part[i, j] = X[j, i]
