"""Dense algebra on one rank's rows, in place, on tiles that stay in the cache.

A C-ordered tile is its own transpose in Fortran order, so BLAS can overwrite it without a copy.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.linalg import blas
from threadpoolctl import ThreadpoolController

from sparsefr.arrays import Array
from sparsefr.compiling import kernel

_TILE_NUMBERS = 1 << 14
_SOLVED_TOGETHER = 64  # rows
_LIBRARIES = ThreadpoolController().select(user_api="blas")
# With AVX-512, OpenBLAS does a dgemm of up to a million products without packing its operands.
_AVX512 = {"SkylakeX", "Cooperlake", "SapphireRapids"}
_MOST_UNPACKED = 10**6 if _AVX512 & {lib.get("architecture") for lib in _LIBRARIES.info()} else 0


@contextmanager
def one_thread() -> Iterator[None]:
    """NumPy and SciPy may each bring a BLAS, whose idle threads spin. Called in turn on small
    tiles, they slow each other down twentyfold."""
    with _LIBRARIES.limit(limits=1):
        yield


def tiles(rows: int, columns: int) -> Iterator[slice]:
    height = max(_TILE_NUMBERS // max(columns, 1), 8 * columns)
    return (slice(start, start + height) for start in range(0, rows, height))


class Multiplier:
    """tile <- tile[:, :len(matrix)] @ matrix, in half the time if the matrix is triangular."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = np.asfortranarray(matrix)
        self._is_triangle = len(matrix) == matrix.shape[1] and not np.tril(matrix, -1).any()

    def __call__(self, tile: Array) -> None:
        if self._is_triangle and tile.flags.c_contiguous:
            blas.dtrmm(1.0, self._matrix, tile.T, trans_a=1, overwrite_b=1)
        else:
            tile[:] = tile[:, : len(self._matrix)] @ self._matrix


def gram_of(tile: Array) -> Array:
    """tile^T tile. An unpacked dgemm beats NumPy's dsyrk, although it does twice the work."""
    if tile.size * tile.shape[1] <= _MOST_UNPACKED:
        return blas.dgemm(1.0, tile.T, tile.T, trans_b=1)
    return tile.T @ tile


def add_product(tile: Array, left: Array, right: Array) -> None:
    """tile += left @ right."""
    if tile.flags.c_contiguous and left.flags.c_contiguous and tile.shape[1] > 1:
        blas.dgemm(1.0, right.T, left.T, 1.0, tile.T, overwrite_c=1)
    else:
        tile += left @ right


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
