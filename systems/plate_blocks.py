"""The plate's stencil on the wide blocks e and r, in place and in one sweep through memory.

The sweep goes down narrow panels of the grid, so that the lines under the stencil stay in the first
cache for any n and u. A panel lies within one strip. Each block has a `work` array, with room for:

- two of the panel's lines as they were, and the cell to their right: the line being written, and
  the one before it, which the one after it replaces along the way;
- for every line, the old cell to the left of the panel, and the grid's old first cell.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsefr import kernel
from sparsefr.lanes import (
    NO_ALLOCATION,
    WIDTH,
    aligned,
    load,
    load_first,
    load_number,
    prefetch,
    store,
    store_first,
)

Array = NDArray[np.float64]
_PANEL_NUMBERS = 1024  # in one line of all the blocks together


@kernel
def sweep(
    e: Array, r: Array, e_ghosts: Array, r_ghosts: Array, T: Array, v: Array, grid: Any
) -> None:
    """r[j] <- Df r[j] + D2f(v[:, j], e), and then e <- Df e.

    T and v are grids. The blocks and their two ghost lines have a row for each cell.
    """
    lines, k, edges = len(T), e.shape[1], grid[1]
    wide = -(-k // WIDTH) * WIDTH
    most = max(_PANEL_NUMBERS // ((len(r) + 1) * wide), 4)
    size = 2 * (most + 1 + lines) * wide
    work = aligned((len(r) + 1) * size).reshape(len(r) + 1, size)
    for strip in range(len(edges) - 1):
        stop = np.intp(edges[strip + 1])
        for low in range(np.intp(edges[strip]), stop, most):
            panel = (strip, low, min(most, stop - low), wide, (most + 1) * wide)
            _sweep_panel(e, r, e_ghosts, r_ghosts, T, v, grid, work, panel)


@kernel(**NO_ALLOCATION)
def _sweep_panel(
    e: Array,
    r: Array,
    e_ghosts: Array,
    r_ghosts: Array,
    T: Array,
    v: Array,
    grid: Any,
    work: Array,
    panel: Any,
) -> None:
    r_start = 1 + e.shape[1] + v.shape[2]
    for i in range(len(T)):
        for j in range(len(r)):
            start = r_start + j * r.shape[2]
            _advance_line(r[j], r_ghosts[j], work[1 + j], start, i, panel, grid, T, (e, v, j))
        _advance_line(e, e_ghosts, work[0], 1, i, panel, grid, T, (e, v, -1))


@kernel(inline="always")
def _advance_line(
    block: Array,
    ghosts: Array,
    work: Array,
    start: int,
    i: int,
    panel: Any,
    grid: Any,
    T: Array,
    second_order: Any,
) -> None:
    """Line i of one panel. `start` is the block's first column in the heating and the sums."""
    (lines, n, _), k, (e, v, column) = T.shape, block.shape[1], second_order
    (strip, low, cells, wide, span), (profile, _, heating, sums) = panel, grid
    middle, outer, base = i % 2 * span, (1 - i % 2) * span, i * n + low
    ahead, offset = (block, (base + n) * k) if i + 1 < lines else (ghosts, (n + low) * k)
    for c in range(0, k, WIDTH):
        count, shared = k - c, strip * sums.shape[1] + start + c
        for j in range(cells if i == 0 else 0):
            store(work, middle + j * wide + c, load_first(block, (low + j) * k + c, count))
            store(work, outer + j * wide + c, load_first(ghosts, (low + j) * k + c, count))

        beside, beyond = 2 * (span + i * wide) + c, (base + cells) * k + c
        left, here = load(work, beside), load(work, middle + c)
        if low == 0:  # the grid wraps around
            left = load_first(block, (base + n - 1) * k + c, count)
            store(work, beside + wide, here)
        last = load_first(block, beyond, count) if low + cells < n else load(work, beside + wide)
        store(work, middle + cells * wide + c, last)
        prefetch(block, beyond + n * k)

        source = profile[i] * load_first(heating, shared, count)
        total = load_first(sums, shared, count)
        for j in range(cells):
            cell, kept = base + j, j * wide + c
            prefetch(block, (base + 2 * n) * k + c * cells + j * WIDTH)
            after, t = load_first(ahead, offset + j * k + c, count), load_number(T, cell)
            right = load(work, middle + kept + wide)
            around = load(work, outer + kept) + after + (left + right)
            new = (0.3 - 0.15 * t * t) * here + 0.05 * around + source
            if column >= 0:
                prefetch(v, (cell + n) * v.shape[2])
                bend = -0.3 * t * load_number(v, cell * v.shape[2] + column)
                new = new + bend * load_first(e, cell * e.shape[1] + c, count)
            else:
                prefetch(T, cell + n)
            store(work, outer + kept, after)
            store_first(block, cell * k + c, count, new)
            left, here, total = here, right, total + new
        store(work, beside, left)
        store_first(sums, shared, count, total)
