"""The plate's stencil on the wide blocks e and r, in place and in one sweep through memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsefr import kernel
from sparsefr.compiled.lanes import (
    NO_ALLOCATION,
    WIDTH,
    aligned,
    load,
    load_first,
    load_number,
    prefetch,
    store,
    store_first,
    zero,
)

Array = NDArray[np.float64]
_AHEAD = 512  # numbers to prefetch


@kernel
def sweep(
    e: Array, r: Array, e_ghosts: Array, r_ghosts: Array, T: Array, v: Array, grid: Any
) -> None:
    """r[j] <- Df r[j] + D2f(v[:, j], e), and then e <- Df e.

    T and v are grids. The blocks and their two ghost lines have a row for each cell.
    """
    wide, r_start = -(-e.shape[1] // WIDTH) * WIDTH, 1 + e.shape[1] + v.shape[2]
    size = (T.shape[1] + 2) * wide
    old = aligned((len(r) + 1) * size).reshape(len(r) + 1, size)
    for i in range(len(T)):
        for j in range(len(r) + 1):
            if j < len(r):
                _advance_line(
                    r[j], r_ghosts[j], old[j], r_start + j * r.shape[2], i, grid, T, e, v, j
                )
            else:
                _advance_line(e, e_ghosts, old[j], 1, i, grid, T, e, v, -1)


@kernel(**NO_ALLOCATION)
def _advance_line(
    block: Array,
    ghosts: Array,
    old: Array,
    start: int,
    i: int,
    grid: Any,
    T: Array,
    e: Array,
    v: Array,
    column: int,
) -> None:
    """Line i of a block, whose first column is at `start` in the heating and the sums.

    `old` has the cell to the left of the line, the line before as it was, and a strip's sums. Each
    cell of this line replaces the one before it there.
    """
    (lines, n, _), k, (profile, edges, heating, sums) = T.shape, block.shape[1], grid
    wide, base = -(-k // WIDTH) * WIDTH, i * n
    after, offset = (block, (base + n) * k) if i + 1 < lines else (ghosts, n * k)
    for c in range(0, k, WIDTH):
        store(old, c, load_first(block, (base + n - 1) * k + c, k - c))
        for j in range(n if i == 0 else 0):
            store(old, (j + 1) * wide + c, load_first(ghosts, j * k + c, k - c))
    total = (n + 1) * wide
    for strip in range(len(edges) - 1):
        shared, heat = strip * sums.shape[1] + start, profile[i]
        for j in range(np.intp(edges[strip]), np.intp(edges[strip + 1])):
            cell, t = base + j, load_number(T, base + j)
            bend = -0.3 * t * load_number(v, cell * v.shape[2] + column) if column >= 0 else 0.0
            c = 0
            while c < k:
                prefetch(after, offset + j * k + c + _AHEAD)
                here = load_first(block, cell * k + c, k - c)
                across = load(old, (j + 1) * wide + c) + load_first(
                    after, offset + j * k + c, k - c
                )
                if j + 1 < n:
                    right = load_first(block, (cell + 1) * k + c, k - c)
                else:  # the grid wraps around, and its first cell has been replaced
                    right = load(old, min(j, 1) * wide + c)
                along = load(old, j * wide + c) + right
                new = (0.3 - 0.15 * t * t) * here + 0.05 * (across + along)
                new = new + heat * load_first(heating, shared + c, k - c)
                if column >= 0:
                    new = new + bend * load_first(e, cell * e.shape[1] + c, k - c)
                store(old, (j + 1) * wide + c, here)
                store_first(block, cell * k + c, k - c, new)
                store(old, total + c, load(old, total + c) + new)
                c += WIDTH
        for c in range(0, k, WIDTH):
            whole = load_first(sums, shared + c, k - c) + load(old, total + c)
            store_first(sums, shared + c, k - c, whole)
            store(old, total + c, zero())
